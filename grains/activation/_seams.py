"""What an activation knows of durable mail, of Logs, erasure and transactions across grains."""

from collections import deque
from typing import Any, Protocol

from einkorn._core.errors import EinkornError
from einkorn.store import CancelMail, Change, StoredMail
from einkorn.supervision import Cell, Message, Step


class MailSource(Protocol):
    """Gives a grain one batch of its durable mail, as steps between the turns of its mailbox."""

    fetched: bool
    troubled: bool  # the next batch should not follow at once
    was_cut: bool  # nor should it, as a delivery was cut short, though nothing has failed

    @property
    def page(self) -> deque[StoredMail]: ...

    def next_step(self) -> Step | None: ...

    async def fetch(self) -> None: ...

    def run_again(self, message: Message) -> bool:
        """Put a message whose turn was undone first again. Return False if it is not one of its."""

    def is_at(self, mail: StoredMail) -> bool:
        """Tell whether that row is being run, or is the next to run again."""

    def cancel_mail(self, cancel: CancelMail) -> None: ...

    def drop_stream(self, stream: bytes) -> None: ...

    def put_off(self, pause: float) -> None: ...

    def park_all(self, error: BaseException) -> None: ...

    def give_up(self) -> None: ...

    def close(self) -> None: ...

    def end(self, troubled: bool) -> None: ...


class Logs(Protocol):
    """Has the ends of a grain's Logs, and what its tasks have written to them."""

    def flush(self) -> None:
        """Commit what tasks have written, unless a turn or a transaction has the grain."""

    async def submitted(self) -> None:
        """Wait until all that tasks have written so far is in the gate."""

    def queue(self, name: str, data: bytes, *participants: Any, keep: int | None = None) -> None:
        """Queue a task's entry. The participants commit in the same `Change`."""

    def note_deletion(self, transaction: Any) -> None: ...

    def filled_with(self, entries: dict[str, list[bytes]]) -> Any:
        """Return the participant that appends what a migration has given."""

    def outline(self) -> dict[str, Any]: ...

    def record(self, transaction: Any) -> bytes:
        """Return their ends as a turn has found them, for a replay."""

    def pack(self) -> bytes: ...


class Eraser(Protocol):
    """Removes all that the store holds of grains."""

    async def begin(self, transaction: Any) -> None:
        """Make this turn's commit the first of its grain's erasure."""

    async def erase_by_name(self, type: str, key: int | str) -> None:
        """Erase a grain of a class that nothing need host."""

    async def wait_a_little(self, type: str, id: int) -> None:
        """Go on with an erasure that has begun, and wait until it is over or for a moment."""

    def resume(self) -> None:
        """See to it that the erasures which the store has are finished, whoever began them."""


class Holder(Protocol):
    """Is the transaction that a grain serves alone, until that ends."""

    @property
    def is_sealed(self) -> bool:
        """Whether its changes have been made, and are on their way to the store."""

    def next_step(self, grain: Any, is_news: bool) -> Step | None:
        """Return a step for the grain's worker. `is_news` the first time that it finds it held."""

    def describe(self) -> dict[str, Any]:
        """Say which transaction it is, as `Inspection.transaction` does."""

    def root_id(self) -> str:
        """Return the id of the message that began it."""

    def blocker_of(self, ask: Message) -> Cell | None:
        """Return the cell of its first turn, if the ask must wait for the end of that."""

    def break_cycle(self, cycle: list[Message]) -> bool: ...

    def lose(self, why: EinkornError) -> None:
        """Fail, as the state of one of its grains cannot be relied on."""

    async def wait_for_commits(self) -> None:
        """Wait until all that it has read is on disk."""


class Waiters(Protocol):
    """Orders the calls of transactions that wait in a grain's mailbox."""

    def __bool__(self) -> bool: ...

    def put_urgent_first(self) -> bool:
        """Put first what goes before all mail, as a transaction has given way; tell if any does."""

    def next_step(self) -> Step | None:
        """Return a step that waits for the rerun of such a transaction, if one is to come."""

    def put_oldest_first(self) -> None: ...


class Runs(Protocol):
    """Has the runs of one activation's workflows. It is true while any is in memory."""

    busy: int  # those that do more than wait, and so are among the grain's tasks

    def __bool__(self) -> bool: ...

    @property
    def is_pending(self) -> bool:
        """Tell whether `next_step` has one."""

    def next_step(self) -> Step | None:
        """Return a step that must come before the grain's next turn."""

    def resume_watchers(self) -> None:
        """Have the stored runs that wait for a condition resumed before the next turn."""

    def note_change(self) -> None:
        """Learn that a change of the grain's state is being made."""

    def add_wakings(self, change: Change) -> None:
        """Add to that change, once it is complete, the ends of the waits that it ends."""

    def take_row(self, task: Any) -> None: ...

    async def take_signal(self, signal: StoredMail) -> None: ...

    def interrupt(self, uid: str) -> None:
        """Cancel a run now, as the signal for that is on disk."""

    def cancel_mail(self, cancel: CancelMail) -> None: ...

    async def put_away(self) -> None: ...


class Workflows(Protocol):
    """Runs the workflows of one system. It is loaded on first use."""

    def runs_of(self, grain: Any) -> Runs: ...

    def note_deletion(self, grain: Any, change: Change) -> None: ...

    async def wakings_for(self, grain: Any) -> Any:
        """Return the participant by which a change of the stored state is shown to its runs.

        Return None if they are about to be shown the one before.
        """

    def note_parked(
        self, grain: Any, change: Change, row: StoredMail, error: BaseException
    ) -> None: ...

    def sweep(self, type: str | None = None) -> None:
        """Follow up the runs that have stopped: those of one class, or of all."""
