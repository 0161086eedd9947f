"""The records of workflows: their keys, and their bytes. No I/O.

    STEP id "r" run "c"           the run has been asked to cancel
    STEP id "r" run "k" id run    that other run has its handle, so its outcome is kept
    STEP id "r" run "o"           its outcome
    STEP id "r" run "s" slot      a step
    STEP id "w" run               it waits for a condition, so it is resumed before a turn
    RUN "L" id run                the head of a run that has not ended
    RUN "D" id run ...            a debt: a place to free, or a run to wake, when it stops
    RUN "N" id [run] ...          a note for the sweeper: that run, or that grain, has changed
    RUN "X" time id run           when its outcome and its steps expire

STEP is "s", and RUN "R". `run` is a digest of its id (16 bytes), `slot` a number (4), and the
values are in msgpack. That of "k" is the other run's class, and that of "w" the run's id. A head
says whether the run runs, waits or is parked, and for what. Of the class's keys only a head holds
anything of the user's.
"""

import struct
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, fields
from functools import cache
from operator import attrgetter
from types import GenericAlias
from typing import Any, ClassVar, Literal, Self

from einkorn._core.drivers import checkpoint
from einkorn._core.errors import SchemaError
from einkorn._core.rows import Number, has_shape, pack_row, unpack_row
from einkorn.store import RUN, STEP, PutRecord, Reads, StoredReply, grain_key, prefix_end

from .._keys import digest_of

HEADS, DEBTS, NOTES, EXPIRIES = (RUN + lane for lane in (b"L", b"D", b"N", b"X"))
MAX_STEPS = 100_000
PAGE = 1024

# A call, a send and a read are steps that the workflow did not name. The last two are only noted.
Kind = Literal[
    "step", "call", "send", "read", "sleep", "wait_until", "result", "semaphore", "release", "now"
]
# A "parked" step has failed, and nothing has been done about that: it runs again on a retry.
Status = Literal["waiting", "parked", "done", "refused", "failed", "cancelled", "interrupted"]
StepId = tuple[str, str, str, int]  # branch, kind, name and count

_LAYOUT = 1


class Keys:
    """Has the keys of one run."""

    __slots__ = ("address", "records")

    def __init__(self, address: bytes) -> None:
        self.address = address  # its grain's id, and its digest
        self.records = STEP + address[:8] + b"r" + address[8:]

    @classmethod
    def of(cls, id: int, uid: str) -> Self:
        return cls(id.to_bytes(8) + digest_of(uid))

    @classmethod
    def of_step(cls, key: bytes) -> Self | None:
        """Find the run of a key in the space `STEP`, if that is the key of a step."""
        keys = cls(key[1:9] + key[10:26])
        return keys if key.startswith(keys.steps) else None

    @property
    def id(self) -> int:
        return int.from_bytes(self.address[:8])

    @property
    def cancel(self) -> bytes:
        return self.records + b"c"

    @property
    def keepers(self) -> bytes:
        return self.records + b"k"

    @property
    def outcome(self) -> bytes:
        return self.records + b"o"

    @property
    def steps(self) -> bytes:
        return self.records + b"s"

    @property
    def watch(self) -> bytes:
        return watches_of(self.id) + self.address[8:]

    @property
    def head(self) -> bytes:
        return HEADS + self.address

    @property
    def debts(self) -> bytes:
        return DEBTS + self.address

    def step(self, slot: int) -> bytes:
        return self.records + b"s" + slot.to_bytes(4)

    def note(self, sequence: int, expires: float | None = None) -> PutRecord:
        """Make the note that the run with this row has stopped, for good if it `expires`."""
        expiry = b"" if expires is None else expiry_key(expires) + self.address
        return PutRecord(NOTES + self.address + sequence.to_bytes(8), expiry)


def watches_of(id: int) -> bytes:
    return grain_key(STEP, id) + b"w"


def expiry_key(moment: float) -> bytes:
    return EXPIRIES + struct.pack(">d", max(moment, 0.0))


def deletion_note(id: int, unique: str) -> PutRecord:
    """Make the note that some of a grain's runs may have lost their rows."""
    return PutRecord(NOTES + id.to_bytes(8) + digest_of(unique)[:8], b"")


class _Packed:
    __slots__ = ()

    _shapes: ClassVar[tuple[Any, ...]]  # of its first fields, which are the stored ones

    def pack(self) -> bytes:
        return pack_row(_LAYOUT, _getter(type(self))(self))  # type: ignore[arg-type]

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        try:
            return cls(*unpack_row(_LAYOUT, data, cls._shapes, _fits))
        except (ValueError, TypeError) as error:
            raise SchemaError(f"a record of a workflow is damaged: {error}") from error


def _fits(value: object, shape: Any) -> bool:
    """Do as `has_shape`, which is slow with the unions that every record has."""
    return has_shape(value, shape) if type(shape) is GenericAlias else isinstance(value, shape)


@cache
def _getter(cls: Any) -> Any:
    return attrgetter(*(field.name for field in fields(cls)[: len(cls._shapes)]))


_TIME = Number | None


@dataclass(slots=True, eq=False)
class Entry(_Packed):
    """Holds one step of a run."""

    _shapes = (
        *(int, str, str, str, int, bytes, Number, str, int, bool, int, bytes),
        *(_TIME, _TIME, int | None, list[Number], bool),
    )

    slot: int  # steps are numbered as they begin
    branch: str
    kind: Kind
    name: str
    count: int
    fingerprint: bytes  # of its arguments
    began: float
    status: Status = "waiting"
    order: int = 0  # and also as they end, or begin to wait
    is_alone: bool = True  # no other step was under way beside it
    attempts: int = 0
    value: bytes = b""  # its result, or its latest error
    ended: float | None = None
    until: float | None = None  # the end of its wait, or its next attempt
    timeout: int | None = None  # which of the workflow's own timeouts around it has cancelled it
    deadlines: Sequence[float] = ()  # of all those, as it first waited
    was_deaf: bool = False  # its function has swallowed a cancellation
    is_stored: bool = False
    release: Callable[[], StoredReply] | None = None  # lets its call's stored reply expire

    @property
    def id(self) -> StepId:
        return self.branch, self.kind, self.name, self.count

    @property
    def label(self) -> str:
        return f"{self.branch}/{self.name}" if self.branch else self.name

    @property
    def is_over(self) -> bool:
        return self.status not in ("waiting", "parked")


@dataclass(slots=True)
class Head(_Packed):
    """Says what a run that has not ended is doing."""

    _shapes = (str, int | str, str, Number, int, str, list[str], _TIME, bytes)

    uid: str
    key: int | str  # of its grain
    method: str
    began: float
    sequence: int  # of its row, under which it is also parked
    state: Literal["running", "waiting", "parked"]
    waits_for: list[str]  # the first few steps; or its error, as text
    until: float | None = None
    error: bytes = b""


@dataclass(slots=True)
class Outcome(_Packed):
    """Says how a run has ended."""

    _shapes = (str, int | str, str, Number, Number, Number, str, bytes)

    uid: str
    key: int | str
    method: str
    began: float
    ended: float
    expires: float
    state: Literal["done", "refused", "failed", "cancelled"]
    value: bytes  # its result, or its error


@dataclass(slots=True)
class Debt(_Packed):
    """Names what must follow when a run stops: it frees a place, or wakes a run that waits."""

    _shapes = (str, int, bytes, str, int, str)

    uid: str
    sequence: int  # of its row; a place belongs to that alone
    place: bytes = b""
    waiter_type: str = ""
    waiter_id: int = 0
    waiter_uid: str = ""


class records_under(AsyncIterator[tuple[bytes, bytes]]):
    """Gives the records whose keys begin so. Unlike a generator, it may be left at any point."""

    def __init__(self, reads: Reads, type: str, prefix: bytes) -> None:
        self._reads, self._type = reads, type
        self._low, self._high = prefix, prefix_end(prefix)
        self._page: list[tuple[bytes, bytes]] | None = None  # the rest of it, backwards

    async def __anext__(self) -> tuple[bytes, bytes]:
        if not self._page:
            if self._page is not None:
                await checkpoint()
            if not (page := await self._reads.records(self._type, self._low, self._high, PAGE)):
                raise StopAsyncIteration
            self._page, self._low = page[::-1], page[-1][0] + b"\0"
        return self._page.pop()
