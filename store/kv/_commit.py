"""Changes as puts and deletes within one LMDB transaction.

Slots wait in a dict and go in together at the end, so a slot that a batch sets 256 times is
sealed and put once. No write reads a slot, so nothing can miss the ones that wait. Everything
else is put at once, where the later changes of the batch see it.

A transaction is run again after the map has grown, so nothing outside it changes before `publish`.
"""

from collections.abc import Sequence
from functools import cached_property

from einkorn._core.errors import EinkornError, StoreError

from .._aliases import Aliases, adoption, names_of, shapes_after_adoption, under_current_names
from .._backend import Change, SlotValue, StoredGrain, StoredTombstone
from .._change import Backlog
from .._names import listed_key, naming_conflict
from ..lmdb._map import LmdbShelf
from . import _layout as records
from ._grains import Numbers, Reads
from ._layout import (
    CAPSULE,
    CAPSULE_OF,
    CHECKSUM_BYTES,
    GRAIN,
    SLOT,
    TOMBSTONE,
    Counters,
    Txn,
    seal,
)
from ._mail_writes import MailWrites, touches_mail
from ._map import Damage
from ._tombstones import owner, owner_of

_Slots = dict[str, SlotValue | None]


class Writes:
    def __init__(self, txn: Txn, numbers: Numbers, opening: int | None = None) -> None:
        self._txn = txn
        self._numbers = dict(numbers)
        self._reads = Reads(txn, self._numbers)
        self._opening = opening
        self._slots: dict[tuple[str, int], _Slots] = {}
        self._mail: MailWrites | None = None
        self._tombstones: list[StoredTombstone] = []
        self._erased: dict[bytes | None, int] = {}  # a grain -> how many of those came before
        self._first_sequence = 0
        self._refused: dict[tuple[str, int], EinkornError] = {}
        self.left_out: dict[int, EinkornError] = {}
        self.backlog: Backlog | None = None  # afterwards, if the changes touched mail

    def apply(self, changes: Sequence[Change]) -> None:
        refused, waiting = self._refused, self._slots
        for index, change in enumerate(under_current_names(changes, self._aliases_in(changes))):
            has_mail = touches_mail(change)
            if (refused or has_mail or _touches_head(change)) and not self._admit(
                index, change, has_mail
            ):
                continue
            if change.slots:
                if (grain := (change.type, change.id)) in waiting:
                    waiting[grain].update(change.slots)
                else:
                    waiting[grain] = {**change.slots}
            if change.tombstone is not None:
                self._tombstones.append(change.tombstone)
        self._put_slots()
        if self._mail is not None:
            self.backlog = self._mail.finish()

    def _aliases_in(self, changes: Sequence[Change]) -> Aliases:
        types = {change.type for change in changes}
        return {type: now for type in types if (now := self._reads.current_name(type)) != type}

    def publish(self, numbers: Numbers) -> None:
        """Let the world see what the transaction handed out, now that it has committed."""
        numbers.update(self._numbers)
        for sequence, tombstone in enumerate(self._tombstones, self._first_sequence):
            tombstone.sequence = sequence

    def _put_slots(self) -> None:
        puts = []
        for (type, id), slots in self._slots.items():
            prefix = (
                GRAIN + (self._numbers.get(type) or self.add_class(type)) + id.to_bytes(8) + SLOT
            )
            for slot, value in slots.items():
                key = prefix + slot.encode()
                if value is None:
                    self._txn.delete(key)
                else:
                    puts.append((key, seal(key, records.slot_body(value))))
        self._txn.cursor().putmulti(puts)

    def _admit(self, index: int, change: Change, has_mail: bool) -> bool:
        """Apply all but the slots and the tombstone, or write nothing and return False."""
        grain = change.type, change.id
        reason = self._refused.get(grain) if change.type else None
        try:
            if reason is None and has_mail and not self._mail_writes().admits(change):
                return False
            if reason is None and _touches_head(change):
                reason = self._change_head(change)
        except Damage as damage:
            reason = StoreError(f"the store is damaged: {records.named(damage, self._numbers)}")
        if reason is not None:
            self.left_out[index] = self._refused[grain] = reason
        elif has_mail:
            self._mail_writes().apply(change)
        return reason is None

    def _mail_writes(self) -> MailWrites:
        if self._mail is None:
            self._mail = MailWrites(LmdbShelf(self._txn), self, self._opening)
        return self._mail

    def _change_head(self, change: Change) -> EinkornError | None:
        """Every read comes before the first write, so damage leaves nothing half done."""
        old = self._reads.head(change.type, change.id)
        class_names = names_of(change.type, self._aliases) if change.erase else ()
        if change.name:
            holder = self._reads.resolve(change.type, change.name)
            if conflict := naming_conflict(change, holder, old.name):
                return conflict
            if holder is None:
                self._bind(change.type, change.name.encode(), change.id)
        if change.erase:
            self._erase_slots(change.type, change.id)
            for name in class_names:
                self._erase_capsules(owner(name, change.id))
        if (new := _changed(old, change)) != old:
            self._put_head(self.add_class(change.type) + change.id.to_bytes(8), change.id, old, new)
        return None

    @cached_property
    def _aliases(self) -> Aliases:
        return self._reads.classes()[1]

    def number(self, type: str) -> bytes | None:
        return self._numbers.get(type) or self._reads.number(type)

    def id_of(self, type: str, name: str) -> int | None:
        return self._reads.resolve(type, name)

    def name_of(self, type: str, id: int) -> str | None:
        return self._reads.head(type, id).name

    def add_name(self, type: str, name: str, id: int) -> None:
        self._change_head(Change(type, id, name))

    def _bind(self, type: str, name: bytes, id: int) -> None:
        self._put(records.name_key(self.add_class(type), name), records.name_body(id, name))

    def _put_head(self, address: bytes, id: int, old: StoredGrain, new: StoredGrain) -> None:
        self._put(GRAIN + address, records.head_body(new))
        by_id = listed_key(id, new) == id
        if by_id != (listed_key(id, old) == id):
            self._put(records.LISTED_ID + address, b"" if by_id else None)
        if bool(new.marks) != bool(old.marks):
            self._put(records.MARKED + address, b"" if new.marks else None)

    def _erase_slots(self, type: str, id: int) -> None:
        had_slots = self._slots.pop((type, id), None)
        number = self.add_class(type) if had_slots else self._reads.number(type)
        if number is not None:
            prefix = GRAIN + number + id.to_bytes(8) + SLOT
            cursor = self._txn.cursor()
            while cursor.set_range(prefix) and cursor.key().startswith(prefix):
                cursor.delete()

    def _erase_capsules(self, grain: bytes) -> None:
        self._erased[grain] = len(self._tombstones)
        shelf = LmdbShelf(self._txn)
        if entries := list(shelf.keys(CAPSULE_OF + grain)):
            counters = self._reads.counters()
            for entry in entries:
                self._drop_capsule(counters, CAPSULE + entry[-8:])
                shelf.delete(entry)  # which a damaged capsule does not lead back to
            self._put(records.COUNTERS_KEY, counters.body())

    def add_class(self, type: str) -> bytes:
        number = self._reads.number(type)
        if number is None:
            counters = self._reads.counters()
            counters.classes += 1
            number = self._numbers[type] = counters.classes.to_bytes(records.CLASS_BYTES)
            self._put(records.TYPE + self._reads.current_name(type).encode(), number)
            self._put(records.COUNTERS_KEY, counters.body())
        return number

    def adopt(self, type: str, aliases: Sequence[str]) -> None:
        numbers, known = self._reads.classes()
        after, renamed = adoption(known, numbers, type, aliases)
        if after == known:
            return
        for name in known.keys() | after.keys():
            self._put(
                records.ALIAS + name.encode(), after[name].encode() if name in after else None
            )
        if renamed is not None:
            self._put(records.TYPE + renamed.encode(), None)
            self._put(records.TYPE + type.encode(), numbers[renamed])
        shapes = self._reads.shapes()
        merged = shapes_after_adoption(shapes, after, type, renamed)
        for name in names_of(type, after):
            self._put(records.SHAPE + name.encode(), merged.get(name))
        counters = self._reads.counters()
        counters.aliases, counters.shapes = len(after), len(merged)
        self._put(records.COUNTERS_KEY, counters.body())

    def put_shape(self, type: str, data: bytes, expected: bytes | None) -> bool:
        key = records.SHAPE + self._reads.current_name(type).encode()
        if self._reads.get(key) != expected:
            return False
        self._put(key, data)
        if expected is None:
            counters = self._reads.counters()
            counters.shapes += 1
            self._put(records.COUNTERS_KEY, counters.body())
        return True

    def add_tombstones(self, max_tombstones: int, max_recording_bytes: int) -> None:
        """Store the tombstones of the changes that were applied."""
        if not self._tombstones:
            return
        counters = self._reads.counters()
        self._first_sequence = counters.next_sequence
        for place, tombstone in enumerate(self._tombstones):
            recording = tombstone.recording
            if recording and self._erased and place < self._erased.get(owner_of(recording), 0):
                recording = None
            self._append(counters, tombstone.record, recording)
            self._drop_tombstones(counters, counters.next_sequence - max_tombstones)
            self._drop_capsules(counters, max_recording_bytes)
        self._put(records.COUNTERS_KEY, counters.body())

    def prune_tombstones(self, before: int) -> int:
        counters = self._reads.counters()
        if count := self._drop_tombstones(counters, before):
            self._put(records.COUNTERS_KEY, counters.body())
        return count

    def _append(self, counters: Counters, record: bytes, recording: bytes | None) -> None:
        sequence = counters.next_sequence.to_bytes(8)
        counters.next_sequence += 1
        self._put(TOMBSTONE + sequence, record)
        if recording is not None:
            self._put(CAPSULE + sequence, recording)
            counters.capsule_bytes += len(recording)
            if entry := records.capsule_entry(CAPSULE + sequence, recording):
                self._put(entry, b"")

    def _drop_tombstones(self, counters: Counters, before: int) -> int:
        doomed = range(counters.first_sequence, min(before, counters.next_sequence))
        skipped = 0
        for sequence in doomed:
            if not self._txn.delete(TOMBSTONE + sequence.to_bytes(8)):
                skipped += self._txn.delete(records.SKIPPED + sequence.to_bytes(8))
            self._drop_capsule(counters, CAPSULE + sequence.to_bytes(8))
        counters.first_sequence += len(doomed)
        return len(doomed) - skipped

    def _drop_capsules(self, counters: Counters, max_bytes: int) -> None:
        cursor = self._txn.cursor()
        while counters.capsule_bytes > max_bytes:
            if not (cursor.set_range(CAPSULE) and cursor.key().startswith(CAPSULE)):
                return
            self._drop_capsule(counters, cursor.key())

    def _drop_capsule(self, counters: Counters, key: bytes) -> None:
        if (value := self._txn.pop(key)) is not None:
            counters.capsule_bytes -= len(value) - CHECKSUM_BYTES
            if entry := records.capsule_entry(key, value):
                self._txn.delete(entry)

    def _put(self, key: bytes, body: bytes | None) -> None:
        if body is None:
            self._txn.delete(key)
        else:
            self._txn.put(key, seal(key, body))


def _touches_head(change: Change) -> bool:
    return bool(
        change.name or change.erase or change.version is not None or change.marks is not None
    )


def _changed(old: StoredGrain, change: Change) -> StoredGrain:
    version, marks = (None, b"") if change.erase else (old.version, old.marks)
    return StoredGrain(
        name=old.name or change.name,
        version=version if change.version is None else change.version,
        marks=marks if change.marks is None else change.marks,
    )
