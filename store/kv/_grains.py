"""The records of grains: heads, slots, names, and the indexes that list them.

A grain's *head* is all of it but its slots. A checksum over each whole grain was rejected, since
every turn would rewrite it.
"""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import groupby, islice

from .._backend import PAGE_BYTES, SEARCH_PAGE, GrainRow, StoredGrain
from .._change import Change, SlotValue
from .._names import FIRST_NAMED_ID, U64_END, id_for_name, next_id_in_shard
from . import _layout as layout
from ._classes import Classes
from ._layout import ENCODED, GRAIN, GRAIN_KEY_BYTES, LISTED_ID, MARKED, NAME_CUT, SLOT, U64
from ._map import Damage, OrderedMap


class GrainReads:
    """Reads the grains in a map."""

    __slots__ = ("_map", "_classes")

    def __init__(self, map: OrderedMap, classes: Classes) -> None:
        self._map = map
        self._classes = classes

    def load(self, type: str, id: int, after: str, limit: int | None) -> StoredGrain:
        if (number := self._classes.number(type)) is None:
            return StoredGrain()
        head = GRAIN + number + id.to_bytes(8)
        grain, size = self.head(type, id) if after else StoredGrain(), 0
        for key, body in self._map.family(head, SLOT + after.encode() + b"\0" if after else b""):
            if key == head:
                grain = layout.parse_head(body)
            elif limit is not None and (len(grain.slots) >= limit or size > PAGE_BYTES):
                break
            else:
                grain.slots[key[GRAIN_KEY_BYTES + 1 :].decode()] = layout.parse_slot(body)
                size += len(body) - 1
        return grain.as_read(limit, size)

    def rows(self, type: str, ids: Sequence[int]) -> list[GrainRow | None]:
        if (number := self._classes.number(type)) is None:
            return [None] * len(ids)
        pages = (self._rows(GRAIN + number + id.to_bytes(8), b"", 1, 0) for id in ids)
        return [page[0] if page else None for page in pages]

    def scan(self, type: str, after: int | None, limit: int, max_bytes: int) -> list[GrainRow]:
        first = 0 if after is None else after + 1
        if (number := self._classes.number(type)) is None or first == U64_END:
            return []
        return self._rows(GRAIN + number, first.to_bytes(8), limit, max_bytes)

    def _rows(self, prefix: bytes, start: bytes, limit: int, room: int) -> list[GrainRow]:
        """Read grains in one pass, which jumps over the entries of a Table and over remains."""
        page: list[GrainRow] = []
        slots: dict[str, SlotValue] = {}
        head = b"\0"  # the key of the last head with state
        while True:
            for key, body in self._map.family(prefix, start):
                if len(key) == GRAIN_KEY_BYTES:
                    if len(page) >= limit or room < 0:
                        return page
                    if (state := layout.name_and_version(body)) is not None:
                        head, slots = key, {}
                        page.append(GrainRow(int.from_bytes(key[-8:]), *state, slots))
                elif not key.startswith(head):
                    start = key[len(prefix) : GRAIN_KEY_BYTES] + b"\xff"
                    break
                elif "/" in (slot := key[GRAIN_KEY_BYTES + 1 :].decode()):
                    start = key[len(prefix) : key.index(b"/", GRAIN_KEY_BYTES)] + b"0"  # after "/"
                    break
                else:  # as `parse_slot`, without a call for each slot
                    slots[slot] = int.from_bytes(body[1:]) if body[:1] == U64 else body[1:]
                    room -= len(body)
            else:
                return page

    def head(self, type: str, id: int) -> StoredGrain:
        number = self._classes.number(type)
        return layout.parse_head(number and self._find_head(GRAIN + number + id.to_bytes(8)))

    def _find_head(self, key: bytes) -> bytes | None:
        return self._map.find(key)

    def resolve(self, type: str, name: str) -> int | None:
        number = self._classes.number(type)
        body = number and self._map.find(layout.name_key(number, name.encode()))
        return None if body is None else int.from_bytes(body[:8])

    def free_id(self, type: str, name: str) -> int:
        """Find the id that a new name would be bound to: the first whose grain has no name."""
        id = id_for_name(name)
        while self.head(type, id).name is not None:
            id = next_id_in_shard(id)
        return id

    def id_with_state(self, type: str, key: int | str) -> int | None:
        id = self.resolve(type, key) if isinstance(key, str) else key
        return None if id is None or self.head(type, id).version is None else id

    def has_twin(self, type: str, twin: int | str) -> bool:
        """Say whether the grain with this id, or listed under this name, has state."""
        if (id := self.id_with_state(type, twin)) is None:
            return False
        return id == twin or _listing(id, self.head(type, id)) == twin

    def names(self, type: str, prefix: str, after: str, limit: int) -> list[tuple[str, bool]]:
        """Read the next bound names, each with whether it is the key of a grain with state."""
        if (number := self._classes.number(type)) is None:
            return []
        # A prefix with a lone surrogate matches nothing, which is no error.
        wanted = prefix.encode(errors="surrogatepass")
        bound = islice(self._bound(number, wanted, after.encode(), limit), limit)
        return [(name, _listing(id, self.head(type, id)) == name) for name, id in bound]

    def _bound(
        self, number: bytes, prefix: bytes, after: bytes, limit: int
    ) -> Iterator[tuple[str, int]]:
        if after[: len(prefix)] > prefix:
            return
        start = after[len(prefix) : NAME_CUT] if after.startswith(prefix) else b""
        found = self._map.family(layout.NAME + number + prefix[:NAME_CUT], start)
        bindings = (layout.parse_name(key, body) for key, body in found)
        # Long names that begin alike lie in the order of their digests.
        for _, alike in groupby(bindings, lambda binding: binding[0][:NAME_CUT]):
            wanted = ((name, id) for name, id in alike if name > after and name.startswith(prefix))
            for name, id in heapq.nsmallest(limit, wanted):
                yield name.decode(), id

    def find_names(self, type: str, id: int, after: bytes) -> tuple[list[str], bytes]:
        if (number := self._classes.number(type)) is None:
            return [], b""
        listed = self._map.family(layout.OTHER_NAME + number + id.to_bytes(8), after)
        ends = [key[GRAIN_KEY_BYTES:] for key, _ in islice(listed, SEARCH_PAGE)]
        names = [] if after or (own := self.head(type, id).name) is None else [own]
        for key in (layout.NAME + number + end for end in ends):
            if (body := self._map.find(key)) is None:
                raise layout.BadRecord(key, "{} is missing")
            names.append(layout.parse_name(key, body)[0].decode())
        return names, ends[-1] + b"\0" if len(ends) == SEARCH_PAGE else b""

    def ids(self, type: str, after: int, limit: int) -> list[int]:
        return list(islice(self._index(LISTED_ID, type, after), limit))

    def marked(self, after: tuple[str, int] | None, limit: int) -> list[tuple[str, int, bytes]]:
        last_type, last_id = after or ("", -1)
        found = (
            (type, id, self.head(type, id).marks)
            for type in self._classes.read_all()[0]
            if type >= last_type
            for id in self._index(MARKED, type, last_id if type == last_type else -1)
        )
        return list(islice(found, limit))

    def _index(self, kind: bytes, type: str, after: int) -> Iterator[int]:
        number = self._classes.number(type)
        if number is not None and after + 1 < U64_END:
            for key, _ in self._map.family(kind + number, (after + 1).to_bytes(8)):
                yield int.from_bytes(key[-8:])


class GrainWrites(GrainReads):
    """Writes the grains of one commit, which must end with `finish`.

    Slots wait in a dict and go in together at the end, so a slot that a batch sets 256 times is
    put once. No write reads a slot, so nothing can miss the ones that wait.
    """

    __slots__ = ("_heads", "_slots")

    def __init__(self, map: OrderedMap, classes: Classes) -> None:
        super().__init__(map, classes)
        self._heads: dict[tuple[str, int], StoredGrain] = {}  # read for a check, then to write
        self._slots: dict[tuple[str, int], Mapping[str, SlotValue | None]] = {}

    def _find_head(self, key: bytes) -> bytes | None:
        return self._map.get(key)  # the load before a write has looked at the neighbours

    def check_head(self, type: str, id: int) -> StoredGrain:
        """Read a head that may be written next, so that damage shows before any write."""
        head = self._heads[type, id] = self.head(type, id)
        return head

    def bind(self, type: str, name: str, id: int) -> None:
        """Bind a name that is free. The first one is the grain's own."""
        number, text = self._classes.add(type), name.encode()
        self._map.put(key := layout.name_key(number, text), layout.name_body(id, text))
        if (old := self.head(type, id)).name is None:
            self.put_head(type, id, old, StoredGrain(name, old.version, {}, old.marks))
        elif old.name != name:
            self._map.put(layout.other_name_key(key, id), b"")

    def change_head(self, change: Change) -> None:
        """Apply a change's version, marks and `unbind`, and its erase but for the stored slots."""
        type, id = change.type, change.id
        old = self._heads.pop((type, id), None) or self.head(type, id)
        version, marks = (None, b"") if change.erase else (old.version, old.marks)
        version = version if change.version is None else change.version
        marks = marks if change.marks is None else change.marks
        if change.erase and self._slots.pop((type, id), {}):
            self._classes.add(type)  # as if they had been written first
        name = old.name if change.unbind is None else None
        if version != old.version or marks != old.marks or name != old.name:
            self.put_head(type, id, old, StoredGrain(name, version, {}, marks))
        for bound in change.unbind or ():
            if self.resolve(type, bound) == id:
                self._map.pop(key := layout.name_key(self._classes.add(type), bound.encode()))
                self._map.pop(layout.other_name_key(key, id))

    def put_head(self, type: str, id: int, old: StoredGrain, new: StoredGrain) -> None:
        """Replace a head, and keep the indexes true."""
        self._heads.clear()  # rather than one, which may be there under another name of its class
        address = self._classes.add(type) + id.to_bytes(8)
        self._map.set(GRAIN + address, layout.head_body(new))
        if (by_id := _listing(id, new) == id) != (_listing(id, old) == id):
            self._map.set(LISTED_ID + address, b"" if by_id else None)
        if bool(new.marks) != bool(old.marks):
            self._map.set(MARKED + address, b"" if new.marks else None)

    def set_slots(self, grain: tuple[str, int], slots: Mapping[str, SlotValue | None]) -> None:
        if (earlier := self._slots.setdefault(grain, slots)) is not slots:
            self._slots[grain] = {**earlier, **slots}

    def finish(self) -> None:
        records, numbers = [], self._classes.numbers
        for (type, id), slots in self._slots.items():
            prefix = GRAIN + (numbers.get(type) or self._classes.add(type)) + id.to_bytes(8) + SLOT
            for slot, value in slots.items():
                if isinstance(value, int):  # as `slot_body`, without a call for each slot
                    records.append((prefix + slot.encode(), U64 + value.to_bytes(8)))
                elif value is not None:
                    records.append((prefix + slot.encode(), ENCODED + value))
                else:
                    self._map.pop(prefix + slot.encode())
        self._map.put_many(records)


def index_other_names(map: OrderedMap) -> None:
    """List under each grain the names after its first, which format 1 does not."""
    after = b""
    while page := list(islice(map.keys(layout.NAME, after), SEARCH_PAGE)):
        for key in page:
            with suppress(Damage):  # the store must still open, and `verify` reports it
                name, id = layout.parse_name(key, map.get(key) or b"")
                head = map.get(GRAIN + key[1 : 1 + layout.CLASS_BYTES] + id.to_bytes(8))
                if layout.parse_head(head).name != name.decode():
                    map.put(layout.other_name_key(key, id), b"")
        after = page[-1][1:] + b"\0"


def _listing(id: int, head: StoredGrain) -> int | str | None:
    """Give the key under which a grain is listed, or None if it has no state."""
    if head.version is None:
        return None
    return head.name if head.name is not None and id >= FIRST_NAMED_ID else id
