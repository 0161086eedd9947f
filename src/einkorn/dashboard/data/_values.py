"""Writes stored values as text, much as Python would, with no user's `__repr__` and no secret."""

import json
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, time
from enum import Enum

from einkorn._core.errors import EinkornError
from einkorn._core.text import shorten
from einkorn.grains import Key
from einkorn.grains.data._shape_rows import Instance
from einkorn.grains.data._stored_class import StoredClass
from einkorn.grains.state._contents import Slots
from einkorn.store import SlotValue

MOST_BYTES = 4096  # of a value that is decoded, as for `system.inspect`
MOST_ENTRIES = 50  # of a Table

_DEEPEST = 12
_PRINTABLE_BITS = 2000  # Python may be set to print no more than 640 digits
_BRACKETS: dict[type, str] = {list: "[]", deque: "[]", tuple: "()", set: "{}", frozenset: "{}"}


def field_text(stored: StoredClass, key: Key, slots: Slots, name: str) -> str:
    """Write a field that is no Table, from slots that are up to date."""
    if isinstance(slot := slots.get(name), bytes) and len(slot) > MOST_BYTES:
        return _too_large(slot)
    try:
        return _text(stored.value(key, slots, name))
    except EinkornError as error:
        return f"<{error}>"


def value_text(stored: StoredClass, data: SlotValue) -> str:
    if isinstance(data, bytes) and len(data) > MOST_BYTES:
        return _too_large(data)
    return _text(data if isinstance(data, int) else _decoded(stored, data))


def entry_lines(stored: StoredClass, entries: Iterable[bytes]) -> list[str]:
    """Write each of a Table's entries as `key: value`."""

    def line(data: bytes) -> str:
        match None if len(data) > MOST_BYTES else _decoded(stored, data):
            case [key, value]:
                return f"{_text(key)}: {_text(value)}"
        return value_text(stored, data)

    return [*map(line, entries)]


def _too_large(data: bytes) -> str:
    return f"<{len(data):,} bytes>"


class _Gone:
    def __str__(self) -> str:
        return "<unreadable>"


def _decoded(stored: StoredClass, data: bytes) -> object:
    with suppress(EinkornError):
        return stored.codec.decode_with(data, stored.shape)
    with suppress(EinkornError):  # it is older than a default that only the code can compute
        return stored.codec.describe(data)
    return _Gone()


def _text(value: object, depth: int = _DEEPEST) -> str:
    def inner(part: object) -> str:
        return _text(part, depth - 1) if depth else "…"

    kind = type(value)
    if isinstance(value, Enum):
        return f"{kind.__name__}.{value.name}"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, Instance):
        return f"{kind.__name__}({', '.join(f'{n}={inner(v)}' for n, v in vars(value).items())})"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{inner(k)}: {inner(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | deque | tuple | set | frozenset):
        brackets = _BRACKETS.get(kind, "[]")
        items = (sorted if brackets == "{}" else list)(map(inner, value))
        return brackets[0] + ", ".join(items) + brackets[1]
    if isinstance(value, int) and value.bit_length() > _PRINTABLE_BITS:
        return hex(value)
    return value.isoformat() if isinstance(value, date | time) else shorten(str(value), MOST_BYTES)
