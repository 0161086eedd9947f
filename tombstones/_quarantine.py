"""Quarantine marks, their bytes, and the switch that an operator can set over all classes."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from datetime import UTC, datetime
from types import GenericAlias
from typing import NamedTuple

import msgpack

from einkorn._core.errors import StoreError
from einkorn._core.rows import Number, unpack_shaped

from ._record import Tombstone

MAX_MARKS = 256  # for each grain; then the oldest goes


@dataclass(frozen=True, slots=True)
class Mark:
    """Names a deadly pattern that is being refused."""

    timestamp: datetime
    subject: str
    spec: str
    key: int | str | None  # the grain's; None for an actor
    scope: str  # "message", "activation" or "actor"
    method: str | None
    error_type: str | None
    code_version: str
    input_digest: str


_ROW = GenericAlias(tuple, (Number, *(field.type for field in fields(Mark)[1:])))


def mark_of(t: Tombstone, key: int | str | None, scope: str) -> Mark:
    crash = (t.method, t.error_type, t.code_version, t.input_digest)
    return Mark(t.timestamp, t.subject, t.spec, key, scope, *crash)


def pack_marks(marks: Sequence[Mark]) -> bytes:
    rows = [[mark.timestamp.timestamp(), *astuple(mark)[1:]] for mark in marks]
    return bytes(msgpack.packb(rows)) if rows else b""


def unpack_marks(data: bytes) -> tuple[Mark, ...]:
    try:
        rows = unpack_shaped(data, GenericAlias(list, _ROW)) if data else ()
        return tuple(Mark(datetime.fromtimestamp(row[0], UTC), *row[1:]) for row in rows)
    except (ValueError, TypeError, LookupError, OverflowError, OSError) as error:
        raise StoreError(f"quarantine marks cannot be read: {error}") from error


class Override(NamedTuple):
    """Holds what `system.quarantine.configure` has set. None leaves it to each class."""

    enabled: bool | None = None
    threshold: int | None = None
    window: float | None = None
