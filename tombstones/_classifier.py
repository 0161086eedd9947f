"""Counts how often a crash has happened lately. Pure: the time is an argument."""

from collections import deque
from dataclasses import dataclass

from ._record import Pattern, Tombstone

INDEX_SIZE = 4096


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
