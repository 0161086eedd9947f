"""Takes what turns append, and what tasks write, to the commits of their grain.

Invariant: a grain's head moves only as a `Change` is made of a `LogEdit`, and the next edit begins
from there. So a turn that rolls back, or a joined call that is undone, has nothing to take back.
What tasks write waits while a turn or a transaction has the grain, as that has given out offsets.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import trio

from einkorn._core.errors import EinkornError, TooLarge
from einkorn.store import RECORDS_PER_SWEEP, Change
from einkorn.supervision import Failure

from .._keys import digest_of
from ..activation._activation import Activation
from ..activation._transaction import AfterCommit, CommitParticipant, Transaction
from ._layout import Head, Span, outline_of, records_between
from ._serving import LogServer

_MOST_QUEUED = 1024  # entries from a grain's tasks; then they wait
_MOST_QUEUED_BYTES = 2**20


class LogEdit(CommitParticipant):
    """Has what one turn, or one batch of tasks' writes, does to a grain's Logs."""

    def __init__(self, logs: "GrainLogs", before: Head) -> None:
        self.logs = logs
        self.before = before
        self.spans = dict(before.spans)
        self.added: dict[str, list[bytes]] = {}
        self._is_deletion = self._is_written = self._needs_sweeping = False

    @property
    def head(self) -> Head:
        return Head(self.before.generation, self.spans)

    def append(self, name: str, data: bytes, keep: int | None) -> int:
        start, end = self.spans.get(name, (0, 0))
        span = start if keep is None else max(start, end + 1 - keep), end + 1
        added = self.added.setdefault(name, [])
        added += (data,)  # no call comes between these two, at which an exception could come up
        self.spans[name] = span
        return end

    def trim(self, name: str, before: int) -> None:
        start, end = self.spans[name]
        self.spans[name] = max(start, min(before, end)), end

    def drop_all(self) -> None:
        self.spans, self._is_deletion = dict(self.head.emptied().spans), True

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        logs, old = self.logs, self.logs.head
        if failure is not None or self.spans == old.spans:
            return change
        grain = logs.grain
        new = Head(old.generation or digest_of(grain.runtime.new_id())[:8], self.spans)
        change = change or grain.new_change()
        if grain.version is None and not self._is_deletion:  # its class has only Logs
            grain.give_version(change)
        change.records = [*records_between(grain.id, old, new, self.added), *change.records]
        dropped = (start - old.span(name)[0] for name, (start, _) in new.spans.items())
        self._needs_sweeping = max(dropped) >= RECORDS_PER_SWEEP
        logs.head, self._is_written = new, True
        if grain.runs is not None:
            grain.runs.note_change()
        return change

    def after_commit(self, failed: EinkornError | None) -> None:
        """Wake the followers, after a failure too, as the commit may have gone through."""
        if self._is_written:
            self.logs.server.wake(self.logs.grain.id)
        if self._needs_sweeping:
            self.logs.grain.grain_class.registry.sweeper.wake()


class GrainLogs:
    """Holds the head of one activation's Logs, and queues the writes of its tasks."""

    def __init__(self, grain: Activation, head: Head, server: LogServer) -> None:
        self.grain = grain
        self.head = head  # as it is once the commits so far are over
        self.server = server
        self.fields: dict[object, object] = {}  # what `self.log` gives, by its declaration
        self._queue: list[tuple[str, bytes, int | None]] = []
        self._queued_bytes = 0
        self._participants: list[CommitParticipant] = []
        self._batches = 0  # that are on their way to the disk
        self._flushed: trio.Event | None = None

    def pack(self) -> bytes:
        return self.head.pack()

    def outline(self) -> dict[str, Any]:
        return outline_of(self.present_spans(self.head))

    def present_spans(self, head: Head) -> dict[str, Span]:
        """Return the spans by the names that the code has for its Logs."""
        spec = self.grain.spec
        names = self.grain.grain_class.slot_names(spec)
        return {name: head.span(names.stored(name)) for name in spec.logs}

    # Turns.

    def edits_before(self, transaction: Transaction) -> Iterator[LogEdit]:
        """Give those of the grain's earlier calls in a transaction across grains, latest first."""
        parts = (part for part in reversed(transaction.parts()) if part is not transaction)
        return (part.log_edit for part in parts if part.grain is self.grain and part.log_edit)

    def head_before(self, transaction: Transaction) -> Head:
        earlier = next(self.edits_before(transaction), None) if transaction.is_atomic else None
        return self.head if earlier is None else earlier.head

    def record(self, transaction: Transaction | None) -> bytes:
        """Return the head as a turn has found it, for a replay."""
        head = self.head if transaction is None else self.head_before(transaction)
        return Head(head.generation, self.present_spans(head)).pack()

    def edit_of(self, transaction: Transaction) -> LogEdit:
        if transaction.log_edit is None:
            transaction.add_log_edit(LogEdit(self, self.head_before(transaction)))
        edit: LogEdit = transaction.log_edit
        return edit

    def append(self, transaction: Transaction, name: str, data: bytes, keep: int | None) -> int:
        edit, limit = self.edit_of(transaction), self.grain.runtime.codec.limits.max_items
        if len(edit.added.get(name, ())) >= limit:
            raise TooLarge(f"one turn cannot append more than max_items={limit} entries to a Log")
        return edit.append(name, data, keep)

    def note_deletion(self, transaction: Transaction) -> None:
        """Drop all entries with a deletion whose `Change` is being made."""
        if transaction.log_edit is None:
            transaction.add_log_edit(LogEdit(self, self.head))
        transaction.log_edit.drop_all()

    def filled_with(self, entries: Mapping[str, list[bytes]]) -> LogEdit:
        """Return the participant that appends what a migration has given, by the fields' names."""
        edit, spec = LogEdit(self, self.head), self.grain.spec
        names = self.grain.grain_class.slot_names(spec)
        for name, added in entries.items():
            for data in added:
                edit.append(names.stored(name), data, spec.logs[name].keep)
        return edit

    # Tasks.

    async def wait_for_room(self) -> None:
        while len(self._queue) >= _MOST_QUEUED or self._queued_bytes >= _MOST_QUEUED_BYTES:
            await self._next_flush()
        if (committer := self.grain.runtime.committer).congested:
            await committer.wait_for_room()

    def queue(
        self, name: str, data: bytes, *participants: CommitParticipant, keep: int | None = None
    ) -> None:
        """Queue a task's entry. The participants commit in the same `Change`."""
        self._queue.append((name, data, keep))
        self._queued_bytes += len(data)
        self._participants += participants
        if not self._batches:
            self.flush()

    def flush(self) -> None:
        """Put what tasks have written through the gate, if no turn or transaction has the grain."""
        grain = self.grain
        if not self._queue or grain.transaction is not None or grain.holder is not None:
            return
        edit, participants = LogEdit(self, self.head), self._participants
        is_deleted = grain.leaving and grain.instance is None and grain.version is None
        if not is_deleted:  # or they would bring it back
            for entry in self._queue:
                edit.append(*entry)
        self._queue, self._queued_bytes, self._participants = [], 0, []
        self._batches += 1
        grain.write(None, edit, *participants, AfterCommit(self._after_batch))
        if (flushed := self._flushed) is not None:
            self._flushed = None
            flushed.set()

    def _after_batch(self, failed: EinkornError | None) -> None:
        self._batches -= 1
        if not self._batches:
            self.flush()

    async def submitted(self) -> None:
        """Wait until all that tasks have written so far is in the gate, ahead of what follows."""
        self.flush()
        if self._queue:
            await self._next_flush()

    async def _next_flush(self) -> None:
        self._flushed = self._flushed or trio.Event()
        await self._flushed.wait()
