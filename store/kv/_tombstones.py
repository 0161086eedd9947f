"""The records of crashes: tombstones, their recordings, and the index of those by grain."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import filterfalse, islice

from .._backend import PAGE_BYTES, SEARCH_PAGE
from .._change import StoredTombstone
from . import _layout as layout
from ._layout import COUNTERS_KEY, RECORDING, RECORDING_OF, SKIPPED, TOMBSTONE, BadRecord, Counters
from ._map import Damage, OrderedMap


class Tombstones:
    """Reads or writes the tombstones in a map. Make one for each call, as it keeps the counters."""

    def __init__(self, map: OrderedMap) -> None:
        self._map = map
        self._counters = Counters.read(map)

    def page(self, before: int | None, limit: int) -> list[tuple[int, bytes]]:
        page = islice(filterfalse(self._is_skipped, reversed(self._kept(before))), limit)
        return [(sequence, self._record(sequence)) for sequence in page]

    def get(self, sequence: int) -> StoredTombstone | None:
        if sequence not in self._kept() or self._is_skipped(sequence):
            return None
        recording = self._map.get(RECORDING + sequence.to_bytes(8))
        return StoredTombstone(self._record(sequence), recording, sequence)

    def search(self, wanted: Sequence[bytes], after: int) -> tuple[list[StoredTombstone], int]:
        found, room = [], PAGE_BYTES
        page = self._map.items(TOMBSTONE, (after + 1).to_bytes(8))
        for count, (key, record) in enumerate(page, 1):
            recording, sequence = self._map.get(RECORDING + key[1:]), int.from_bytes(key[1:])
            if any(one in record or one in (recording or b"") for one in wanted):
                found.append(StoredTombstone(record, recording, sequence))
            if count == SEARCH_PAGE or (room := room - len(record) - len(recording or b"")) < 0:
                return found, sequence
        return found, 0

    def _kept(self, before: int | None = None) -> range:
        end = self._counters.next_sequence
        return range(self._counters.first_sequence, end if before is None else min(before, end))

    def _is_skipped(self, sequence: int) -> bool:
        return self._map.get(SKIPPED + sequence.to_bytes(8)) is not None

    def _record(self, sequence: int) -> bytes:
        if (record := self._map.get(key := TOMBSTONE + sequence.to_bytes(8))) is None:
            raise BadRecord(key)
        return record

    def add(self, tombstone: StoredTombstone, most: int, most_recording_bytes: int) -> int:
        """Store a tombstone, drop the oldest past the limits, and return its sequence."""
        counters, sequence = self._counters, self._counters.next_sequence
        put_tombstone(self._map, sequence, tombstone.record, tombstone.recording)
        counters.next_sequence += 1
        counters.recording_bytes += len(tombstone.recording or b"")
        self._drop_tombstones(counters.next_sequence - most)
        while counters.recording_bytes > most_recording_bytes:
            if (oldest := self._map.first(RECORDING)) is None or not self._drop_recording(oldest):
                break
        self._map.put(COUNTERS_KEY, counters.body())
        return int(sequence)

    def prune(self, before: int) -> int:
        if count := self._drop_tombstones(before):
            self._map.put(COUNTERS_KEY, self._counters.body())
        return count

    def erase_recordings(self, class_names: Iterable[str], id: int) -> None:
        """Remove a grain's recordings, under all the names of its class."""
        for type in class_names:
            for entry in self._map.drain(RECORDING_OF + layout.owner(type, id)):
                self._drop_recording(RECORDING + entry[-8:])
                self._map.put(COUNTERS_KEY, self._counters.body())

    def redact(self, sequence: int, record: bytes | None) -> None:
        if self._map.first(key := TOMBSTONE + sequence.to_bytes(8)) is not None:
            self._map.set(key, record)
            if record is None:
                self._map.put(SKIPPED + key[1:], b"")
            self._drop_recording(RECORDING + key[1:])
            self._map.put(COUNTERS_KEY, self._counters.body())

    def _drop_tombstones(self, before: int) -> int:
        doomed, skipped = self._kept(before), 0
        for sequence in doomed:
            if self._map.pop(TOMBSTONE + sequence.to_bytes(8)) is None:
                skipped += self._map.pop(SKIPPED + sequence.to_bytes(8)) is not None
            self._drop_recording(RECORDING + sequence.to_bytes(8))
        self._counters.first_sequence += len(doomed)
        return len(doomed) - skipped

    def _drop_recording(self, key: bytes) -> bool:
        if (recording := self._map.pop(key)) is not None:
            self._counters.recording_bytes -= len(recording)
            if entry := layout.recording_entry(key, recording):
                self._map.pop(entry)
        return recording is not None


def put_tombstone(map: OrderedMap, sequence: int, record: bytes, recording: bytes | None) -> None:
    """Put a tombstone's records, and leave the counters to the caller."""
    map.put(TOMBSTONE + sequence.to_bytes(8), record)
    if recording is not None:
        map.put(key := RECORDING + sequence.to_bytes(8), recording)
        if entry := layout.recording_entry(key, recording):
            map.put(entry, b"")


def index_recordings(map: OrderedMap) -> None:
    """Build the index of recordings by their grains, which format 1 lacks."""
    after = b""
    while (key := next(map.keys(RECORDING, after), None)) is not None:
        with suppress(Damage):  # nothing can show that recording, and the store must still open
            if entry := layout.recording_entry(key, map.get(key) or b""):
                map.put(entry, b"")
        after = key[1:] + b"\0"
