"""What the runtime asks of a store. Every back end passes the one suite in tests/store/contract.

A back end sees only opaque bytes and u64s, and has one writer: `commit` is never called again
before the last call has returned. A read sees every commit that has returned, and never part of
one.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self, TypeVar

from einkorn._core.errors import EinkornError, OutcomeUnknown, StoreError, StoreLocked

from ._change import (
    REMAINS,
    Change,
    Group,
    Parked,
    SlotValue,
    StoredMail,
    StoredReply,
    StoredTombstone,
)
from ._names import FIRST_NAMED_ID
from ._records import DropRecords, Record

if TYPE_CHECKING:
    from ._membership import Membership

T = TypeVar("T")

PAGE_BYTES = 2**20  # a page of slots or records ends with the one that takes it past this
SHORT_READ = 32  # reads of one snapshot, beyond which it may have to give way
SEARCH_PAGE = 1024  # names, tombstones or replies


class NoStore(StoreError):
    """Nothing has made a store in that folder or database yet."""


class GaveWay(StoreError):
    """A read has proved long, and has given up its snapshot to short ones. It must begin again."""


def who_locks(error: StoreLocked) -> str:
    """Return the text without the advice after its semicolon, for a caller that has better."""
    return str(error).rpartition("; ")[0] or str(error)


@dataclass(slots=True)
class StoredGrain:
    """Holds all that the store has under one id."""

    name: str | None = None  # the first name bound to it, which outlives an erase
    version: int | None = None  # of the class that wrote the state; None when there is no state
    slots: dict[str, SlotValue] = field(default_factory=dict)  # in the order of their names
    marks: bytes = b""  # its quarantine marks
    has_more: bool = False  # slots may follow those of this page
    has_remains: bool = False  # of an erase, which should be swept up before it gets state again

    def as_read(self, limit: int | None, size: int) -> Self:
        """Finish a load, which has read slots of that many bytes."""
        if REMAINS in self.slots:
            self.slots, self.has_remains = {}, True
        elif limit:
            self.has_more = len(self.slots) >= limit or size > PAGE_BYTES
        return self


class GrainRow(NamedTuple):
    """Holds a grain that has state, without the entries of its Tables."""

    id: int
    name: str | None  # the first one bound
    version: int
    slots: dict[str, SlotValue]  # those with no "/" in their names, in the order of their names

    @property
    def key(self) -> int | str:
        """Give the key under which the grain is listed."""
        return self.name if self.name is not None and self.id >= FIRST_NAMED_ID else self.id


class Reads(ABC):
    """Has the reads that a store and a snapshot of it share."""

    @abstractmethod
    async def load(
        self, type: str, id: int, after: str = "", limit: int | None = None
    ) -> StoredGrain:
        """Read one grain. An id that was never written gives an empty one.

        With a limit, it reads only a page of the slots: the first, or those that follow `after`.
        Only the first page tells of remains.
        """

    @abstractmethod
    async def resolve(self, type: str, name: str) -> int | None:
        """Find the id that a name is bound to."""

    @abstractmethod
    async def record(self, type: str, key: bytes) -> bytes | None:
        """Read the value of one record."""

    @abstractmethod
    async def records(
        self,
        type: str,
        low: bytes,
        high: bytes,
        limit: int,
        *,
        reverse: bool = False,
        max_bytes: int = PAGE_BYTES,
    ) -> list[Record]:
        """Read a page of the records from `low` up to but not including `high`, or from there down.

        It stops at `limit`, or with the record that takes the values past `max_bytes`.
        """


class Snapshot(Reads):
    """Reads one commit of a store, whatever is committed later. One task uses it at a time."""

    @abstractmethod
    async def records_at(self, type: str, keys: Sequence[bytes]) -> list[bytes | None]:
        """Read the values of these records, with None for each that is absent."""

    @abstractmethod
    async def grains(self, type: str, ids: Sequence[int]) -> list[GrainRow | None]:
        """Read these grains, with None for each that has no state."""

    @abstractmethod
    async def scan(
        self, type: str, after: int | None, limit: int, max_bytes: int = PAGE_BYTES
    ) -> list[GrainRow]:
        """Read a page of the grains with state, by rising id; an empty page is the end.

        It stops at `limit`, or with the grain that takes the slots past about `max_bytes`.
        """


class Backlog(NamedTuple):
    tells: int  # pending, whether or not due
    parked: int


class BatchSizer(ABC):
    """Sizes the batches of a store that works in another process, while turns can run here."""

    @property
    @abstractmethod
    def overlap_pays(self) -> bool:
        """Say whether to begin the next batch before the callers of the last one run."""

    @abstractmethod
    def size(self, pending: int, follows_at_once: bool, wall: float, cpu: float) -> int:
        """Choose how many pending entries the next batch takes. The one after it takes the rest."""


class Backend(Reads):
    """Stands for an open store. A read that fails, or meets a damaged record, raises `StoreError`.

    One of an older format is read as it is, and upgraded by the first write or by joining it.
    """

    secret: bytes  # 32 random bytes, made with the store, which key its digests
    folder: Path | None = None  # if it lives in one
    # Whether a host can lose the store while it runs. Its memory may then be out of date, so a
    # reply must wait for a commit or a `confirm` that began after the call arrived.
    fenced: bool = False
    sizer: BatchSizer | None = None  # with none, each batch takes all that is pending
    scopes: Collection[str] = ()  # those of `@ek.replicate` that it can keep
    membership: "Membership | None" = None  # if it was opened as one node of a cluster

    # Writing.

    @abstractmethod
    async def commit(self, changes: Sequence[Change | Group]) -> Mapping[int, EinkornError]:
        """Apply the changes in order, as one transaction that is durable on return.

        Returns the changes and groups that were left out, by index, each with its reason:
        `NameTaken`, `InvalidKey` for a twin, `Unexpected`, or `StoreError` for a shard that is not
        this node's. Once one is left out, so is every later one that names any of its grains.
        Raises `StoreError` if nothing was written and `OutcomeUnknown` if all may have been.
        Either way the next commit may succeed. Once begun, it is not cancelled.
        """

    async def find_outcome(self) -> Mapping[int, EinkornError] | None:
        """Learn what the last `commit`, which raised `OutcomeUnknown`, would have returned.

        Returns None if it wrote nothing, and never will. Raises `StoreError` if the store cannot be
        asked just now, and `OutcomeUnknown` if it will never tell.
        """
        raise OutcomeUnknown("the store cannot tell")

    def can_commit_now(self) -> bool:
        """Say whether `commit_now` is likely to be done in time."""
        return False

    def commit_now(self, changes: Sequence[Change | Group]) -> Mapping[int, EinkornError] | None:
        """Begin a commit, and hold the loop for it for about a millisecond at most.

        Returns None if it is not done by then. `commit` must then be given the same changes.
        """
        return None

    async def confirm(self) -> None:
        """Raise `StoreError` unless this is still the host. It may be called beside a commit."""
        return

    @abstractmethod
    async def take_over(self) -> None:
        """Begin as the host: all mail is now `inherited`, and what was RUNNING is due at once.

        `open_backend` calls it. It costs the same however much mail there is.
        """

    def finish_by(self, deadline: float) -> None:
        """Fail whatever still waits at that time on trio's clock, if the store can.

        A commit then raises `OutcomeUnknown`. One to a folder cannot be given up, since its thread
        would go on writing after the lock was gone.
        """
        return

    @abstractmethod
    async def aclose(self) -> None:
        """Let go of the store, even if cancelled."""

    @abstractmethod
    def snapshot(self) -> AbstractAsyncContextManager[Snapshot]:
        """Hold one commit until the block ends. It has all that had returned when the block began.

        That holds up no commit and no other read. It may wait for another snapshot to end, so never
        take one inside another.
        """

    def repeatable_snapshot(self, *, is_long: bool) -> AbstractAsyncContextManager[Snapshot]:
        """Hold one for a read that can begin again. Unless it `is_long`, it may get `GaveWay`."""
        return self.snapshot()

    async def read_snapshot(self, function: Callable[[Snapshot], Awaitable[T]]) -> T:
        """Call a function with a snapshot, and once more if it has had to give way."""
        with suppress(GaveWay):
            async with self.repeatable_snapshot(is_long=False) as view:
                return await function(view)
        async with self.repeatable_snapshot(is_long=True) as view:
            return await function(view)

    @abstractmethod
    async def find_drop(self) -> tuple[str, DropRecords] | None:
        """Find a class, and a range of its records that is still being dropped."""

    # Grains.

    @abstractmethod
    async def find_remains(self) -> tuple[str, int] | None:
        """Find the class and the id of a grain of which an erase has left something to sweep."""

    @abstractmethod
    async def find_names(self, type: str, id: int, after: bytes) -> tuple[list[str], bytes]:
        """Read a page of one grain's names.

        The second result is where the next page begins. It is empty at the start and at the end.
        """

    @abstractmethod
    async def id_with_state(self, type: str, key: int | str) -> int | None:
        """Find the id that a key leads to, if that grain has state. It reads no slots."""

    @abstractmethod
    async def keys(
        self, type: str, prefix: str, after: int | str | None, limit: int
    ) -> list[int | str]:
        """Read a page of keys, one for each grain that has state; an empty page is the end.

        A grain's key is its first name if it has one and its id is a named id, else its id.
        Names come first, then ids, each in rising order; a prefix leaves only names.
        `after` is the last key of the page before.
        """

    @abstractmethod
    async def marked(
        self, after: tuple[str, int] | None, limit: int
    ) -> list[tuple[str, int, bytes]]:
        """Read a page of (type, id, marks) of the grains with marks; an empty page is the end."""

    # Classes.

    @abstractmethod
    async def types(self) -> list[str]:
        """List the names of the classes that have stored something, sorted."""

    @abstractmethod
    async def adopt(self, type: str, aliases: Sequence[str]) -> None:
        """Durably make these earlier names of a class, and `type`, mean one and the same.

        From then on any of them may be used, and the store speaks of it as `type`. Raises
        `SchemaError` if two of them have each stored something. It writes nothing if there is
        nothing to change, and like `prune_tombstones` may be called beside a commit.

        Of their shapes one is kept: that of the name which has stored something, or else `type`'s,
        or else that of the name which sorts first.
        """

    @abstractmethod
    async def aliases(self) -> dict[str, str]:
        """Read what `adopt` has stored: the current names of classes, by their earlier ones."""

    @abstractmethod
    async def shapes(self) -> dict[str, bytes]:
        """Read the shapes, by their classes' current names. A store of format 1 has none."""

    @abstractmethod
    async def put_shape(self, type: str, data: bytes, expected: bytes | None) -> bool:
        """Durably set a class's shape if it is `expected` now, and say whether it was.

        A shape does not count as something that the class has stored. This may be called beside a
        commit, and by any node of a cluster, even before it has joined.
        """

    # Tombstones.

    max_tombstones: int = 100_000  # past this many, a commit removes the oldest
    max_recording_bytes: int = 256 * 2**20  # past this total, the oldest recordings go

    def keep_tombstones(self, count: int) -> None:
        """Set how many tombstones the commits from now on leave."""
        self.max_tombstones = count

    @abstractmethod
    async def tombstones(self, before: int | None, limit: int) -> list[tuple[int, bytes]]:
        """Read a page of (sequence, record) with sequences below `before`, newest first."""

    @abstractmethod
    async def tombstone(self, sequence: int) -> StoredTombstone | None:
        """Read one tombstone, with its recording if that is still kept."""

    @abstractmethod
    async def search_tombstones(
        self, wanted: Sequence[bytes], after: int
    ) -> tuple[list[StoredTombstone], int]:
        """Search a page of the tombstones and their recordings for any of these bytes.

        The second result is the last sequence that was searched. It is 0 at the start and at the
        end.
        """

    @abstractmethod
    async def prune_tombstones(self, before: int) -> int:
        """Durably remove the tombstones with sequences below `before`, and count them.

        It may be called while a commit is under way, and then waits for it.
        """

    # Mail and stored replies.

    @abstractmethod
    async def mail_types(self) -> list[str]:
        """List the classes that have pending mail of any kind."""

    @abstractmethod
    async def due_receivers(
        self, type: str, now: float, skip: Collection[int], limit: int
    ) -> tuple[list[int], float | None]:
        """Find the ids, not in `skip`, that have a stream due, and when to ask again.

        Those with timed mail come first, the longest overdue first; then those with a task that
        an earlier host left running; then those with mail that is due at once, the oldest mail
        first. The second result is the earliest time after `now` at which a receiver that is
        neither in `skip` nor returned has a stream due; it may be too early but never too late,
        and is None if there is none. It means nothing if the limit was reached. A grain's remains
        count here until they are swept up, though `due_mail` gives none of them.

        The cost follows `limit` and `skip`, never the amount of mail.
        """

    @abstractmethod
    async def due_mail(
        self, type: str, id: int, now: float, limit: int, max_bytes: int
    ) -> list[StoredMail]:
        """Read one receiver's mail from the streams that are due, each from its head, in order.

        Timed streams come first, the longest overdue first, then the tasks that earlier hosts left
        running, host by host, then the others; all else being equal, by their head's sequence. It
        stops at `limit` rows, or with the row that takes the bodies past `max_bytes`. A damaged
        row ends its stream, and raises only if there is nothing else to give.
        """

    @abstractmethod
    async def stream_ends(self, type: str, id: int, stream: bytes) -> tuple[StoredMail, int] | None:
        """Read a stream's first row, due or not, and the sequence of its last; None if it is empty.

        The cost does not follow the length of the stream.
        """

    @abstractmethod
    async def pending_mail(self, type: str, limit: int) -> int:
        """Count a class's pending tells, reminders and tasks, due or not, up to `limit`."""

    @abstractmethod
    async def reminders(self, after: StoredMail | None, limit: int) -> list[StoredMail]:
        """Read a page of the pending reminders, in a stable order; an empty page is the end."""

    @abstractmethod
    async def parked(self, after: int, limit: int) -> list[Parked]:
        """Read a page of the parked mail with sequences above `after`, in their order."""

    @abstractmethod
    async def stored_reply(self, type: str, id: int, digest: bytes, now: float) -> bytes | None:
        """Read the body of a stored reply, unless it has expired."""

    @abstractmethod
    async def replies(self, type: str, id: int, after: bytes) -> list[StoredReply]:
        """Read a page of the replies under an id, expired or not, with digests above `after`."""

    @abstractmethod
    def backlog(self) -> Backlog:
        """Count the mail. It never waits, and costs the same however much there is."""
