"""The idle grains of a class that have rested longest, most of them as bytes.

Invariant: a packed grain has no object that the garbage collector tracks, except those that the
user's own ephemeral fields hold. A dict of numbers, text and bytes is not tracked either, so the
collector's pauses do not grow with such grains. An `OrderedDict`, or a tuple for each, would be.
"""

import marshal
import struct
import weakref
from contextlib import suppress
from itertools import islice
from sys import getrefcount
from types import SimpleNamespace
from typing import Any, NamedTuple

from einkorn.supervision import Cell

from .._keys import Key
from ..declare._spec import GrainSpec
from ..state._contents import Slots, gaps_in
from ..state._fields import STATE
from ..state._reachability import is_flat_and_alone
from ..state._state import State

# Since when it rests, when it was last used, and which definition of the class it runs.
_HEADER = struct.Struct("ddi")
_NOT_PACKED = -1
_FRONT = 1024
_MOST_PACKED_ROWS = 64  # of a table; more would take too long to unpack
_MOST_PLAIN_BYTES = 1024  # of an attribute; a longer text may be shared by many grains

Attributes = dict[str, Any]


class PackedGrain(NamedTuple):
    """Has all that an idle activation knows."""

    key: Key
    aliases: tuple[Key, ...]
    id: int
    name: str | None
    name_stored: bool
    version: int | None
    slots: Slots
    used_at: float
    found_no_mail: float
    reductions: int
    yields: int
    observed: tuple[Any, ...]  # what each observer of its state knows
    logs: bytes | None  # where they begin and end
    plain: dict[str, Any]  # the instance's attributes that bytes can stand for
    objects: dict[str, Any] | None  # its other attributes
    spec: GrainSpec


def pack_attributes(grain: Cell, state: State) -> tuple[Attributes, Attributes] | None:
    """Return an instance's plain attributes and its others, unless packing it could be noticed."""
    if not (_is_small(state) and _is_unknown(grain)):
        return None
    own = vars(grain.instance)
    if len(own) == 1 and own.get(STATE) is state:
        return {}, {}
    grain.runtime.provide_for(grain.spec, provided := SimpleNamespace())
    given = {STATE: state, **vars(provided)}
    names = [name for name in own if name not in given or own[name] is not given[name]]
    plain = {name: own[name] for name in names if _is_plain(own, name)}
    objects = {name: own[name] for name in names if name not in plain}
    return None if objects and state.layout.tables else (plain, objects)  # they may lead to a table


def _is_small(state: State) -> bool:
    """Return whether the state is all in a few bytes, with nothing left to tidy."""
    others = state.saved.keys() - state.layout.fields.keys()
    if state.touched or (others and gaps_in(others)):
        return False
    if not (state.layout.tables or state.orphans):
        return True
    return all(entries.count <= _MOST_PACKED_ROWS for entries in state.entries())


def _is_unknown(grain: Cell) -> bool:
    """Return whether nothing knows the instance or could see it go, as the next is another."""
    cls = type(grain.instance)
    if hasattr(cls, "__del__") or any(vars(base).get("__slots__") for base in cls.__mro__):
        return False
    return getrefcount(grain.instance) == 2 and not weakref.getweakrefcount(grain.instance)


def _is_plain(own: dict[str, Any], name: str) -> bool:
    """Return whether a copy of an attribute is as good as the attribute."""
    if is_flat_and_alone(own, name, _MOST_PLAIN_BYTES):
        value = own[name]
        with suppress(ValueError):  # a deque or the like
            is_ordered = not (value and type(value) in (set, frozenset))
            return is_ordered and len(marshal.dumps(value)) <= _MOST_PLAIN_BYTES
    return False


class OldGrains:
    """Lists grains by id, in the order in which they came to rest, and keeps the packed ones."""

    def __init__(self) -> None:
        self._records: dict[int, bytes] = {}
        self._names: dict[str, int] = {}  # of the packed ones
        self._objects: dict[int, dict[str, Any]] = {}
        self._specs: list[GrainSpec] = []
        # A dict that is emptied from the front takes ever longer to find its first key.
        self._front: dict[int, None] = {}

    def __len__(self) -> int:
        return len(self._records)

    def ids(self) -> list[int]:
        return list(self._records)

    def first(self) -> tuple[float, int]:
        """Return since when the oldest rests, and its id."""
        if not self._front:
            self._front = dict.fromkeys(islice(self._records, _FRONT))
        id = next(iter(self._front))
        return _HEADER.unpack_from(self._records[id])[0], id

    def add(self, id: int, since: float, used_at: float, packed: PackedGrain | None) -> None:
        if packed is None:
            self._records[id] = _HEADER.pack(since, used_at, _NOT_PACKED)
            return
        if packed.spec not in self._specs:
            self._specs.append(packed.spec)
        header = _HEADER.pack(since, used_at, self._specs.index(packed.spec))
        self._records[id] = header + marshal.dumps(packed[:-2])
        for key in (packed.key, *packed.aliases):
            if isinstance(key, str):
                self._names[key] = id
        if packed.objects:
            self._objects[id] = packed.objects

    def remove(self, id: int) -> None:
        """Strike a grain that is not packed off the list."""
        del self._records[id]
        self._front.pop(id, None)

    def packed_id(self, key: Key) -> int | None:
        """Return the id of the packed grain that a key leads to, if there is one."""
        if isinstance(key, str):
            return self._names.get(key)
        return key if len(self._records.get(key, b"")) > _HEADER.size else None

    def used_at(self, id: int) -> float:
        return float(_HEADER.unpack_from(self._records[id])[1])

    def spec_of(self, id: int) -> GrainSpec | None:
        """Return the definition that a grain runs, if it is packed."""
        if self.packed_id(id) is None:
            return None
        return self._specs[int(_HEADER.unpack_from(self._records[id])[2])]

    def read(self, id: int) -> PackedGrain:
        record = self._records[id]
        spec = self._specs[_HEADER.unpack_from(record)[2]]
        fields = marshal.loads(record[_HEADER.size :])
        return PackedGrain._make((*fields, self._objects.get(id), spec))

    def take(self, id: int) -> PackedGrain:
        """Take a packed grain out. It keeps its place on the list."""
        packed, (since, used_at, _) = self.read(id), _HEADER.unpack_from(self._records[id])
        self._records[id] = _HEADER.pack(since, used_at, _NOT_PACKED)
        self._objects.pop(id, None)
        for key in (packed.key, *packed.aliases):
            if isinstance(key, str):
                self._names.pop(key, None)
        return packed
