"""Group commit: everything submitted while one transaction is being written goes in the next.

Invariant: the entries of one writer are settled in the order of their submission, and none
succeeds after an earlier one has failed. That lets a grain begin its next turn before the last
is on disk (the output gate). Waiting for each commit instead would hold a hot grain to one turn
for each sync.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from time import perf_counter, thread_time

import trio

from einkorn._core.errors import EinkornError, OutcomeUnknown, StoreError
from einkorn._core.failures import clone, text_of
from einkorn._core.log import Log

from ._backend import Backend, BatchSizer
from ._change import Change, Group, find_failures

MAX_UNCOMMITTED_BYTES = 64 * 2**20
ENTRY_OVERHEAD = 512  # counted for each entry, so that empty ones are bounded too
_HURRY_FOR = 0.001  # seconds without a step of the loop, after which `hurry` does nothing
_TIME_TO_FIND_OUT = 60.0  # what became of a commit whose answer was lost
_PAUSE_IN_FINDING_OUT = 0.1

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
        self._batch: list[_Entry] = []  # that is being written
        self._changes: list[Change | Group] = []  # of that batch
        self._was_lone = False  # the last batch had one entry
        self._writing_bytes = 0
        self._sleeper: trio.lowlevel.Task | None = None
        self._woken: trio.lowlevel.Task | None = None  # the same, until its next step
        self._woken_at = 0.0
        self._batch_done = trio.lowlevel.ParkingLot()

    @property
    def idle(self) -> bool:
        return not self._pending and not self._batch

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
            self._woken, self._sleeper, self._woken_at = self._sleeper, None, perf_counter()

    def submit_group(
        self, writers: Iterable[Hashable], group: Group | None, size: int, settle: Settle
    ) -> None:
        """Queue a group as the next entry of each of these writers.

        It fails if an earlier entry of any of them does, and takes all their unwritten ones along.
        """
        self.submit(_Writers(writers), group, size, settle)

    async def commit(self, writer: Hashable, change: Change | Group | None, size: int = 0) -> None:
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

    def hurry(self) -> None:
        """Commit and settle in the stack of a lone caller, which is about to wait for just that.

        That saves two steps of the loop, which take a tenth as long as a quick disk's commit. If
        the disk is slow this time, the task takes over.
        """
        if (
            self._was_lone
            and len(self._pending) == 1
            and self._woken is not None
            and not self._batch
            and self._backend.can_commit_now()
            and perf_counter() - self._woken_at < _HURRY_FOR
            and trio.lowlevel.current_statistics().tasks_runnable == 1
        ):
            self._woken.context.run(self._commit_now)

    async def wait_for_room(self) -> None:
        while self.congested:
            await self._batch_done.park()

    async def wait_for_commit(self, seen: int) -> None:
        """Wait until `commits` is past that count."""
        while self.commits == seen:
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
            self._woken = None
            if (sizer := self._backend.sizer) is not None:
                await self._commit_overlapping(sizer)
            elif self._batch or self._take_batch():
                await self._commit_batch()

    async def _commit_overlapping(self, sizer: BatchSizer) -> None:
        """Commit batches with no pause between them, for as long as that pays."""
        follows = False
        while self._pending:
            commits = self.commits
            self._take_batch(sizer.size(len(self._pending), follows, perf_counter(), thread_time()))
            await self._commit_batch()
            if not (follows := sizer.overlap_pays and self.commits > commits):  # so it has waited
                return

    def _stop_sleeping(self, _: object) -> trio.lowlevel.Abort:
        self._sleeper = None
        return trio.lowlevel.Abort.SUCCEEDED

    def _take_batch(self, most: int | None = None) -> bool:
        """Make the pending entries the batch, and say whether there were any."""
        if self._pending:
            self._batch, self._pending = self._pending, []
            if most is None or most == len(self._batch):
                self._writing_bytes, self._pending_bytes = self._pending_bytes, 0
            else:  # their bytes count as pending until the rest has been taken too
                self._batch, self._pending = self._batch[:most], self._batch[most:]
            self._changes = [change for _, change, _ in self._batch if change is not None]
        return bool(self._batch)

    def _commit_now(self) -> None:
        self._take_batch()
        if self._changes:
            try:
                failed = self._backend.commit_now(self._changes)
            except Exception as error:
                failed = self._all_failed(error)
            else:
                self.commits += failed is not None
            if failed is not None:
                self._settle(failed, None)

    async def _commit_batch(self) -> None:
        changes = self._changes
        try:
            try:
                failed = await self._backend.commit(changes) if changes else {}
            except OutcomeUnknown as doubt:
                failed = await self._find_outcome(doubt)
        except Exception as error:
            failed = self._all_failed(error)
        else:
            self.commits += bool(changes)
        # A commit that let any change through has passed the fence, and speaks for the batch.
        unchecked = self.fenced and len(failed) == len(changes) < len(self._batch)
        self._settle(failed, await self._confirm() if unchecked else None)

    async def _find_outcome(self, doubt: OutcomeUnknown) -> Mapping[int, EinkornError]:
        """Wait for the store to say what became of the batch, and return or raise as `commit` does.

        So a node's own calls can be tried again safely, though they store no ids.
        """
        give_up = trio.current_time() + _TIME_TO_FIND_OUT
        while trio.current_time() < give_up:
            try:
                failed = await self._backend.find_outcome()
            except OutcomeUnknown:
                break
            except StoreError:
                await trio.sleep(_PAUSE_IN_FINDING_OUT)
                continue
            if failed is None:
                raise StoreError("contact with the store was lost, and the commit was not written")
            return failed
        raise doubt

    def _all_failed(self, cause: Exception) -> dict[int, EinkornError]:
        """Note a commit that raised, and return its error for each of the changes."""
        error: EinkornError
        if isinstance(cause, StoreError | OutcomeUnknown):
            error = cause
        else:
            error = OutcomeUnknown(f"the commit broke off: {cause!r}; it may have taken effect")
            error.__cause__ = cause
        self.failures += 1
        self._log.error("a commit of %d turns failed: %s", len(self._changes), text_of(error))
        return dict.fromkeys(range(len(self._changes)), error)

    def _settle(self, failed: Mapping[int, EinkornError], doubt: StoreError | None) -> None:
        batch, self._batch, self._writing_bytes = self._batch, [], 0
        self._was_lone, self._changes = len(batch) == 1, []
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
        causes = find_failures(range(len(batch)), lambda n: _writers_of(batch[n]), errors.get)
        _fail_pending_too(entries, len(batch), causes)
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


def _fail_pending_too(entries: list[_Entry], first: int, causes: dict[int, EinkornError]) -> None:
    """Add to the failures every pending entry, from `first` on, of a writer that has one.

    A group takes down writers whose earlier entries are still to be written. Such a writer reads
    the store afresh at once, and would miss them.
    """
    pending: dict[Hashable, list[int]] = {}
    for place in range(first, len(entries)):
        for writer in _writers_of(entries[place]):
            pending.setdefault(writer, []).append(place)
    failed = list(causes)
    for place in failed:  # which grows
        for writer in _writers_of(entries[place]):
            for other in pending.pop(writer, ()):
                if other not in causes:
                    causes[other] = causes[place]
                    failed.append(other)


def _writers_of(entry: _Entry) -> Sequence[Hashable]:
    return entry[0] if isinstance(entry[0], _Writers) else entry[:1]


def built_on_failure(cause: EinkornError) -> StoreError:
    """Make the error of a turn that saw state which may never have reached the disk."""
    return StoreError(f"the turn did not take effect, as an earlier one failed to commit: {cause}")
