"""Group commit: everything submitted while one transaction is being written goes in the next.

Invariant: the entries of one writer are settled in the order of their submission, and none
succeeds after an earlier one has failed. That lets a grain begin its next turn before the last
is on disk (the output gate). Waiting for each commit instead would hold a hot grain to one turn
for each sync.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import trio

from einkorn._core.errors import EinkornError, OutcomeUnknown, StoreError
from einkorn._core.failures import clone, text_of
from einkorn._core.log import Log

from ._backend import Backend
from ._change import Change, Group, find_failures

MAX_UNCOMMITTED_BYTES = 64 * 2**20
ENTRY_OVERHEAD = 512  # counted for each entry, so that empty ones are bounded too

Settle = Callable[[EinkornError | None], object]

_Entry = tuple[Hashable, Change | Group | None, Settle]  # with its writer first


class _Writers(tuple[Hashable, ...]):
    """Stands in an entry for all the writers of a group."""

    __slots__ = ()


class Committer:
    """Queues the changes of a system, and commits them in batches from its task, `run`."""

    def __init__(self, backend: Backend, log: Log, max_uncommitted: int) -> None:
        self.commits = 0
        self.failures = 0
        self.congested = False  # new turns of grains wait while this is set
        self.fenced = backend.fenced  # even a turn that wrote nothing must be submitted
        self.max_uncommitted = max_uncommitted
        self._backend = backend
        self._log = log
        self._pending: list[_Entry] = []
        self._pending_bytes = 0
        self._writing_bytes = 0
        self._sleeper: trio.lowlevel.Task | None = None
        self._batch_done = trio.lowlevel.ParkingLot()

    @property
    def idle(self) -> bool:
        return not self._pending and not self._writing_bytes

    def submit(
        self, writer: Hashable, change: Change | Group | None, size: int, settle: Settle
    ) -> None:
        """Queue a change; `settle` gets None once it is durable, or else the error.

        With no change, it only waits for the writer's earlier ones, and for the store's fence.
        """
        self._pending.append((writer, change, settle))
        self._pending_bytes += size + ENTRY_OVERHEAD
        self.congested = self._pending_bytes + self._writing_bytes > self.max_uncommitted
        if self._sleeper is not None:
            trio.lowlevel.reschedule(self._sleeper)
            self._sleeper = None

    def submit_group(
        self, writers: Iterable[Hashable], group: Group, size: int, settle: Settle
    ) -> None:
        """Queue a group as the next entry of each of these writers.

        It fails if an earlier entry of any of them does, and takes the later entries of all along.
        """
        self.submit(_Writers(writers), group, size, settle)

    async def commit(self, writer: Hashable, change: Change | None, size: int = 0) -> None:
        """Submit and wait. Cancellation ends the wait, but does not withdraw the change."""
        done = trio.Event()
        errors: list[EinkornError | None] = []

        def settle(error: EinkornError | None) -> None:
            errors.append(error)
            done.set()

        self.submit(writer, change, size, settle)
        await done.wait()
        if errors[0] is not None:
            raise errors[0]

    async def wait_for_room(self) -> None:
        while self.congested:
            await self._batch_done.park()

    async def wait_until_idle(self) -> None:
        while not self.idle:
            await self._batch_done.park()

    @trio.lowlevel.enable_ki_protection
    async def run(self) -> None:
        while True:
            if self._pending:
                await trio.lowlevel.checkpoint()
            else:
                self._sleeper = trio.lowlevel.current_task()
                await trio.lowlevel.wait_task_rescheduled(self._stop_sleeping)
            await self._commit_pending()

    def _stop_sleeping(self, _: object) -> trio.lowlevel.Abort:
        self._sleeper = None
        return trio.lowlevel.Abort.SUCCEEDED

    async def _commit_pending(self) -> None:
        batch, self._pending = self._pending, []
        self._writing_bytes, self._pending_bytes = self._pending_bytes, 0
        changes = [change for _, change, _ in batch if change is not None]
        failed = await self._write(changes) if changes else {}
        # A commit that let any change through has passed the fence, and speaks for the batch.
        unchecked = self.fenced and len(failed) == len(changes) < len(batch)
        doubt = await self._confirm() if unchecked else None
        self._writing_bytes = 0
        if failed or doubt:
            self._settle_with_failures(batch, failed, doubt)
        else:
            for _, _, settle in batch:
                settle(None)
        if not self._pending:
            self._pending_bytes = 0
        self.congested = self._pending_bytes > self.max_uncommitted
        if self._batch_done:
            self._batch_done.unpark_all()

    async def _write(self, changes: list[Change | Group]) -> Mapping[int, EinkornError]:
        """Write, and return the errors by the changes' indexes."""
        error: EinkornError
        try:
            left_out = await self._backend.commit(changes)
        except (StoreError, OutcomeUnknown) as known:
            error = known
        except Exception as unknown:
            error = OutcomeUnknown(f"the commit broke off: {unknown!r}; it may have taken effect")
            error.__cause__ = unknown
        else:
            self.commits += 1
            return left_out
        self.failures += 1
        self._log.error("a commit of %d turns failed: %s", len(changes), text_of(error))
        return dict.fromkeys(range(len(changes)), error)

    async def _confirm(self) -> StoreError | None:
        try:
            await self._backend.confirm()
        except StoreError as error:
            return error
        return None

    def _settle_with_failures(
        self, batch: list[_Entry], failed: Mapping[int, EinkornError], doubt: StoreError | None
    ) -> None:
        """Settle the batch, and fail the pending entries that were built on its failures."""
        places = [place for place, (_, change, _) in enumerate(batch) if change is not None]
        own = dict.fromkeys(range(len(batch)), doubt) if doubt else {}
        errors = {**own, **{places[index]: error for index, error in failed.items()}}
        entries, self._pending = batch + self._pending, []
        causes = find_failures(range(len(entries)), lambda n: _writers_of(entries[n]), errors.get)
        verdicts: list[tuple[Settle, EinkornError | None]] = []
        for place, (_, change, settle) in enumerate(entries):
            cause, error = causes.get(place), errors.get(place)
            if error is not None and (change is not None or cause is error):
                verdicts.append((settle, clone(error)))
            elif cause is not None or place < len(batch):
                verdicts.append((settle, cause and built_on_failure(cause)))
            else:
                self._pending.append(entries[place])
        for settle, verdict in verdicts:
            settle(verdict)


def _writers_of(entry: _Entry) -> Sequence[Hashable]:
    return entry[0] if isinstance(entry[0], _Writers) else entry[:1]


def built_on_failure(cause: EinkornError) -> StoreError:
    """Make the error of a turn that saw state which may never have reached the disk."""
    return StoreError(f"the turn did not take effect, as an earlier one failed to commit: {cause}")
