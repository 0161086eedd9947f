"""The record that says, shard by shard, which indexes of a class are built.

Invariant: a part that is built in a shard is exact for all its grains. Each owner keeps that true
for its own shards, by `Progress.towards` before its first write. So no node has to know what code
the others run, and an index is ready just when every shard has it. A list of hosts and of what
they declare was rejected: classes with no index would have had to keep it too.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

from einkorn._core.rows import pack_fields, unpack_shaped
from einkorn.store import INDEXES, Snapshot

from .._rows import RowReader
from ._definitions import Index, Indexes, Part
from ._keys import read_marks, stale_marks

_PART = tuple[bytes, bytes, list[list[str]], int, bytes]
_PROGRESS = tuple[list[int], list[int] | None, int, bool, list[int]]


class Progress(NamedTuple):
    """Says how far one shard's records agree with the code of its owner."""

    built: frozenset[Part] = frozenset()
    goal: frozenset[Part] | None = frozenset()  # what that code declares; None if it is not known
    after: int = -1  # the grains up to this id have just the records of the goal
    is_done: bool = True  # all of them have
    duplicates: tuple[int, ...] = ()  # the ids of two grains that keep claims from being built

    def towards(self, goal: frozenset[Part]) -> "Progress":
        """Return what holds once code with these parts may have written."""
        return self if goal == self.goal else Progress(self.built & goal, goal, is_done=False)


UNKNOWN = Progress(goal=None, is_done=False)


class Catalog(NamedTuple):
    shards: tuple[Progress, ...]
    changes: int = 0  # so that a compare-and-set sees a change that was taken back

    @property
    def ready(self) -> frozenset[Part]:
        """The parts that a query of the same edition can rely on."""
        return frozenset.intersection(*(shard.built for shard in set(self.shards)))

    def enforces(self, claims: bytes) -> bool:
        """Tell whether every grain has its claim of that prefix, as its owner's code sees it."""
        return all(any(p.prefix == claims for p in shard.built) for shard in set(self.shards))

    def changed(self, shards: Mapping[int, Progress]) -> Self:
        new = tuple(shards.get(number, old) for number, old in enumerate(self.shards))
        return type(self)(new, self.changes + 1)

    def pack(self) -> bytes | None:
        """Return its record, of which a class with no trace of an index has none."""
        states = list(dict.fromkeys(self.shards))
        if states == [Progress()]:
            return None
        parts = sorted({part for one in states for part in (*one.built, *(one.goal or ()))})

        def numbers(some: frozenset[Part] | None) -> list[int] | None:
            return None if some is None else sorted(map(parts.index, some))

        packed = [(numbers(one.built), numbers(one.goal), *one[2:]) for one in states]
        return pack_fields([self.changes, parts, packed, [*map(states.index, self.shards)]])


def read_catalog(data: bytes | None, shards: int | None = None) -> Catalog:
    """Read the record, for that many shards: a copy of a store may have another number."""
    try:
        catalog = Catalog((Progress(),)) if data is None else unpack_catalog(data)
    except ValueError:  # so everything is built again, which mends it
        catalog = Catalog((UNKNOWN,))
    if shards in (None, len(catalog.shards)):
        return catalog
    is_even = len(set(catalog.shards)) == 1
    each = catalog.shards[0] if is_even else UNKNOWN._replace(built=catalog.ready)
    return catalog._replace(shards=(each,) * (shards or 1))


@lru_cache(maxsize=64)
def unpack_catalog(data: bytes) -> Catalog:
    """Raises `ValueError` if it is damaged. It is empty after a write that no index has seen."""
    if not data:
        return Catalog((UNKNOWN,))
    changes, plain, states, shards = unpack_shaped(
        data, tuple[int, list[_PART], list[_PROGRESS], list[int]]
    )
    parts = [Part(a, b, tuple(map(tuple, paths)), *rest) for a, b, paths, *rest in plain]
    try:
        known = [
            Progress(
                frozenset(parts[n] for n in built),
                None if goal is None else frozenset(parts[n] for n in goal),
                *(after, is_done, tuple(duplicates)),
            )
            for built, goal, after, is_done, duplicates in states
        ]
        return Catalog((known[shards[0]], *(known[n] for n in shards[1:])), changes)
    except IndexError:
        raise ValueError("it refers to what it does not have") from None


class ReadyIndex(NamedTuple):
    fields: tuple[str, ...]
    prefix: bytes


_declared: WeakKeyDictionary[RowReader, list[Index]] = WeakKeyDictionary()


async def ready_indexes(view: Snapshot, reader: RowReader) -> list[ReadyIndex]:
    """List the indexes of that code which are exact in that snapshot."""
    if not reader.spec.indexes:
        return []
    if reader not in _declared:
        _declared[reader] = Indexes(reader).all
    ready = read_catalog(await view.record(reader.type, INDEXES)).ready
    built = [index for index in _declared[reader] if index.entries in ready]
    marks = await read_marks(view, reader.type) if built else []
    exact = (index for index in built if not (marks and stale_marks(marks, index.marks)))
    return [ReadyIndex(index.fields, index.entries.prefix) for index in exact]
