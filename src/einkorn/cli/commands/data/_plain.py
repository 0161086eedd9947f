"""Writes the values of fields as JSON has them: for people, for scripts, and for DuckDB to read."""

import json
import math
from base64 import b64encode
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cache
from typing import Any
from uuid import UUID

from einkorn._core.codec import Codec, Limits
from einkorn._core.codec.values._stand_ins import Masked
from einkorn._core.text import shorten
from einkorn.grains.data._shape_rows import Instance

from ..._output import show_value

Leaves = Mapping[type, Callable[[Any], Any]]

SEQUENCES = (list, tuple, deque, set, frozenset)

_CODEC = Codec(Limits.widest())
_LONGEST_CELL = 1000
_PRINTABLE_BITS = 2000  # Python may be set to print no more than 640 digits


def simplest(value: Any) -> Any:
    """Give an enum's member as text, and a library's scalar as the standard one that it extends."""
    if isinstance(value, Enum):
        return value.value if _has_only_text(type(value)) else value.name
    if type(value).__module__ == "numpy":
        return value.tolist()
    return value


@cache
def _has_only_text(enum: type[Enum]) -> bool:
    return all(isinstance(member.value, str) for member in enum)


def _text(text: str) -> str:
    return text if text.isascii() else text.encode("utf-8", "backslashreplace").decode()


def _moment(moment: datetime) -> str:
    if moment.utcoffset() is not None:
        with suppress(OverflowError):  # the ends of the calendar
            moment = moment.astimezone(UTC)
    return datetime.isoformat(moment)


def _whole(number: int) -> int | str:
    return int(number) if number.bit_length() <= _PRINTABLE_BITS else hex(number)


def _decimal(number: Decimal) -> str:
    return f"{number:f}" if abs(number.adjusted()) < _LONGEST_CELL else str(number)


# A subclass comes before its base.
FOR_JSON: Leaves = {
    type(None): lambda _: None,
    bool: bool,
    str: _text,
    int: _whole,
    float: lambda number: number if math.isfinite(number) else repr(number),
    Decimal: _decimal,
    datetime: _moment,
    date: date.isoformat,
    time: time.isoformat,
    timedelta: timedelta.total_seconds,
    **dict.fromkeys((UUID, Masked), str),
    **dict.fromkeys((bytes, bytearray), lambda data: b64encode(data).decode()),
}

# DuckDB casts these texts to the column's type, and would take a long number for a float.
FOR_DUCKDB: Leaves = {
    **FOR_JSON,
    int: lambda number: int(number) if number.bit_length() < 64 else str(_whole(number)),
    timedelta: lambda d: f"{d.days} days {d.seconds * 10**6 + d.microseconds} microseconds",
    **dict.fromkeys((bytes, bytearray), lambda data: "\\x" * bool(data) + _escaped(data)),
}


def _escaped(data: bytes) -> str:
    return data.hex(" ").replace(" ", "\\x")


def plain(value: Any, leaves: Leaves = FOR_JSON) -> Any:
    """Return a value as JSON-able data."""
    if (write := leaves.get(type(value))) is not None:
        return write(value)
    if (simple := simplest(value)) is not value:
        return plain(simple, leaves)
    if isinstance(value, Instance):
        fields = {name: plain(one, leaves) for name, one in vars(value).items()}
        return {"$class": type(value).__name__, **fields}
    if isinstance(value, dict):
        return _mapping([[plain(key, leaves), plain(one, leaves)] for key, one in value.items()])
    if isinstance(value, SEQUENCES):
        items = [plain(item, leaves) for item in value]
        return _in_order(items) if isinstance(value, set | frozenset) else items
    for cls, write in leaves.items():
        if isinstance(value, cls):
            return write(value)
    return _CODEC.describe(_CODEC.sample(value))


def _in_order(items: list[Any]) -> list[Any]:
    try:
        return sorted(items)
    except TypeError:
        return sorted(items, key=json.dumps)


def _mapping(pairs: list[list[Any]]) -> object:
    """Return an object if the keys stay distinct as text, or else the pairs."""
    named = {key if isinstance(key, str) else json.dumps(key): value for key, value in pairs}
    return named if len(named) == len(pairs) else pairs


def cell(value: Any) -> object:
    """Return what a table shows for a value."""
    if value is None or (isinstance(value, datetime) and value.tzinfo is not None):
        return value
    if isinstance(value, bytes | timedelta):
        return shorten(str(value), _LONGEST_CELL)
    data = plain(value)
    return shorten(data if isinstance(data, str) else show_value(data), _LONGEST_CELL)
