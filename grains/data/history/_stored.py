"""A revision as the store has it: the slots that one commit changed, before and after.

Slots go by their stored names, and are those that a load would find: a gap is written out as the
entries that it hides. Those of a large table that goes or comes whole are packed apart.
"""

from collections.abc import AsyncGenerator, Mapping
from typing import NamedTuple, Self, TypeVar

import msgpack

from einkorn._core.drivers import checkpoint
from einkorn._core.errors import StoreError
from einkorn.store import REVISION, Snapshot, grain_key, prefix_end
from einkorn.store._records.revisions import STAMP, revision_key

from ..._keys import Key
from ...state._contents import Changed, Slots

V = TypeVar("V")
Packed = dict[str, tuple[list[bytes], list[bytes]]]  # by table: the entries that went, and came

# In place of a body, beside the store's own `UNRECORDED`. A grain's numbers go on from them.
EXPIRED, ERASED = b"-", b"!"

MAX_REVISION_BYTES = 2**28  # of the values that one replaces
_FIRST_PAGE, _LARGEST_PAGE = 2, 256


class Body(NamedTuple):
    """Holds what a turn's node knows of its revision."""

    kind: str
    method: str | None = None
    message_id: str | None = None
    transaction: str | None = None
    context: bytes = b""
    key: Key | None = None
    old_version: int | None = None  # None if the grain had no state
    version: int | None = None  # None if it has none now
    old: Changed = {}
    new: Changed = {}  # with the same names
    rest: Slots | None = None  # the other fields' own slots, unless they are large
    large: Packed = {}


class StoredRevision(NamedTuple):
    id: int
    number: int
    time: int  # in microseconds
    counter: int  # of its commit, in the feed
    lane: int
    sender: bytes  # a digest
    data: bytes

    @classmethod
    def read(cls, key: bytes, value: bytes) -> Self:
        id, number = int.from_bytes(key[1:9]), int.from_bytes(key[9:])
        time, counter, lane, sender = STAMP.unpack_from(value)
        return cls(id, number, time, counter, lane, sender, value[STAMP.size :])

    def body(self) -> Body | None:
        """Return None if it does not say what was changed."""
        if len(self.data) == 1:
            return None
        try:
            return Body(*msgpack.unpackb(self.data, unicode_errors="surrogatepass"))
        except (ValueError, TypeError) as error:
            raise StoreError(f"revision {self.number} of the id {self.id} is damaged") from error


def expired_stub(time: int, counter: int, lane: int) -> bytes:
    """Make what is left of a grain's latest expired revision, which says when it was made."""
    return STAMP.pack(time, counter, lane, b"") + EXPIRED


def own_slots(slots: Changed) -> Changed:
    """Leave out the entries of Tables."""
    return {name: slot for name, slot in slots.items() if "/" not in name}


def without_gaps(slots: Mapping[str, V]) -> dict[str, V]:
    return {name: slot for name, slot in slots.items() if "/-" not in name}


def overlaid(base: Slots, changed: Changed) -> Slots:
    return {name: slot for name, slot in (base | changed).items() if slot is not None}


async def revisions_of(
    view: Snapshot, type: str, id: int, *, after: int | None = None, before: int | None = None
) -> AsyncGenerator[StoredRevision, None]:
    """Yield a grain's revisions upwards from `after`, or else downwards. Few are read at first."""
    low = revision_key(id, 0 if after is None else after + 1)
    high = prefix_end(grain_key(REVISION, id)) if before is None else revision_key(id, before)
    size = _FIRST_PAGE
    while page := await view.records(type, low, high, size, reverse=after is None):
        for record in page:
            yield StoredRevision.read(*record)
        low, high = (low, page[-1][0]) if after is None else (page[-1][0] + b"\0", high)
        size = min(8 * size, _LARGEST_PAGE)
        await checkpoint()


async def latest_number(view: Snapshot, type: str, id: int) -> int:
    own = grain_key(REVISION, id)
    page = await view.records(type, own, prefix_end(own), 1, reverse=True)
    return StoredRevision.read(*page[0]).number if page else 0


def weigh_slots(slots: Mapping[str, object]) -> int:
    size = 0
    for slot in slots.values():
        size += len(slot) if type(slot) is bytes else 8
    return size
