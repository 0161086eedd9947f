"""What the runtime asks of a store. Every back end passes the one suite in tests/store.

A back end sees only opaque bytes and u64s, and has one writer: `commit` is never called again
before the last call has returned. A read sees every commit that has returned, and never part of
one. Everything that a turn changes travels in one `Change`, so a new kind of durable record is a
new field there, not a new write path.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from einkorn._core.errors import EinkornError

U64_END = 2**64
FIRST_NAMED_ID = 2**63  # ids from here up belong to names
MAX_NAME_BYTES = 1024
MAX_LABEL_BYTES = 255  # of a stored class name or a slot's name

SlotValue = bytes | int  # encoded by the codec, or a native u64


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
    capsule: bytes | None = None  # what a replay needs; kept apart, so that listing skips it
    sequence: int = 0  # given by the commit: from 1, rising, never used twice


@dataclass(slots=True)
class Change:
    """What one turn commits, whole or not at all. Its parts apply in the order of the fields.

    A change that holds only a tombstone need not name a grain.
    """

    type: str = ""
    id: int = 0
    name: str | None = None  # binds it to this id; the first one bound is the grain's own
    erase: bool = False  # removes the slots, the version and the marks; names stay
    version: int | None = None  # must come with the first slots of a grain that has no state
    slots: Mapping[str, SlotValue | None] | None = None  # None as a value removes that slot
    marks: bytes | None = None  # replaces the marks; empty removes them
    tombstone: StoredTombstone | None = None


class Backend(ABC):
    """An open store. A read that fails, or meets a damaged record, raises `StoreError`."""

    secret: bytes  # 32 random bytes, made with the store, which key its digests
    max_tombstones: int = 100_000  # past this many, a commit removes the oldest
    max_capsule_bytes: int = 256 * 2**20  # past this total, the oldest capsules go

    @abstractmethod
    async def commit(self, changes: Sequence[Change]) -> Mapping[int, EinkornError]:
        """Apply the changes in order, as one transaction that is durable on return.

        Returns the changes that were left out, by index, each with its reason (`NameTaken`);
        once a change is left out, so are the later ones of the same grain. Raises `StoreError`
        if nothing was written and `OutcomeUnknown` if all may have been. Either way the next
        commit may succeed. Once begun, it is not cancelled.
        """

    @abstractmethod
    async def load(self, type: str, id: int) -> StoredGrain:
        """Read one grain. An id that was never written gives an empty one."""

    @abstractmethod
    async def resolve(self, type: str, name: str) -> int | None:
        """The id that a name is bound to."""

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
    async def aclose(self) -> None:
        """Let go of the store, even if cancelled."""
