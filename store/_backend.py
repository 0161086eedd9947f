"""What the runtime asks of a store. Every back end passes the one suite in tests/store.

A back end sees only opaque bytes and u64s, and has one writer: `commit` is never called again
before the last call has returned. A read sees every commit that has returned, and never part of
one. Everything that a turn changes travels in one `Change`, so a new kind of durable record is a
new field there, not a new write path.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from einkorn._core.errors import EinkornError, StoreError, StoreLocked

from ._change import Backlog, CancelMail, NewMail, Parked, StoredMail, StoredReply

if TYPE_CHECKING:
    from ._membership import Membership

U64_END = 2**64
FIRST_NAMED_ID = 2**63  # ids from here up belong to names
MAX_NAME_BYTES = 1024
MAX_LABEL_BYTES = 255  # of a stored class name or a slot's name

SlotValue = bytes | int  # encoded by the codec, or a native u64


class NoStore(StoreError):
    """Nothing has made a store in that folder or database yet."""


def who_locks(error: StoreLocked) -> str:
    """Its text without the advice after a semicolon, for a caller that has better."""
    return str(error).rpartition("; ")[0] or str(error)


@dataclass(slots=True)
class StoredGrain:
    """All that the store holds under one id."""

    name: str | None = None  # the first name bound to it, which outlives an erase
    version: int | None = None  # of the class that wrote the state; None when there is no state
    slots: dict[str, SlotValue] = field(default_factory=dict)  # in the order of their names
    marks: bytes = b""  # its quarantine marks


@dataclass(slots=True)
class StoredTombstone:
    record: bytes
    # What a replay needs; kept apart, so that listing skips it. It names its grain (_capsules.py).
    recording: bytes | None = None
    sequence: int = 0  # given by the commit: from 1, rising, never used twice


@dataclass(slots=True)
class Change:
    """What one turn commits, whole or not at all. Its parts apply in the order of the fields.

    One that writes no name, state or marks need not name a grain.
    """

    type: str = ""
    id: int = 0
    name: str | None = None  # binds it to this id; the first one bound is the grain's own
    # Removes slots, version, marks, reminders, tasks, parked mail and capsules. Names, outcomes,
    # pending tells and the tombstones themselves stay.
    erase: bool = False
    version: int | None = None  # must come with the first slots of a grain that has no state
    slots: Mapping[str, SlotValue | None] | None = None  # None as a value removes that slot
    marks: bytes | None = None  # replaces the marks; empty removes them
    tombstone: StoredTombstone | None = None
    alias: bool = False  # without this, `name` is refused if the grain already has another
    # The next three find a row by type, id, stream and sequence, and do nothing if it is gone.
    consume: Sequence[StoredMail] = ()
    park: Sequence[Parked] = ()  # moves the row, with the body and counts given here
    rewrite: Sequence[StoredMail] = ()  # its due time, counts and body; it keeps its place
    sends: Sequence[NewMail | CancelMail] = ()  # in this order
    # Parked mail goes to the end of its stream, due at once, counts 0. A reminder gets a stream of
    # its own, since its old one may hold a successor that is not due.
    retry: Sequence[int] = ()
    drop: Sequence[int] = ()  # parked mail; as with `retry`, a number that is gone is no error
    replies: Sequence[StoredReply] = ()
    # In a cluster: it is left out, with `InvalidKey`, if the grain with this id or first name has
    # state. Of two changes that name each other so, at most one gets through.
    twin: int | str | None = None
    once: bool = False  # if one of `replies` is stored and unexpired, do nothing, with no error


class Backend(ABC):
    """An open store. A read that fails, or meets a damaged record, raises `StoreError`.

    One of an older format is read as it is, and upgraded by the first write or by joining it.
    """

    secret: bytes  # 32 random bytes, made with the store, which key its digests
    folder: Path | None = None  # if it lives in one
    max_tombstones: int = 100_000  # past this many, a commit removes the oldest
    max_recording_bytes: int = 256 * 2**20  # past this total, the oldest capsules go
    # Whether a host can lose the store while it runs. Its memory may then be out of date, so a
    # reply must wait for a commit or a `confirm` that began after the call arrived.
    fenced: bool = False
    scopes: Collection[str] = ()  # those of `@ek.replicate` that it can keep
    membership: "Membership | None" = None  # if it was opened as one node of a cluster

    @abstractmethod
    async def commit(self, changes: Sequence[Change]) -> Mapping[int, EinkornError]:
        """Apply the changes in order, as one transaction that is durable on return.

        Returns the changes that were left out, by index, each with its reason (`NameTaken`,
        `InvalidKey` for a twin, or `StoreError` for a shard that is not this node's); once a change
        is left out, so are the later ones of the same grain, if it names one.
        Raises `StoreError` if nothing was written and `OutcomeUnknown` if all may have been.
        Either way the next commit may succeed. Once begun, it is not cancelled.
        """

    async def confirm(self) -> None:
        """Raise `StoreError` unless this is still the host. It may be called beside a commit."""
        return

    @abstractmethod
    async def load(self, type: str, id: int) -> StoredGrain:
        """Read one grain. An id that was never written gives an empty one."""

    @abstractmethod
    async def resolve(self, type: str, name: str) -> int | None:
        """The id that a name is bound to."""

    @abstractmethod
    async def id_with_state(self, type: str, key: int | str) -> int | None:
        """Find the id that a key leads to, if that grain has state. It reads no slots."""

    @abstractmethod
    async def types(self) -> list[str]:
        """The names of the classes that have stored something, sorted."""

    @abstractmethod
    async def keys(
        self, type: str, prefix: str, after: int | str | None, limit: int
    ) -> list[int | str]:
        """A page of keys, one for each grain that has state; an empty page is the end.

        A grain's key is its first name if it has one and its id is a named id, else its id.
        Names come first, then ids, each in rising order; a prefix leaves only names.
        `after` is the last key of the page before.
        """

    @abstractmethod
    async def marked(
        self, after: tuple[str, int] | None, limit: int
    ) -> list[tuple[str, int, bytes]]:
        """A page of (type, id, marks) of the grains that have marks; an empty page is the end."""

    @abstractmethod
    async def tombstones(self, before: int | None, limit: int) -> list[tuple[int, bytes]]:
        """A page of (sequence, record) with sequences below `before`, newest first."""

    @abstractmethod
    async def tombstone(self, sequence: int) -> StoredTombstone | None:
        """One tombstone, with its capsule if that is still kept."""

    @abstractmethod
    async def prune_tombstones(self, before: int) -> int:
        """Durably remove the tombstones with sequences below `before`, and count them.

        It may be called while a commit is under way, and then waits for it.
        """

    @abstractmethod
    async def take_over(self) -> None:
        """Begin as the host: all mail is now `inherited`, and what was RUNNING is due at once.

        `open_backend` calls it. It costs the same however much mail there is.
        """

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

    @abstractmethod
    async def mail_types(self) -> list[str]:
        """The classes that have pending mail of any kind."""

    @abstractmethod
    async def due_receivers(
        self, type: str, now: float, skip: Collection[int], limit: int
    ) -> tuple[list[int], float | None]:
        """The ids, not in `skip`, that have a stream due; and when to ask again.

        Those with timed mail come first, the longest overdue first; then those with a task that
        an earlier host left running; then those with mail that is due at once, the oldest mail
        first. The second result is the earliest time after `now` at which a receiver that is
        neither in `skip` nor returned has a stream due; it may be too early but never too late,
        and is None if there is none. It means nothing if the limit was reached.

        The cost follows `limit` and `skip`, never the amount of mail.
        """

    @abstractmethod
    async def due_mail(
        self, type: str, id: int, now: float, limit: int, max_bytes: int
    ) -> list[StoredMail]:
        """One receiver's mail from the streams that are due, each stream from its head, in order.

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
        """A page of the pending reminders, in a stable order; an empty page is the end."""

    @abstractmethod
    async def parked(self, after: int, limit: int) -> list[Parked]:
        """A page of the parked mail with sequences above `after`, in their order."""

    @abstractmethod
    async def stored_reply(self, type: str, id: int, digest: bytes, now: float) -> bytes | None:
        """The body of a stored outcome, unless it has expired."""

    @abstractmethod
    def backlog(self) -> Backlog:
        """Never waits, and costs the same however much there is."""

    def finish_by(self, deadline: float) -> None:
        """At that time on trio's clock, fail whatever still waits, if the store can.

        A commit then raises `OutcomeUnknown`. One to a folder cannot be given up, since its thread
        would go on writing after the lock was gone.
        """
        return

    @abstractmethod
    async def aclose(self) -> None:
        """Let go of the store, even if cancelled."""
