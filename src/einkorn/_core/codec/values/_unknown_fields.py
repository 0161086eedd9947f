"""Sets aside the stored fields that an instance's class lacks, until it is stored again.

Without them, a node with older code would erase what a newer one has written. They go by the
instance's identity and not inside it, where users would see them and slots would leave no room.

Those of a Table's key last as long as its entry. They count towards the limits, and an attribute of
the same name replaces one.
"""

from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Protocol

from einkorn._core.errors import SchemaError

from ..classes._changes import present_name
from ..classes._records import ATTRIBUTE, EXTRA, NOT_FIELDS, UNSET, Record, State, is_model
from ..classes._shapes import Shape
from ..format import _wire
from ._failure import Failure

# By id: the instance, held so that its id is not used again, and its fields as they were unpacked.
UnknownFields = dict[int, tuple[object, State]]


class Holder(Protocol):
    unknown_fields: UnknownFields | None


def set_aside(holder: Holder, instance: object, dropped: State) -> None:
    if fields := {key: node for key, node in dropped.items() if not key.startswith(NOT_FIELDS)}:
        holder.unknown_fields = holder.unknown_fields or {}
        holder.unknown_fields[id(instance)] = instance, fields


def cells_beside(state: State, fields: State, depth: int) -> list[Any]:
    """Return the unknown fields to store after `state`, but for any that it now has itself."""
    cells: list[Any] = []
    for key, node in fields.items():
        name = key.removeprefix(UNSET)
        if not (name in state or ATTRIBUTE + name in state or EXTRA + name in state):
            cells += key, packable(node, depth)
    return cells


def packable(node: Any, depth: int) -> Any:
    """Return an unpacked tree as msgpack takes it."""
    kind = type(node)
    if kind is tuple:
        return _wire.extension(*node)
    if kind is not list and kind is not dict:
        return node
    if not depth:  # the instance has been moved further in
        raise Failure(limit="max_depth")
    if kind is list:
        return [packable(item, depth - 1) for item in node]
    return {key: packable(item, depth - 1) for key, item in node.items()}


class MigrationReader:
    """Lets `migrate` read the stored fields that a value's class no longer has.

    A migration is the last chance to carry them over. They are put on their instances as
    attributes, and taken off again before the result is stored.
    """

    def __init__(
        self, decode: Callable[..., Any], shape_of: Callable[[type], Shape | None], max_depth: int
    ) -> None:
        self.unknown_fields: UnknownFields | None = None
        self._decode = decode
        self._shape_of = shape_of
        self._max_depth = max_depth
        self._added: list[tuple[object, str, object]] = []

    def decode(self, data: bytes, place: object = None) -> Any:
        value = self._decode(data, self, place)
        while self.unknown_fields:
            instance, fields = self.unknown_fields.popitem()[1]
            for key, node in fields.items():
                if hasattr(instance, "__dict__") and not key.startswith(UNSET):
                    self._add(instance, present_name(key), node, place)
        return value

    def _add(self, instance: object, name: str, node: object, place: object) -> None:
        if name in vars(instance):
            return
        with suppress(SchemaError):  # the class of its value may be gone too
            value = self._decode(_wire.pack(packable(node, self._max_depth)), self, place)
            vars(instance)[name] = value
            self._added.append((instance, name, value))

    def take_back(self, result: object) -> None:
        """Take the fields off again, also off the models in `result` that are copies."""
        of_models: dict[type, set[str]] = {}
        for instance, name, value in self._added:
            if is_model(type(instance)):
                of_models.setdefault(type(instance), set()).add(name)
            elif vars(instance).get(name, self) is value:
                del vars(instance)[name]
        pending, seen = [result] if of_models else [], {}
        while pending:
            if id(part := pending.pop()) not in seen:
                seen[id(part)] = part
                for name in of_models.get(type(part), ()):
                    vars(part).pop(name, None)
                pending += self._parts_of(part)

    def _parts_of(self, value: Any) -> list[object]:
        if isinstance(value, Mapping):
            return [*value.keys(), *value.values()]
        if isinstance(value, (list, tuple, set, frozenset, deque)):
            return list(value)
        shape = self._shape_of(type(value))
        return list(shape.read(value).values()) if isinstance(shape, Record) else []
