"""Lets `migrate` read the stored fields that a value's class no longer has.

A migration is the end of those fields, so it is the last chance to carry them over. They are put
on their instances as attributes, and taken off again before the result is stored.
"""

from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from einkorn._core.errors import SchemaError

from . import _wire
from ._field_keys import present_name
from ._records import UNSET, Record, is_model
from ._remnants import UnknownFields, packable
from ._shapes import Shape

_SEQUENCES = (list, tuple, set, frozenset, deque)


class MigrationReader:
    def __init__(
        self, decode: Callable[..., Any], shape_of: Callable[[type], Shape | None], max_depth: int
    ) -> None:
        self.remnants: UnknownFields | None = None
        self._decode = decode
        self._shape_of = shape_of
        self._max_depth = max_depth
        self._added: list[tuple[object, str, object]] = []

    def decode(self, data: bytes, place: object = None) -> Any:
        value = self._decode(data, self, place)
        while self.remnants:
            instance, fields = self.remnants.popitem()[1]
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
        if isinstance(value, _SEQUENCES):
            return list(value)
        shape = self._shape_of(type(value))
        return list(shape.read(value).values()) if isinstance(shape, Record) else []
