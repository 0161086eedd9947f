"""Copies common values directly, while their size is estimated.

Nothing here refuses a value. In any doubt it raises, and the codec encodes and decodes instead:
so a copy cannot differ from a round trip in what it accepts.
"""

from collections import deque
from collections.abc import Collection
from typing import Any

from ..classes._records import Record
from ..classes._shapes import Enumeration, Handle
from ..format._leaves import WRITERS, ZONED
from ..format._plain import AS_THEY_ARE, ITEM_BYTES
from ..format._zones import with_storable_zone
from ..names._names import Names
from ._collisions import collide


class NeedsRoundTrip(Exception):
    """Says that only encoding and decoding can tell what becomes of the value."""


class Copier:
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
