"""Reads within one LMDB transaction.

Nothing is returned before its checksum has passed, and "not there" is checked too: a damaged key
hides its own record and leads the search for its neighbours astray, which would pass for a new
grain. Such a search always ends next to the damaged key, so the records on both sides of the gap
are looked at. A checksum over each whole grain was rejected, since every turn would rewrite it.
"""

import heapq
from collections.abc import Iterator
from itertools import filterfalse, groupby, islice

from .._backend import U64_END, StoredGrain, StoredTombstone
from .._names import listed_key
from . import _layout as records
from ._layout import GRAIN, GRAIN_KEY_BYTES, NAME_CUT, Txn, unseal
from ._map import Damage

# A class's name -> its number. Numbers are permanent, so one that was committed can be kept.
Numbers = dict[str, bytes]


class Reads:
    __slots__ = ("_txn", "_numbers")

    def __init__(self, txn: Txn, numbers: Numbers) -> None:
        self._txn = txn
        self._numbers = numbers

    def load(self, type: str, id: int) -> StoredGrain:
        grain = StoredGrain()
        if (number := self.number(type)) is None:
            return grain
        head = GRAIN + number + id.to_bytes(8)
        has_head = False
        for key, value in self._from(head):
            if not key.startswith(head):
                self._check_follows(head, key, value)
                break
            body = unseal(key, value)
            if key == head:
                grain, has_head = records.parse_head(body), True
            else:
                grain.slots[key[GRAIN_KEY_BYTES + 1 :].decode()] = records.parse_slot(body)
        if not has_head:
            # The record before may be a huge slot, so it is read only when there is cause.
            self._check_precedes(head, read_value=bool(grain.slots))
        return grain

    def _check_follows(self, wanted: bytes, key: bytes, value: bytes) -> None:
        if key < wanted or not records.is_sealed(key, value):
            raise self._doubt(wanted)

    def _check_precedes(self, wanted: bytes, read_value: bool) -> None:
        """Of the two keys before a gap, one at least is sound."""
        cursor = self._txn.cursor()
        found = cursor.prev() if cursor.set_range(wanted) else cursor.last()
        if not found or (read_value and not records.is_sealed(*cursor.item())):
            raise self._doubt(wanted)
        if cursor.key() >= wanted or (cursor.prev() and cursor.key() >= wanted):
            raise self._doubt(wanted)

    def _doubt(self, key: bytes) -> Damage:
        return Damage(f"a record at or next to {records.describe(key, self._numbers)} is unsound")

    def resolve(self, type: str, name: str) -> int | None:
        if (number := self.number(type)) is None:
            return None
        key = records.name_key(number, name.encode())
        found, value = next(self._from(key), (b"", b""))
        if found == key:
            return records.parse_name(key, unseal(key, value))[1]
        self._check_follows(key, found, value)
        self._check_precedes(key, read_value=True)
        return None

    def id_with_state(self, type: str, key: int | str) -> int | None:
        id = self.resolve(type, key) if isinstance(key, str) else key
        return None if id is None or self.head(type, id).version is None else id

    def types(self) -> list[str]:
        return list(self.classes()[0])

    def by_number(self) -> dict[bytes, str]:
        return {number: type for type, number in self.classes()[0].items()}

    def classes(self) -> tuple[Numbers, dict[str, str]]:
        """The numbers by the classes' current names, and the current names by the earlier ones."""
        numbers = {key[1:].decode(): number for key, number in self._scan(records.TYPE)}
        aliases = {key[1:].decode(): name.decode() for key, name in self._scan(records.ALIAS)}
        counters = self.counters()
        if (len(numbers), len(aliases)) != (counters.classes, counters.aliases):
            raise Damage("the record of a class is missing")
        self._numbers.update(numbers)
        self._numbers.update({old: numbers[new] for old, new in aliases.items() if new in numbers})
        return numbers, aliases

    def shapes(self) -> dict[str, bytes]:
        shapes = {key[1:].decode(): shape for key, shape in self._scan(records.SHAPE)}
        if len(shapes) != self.counters().shapes:
            raise Damage("the shape of a class is missing")
        return shapes

    def current_name(self, type: str) -> str:
        """Unlike a number this can change, so it is read each time."""
        current = self.get(records.ALIAS + type.encode())
        return type if current is None else current.decode()

    def counters(self) -> records.Counters:
        return records.Counters.parse(self.get(records.COUNTERS_KEY))

    def names(self, type: str, prefix: str, after: str, limit: int) -> list[tuple[str, bool]]:
        """The next bound names, each with whether it is the key of a grain that has state."""
        if (number := self.number(type)) is None:
            return []
        # A prefix with a lone surrogate matches nothing, which is no error.
        wanted = prefix.encode(errors="surrogatepass")
        bound = islice(self._bound(number, wanted, after.encode(), limit), limit)
        return [(name, listed_key(id, self.head(type, id)) == name) for name, id in bound]

    def _bound(
        self, number: bytes, prefix: bytes, after: bytes, limit: int
    ) -> Iterator[tuple[str, int]]:
        start = records.NAME + number
        found = self._scan(start + prefix[:NAME_CUT], start + max(prefix, after)[:NAME_CUT])
        bindings = (records.parse_name(key, body) for key, body in found)
        # Long names that begin alike lie in the order of their digests.
        for _, alike in groupby(bindings, lambda binding: binding[0][:NAME_CUT]):
            wanted = ((name, id) for name, id in alike if name > after and name.startswith(prefix))
            for name, id in heapq.nsmallest(limit, wanted):
                yield name.decode(), id

    def ids(self, type: str, after: int, limit: int) -> list[int]:
        return list(islice(self._index(records.LISTED_ID, type, after), limit))

    def marked(self, after: tuple[str, int] | None, limit: int) -> list[tuple[str, int, bytes]]:
        last_type, last_id = after or ("", -1)
        found = (
            (type, id, self.head(type, id).marks)
            for type in self.types()
            if type >= last_type
            for id in self._index(records.MARKED, type, last_id if type == last_type else -1)
        )
        return list(islice(found, limit))

    def _index(self, kind: bytes, type: str, after: int) -> Iterator[int]:
        number = self.number(type)
        if number is not None and after + 1 < U64_END:
            for key, _ in self._scan(kind + number, kind + number + (after + 1).to_bytes(8)):
                yield int.from_bytes(key[-8:])

    def tombstones(self, before: int | None, limit: int) -> list[tuple[int, bytes]]:
        kept = self._kept_tombstones()
        end = kept.stop if before is None else min(before, kept.stop)
        page = islice(filterfalse(self._is_skipped, reversed(range(kept.start, end))), limit)
        return [(sequence, self._record(sequence)) for sequence in page]

    def tombstone(self, sequence: int) -> StoredTombstone | None:
        if sequence not in self._kept_tombstones() or self._is_skipped(sequence):
            return None
        recording = self.get(records.CAPSULE + sequence.to_bytes(8))
        return StoredTombstone(self._record(sequence), recording, sequence)

    def _kept_tombstones(self) -> range:
        counters = self.counters()
        return range(counters.first_sequence, counters.next_sequence)

    def _is_skipped(self, sequence: int) -> bool:
        return self.get(records.SKIPPED + sequence.to_bytes(8)) is not None

    def _record(self, sequence: int) -> bytes:
        key = records.TOMBSTONE + sequence.to_bytes(8)
        return unseal(key, self._txn.get(key, b""))

    def number(self, type: str) -> bytes | None:
        if type not in self._numbers:
            self.classes()
        return self._numbers.get(type)

    def get(self, key: bytes) -> bytes | None:
        value = self._txn.get(key)
        return None if value is None else unseal(key, value)

    def head(self, type: str, id: int) -> StoredGrain:
        """A grain without its slots."""
        number = self.number(type)
        return records.parse_head(number and self.get(GRAIN + number + id.to_bytes(8)))

    def _scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        for key, value in self._from(start or prefix):
            if not key.startswith(prefix):
                return
            yield key, unseal(key, value)

    def _from(self, start: bytes) -> Iterator[tuple[bytes, bytes]]:
        cursor = self._txn.cursor()
        return cursor.iternext() if cursor.set_range(start) else iter(())
