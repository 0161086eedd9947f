"""Chooses the SQL type of a field, by its annotation and by the values that are stored.

Invariant: a column's type holds all its values. The annotation alone would not do: nothing enforces
it, and it says neither how many digits a Decimal has, nor whether a time has a zone.
"""

from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

from einkorn._core.codec import unused_name
from einkorn._core.codec.values._stand_ins import Masked
from einkorn.grains.data._paths import alternatives
from einkorn.grains.data._shape_rows import Instance, ShapeRows
from einkorn.grains.data._stored_class import is_container
from einkorn.grains.shapes._shape import ClassKey, Type

from ._plain import SEQUENCES, plain, simplest

_MOST_DIGITS = 38  # of a DECIMAL
_MOST_FIELDS = 1000  # of a STRUCT
_NUMBERS = frozenset(["BIGINT", "UBIGINT", "DECIMAL", "DOUBLE"])
_NESTED = frozenset(["LIST", "MAP", "STRUCT", "JSON"])
# A subclass comes before its base.
_KINDS: dict[type, str] = {
    bool: "BOOLEAN",
    str: "VARCHAR",
    int: "BIGINT",
    float: "DOUBLE",
    Decimal: "DECIMAL",
    datetime: "TIMESTAMP",
    date: "DATE",
    time: "TIME",
    timedelta: "INTERVAL",
    UUID: "UUID",
    **dict.fromkeys((bytes, bytearray), "BLOB"),
    Instance: "STRUCT",
    dict: "MAP",
    **dict.fromkeys(SEQUENCES, "LIST"),
}
_DECLARED = {"ek.u64": "UBIGINT"} | {cls.__name__: kind for cls, kind in _KINDS.items()}


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def distinct_names(names: Iterable[str]) -> list[str]:
    """Number those that SQL would take for an earlier one, as it ignores case."""
    taken: set[str] = set()
    found = []
    for name in names:
        taken.add(free := unused_name(name.lower(), taken))
        found.append(name + free[len(name.lower()) :])
    return found


class Column:
    """Gathers what one field holds, or one place inside it. `durations` is a timedelta's type."""

    def __init__(self, durations: str) -> None:
        self._durations = durations
        self._declared: set[str] = set()
        self._seen: set[str] = set()
        self._digits = self._scale = 0  # before the point, and after it
        self._lowest = self._highest = 0  # of the ints
        self._classes: set[str] = set()
        self._fields: dict[str, Column] = {}
        self._parts: dict[str, Column] = {}  # a list's "item"; a dict's "key" and "value"

    def _part(self, name: str) -> "Column":
        return self._parts.get(name) or self._parts.setdefault(name, Column(self._durations))

    def _field(self, name: str) -> "Column":
        return self._fields.get(name) or self._fields.setdefault(name, Column(self._durations))

    def declare(self, annotation: Type, shape: ShapeRows, outer: tuple[ClassKey, ...] = ()) -> None:
        """Note an annotation, so that a column has its type though it has no values."""
        for type in alternatives(annotation):
            names = [type.name, *type.bases]
            if type.kind == "table" or (is_container(type) and "Mapping" in names):
                self._declared.add("MAP")
                for part, inner in zip(("key", "value"), type.args, strict=False):
                    self._part(part).declare(inner, shape, outer)
            elif is_container(type):
                self._declared.add("LIST")
                for inner in type.args:
                    self._part("item").declare(inner, shape, outer)
            elif type.kind == "class":
                self._declared.update([_DECLARED[name] for name in names if name in _DECLARED][:1])
            elif type.kind == "value" and type.key in shape.schemas and type.key not in outer:
                kind = shape.schemas[type.key].kind
                if kind == "record":
                    self._declared.add("STRUCT")
                    for name, inner in shape.fields.types[type.key].items():
                        self._field(name).declare(inner, shape, (*outer, type.key))
                elif (scalar := "int" if kind == "flag" else kind) in _DECLARED:
                    self._declared.add(_DECLARED[scalar])

    def note(self, value: Any) -> None:
        if value is None:
            return
        if (kind := _KINDS.get(type(value))) is None:
            if (simple := simplest(value)) is not value:
                self.note(simple)
                return
            kind = next((kind for cls, kind in _KINDS.items() if isinstance(value, cls)), None)
        if kind == "BIGINT":
            self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        elif kind == "DECIMAL":
            self._note_decimal(value)
        elif kind in ("TIMESTAMP", "TIME"):
            kind += "TZ" * (value.utcoffset() is not None)
        elif kind in _NESTED:
            self._note_parts(kind, value)
        elif kind is None:
            kind = "VARCHAR" if isinstance(plain(value), str) else "JSON"
        self._seen.add(kind)

    def _note_decimal(self, number: Decimal) -> None:
        if isinstance(exponent := number.as_tuple().exponent, int):
            self._digits = max(self._digits, number.adjusted() + 1)
            self._scale = max(self._scale, -exponent)
        else:  # it is not finite
            self._digits = _MOST_DIGITS + 1

    def _note_parts(self, kind: str, value: Any) -> None:
        if kind == "LIST":
            for item in value:
                self._part("item").note(item)
        elif kind == "MAP":
            for key, item in value.items():
                self._part("key").note(key)
                self._part("value").note(item)
                if key is None or isinstance(key, Masked):  # which no MAP can tell apart
                    self._seen.add("JSON")
        elif len(self._fields) <= _MOST_FIELDS:
            self._classes.add(type(value).__name__)
            for name, item in vars(value).items():
                self._field(name).note(item)

    @property
    def _kinds(self) -> set[str]:
        """Give the kinds of its values. A number is also as wide as it was declared."""
        if self._seen and self._seen <= _NUMBERS:
            declared = self._declared & _NUMBERS
            return self._seen | (declared - {"DOUBLE"} if "DECIMAL" in self._seen else declared)
        return self._seen or self._declared

    def _number_type(self) -> str | None:
        kinds, largest = self._kinds, max(self._highest, -self._lowest)
        if largest >= 10**_MOST_DIGITS:
            return None
        if "DOUBLE" in kinds:
            return "DOUBLE"
        if "DECIMAL" not in kinds:
            if "UBIGINT" not in kinds and self._lowest >= -(2**63) and self._highest < 2**63:
                return "BIGINT"
            if self._lowest >= 0 and self._highest < 2**64:
                return "UBIGINT"
        digits = max(self._digits, len(str(largest)) if largest else 0) + self._scale
        return f"DECIMAL({_MOST_DIGITS},{self._scale})" if digits <= _MOST_DIGITS else None

    def _exact_type(self) -> str | None:
        """Give the type that all its values have, if there is one."""
        if not (kinds := self._kinds):
            return "VARCHAR"
        if kinds <= _NUMBERS:
            return self._number_type()
        if len(kinds) > 1:
            return None
        [kind] = kinds
        if kind == "LIST":
            return self._part("item").sql_type() + "[]"
        if kind == "MAP":
            keys = self._part("key")
            key_type = "VARCHAR" if keys._kinds & _NESTED else keys._exact_type()
            is_sound = key_type is not None and len(keys._kinds) < 2
            return f"MAP({key_type}, {self._part('value').sql_type()})" if is_sound else "JSON"
        if kind == "STRUCT":
            return self._struct_type()
        if kind == "INTERVAL":
            return self._durations
        return "TIMESTAMPTZ" if kind == "TIMESTAMP" and not self._seen else kind

    def _struct_type(self) -> str:
        types = {"$class": "VARCHAR"} if len(self._classes) > 1 else {}
        types |= {name: column.sql_type() for name, column in self._fields.items()}
        can_be_named = distinct_names(types) == [*types] and all(map(str.isprintable, types))
        if not (can_be_named and 0 < len(types) <= _MOST_FIELDS and "" not in types):
            return "JSON"
        return f"STRUCT({', '.join(f'{quoted(name)} {type}' for name, type in types.items())})"

    def sql_type(self) -> str:
        return self._exact_type() or ("JSON" if self._kinds & _NESTED else "VARCHAR")

    def mixed_places(self, name: str) -> list[str]:
        """Name the places whose values fit no one type, and so are text."""
        if self._exact_type() is None:
            return [name] if self._seen else []
        inner = [column.mixed_places(f"{name}.{field}") for field, column in self._fields.items()]
        inner += [column.mixed_places(f"{name}[]") for column in self._parts.values()]
        return [place for places in inner for place in places]
