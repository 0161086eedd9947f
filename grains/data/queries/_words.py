"""Reads conditions as people type them, such as `status=open total__gt=100`.

A word is read by its field's type. Where that allows several readings, as `7` for `int | str`, an
equality takes them all. What could silently match the wrong grains is refused.
"""

import json
import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import PosixPath
from typing import Any, NamedTuple, NoReturn
from uuid import UUID

from einkorn._core.codec.libraries._lookup import adapter_called
from einkorn._core.codec.text._times import read_date, read_datetime, read_moment
from einkorn._core.codec.text._words import Misfit, WordReader
from einkorn.store import Snapshot

from ..._keys import read_key
from ...shapes._shape import ANY, Type
from .._paths import KEY, Fields, Path, alternatives, shown
from .._shape_rows import ShapeRows
from .._stored_class import StoredClass, is_container, rows_of
from ._conditions import COMPARISONS, Condition, split_condition
from ._criteria import Criteria

_SIGNS = {">=": "gte", "<=": "lte", "!=": "ne", "<>": "ne", "==": "", ">": "gt", "<": "lt"}
_WITH_A_SIGN = re.compile(rf"([^=<>!]*?)\s*({'|'.join(_SIGNS)})\s*(.*)", re.DOTALL)
_QUOTED = r""""(?:[^"\\]|\\.)*"|'[^']*\'"""
_ITEM = re.compile(rf"\s*({_QUOTED}|[^,]*?)\s*(,|\Z)", re.DOTALL)
_NULLS = ("null", "None")
_DAYS = ("today", "yesterday")
_MOST_MEMBERS_SHOWN = 20
# By a name among those of a type and its bases. The first that fits counts.
_SCALARS: dict[str, Any] = {
    **{cls.__name__: cls for cls in (bool, str, bytes, float, Decimal, UUID, time, timedelta)},
    "bytearray": bytes,
    "Integral": int | Decimal,
    "int": int | Decimal,
    "floating": float,
    "Path": PosixPath,
    "PurePath": PosixPath,
}
_WORDS = WordReader(object, {}, lambda cls, key: key)
_CONTAINERS = {cls.__name__: cls for cls in (tuple, frozenset, set, deque)}
_UNTYPED = [Type("class", name) for name in ("int", "float", "bool", "date", "datetime", "UUID")]


async def read_criteria(
    view: Snapshot,
    stored: StoredClass,
    words: Sequence[str],
    order: Sequence[str],
    samples: float = math.inf,
) -> Criteria:
    """Read conditions and an order, or raise a `ValueError` or `TypeError` that says what to write.

    It looks at up to `samples` grains, to learn whether a field's times have a zone.
    """
    conditions = []
    for typed in [split_word(stored.fields, word) for word in words]:
        is_naive = typed.has_times and await _holds_naive_times(view, stored, typed.path, samples)
        conditions += ConditionReader(stored.shape, typed, is_naive=is_naive).conditions()
    names = tuple(name.replace(".", "__") for name in order)
    return Criteria(stored.fields, tuple(conditions)).order_by(names)


async def _holds_naive_times(
    view: Snapshot, stored: StoredClass, path: Path, samples: float
) -> bool:
    """Go by the first time that is not the default, as an annotation does not say."""
    assert path.field is not None
    usual = _times_in(path.follow(stored.value("", {}, path.field)))
    async for row in rows_of(view, stored.type):
        slots = stored.current_slots(row) or await stored.slots(view, row)
        times = _times_in(path.follow(stored.value(row.key, slots, path.field)))
        if times and times != usual:
            return times[0].utcoffset() is None
        if not (samples := samples - 1):
            break
    return any(moment.utcoffset() is None for moment in usual)


def _times_in(value: object) -> list[datetime]:
    items = value if isinstance(value, list | dict | tuple | deque | set | frozenset) else [value]
    return [item for item in items if isinstance(item, datetime)]


class Typed(NamedTuple):
    """Holds a condition whose value is still text."""

    path: Path
    operator: str
    text: str

    @property
    def has_times(self) -> bool:
        parts = (part for type in self.path.types for part in type.walk())
        return any("datetime" in (part.name, *part.bases) for part in parts)


def split_word(fields: Fields, word: str) -> Typed:
    """Take a condition apart. Raises `ValueError`, which says what to write."""
    if found := _WITH_A_SIGN.fullmatch(word):
        name = "__".join(filter(None, (found[1], _SIGNS[found[2]])))
        raise ValueError(f"{shown(word)} is no condition: write {name}={found[3]}")
    name, equals, text = word.partition("=")
    if not (name and equals) or name != name.strip():
        advice = "write FIELD=VALUE, with no space around the =, and quotes around a value with any"
        raise ValueError(f"{shown(word)} is no condition: {advice}")
    return Typed(*split_condition(fields, name.replace(".", "__")), text)


class ConditionReader:
    """Reads one condition's value. `is_naive` says that its field's times have no zone."""

    def __init__(self, shape: ShapeRows, typed: Typed, *, is_naive: bool) -> None:
        self._shape = shape
        self._path, self._operator, self._text = typed
        self._is_naive = is_naive
        self._label = f"{shape.type}.{typed.path.name}"

    def conditions(self) -> list[Condition]:
        """Return the conditions that say it together. Raises `ValueError`."""
        path, how, text = self._path, self._operator, self._text
        if how == "startswith":
            return [Condition(path, how, (self._start(),))]
        if how == "contains":
            return [Condition(path, how, tuple(self._readings(text, self._item_types())))]
        if how in COMPARISONS:
            return [Condition(path, how, (self._bound(),))]
        items = self._items(text) if how == "in" else [text]
        values = tuple(value for item in items for value in self._readings(item, path.types))
        if how == "ne":
            return [Condition(path, how, (value,)) for value in values]
        return [Condition(path, "eq" if len(values) == 1 else "in", values)]

    def _refuse(self, problem: str) -> NoReturn:
        raise Misfit(f"{self._label} {problem}")

    def _cannot(self, action: str) -> NoReturn:
        declared = " | ".join(dict.fromkeys(type.text() for type in self._path.types))
        self._refuse(f"is {declared}, and cannot {action} {shown(self._text)}")

    def _start(self) -> str | bytes:
        text = _unquoted(self._text)[0]
        for type in self._path.types:
            if type.kind in ("any", "ref") or (names := self._names(type)) & {"str", "Any"}:
                return text
            if names & {"bytes", "bytearray"}:
                return text.encode(errors="surrogateescape")
        return self._cannot("start with")

    def _item_types(self) -> list[Type]:
        types: list[Type] = []
        for type in self._path.types:
            if is_container(type):
                held = type.args[:1] if "Mapping" in (type.name, *type.bases) else type.args
                types += [p for one in held if one.name != "..." for p in alternatives(one)] or [
                    ANY
                ]
            elif type.kind == "any" or "Any" in (names := self._names(type)):
                types.append(ANY)
            else:
                types += (Type("class", name) for name in names & {"str", "bytes"})
        return types or self._cannot("contain")

    def _bound(self) -> object:
        values = self._readings(self._text, self._path.types)
        if not self._shape.fields.has_order(self._path) or values[0] is None:
            self._cannot("be compared in order with")
        if self._path == KEY and len(values) > 1:
            self._refuse(f"may be an id or a name: write id:{self._text} or name:{self._text}")
        return values[0]

    def _items(self, text: str) -> list[str]:
        """Split `a,b`, or the same in brackets. An item in quotes may hold commas."""
        inside = text.strip()
        if inside[:1] + inside[-1:] in ("[]", "()", "{}") and not (inside := inside[1:-1].strip()):
            return []
        items, at, has_more = [], 0, True
        while has_more and (found := _ITEM.match(inside, at)):
            items.append(found[1])
            at, has_more = found.end(), bool(found[2])
        if "" in items:
            advice = 'write a,b with no space, [] for no items, and "" for empty text'
            self._refuse(f"is given a list with an empty item, {shown(text)}: {advice}")
        return items

    def _names(self, type: Type) -> set[str]:
        """Give the names of a type, and of the built-in types that it extends."""
        bases = self._shape.fields.lineages.get(type.key, ())[1:]
        own = [] if type.kind == "value" else [type.name, *type.bases]
        return {*own, *(base.name for base in bases)}

    def _readings(self, word: str, types: Sequence[Type]) -> list[Any]:
        """Return all that a word may stand for, with text last."""
        text, is_quoted = _unquoted(word)
        names = {name for type in types for name in self._names(type)}
        may_be_none = bool(names & {"None", "Any"} or self._path.inner)
        if not is_quoted and may_be_none and text in _NULLS:
            return [None]
        values: list[Any] = []
        misfits = []
        for type in sorted(types, key=lambda type: (type.name == "str", type.name != "float")):
            try:
                values += self._read(text, type, is_quoted=is_quoted)
            except Misfit as misfit:
                misfits.append(str(misfit))
        if not is_quoted and text.lower() in ("null", "none"):
            if not values:
                return [None]
            if may_be_none and all(one.__class__ is str for one in values):
                self._refuse(f"may be None or text: write null, or '\"{text}\"' for the text")
        if not values:
            is_list = "," in text and self._operator == "eq"
            hint = f"; for one of several, write {self._path.name}__in=" * is_list
            raise Misfit(("; or ".join(misfits) or f"{self._label} can only be null") + hint)
        texts = [value for value in values if isinstance(value, str)]
        return texts if is_quoted and texts else list({repr(v): v for v in values}.values())

    def _read(self, text: str, type: Type, *, is_quoted: bool) -> list[Any]:
        names = self._names(type)
        schema = self._shape.schemas.get(type.key) if type.kind == "value" else None
        if type.kind == "ref" or self._path == KEY:
            return [text] if is_quoted else _keys(text)
        if schema is not None and schema.kind in ("enum", "flag"):
            return [self._member(text, type, is_flag=schema.kind == "flag")]
        if "Any" in names:
            return [*self._untyped(text), text]
        if type.name == "None":
            return []
        if type.name.startswith("Secret"):
            self._refuse("is a secret, which no command compares or shows")
        if "datetime" in names:
            return [self._moment(text)]
        if "date" in names:
            if text in _DAYS:
                return [date.today() - timedelta(days=_DAYS.index(text))]
            return [self._scalar(text, date)]
        if is_container(type):
            return [self._container(text, type)]
        cls = next((cls for name, cls in _SCALARS.items() if name in names), None)
        if cls is None and type.kind == "class" and (adapter := adapter_called(type.name)):
            cls = adapter.import_class()
        if cls is None:
            self._refuse(f"is {type.text()}: name a field of it, as in {self._path.name}__FIELD=")
        return [self._scalar(text, cls)]

    def _scalar(self, text: str, cls: Any) -> Any:
        try:
            return _WORDS.read(text, cls, self._label)
        except Misfit as misfit:  # an int may be compared with any number
            raise Misfit(str(misfit).rpartition("; or ")[2]) from None

    def _untyped(self, text: str) -> Iterator[object]:
        for type in _UNTYPED:
            with suppress(Misfit):
                if text not in _DAYS and (type.name != "datetime" or ":" in text):
                    yield from self._read(text, type, is_quoted=False)

    def _member(self, text: str, type: Type, *, is_flag: bool) -> object:
        """Find a member by its value or its name, or else by those in another case."""
        members = self._shape.enum(type.key).__members__
        bare = text.removeprefix(f"{type.name}.")
        for fold in (str, str.casefold):
            found = [one for one in members.values() if fold(str(one.value)) == fold(text)]
            found = found or [one for name, one in members.items() if fold(name) == fold(bare)]
            if len(set(found)) == 1:
                return found[0].value if is_flag else found[0]
        if is_flag and text.isdecimal():
            return self._scalar(text, int)
        names = ", ".join([*members][:_MOST_MEMBERS_SHOWN])
        return self._refuse(f"must be one of {names}, not {shown(text)}")

    def _moment(self, text: str) -> datetime:
        if self._operator in ("eq", "ne", "in") and _names_a_day(text):
            name = self._path.name
            advice = f"write {name}__gte= and {name}__lt= with that day and the next"
            self._refuse(f"is a time, and {shown(text)} a whole day: {advice}")
        written = None
        with suppress(ValueError):
            written = read_datetime(text)
        if written is not None and self._is_naive == (written.tzinfo is None):
            return written
        if written is not None and self._is_naive:
            self._refuse(f"holds times with no zone, so leave the offset out of {shown(text)}")
        try:
            moment = read_moment(text)
        except ValueError as error:
            raise Misfit(f"{self._label}: {error}") from None
        return moment.replace(tzinfo=None) if self._is_naive else moment

    def _container(self, text: str, type: Type) -> object:
        name, names = self._path.name, self._names(type)
        is_mapping = "Mapping" in names
        if text[:1] + text[-1:] not in (("{}",) if is_mapping else ("[]", "()", "{}")):
            self._refuse(f"is {type.text()}: for one that has an item, write {name}__contains=")
        items = self._items(text)
        if is_mapping:
            return {} if not items else self._refuse("can only be compared with {}, as a whole")
        parts = [one for one in type.args if one.name != "..."] or [ANY]
        each = (parts[min(n, len(parts) - 1)] for n in range(len(items)))
        values = map(self._readings, items, ([*alternatives(one)] for one in each))
        cls: Any = _CONTAINERS.get(type.name, set if "Set" in names else list)
        return cls(readings[0] for readings in values)


def _unquoted(word: str) -> tuple[str, bool]:
    """Take off the quotes that have come through the shell. Double ones may hold JSON's escapes."""
    if not re.fullmatch(_QUOTED, word, re.DOTALL):
        return word, False
    with suppress(ValueError):
        return json.loads(word, strict=False), True
    return word[1:-1], True


def _keys(text: str) -> list[int | str]:
    """Read a key. Bare digits may be an id or a name, which `id:7` and `name:7` tell apart."""
    as_id = read_key(f"id:{text}")
    return [as_id, text] if isinstance(as_id, int) else [read_key(text)]


def _names_a_day(text: str) -> bool:
    with suppress(ValueError):
        return text in _DAYS or bool(read_date(text))
    return False
