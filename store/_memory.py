"""The store behind ":memory:". It never waits, so it runs under a virtual clock."""

import secrets
from bisect import bisect_left, bisect_right
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TypeVar

from einkorn._core.errors import EinkornError

from ._aliases import Aliases, adoption, names_of, shapes_after_adoption, under_current_names
from ._backend import Change, StoredGrain, StoredTombstone
from ._change import Backlog
from ._names import listed_key, naming_conflict
from .kv._mail_layout import COUNTERS_KEY, MailCounters
from .kv._mail_reads import MailReads, ShelfBackend
from .kv._mail_writes import MailWrites, touches_mail
from .kv._map import MemoryShelf
from .kv._tombstones import owner, owner_of

T = TypeVar("T")


class MemoryBackend(ShelfBackend):
    """A store in dicts. Its data survives `aclose`, so that a test can open it again."""

    scopes = ("wing", "cluster")  # it is for tests, which must run any class

    def __init__(self) -> None:
        self.secret = secrets.token_bytes(32)
        self._classes = _Classes()
        self._records: OrderedDict[int, bytes] = OrderedDict()
        self._capsules: OrderedDict[int, bytes] = OrderedDict()
        self._capsules_of: dict[bytes | None, set[int]] = {}  # the sequences, by owner
        self._capsule_bytes = 0
        self._shapes: dict[str, bytes] = {}
        self._next_sequence = 1
        self._shelf = MemoryShelf()
        self._shelf.put(COUNTERS_KEY, MailCounters().body())
        self._opening: int | None = None

    async def commit(self, changes: Sequence[Change]) -> Mapping[int, EinkornError]:
        changes = under_current_names(changes, self._classes.aliases)
        if not any(map(touches_mail, changes)):
            return self._apply_all(changes, self._apply)
        mail = MailWrites(self._shelf, self._classes, self._opening)
        try:
            return self._apply_all(changes, partial(self._apply_with, mail))
        finally:  # after a malformed change too, since nothing is rolled back here
            mail.finish()

    def _apply_all(
        self, changes: Sequence[Change], apply: Callable[[Change], EinkornError | None]
    ) -> dict[int, EinkornError]:
        left_out: dict[int, EinkornError] = {}
        refused: dict[tuple[str, int], EinkornError] = {}
        for index, change in enumerate(changes):
            earlier = refused.get((change.type, change.id)) if refused and change.type else None
            if reason := earlier or apply(change):
                left_out[index] = refused[change.type, change.id] = reason
        return left_out

    def _apply_with(self, mail: MailWrites, change: Change) -> EinkornError | None:
        if not mail.admits(change):
            return None
        if (reason := self._apply(change)) is None:
            mail.apply(change)
        return reason

    def _apply(self, change: Change) -> EinkornError | None:
        """Apply all but the mail, or nothing and say why not."""
        classes, type = self._classes, change.type
        if change.name is not None:
            holder, own_name = classes.id_of(type, change.name), classes.name_of(type, change.id)
            if conflict := naming_conflict(change, holder, own_name):
                return conflict
        if change.erase:
            self._erase_capsules(type, change.id)
        if type in classes.stored:
            classes.stored[type].apply(change)
        elif change.slots or change.name or change.marks or change.version is not None:
            classes.add(type).apply(change)
        if change.tombstone is not None:
            self._add_tombstone(change.tombstone)
        return None

    def _add_tombstone(self, tombstone: StoredTombstone) -> None:
        sequence = tombstone.sequence = self._next_sequence
        self._next_sequence += 1
        self._records[sequence] = tombstone.record
        if tombstone.recording is not None:
            self._capsules[sequence] = tombstone.recording
            self._capsules_of.setdefault(owner_of(tombstone.recording), set()).add(sequence)
            self._capsule_bytes += len(tombstone.recording)
        self._prune(self._next_sequence - self.max_tombstones)
        while self._capsule_bytes > self.max_recording_bytes:
            self._drop_capsule(next(iter(self._capsules)))

    def _erase_capsules(self, type: str, id: int) -> None:
        for name in names_of(type, self._classes.aliases):
            for sequence in list(self._capsules_of.get(owner(name, id), ())):
                self._drop_capsule(sequence)

    def _drop_capsule(self, sequence: int) -> None:
        if (recording := self._capsules.pop(sequence, None)) is not None:
            self._capsule_bytes -= len(recording)
            grain = owner_of(recording)
            self._capsules_of[grain].remove(sequence)
            if not self._capsules_of[grain]:
                del self._capsules_of[grain]

    def _prune(self, before: int) -> int:
        count = len(self._records)
        while self._records and next(iter(self._records)) < before:
            sequence, _ = self._records.popitem(last=False)
            self._drop_capsule(sequence)
        return count - len(self._records)

    def _class(self, type: str) -> "_Class":
        return self._classes.find(type) or _Class(b"")

    async def load(self, type: str, id: int) -> StoredGrain:
        grain = self._class(type).grains.get(id)
        if grain is None:
            return StoredGrain()
        return replace(grain, slots=dict(sorted(grain.slots.items())))

    async def resolve(self, type: str, name: str) -> int | None:
        return self._class(type).ids.get(name)

    async def id_with_state(self, type: str, key: int | str) -> int | None:
        cls = self._class(type)
        id = cls.ids.get(key) if isinstance(key, str) else key
        return id if id in cls.grains and cls.grains[id].version is not None else None

    async def types(self) -> list[str]:
        return sorted(self._classes.stored)

    async def keys(
        self, type: str, prefix: str, after: int | str | None, limit: int
    ) -> list[int | str]:
        names, ids = self._class(type).listing()
        page: list[int | str] = []
        if not isinstance(after, int):
            start = max(bisect_left(names, prefix), bisect_right(names, after or ""))
            page += (name for name in names[start : start + limit] if name.startswith(prefix))
        if not prefix:
            start = bisect_right(ids, after) if isinstance(after, int) else 0
            page += ids[start : start + limit - len(page)]
        return page

    async def marked(
        self, after: tuple[str, int] | None, limit: int
    ) -> list[tuple[str, int, bytes]]:
        return sorted(
            (type, id, cls.grains[id].marks)
            for type, cls in self._classes.stored.items()
            for id in cls.marked
            if after is None or (type, id) > after
        )[:limit]

    async def tombstones(self, before: int | None, limit: int) -> list[tuple[int, bytes]]:
        end = self._next_sequence if before is None else min(before, self._next_sequence)
        kept = range(self._next_sequence - len(self._records), end)
        return [(sequence, self._records[sequence]) for sequence in islice(reversed(kept), limit)]

    async def tombstone(self, sequence: int) -> StoredTombstone | None:
        if sequence not in self._records:
            return None
        return StoredTombstone(self._records[sequence], self._capsules.get(sequence), sequence)

    async def prune_tombstones(self, before: int) -> int:
        return self._prune(before)

    async def take_over(self) -> None:
        self._opening = MailCounters.read(self._shelf).opening + 1

    async def adopt(self, type: str, aliases: Sequence[str]) -> None:
        classes = self._classes
        classes.aliases, renamed = adoption(classes.aliases, classes.stored, type, aliases)
        if renamed is not None:
            classes.stored[type] = classes.stored.pop(renamed)
        self._shapes = shapes_after_adoption(self._shapes, classes.aliases, type, renamed)

    async def aliases(self) -> dict[str, str]:
        return dict(self._classes.aliases)

    async def shapes(self) -> dict[str, bytes]:
        return dict(self._shapes)

    async def put_shape(self, type: str, data: bytes, expected: bytes | None) -> bool:
        type = self._classes.current_name(type)
        if self._shapes.get(type) != expected:
            return False
        self._shapes[type] = data
        return True

    def _read_mail(self, action: Callable[[MailReads], T]) -> T:
        return action(MailReads(self._shelf, self._classes, self._opening))

    def backlog(self) -> Backlog:
        counters = MailCounters.read(self._shelf)
        return Backlog(counters.tells, counters.parked)

    async def aclose(self) -> None:
        pass


class _Classes:
    """The classes that have stored something, under any of their names."""

    def __init__(self) -> None:
        self.stored: dict[str, _Class] = {}
        self.aliases: Aliases = {}

    def current_name(self, type: str) -> str:
        return self.aliases.get(type, type)

    def find(self, type: str) -> "_Class | None":
        return self.stored.get(self.aliases.get(type, type))

    def add(self, type: str) -> "_Class":
        if (cls := self.find(type)) is None:
            cls = self.stored[self.current_name(type)] = _Class(len(self.stored).to_bytes(4))
        return cls

    def by_number(self) -> dict[bytes, str]:
        return {cls.number: type for type, cls in self.stored.items()}

    def number(self, type: str) -> bytes | None:
        cls = self.find(type)
        return None if cls is None else cls.number

    def add_class(self, type: str) -> bytes:
        return self.add(type).number

    def id_of(self, type: str, name: str) -> int | None:
        cls = self.find(type)
        return None if cls is None else cls.ids.get(name)

    def name_of(self, type: str, id: int) -> str | None:
        cls = self.find(type)
        return cls.grains[id].name if cls is not None and id in cls.grains else None

    def add_name(self, type: str, name: str, id: int) -> None:
        self.add(type).apply(Change(type, id, name))


class _Class:
    """The grains and names of one class."""

    __slots__ = ("number", "grains", "ids", "marked", "_listing")

    def __init__(self, number: bytes) -> None:
        self.number = number
        self.grains: dict[int, StoredGrain] = {}
        self.ids: dict[str, int] = {}
        self.marked: set[int] = set()
        self._listing: tuple[list[str], list[int]] | None = None

    def apply(self, change: Change) -> None:
        grain = self.grains.get(change.id) or self.grains.setdefault(change.id, StoredGrain())
        if change.name or change.erase or change.version is not None or change.marks is not None:
            self._change_head(grain, change)
        for slot, value in (change.slots or {}).items():
            if value is None:
                grain.slots.pop(slot, None)
            else:
                grain.slots[slot] = value
        if grain.version is None and grain == StoredGrain():
            del self.grains[change.id]

    def _change_head(self, grain: StoredGrain, change: Change) -> None:
        self._listing = None
        if change.name is not None:
            self.ids[change.name] = change.id
            grain.name = grain.name or change.name
        if change.erase:
            grain.version, grain.slots, grain.marks = None, {}, b""
        if change.version is not None:
            grain.version = change.version
        if change.marks is not None:
            grain.marks = change.marks
        (self.marked.add if grain.marks else self.marked.discard)(change.id)

    def listing(self) -> tuple[list[str], list[int]]:
        """The listed names and ids, sorted once for all the pages of a walk."""
        if self._listing is None:
            keys = [listed_key(id, grain) for id, grain in self.grains.items()]
            self._listing = (
                sorted(key for key in keys if isinstance(key, str)),
                sorted(key for key in keys if isinstance(key, int)),
            )
        return self._listing
