"""Reads within one LMDB transaction. Nothing is returned before its checksum has passed."""

import heapq
from collections.abc import Iterator
from itertools import groupby, islice

from . import _lmdb_records as records
from ._backend import U64_END, StoredGrain, StoredTombstone
from ._keys import listed_key
from ._lmdb_records import GRAIN, GRAIN_KEY_BYTES, NAME_CUT, BadRecord, Txn, unseal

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
        for key, value in self._from(head):
            if key == head:
                grain = records.parse_head(unseal(key, value))
            elif key.startswith(head):
                body = unseal(key, value)
                grain.slots[key[GRAIN_KEY_BYTES + 1 :].decode()] = records.parse_slot(body)
            else:
                _refuse_stray(head, key, value)
                break
        if grain.slots and grain.version is None:
            self._refuse_stray_before(head)
        return grain

    def _refuse_stray_before(self, head: bytes) -> None:
        cursor = self._txn.cursor()
        if cursor.set_range(head) and cursor.prev():
            _refuse_stray(head, *cursor.item())

    def resolve(self, type: str, name: str) -> int | None:
        if (number := self.number(type)) is None:
            return None
        key = records.name_key(number, name.encode())
        body = self.get(key)
        return None if body is None else records.parse_name(key, body)[1]

    def types(self) -> list[str]:
        return [key[1:].decode() for key, _ in self._scan(records.TYPE)]

    def names(self, type: str, prefix: str, after: str, limit: int) -> list[tuple[str, bool]]:
        """The next bound names, each with whether it is the key of a grain that has state."""
        if (number := self.number(type)) is None:
            return []
        # A prefix with a lone surrogate matches nothing, which is no error.
        wanted = prefix.encode(errors="surrogatepass")
        bound = islice(self._bound(number, wanted, after.encode(), limit), limit)
        return [(name, listed_key(id, self._head(number, id)) == name) for name, id in bound]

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
            (type, id, self._head(self._numbers[type], id).marks)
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
        page = islice(reversed(range(kept.start, end)), limit)
        return [(sequence, self._record(sequence)) for sequence in page]

    def tombstone(self, sequence: int) -> StoredTombstone | None:
        if sequence not in self._kept_tombstones():
            return None
        capsule = self.get(records.CAPSULE + sequence.to_bytes(8))
        return StoredTombstone(self._record(sequence), capsule, sequence)

    def _kept_tombstones(self) -> range:
        counters = records.Counters.parse(self.get(records.COUNTERS_KEY))
        return range(counters.first_sequence, counters.next_sequence)

    def _record(self, sequence: int) -> bytes:
        key = records.TOMBSTONE + sequence.to_bytes(8)
        return unseal(key, self._txn.get(key, b""))

    def number(self, type: str) -> bytes | None:
        number = self._numbers.get(type)
        if number is None:
            number = self.get(records.TYPE + type.encode())
            if number is not None:
                self._numbers[type] = number
            else:
                self.types()  # a damaged key here would make every grain of a class look new
        return number

    def get(self, key: bytes) -> bytes | None:
        value = self._txn.get(key)
        return None if value is None else unseal(key, value)

    def _head(self, number: bytes, id: int) -> StoredGrain:
        return records.parse_head(self.get(GRAIN + number + id.to_bytes(8)))

    def _scan(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        for key, value in self._from(start or prefix):
            if not key.startswith(prefix):
                return
            yield key, unseal(key, value)

    def _from(self, start: bytes) -> Iterator[tuple[bytes, bytes]]:
        cursor = self._txn.cursor()
        return cursor.iternext() if cursor.set_range(start) else iter(())


def _refuse_stray(head: bytes, key: bytes, value: bytes) -> None:
    """A neighbour whose checksum fits this grain is this grain's record, under a damaged key."""
    own_key = head + key[GRAIN_KEY_BYTES:]
    if records.is_sealed(own_key, value):
        raise BadRecord(own_key)
