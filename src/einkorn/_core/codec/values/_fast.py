"""Gives the fast paths: for plain data, which msgpack has itself, and for copying common values.

Plain are scalars, lists, and dicts keyed by str. Nothing here refuses a value. In any doubt it
gives up or raises, and the general path decides: so a copy cannot differ from a round trip in what
it accepts.
"""

import gc
from collections import deque
from collections.abc import Collection
from typing import Any

import msgpack

from ..classes._records import Record
from ..classes._shapes import Enumeration, Handle
from ..format import _wire
from ..format._leaves import WRITERS, ZONED, with_storable_zone
from ..names._names import Names
from ._decode import collide

# No item packs to more than this, apart from its text. No character packs to more than 4 bytes.
ITEM_BYTES = 32
AS_THEY_ARE = frozenset([type(None), bool, float])
FIXED_SIZE = AS_THEY_ARE | {int}  # the packer refuses an int that is not

NOT_PLAIN = object()

_NOT_CONTAINERS = bytes(frozenset(range(256)) - _wire.ARRAYS - _wire.MAPS)
_CONTAINERS = frozenset([list, dict])
_WORTH_A_SWEEP = 24


def fits(value: Any, budget: int, depth: int) -> bool:
    """Say whether a list or dict is plain, and surely within the limits. It may raise instead."""
    if not value:  # as the arguments of many calls are
        return budget >= 0 and depth > 0
    level = [value]
    while depth:
        below = []
        for cells in level:
            if type(cells) is dict:
                # This fails on a key that is no str, and the packer on a subclass of str.
                budget -= 4 * len("".join(cells))
                cells = cells.values()
            budget -= ITEM_BYTES * len(cells)
            if budget < 0:
                return False
            if len(cells) > _WORTH_A_SWEEP and FIXED_SIZE.issuperset(map(type, cells)):
                continue
            for cell in cells:
                kind = type(cell)
                if kind is str or kind is bytes:
                    budget -= 4 * len(cell)
                elif kind not in FIXED_SIZE:
                    if kind is not dict and kind is not list:
                        return False
                    below.append(cell)
        if not below:
            return budget >= 0
        level = below
        depth -= 1
    return False


def decode(data: bytes, max_depth: int) -> Any:
    """Return the value in screened bytes, or NOT_PLAIN."""
    try:
        value = msgpack.unpackb(data, max_ext_len=0, ext_hook=_give_up)
    except ValueError:
        return NOT_PLAIN
    # Each level takes a byte that could begin a container.
    if len(data) <= max_depth or len(data.translate(None, _NOT_CONTAINERS)) <= max_depth:
        return value
    return value if _is_shallow(value, max_depth) else NOT_PLAIN


def _give_up(code: int, payload: bytes) -> None:
    raise ValueError


def _is_shallow(value: object, max_depth: int) -> bool:
    level = [value]
    for _ in range(max_depth):
        level = gc.get_referents(*level)  # the contents of a whole level, in one call to C
        if not level:
            return True
    return _CONTAINERS.isdisjoint(map(type, level))


class NeedsRoundTrip(Exception):
    """Says that only encoding and decoding can tell what becomes of the value."""


class Copier:
    """Copies a value directly, while its size is estimated."""

    __slots__ = ("budget", "_max_collisions", "_names")

    def __init__(self, names: Names, budget: int, max_collisions: int) -> None:
        self._names = names
        self.budget = budget
        self._max_collisions = max_collisions

    def copy(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind is dict:
            return self._dict(value, depth)
        if kind is list:
            return self.cells(value, depth)
        if kind is tuple:
            return tuple(self.cells(value, depth))
        if kind in WRITERS:
            self._spend(ITEM_BYTES + len(WRITERS[kind][1](value)))
            return with_storable_zone(value) if kind in ZONED else value
        if kind is bytes:
            self._spend(len(value))
            return value
        if kind is set or kind is frozenset:
            return self._keyed(kind, cells := self.cells(value, depth), cells)
        if kind is deque:
            return deque(self.cells(value, depth), value.maxlen)
        return self._instance(value, depth)

    def cells(self, cells: Collection[Any], depth: int) -> list[Any]:
        self.budget -= ITEM_BYTES * len(cells)
        if self.budget < 0 or not depth:
            raise NeedsRoundTrip
        copies = []
        characters = 0
        for cell in cells:
            kind = type(cell)
            if kind is str:
                characters += len(cell)
            elif not (kind is int and cell.bit_length() < 64) and kind not in AS_THEY_ARE:
                cell = self.copy(cell, depth - 1)
            copies.append(cell)
        self.budget -= 4 * characters
        if self.budget < 0:
            raise NeedsRoundTrip
        return copies

    def _spend(self, size: int) -> None:
        self.budget -= size
        if self.budget < 0:
            raise NeedsRoundTrip

    def _dict(self, value: dict[Any, Any], depth: int) -> Any:
        characters = 0
        for key in value:
            if type(key) is not str:
                return self._pairs(value, depth)
            characters += len(key)
        self.budget -= ITEM_BYTES * len(value)
        if self.budget < 0 or not depth:
            raise NeedsRoundTrip
        copy = value.copy()
        for key, cell in value.items():
            kind = type(cell)
            if kind is str:
                characters += len(cell)
            elif not (kind is int and cell.bit_length() < 64) and kind not in AS_THEY_ARE:
                copy[key] = self.copy(cell, depth - 1)
        self.budget -= 4 * characters
        if self.budget < 0:
            raise NeedsRoundTrip
        return copy

    def _pairs(self, value: dict[Any, Any], depth: int) -> Any:
        keys = self.cells(value, depth)
        return self._keyed(dict, keys, zip(keys, self.cells(value.values(), depth), strict=True))

    def _keyed(self, kind: Any, keys: list[Any], contents: object) -> Any:
        if collide(keys, self._max_collisions) or len(copy := kind(contents)) != len(keys):
            raise NeedsRoundTrip
        return copy

    def _instance(self, value: Any, depth: int) -> Any:
        shape = self._names.for_class(type(value))
        if type(shape) is Handle and depth:
            self._spend(ITEM_BYTES)
            return value
        if shape is None or type(shape) is Handle:
            raise NeedsRoundTrip
        name = shape.head.data
        if self._names.for_name(name).cls is not shape.cls:  # it comes back as its redefinition
            raise NeedsRoundTrip
        if isinstance(shape, Record):
            self.budget -= len(name)
            return shape.build(self._dict(shape.read(value), depth))
        if type(shape) is not Enumeration:
            raise NeedsRoundTrip
        if leaf := shape.leaves.get(id(value)):
            self._spend(len(leaf.data))
            return value
        self.budget -= len(name)
        return shape.cls(*self.cells([value._value_], depth))
