"""Holds the entries of a Table in memory, by number and by key.

Invariant: no object here is large, and a large table has next to none that the garbage collector
tracks. So neither a collection, nor the growth of a dict, nor a snapshot holds the loop for long,
and the whole can be freed in steps. One dict of a million rows would take a tenth of a second for
each of those.
"""

import gc
from bisect import bisect_left, insort
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self
from zlib import crc32

import msgpack

from einkorn.store import SlotValue
from einkorn.supervision import SLOT_BYTES

from ._steps import Steps

FEW = 1024  # entries, which can be read, written or freed at a stretch
_FEW_BYTES = 4 * 2**20

ABSENT: Any = ...  # which no Table can hold

_PAGE_BITS = 5
_IN_PAGE = 2**_PAGE_BITS - 1
_EMPTY_PAGE = (ABSENT,) * 2**_PAGE_BITS
_PAGES_PER_STEP = 256
_PAGES_PER_PIECE = 16
_SHARDS = 251
_MOST_UNSHARDED = 4096


def weigh(slot: SlotValue | None) -> int:
    """Return the bytes that a slot counts for, under an arena's `max_bytes`."""
    if slot is None:
        return 0
    return max(SLOT_BYTES, len(slot)) if isinstance(slot, bytes) else SLOT_BYTES


class _Sparse:
    """Maps numbers to values, in order. Its pages are tuples, which the collector soon forgets."""

    __slots__ = ("_pages", "_order", "count")

    def __init__(self) -> None:
        self._pages: dict[int, tuple[Any, ...]] = {}
        self._order: list[int] = []
        self.count = 0

    def get(self, number: int) -> Any:
        return self._pages.get(number >> _PAGE_BITS, _EMPTY_PAGE)[number & _IN_PAGE]

    def swap(self, number: int, value: Any) -> Any:
        """Set a value, or remove it with `ABSENT`, and return the one before."""
        place, at = number >> _PAGE_BITS, number & _IN_PAGE
        page = self._pages.get(place, _EMPTY_PAGE)
        if (old := page[at]) is value:
            return old
        self.count += (old is ABSENT) - (value is ABSENT)
        if page is _EMPTY_PAGE:
            insort(self._order, place)
        values = list(page)
        values[at] = value
        if value is ABSENT and all(one is ABSENT for one in values):
            del self._pages[place], self._order[bisect_left(self._order, place)]
        else:
            self._pages[place] = tuple(values)
        return old

    def items(self, *, backwards: bool = False) -> Iterator[tuple[int, Any]]:
        for place in reversed(self._order) if backwards else self._order:
            numbered = enumerate(self._pages[place], place << _PAGE_BITS)
            for item in reversed(list(numbered)) if backwards else numbered:
                if item[1] is not ABSENT:
                    yield item

    def free(self) -> Steps[None]:
        while self._order:
            del self._pages[self._order.pop()]
            if not len(self._order) % _PAGES_PER_STEP:
                yield


class Entries(_Sparse):
    """Holds a table's encoded entries. One that the running turn has added is still empty."""

    __slots__ = ("weight", "checksum")

    def __init__(self) -> None:
        super().__init__()
        self.weight = self.checksum = 0

    @property
    def is_large(self) -> bool:
        return self.count > FEW or self.weight > _FEW_BYTES

    @property
    def end(self) -> int:
        """Return the number after the last entry's."""
        return next((number + 1 for number, _ in self.items(backwards=True)), 0)

    def swap(self, number: int, value: Any) -> Any:
        if (old := _Sparse.swap(self, number, value)) is not ABSENT and old:
            self.weight -= max(SLOT_BYTES, len(old))
            self.checksum -= crc32(old)
        if value is not ABSENT and value:
            self.weight += max(SLOT_BYTES, len(value))
            self.checksum += crc32(value)  # with XOR, two values could be swapped unnoticed
        return old

    def salvage(self) -> list[tuple[int, bytes]]:
        """Become empty, and return what the pages held, trusting nothing that is derived."""
        self._order = sorted(self._pages)
        items = list(self.items())
        self._pages, self._order = {}, []
        self.count = self.weight = self.checksum = 0
        return items

    def copy(self) -> Self:
        """Take a snapshot, which shares the pages."""
        twin = type(self)()
        twin._pages, twin._order = self._pages.copy(), self._order.copy()
        twin.count, twin.weight, twin.checksum = self.count, self.weight, self.checksum
        return twin

    def has_pages_of(self, other: "Entries") -> bool:
        """Tell whether both have the same entries and numbers, which is quick for a copy."""
        return self._pages == other._pages

    def pack(self) -> list[bytes]:
        """Encode them for `unpacked_entries`, in pieces, with no call of Python for each entry."""
        pack, order = msgpack.Packer(default={ABSENT: None}.get).pack, self._order
        groups = (order[n : n + _PAGES_PER_PIECE] for n in range(0, len(order), _PAGES_PER_PIECE))
        return [pack((places, [*map(self._pages.get, places)])) for places in groups]


def unpacked_entries(pieces: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    for piece in pieces:
        for place, page in zip(*msgpack.unpackb(piece), strict=True):
            yield from (one for one in enumerate(page, place << _PAGE_BITS) if one[1] is not None)


class Row(NamedTuple):
    number: int
    key: Any
    data: bytes  # empty until the turn that added it ends


class Rows:
    """Finds entries by the hashes of their keys.

    Past the first few, a key that the collector would track is not kept, but decoded when needed.
    """

    __slots__ = ("entries", "_decode", "_keys", "_shards", "_changes")

    def __init__(self, entries: Entries, decode: Callable[[bytes], Any]) -> None:
        """Take entries, each of which must then be given to `index`."""
        self.entries = entries
        self._decode = decode
        self._keys = _Sparse()
        self._shards: list[dict[int, Any]] = [{}]  # a number by hash, or a tuple of several
        self._changes = 0

    def __len__(self) -> int:
        return self.entries.count

    @property
    def is_large(self) -> bool:
        return self.entries.is_large

    @property
    def keeps_all_keys(self) -> bool:
        return self._keys.count == self.entries.count

    def _shard(self, hashed: int) -> dict[int, Any]:
        # Runs of integers share a shard, or all the shards would grow in the same instant.
        return self._shards[(hashed >> 10) % len(self._shards)]

    def with_hash_of(self, key: Any) -> tuple[int, ...]:
        """Return the numbers of the entries whose keys have the same hash as this one."""
        found = self._shard(hashed := hash(key)).get(hashed, ())
        return found if type(found) is tuple else (found,)

    def find(self, key: Any) -> Row | None:
        for number in self.with_hash_of(key):
            data = self.entries.get(number)
            if (own := self._key(number, data)) is key or own == key:
                return Row(number, own, data)
        return None

    def __contains__(self, key: Any) -> bool:
        return self.find(key) is not None

    def row(self, number: int) -> Row:
        data = self.entries.get(number)
        return Row(number, self._key(number, data), data)

    def _key(self, number: int, data: bytes) -> Any:
        key = self._keys.get(number)
        return self._decode(data)[0] if key is ABSENT else key

    def walk(self, *, backwards: bool = False) -> Iterator[Any]:
        """Yield the keys in order."""
        changes = self._changes
        for number, data in self.entries.items(backwards=backwards):
            yield self._key(number, data)
            if self._changes != changes:
                raise RuntimeError("an ek.Table's keys were changed during iteration")

    def end_walks(self) -> None:
        self._changes += 1

    def index(self, row: Row) -> None:
        """Make an entry known by its key."""
        shard = self._shard(hashed := hash(row.key))
        shard[hashed] = (*self.with_hash_of(row.key), row.number) if hashed in shard else row.number
        self._keep_key(row)
        if len(shard) > _MOST_UNSHARDED and len(self._shards) == 1:
            self._shards = [{} for _ in range(_SHARDS)]
            for hashed, found in shard.items():
                self._shard(hashed)[hashed] = found

    def _keep_key(self, row: Row) -> None:
        is_dear = row.data and self._keys.count > FEW and gc.is_tracked(row.key)
        self._keys.swap(row.number, ABSENT if is_dear else row.key)

    def add(self, row: Row) -> None:
        self._changes += 1
        self.entries.swap(row.number, row.data)
        self.index(row)

    def update(self, row: Row) -> None:
        self.entries.swap(row.number, row.data)
        self._keep_key(row)

    def remove(self, row: Row) -> None:
        self._changes += 1
        shard = self._shard(hashed := hash(row.key))
        if type(found := shard.pop(hashed)) is tuple and len(found) > 1:
            shard[hashed] = tuple(number for number in found if number != row.number)
        self._keys.swap(row.number, ABSENT)
        self.entries.swap(row.number, ABSENT)

    def repair(self, before: Iterable[Row]) -> None:
        """Undo a turn that left a change half done, from the pages, each of which is whole."""
        entries = self.entries
        earlier = dict(entries.salvage()) | {row.number: row.data for row in before}
        for number, data in sorted(earlier.items()):
            entries.swap(number, data or ABSENT)
        self._keys, self._shards = _Sparse(), [{}]
        self._changes += 1
        for number, _ in entries.items():
            self.index(self.row(number))

    def free(self) -> Steps[None]:
        """Let go of all that it holds. It is of no use afterwards."""
        for shard in self._shards:
            shard.clear()
            yield
        yield from self._keys.free()
        yield from self.entries.free()
