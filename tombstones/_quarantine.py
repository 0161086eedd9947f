"""Counts how often a crash has happened lately, and marks those that are refused for it.

It is pure: the time is an argument. An operator can set an `Override` over all classes.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from datetime import UTC, datetime
from types import GenericAlias
from typing import NamedTuple

import msgpack

from einkorn._core.errors import StoreError
from einkorn._core.rows import Number, unpack_shaped

from ._record import Pattern, Tombstone

INDEX_SIZE = 4096

MAX_MARKS = 256  # for each grain; then the oldest goes
# An empty list, in place of a grain's marks while it is being erased. So its load learns of that
# with no further read, and an erasure that a kill has cut short is found among the marked grains.
ERASING = b"\x90"


@dataclass(frozen=True, slots=True)
class Classification:
    matches: int
    deadly: bool
    oldest_sequence: int


class Sighting:
    def __init__(self, pattern: Pattern, time: float, sequence: int) -> None:
        self.pattern, self.time = pattern, time
        self.sequence = sequence  # 0 until its commit


def sighting_of(t: Tombstone) -> Sighting:
    pattern = t.subject, t.spec, t.reason, t.code_version, t.input_digest
    return Sighting(pattern, t.timestamp.timestamp(), t.sequence)


class HotIndex:
    """Keeps the most recent crashes, by pattern."""

    def __init__(self) -> None:
        self._all: deque[Sighting] = deque()
        self._by_pattern: dict[Pattern, list[Sighting]] = {}

    def add(self, sighting: Sighting) -> None:
        self._all.append(sighting)
        self._by_pattern.setdefault(sighting.pattern, []).append(sighting)
        if len(self._all) > INDEX_SIZE:
            oldest = self._all.popleft()
            same = self._by_pattern[oldest.pattern]
            del same[0]
            if not same:
                del self._by_pattern[oldest.pattern]

    def classify(self, one: Sighting, threshold: int, window: float, now: float) -> Classification:
        """Count the crashes like `one`, which counts even if it has left the index or window."""
        others = [
            other.sequence
            for other in self._by_pattern.get(one.pattern, ())
            if now - window <= other.time <= now
            and not (other is one or other.sequence == one.sequence != 0)
        ]
        matches = len(others) + 1
        oldest = min((n for n in (*others, one.sequence) if n), default=0)
        return Classification(matches, matches >= threshold, oldest)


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
