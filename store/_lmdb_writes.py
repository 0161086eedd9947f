"""Changes as puts and deletes within one LMDB transaction.

Slots wait in a dict and go in together at the end, so a slot that a batch sets 256 times is
sealed and put once. No write reads a slot, so nothing can miss the ones that wait. Everything
else is put at once, where the later changes of the batch see it.

A transaction is run again after the map has grown, so nothing outside it changes before `publish`.
"""

from collections.abc import Sequence

from einkorn._core.errors import EinkornError, StoreError

from . import _lmdb_records as records
from ._backend import Change, SlotValue, StoredGrain, StoredTombstone
from ._keys import listed_key, name_taken
from ._lmdb_errors import Damage
from ._lmdb_reads import Numbers, Reads
from ._lmdb_records import (
    CAPSULE,
    CHECKSUM_BYTES,
    GRAIN,
    SLOT,
    TOMBSTONE,
    Counters,
    Txn,
    seal,
)

_Slots = dict[str, SlotValue | None]


class Writes:
    def __init__(self, txn: Txn, numbers: Numbers) -> None:
        self._txn = txn
        self._numbers = dict(numbers)
        self._reads = Reads(txn, self._numbers)
        self._slots: dict[tuple[str, int], _Slots] = {}
        self._tombstones: list[StoredTombstone] = []
        self._first_sequence = 0
        self.left_out: dict[int, EinkornError] = {}

    def apply(self, changes: Sequence[Change]) -> None:
        refused: dict[tuple[str, int], EinkornError] = {}
        waiting = self._slots
        for index, change in enumerate(changes):
            grain = change.type, change.id
            touches_head = (
                change.name
                or change.erase
                or change.version is not None
                or change.marks is not None
            )
            if (refused or touches_head) and (reason := refused.get(grain) or self._admit(change)):
                self.left_out[index] = refused[grain] = reason
                continue
            if change.slots:
                if grain in waiting:
                    waiting[grain].update(change.slots)
                else:
                    waiting[grain] = {**change.slots}
            if change.tombstone is not None:
                self._tombstones.append(change.tombstone)
        self._put_slots()

    def publish(self, numbers: Numbers) -> None:
        """Let the world see what the transaction handed out, now that it has committed."""
        numbers.update(self._numbers)
        for sequence, tombstone in enumerate(self._tombstones, self._first_sequence):
            tombstone.sequence = sequence

    def _put_slots(self) -> None:
        puts = []
        for (type, id), slots in self._slots.items():
            prefix = GRAIN + (self._numbers.get(type) or self._number(type)) + id.to_bytes(8) + SLOT
            for slot, value in slots.items():
                key = prefix + slot.encode()
                if value is None:
                    self._txn.delete(key)
                else:
                    puts.append((key, seal(key, records.slot_body(value))))
        self._txn.cursor().putmulti(puts)

    def _admit(self, change: Change) -> EinkornError | None:
        """Apply all but the slots and the tombstone, or write nothing and say why not."""
        try:
            owner = self._reads.resolve(change.type, change.name) if change.name else None
            old = self._reads.head(change.type, change.id)
        except Damage as damage:
            return StoreError(f"the store is damaged: {records.named(damage, self._numbers)}")
        if change.name and owner is None:
            self._bind(change.type, change.name.encode(), change.id)
        elif change.name and owner is not None and owner != change.id:
            return name_taken(change.type, change.name, owner, change.id)
        if change.erase:
            self._erase_slots(change.type, change.id)
        if (new := _changed(old, change)) != old:
            self._put_head(self._number(change.type) + change.id.to_bytes(8), change.id, old, new)
        return None

    def _bind(self, type: str, name: bytes, id: int) -> None:
        self._put(records.name_key(self._number(type), name), records.name_body(id, name))

    def _put_head(self, address: bytes, id: int, old: StoredGrain, new: StoredGrain) -> None:
        self._put(GRAIN + address, records.head_body(new))
        by_id = listed_key(id, new) == id
        if by_id != (listed_key(id, old) == id):
            self._put(records.LISTED_ID + address, b"" if by_id else None)
        if bool(new.marks) != bool(old.marks):
            self._put(records.MARKED + address, b"" if new.marks else None)

    def _erase_slots(self, type: str, id: int) -> None:
        had_slots = self._slots.pop((type, id), None)
        number = self._number(type) if had_slots else self._reads.number(type)
        if number is not None:
            prefix = GRAIN + number + id.to_bytes(8) + SLOT
            cursor = self._txn.cursor()
            while cursor.set_range(prefix) and cursor.key().startswith(prefix):
                cursor.delete()

    def _number(self, type: str) -> bytes:
        number = self._reads.number(type)
        if number is None:
            counters = self._reads.counters()
            counters.classes += 1
            number = self._numbers[type] = counters.classes.to_bytes(records.CLASS_BYTES)
            self._put(records.TYPE + type.encode(), number)
            self._put(records.COUNTERS_KEY, counters.body())
        return number

    def add_tombstones(self, max_tombstones: int, max_capsule_bytes: int) -> None:
        """Store the tombstones of the changes that were applied."""
        if not self._tombstones:
            return
        counters = self._reads.counters()
        self._first_sequence = counters.next_sequence
        for tombstone in self._tombstones:
            self._append(counters, tombstone)
            self._drop_tombstones(counters, counters.next_sequence - max_tombstones)
            self._drop_capsules(counters, max_capsule_bytes)
        self._put(records.COUNTERS_KEY, counters.body())

    def prune_tombstones(self, before: int) -> int:
        counters = self._reads.counters()
        if count := self._drop_tombstones(counters, before):
            self._put(records.COUNTERS_KEY, counters.body())
        return count

    def _append(self, counters: Counters, tombstone: StoredTombstone) -> None:
        sequence = counters.next_sequence.to_bytes(8)
        counters.next_sequence += 1
        self._put(TOMBSTONE + sequence, tombstone.record)
        if tombstone.capsule is not None:
            self._put(CAPSULE + sequence, tombstone.capsule)
            counters.capsule_bytes += len(tombstone.capsule)

    def _drop_tombstones(self, counters: Counters, before: int) -> int:
        doomed = range(counters.first_sequence, min(before, counters.next_sequence))
        for sequence in doomed:
            self._txn.delete(TOMBSTONE + sequence.to_bytes(8))
            self._drop_capsule(counters, CAPSULE + sequence.to_bytes(8))
        counters.first_sequence += len(doomed)
        return len(doomed)

    def _drop_capsules(self, counters: Counters, max_bytes: int) -> None:
        cursor = self._txn.cursor()
        while counters.capsule_bytes > max_bytes:
            if not (cursor.set_range(CAPSULE) and cursor.key().startswith(CAPSULE)):
                return
            self._drop_capsule(counters, cursor.key())

    def _drop_capsule(self, counters: Counters, key: bytes) -> None:
        if (value := self._txn.pop(key)) is not None:
            counters.capsule_bytes -= len(value) - CHECKSUM_BYTES

    def _put(self, key: bytes, body: bytes | None) -> None:
        if body is None:
            self._txn.delete(key)
        else:
            self._txn.put(key, seal(key, body))


def _changed(old: StoredGrain, change: Change) -> StoredGrain:
    version, marks = (None, b"") if change.erase else (old.version, old.marks)
    return StoredGrain(
        name=old.name or change.name,
        version=version if change.version is None else change.version,
        marks=marks if change.marks is None else change.marks,
    )
