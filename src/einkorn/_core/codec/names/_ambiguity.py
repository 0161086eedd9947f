"""Settles labels that fit several classes, by the annotations that their values stand under.

That is for bytes of format 1, which have only a class's name, once a second class has that name.
It is a pass of its own so that the decoder, which seldom needs it, carries no annotations.
"""

from contextlib import suppress
from typing import Any, NamedTuple

from einkorn._core.errors import SchemaError

from ..classes._catalogue import key_of
from ..classes._records import Record
from ..format import _wire
from ._labels import Label
from ._meanings import Ambiguous
from ._names import Names

_LABELLED = (_wire.RECORD, _wire.ENUM_VALUE, _wire.CUSTOM)


class Place(NamedTuple):
    """Names the field of a grain class that bytes belong to, or the method that they are for."""

    owner: type
    member: str


def settle_labels(tree: Any, names: Names, place: Place | None) -> Any:
    """Return an unpacked tree with a label that leaves no doubt wherever one can be found."""
    settler = _Settler(names, place.owner if place else None)
    return settler.settle(tree, [settler.named_at(*place)] if place else [])


class _Settler:
    def __init__(self, names: Names, grain: type | None) -> None:
        self._names = names
        self._grain = grain
        self._named: dict[tuple[type, str], list[type]] = {}
        self._labels: dict[tuple[object, ...], bytes] = {}

    def named_at(self, owner: type, member: str) -> list[type]:
        if (owner, member) not in self._named:
            reach = self._names.known.reach(self._grain or owner)
            self._named[owner, member] = reach.named_at(owner, member)
        return self._named[owner, member]

    def settle(self, node: Any, annotated: list[list[type]]) -> Any:
        if type(node) is dict:
            return {key: self.settle(item, annotated) for key, item in node.items()}
        if type(node) is tuple and node[0] == _wire.MEMBER:
            label, nul, member = node[1].partition(b"\0")
            return _wire.MEMBER, self._label(label, annotated) + nul + member
        if type(node) is tuple and node[0] in _LABELLED:
            return node[0], self._label(node[1], annotated)
        if type(node) is not list or not node:
            return node
        first = self.settle(node[0], annotated)
        if type(first) is tuple and first[0] == _wire.RECORD:
            return [first, *self._fields(first[1], node[1:], annotated)]
        return [first, *(self.settle(item, annotated) for item in node[1:])]

    def _fields(self, label: bytes, cells: list[Any], annotated: list[list[type]]) -> list[Any]:
        try:
            shape = self._names.for_name(label)
        except (Ambiguous, SchemaError):
            return cells  # for the decoder to refuse, unless it is in a field that is not read
        if isinstance(shape, Record):
            fields = shape.field_keys.match(key for key in cells[::2] if type(key) is str)
            for at in range(1, len(cells), 2):
                named = self.named_at(shape.cls, fields.get(str(cells[at - 1]), "."))
                cells[at] = self.settle(cells[at], [named, *annotated])
        return cells

    def _label(self, payload: bytes, annotated: list[list[type]]) -> bytes:
        key = payload, *map(id, annotated)
        if key not in self._labels:
            self._labels[key] = self._choose(payload, annotated)
        return self._labels[key]

    def _choose(self, payload: bytes, annotated: list[list[type]]) -> bytes:
        try:
            self._names.for_name(payload)
        except SchemaError:
            pass
        except Ambiguous as error:
            label = Label.parse(payload)
            with suppress(SchemaError):
                if cls := self._names.meanings.choose(label, error.classes, self._grain, annotated):
                    return Label(*key_of(cls)).pack()
        return payload
