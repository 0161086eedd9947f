"""The records of indexes, history, Logs and steps, which lie under the number of their class."""

from collections.abc import Sequence

from .._change import Change, expectations
from .._records import (
    DROPPING,
    MAX_RECORD_KEY,
    RECORDS_PER_SWEEP,
    REVISION,
    DropRecords,
    PutRecord,
    Record,
    Unexpected,
    check_keys,
)
from .._records.revisions import (
    BEGAN,
    ENTRY,
    HEAD,
    HEADS,
    NO_SENDER,
    STAMP,
    UNRECORDED,
    commit_key,
    sender_digest,
    sender_key,
)
from ._classes import Classes
from ._layout import CLASS_BYTES, RECORD
from ._map import OrderedMap

_SWEEP_BYTES = 2**24  # a batch of a drop ends with the record that takes it past this
_OWN = 1 + CLASS_BYTES  # where a record's own key begins


class RecordReads:
    """Reads the records in a map."""

    __slots__ = ("_map", "_classes")

    def __init__(self, map: OrderedMap, classes: Classes) -> None:
        self._map = map
        self._classes = classes

    def get(self, type: str, key: bytes) -> bytes | None:
        check_keys(key)
        number = self._classes.number(type)
        return number and self._map.find(RECORD + number + key)

    def page(
        self, type: str, low: bytes, high: bytes, limit: int, reverse: bool, max_bytes: int
    ) -> list[Record]:
        page: list[Record] = []
        if (number := self._classes.number(type)) is None or limit <= 0:
            return page
        # No key is this long, so a longer bound is as good when it is cut, and LMDB can seek it.
        read, bound = (self._map.backwards, high) if reverse else (self._map.family, low)
        for key, value in read(RECORD + number, bound[: MAX_RECORD_KEY + 2]):
            if not low <= (own := key[_OWN:]) < high:
                break
            page.append((own, value))
            if len(page) == limit or (max_bytes := max_bytes - len(value)) < 0:
                break
        return page

    def find_drop(self) -> tuple[str, DropRecords] | None:
        for type, number in self._classes.read_all()[0].items():
            if (note := self._map.first(RECORD + number + DROPPING)) is not None:
                return type, DropRecords(note[_OWN + 1 :], self._map.get(note) or b"")
        return None


class RecordWrites:
    """Writes the records of one commit, which must end with `finish`.

    They wait in a dict, as slots do, so one that a batch writes many times is put once.
    """

    __slots__ = ("_map", "_classes", "_new")

    def __init__(self, map: OrderedMap, classes: Classes) -> None:
        self._map = map
        self._classes = classes
        self._new: dict[bytes, bytes | None] = {}

    def check(self, group: Sequence[Change]) -> Unexpected | None:
        for _, type, (key, allowed), holds in expectations(group):
            if not (self._value(type, key) in allowed if holds is None else holds):
                return Unexpected(key)
        return None

    def _value(self, type: str, key: bytes) -> bytes | None:
        if (number := self._classes.number(type)) is None:
            return None
        key = RECORD + number + key
        return self._new[key] if key in self._new else self._map.find(key)

    def apply(self, change: Change) -> None:
        name, prefix = change.records_of or change.type, b""
        for write in change.records:
            if type(write) is DropRecords:
                self._drop(name, *write)
                continue
            if not 0 < len(key := write[0]) <= MAX_RECORD_KEY:
                check_keys(key)
            prefix = prefix or RECORD + self._classes.add(name)
            self._new[prefix + key] = write[1] if type(write) is PutRecord else None

    def _drop(self, type: str, low: bytes, high: bytes) -> None:
        check_keys(low, high)
        if (number := self._classes.number(type)) is None:
            return
        self.finish()
        map, prefix, room = self._map, RECORD + number, _SWEEP_BYTES
        for count in range(RECORDS_PER_SWEEP + 1):
            key = next(map.keys(prefix, low), None)
            if is_gone := key is None or key[_OWN:] >= high:
                break
            if count == RECORDS_PER_SWEEP or room < 0:
                break
            room -= len(map.pop(key or b"") or b"")
        noted = map.get(note := prefix + DROPPING + low) or b""
        if noted <= high:
            map.set(note, None if is_gone else high)

    def finish(self) -> None:
        new, self._new = self._new, {}
        for key in [key for key, value in new.items() if value is None]:
            self._map.pop(key)
        self._map.put_many([(key, value) for key, value in new.items() if value is not None])


def write_revisions(
    map: OrderedMap, number: bytes, changes: Sequence[Change], lane: int, time: int
) -> None:
    """Give each of one class's changes its revision, and list them all in the feed."""
    prefix = RECORD + number
    heads = {key[-1]: HEAD.unpack(head) for key, head in map.items(prefix + HEADS)}
    counter = 1 + max((counter for counter, _ in heads.values()), default=0)
    recorded = heads[lane][1] if lane in heads else 0
    stamp, revisions = STAMP.pack(time, counter, lane, b"")[:-8], prefix + REVISION
    records, entries, numbers = [], [time.to_bytes(8)], dict[int, int]()
    for change in changes:
        own, digest, body = revisions + (id := change.id).to_bytes(8), NO_SENDER, change.revision
        if (latest := numbers.get(id)) is None:
            key = map.before(own + b"\xff")
            latest = int.from_bytes(key[-8:]) if key and key.startswith(own) else 0
        numbers[id] = latest = latest + 1
        if change.sender is not None:
            digest, name = sender_digest(change.sender), change.sender.encode(errors="replace")
            records.append((prefix + sender_key(digest, id, latest), name))
        if body:
            recorded = time
        records.append((own + latest.to_bytes(8), stamp + digest + (body or UNRECORDED)))
        entries.append(ENTRY.pack(id, latest, digest))
    records.append((prefix + commit_key(lane, counter), b"".join(entries)))
    records.append((prefix + HEADS + lane.to_bytes(), HEAD.pack(counter, recorded)))
    if not has_history(map, number):
        records.append((prefix + BEGAN, time.to_bytes(8)))
    map.put_many(records)


def has_history(map: OrderedMap, number: bytes) -> bool:
    return map.get(RECORD + number + BEGAN) is not None
