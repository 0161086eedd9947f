"""Sorts a batch's records into steps, which are taken in order, and one set. No I/O.

Only a write that an expectation or a range of the same batch could see needs its place among the
steps. The others, which are nearly all, go in one statement at the end.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from itertools import accumulate
from zlib import crc32

from .._change import Change
from .._records import CONTENDED, DROPPING, DropRecords, Expect
from .connection._binary import Parameter, Row, blobs, columns, ints

_LATCHES = 256  # each takes a place in the server's table of locks

_Place = tuple[int, bytes]  # the number of a class, and a key


class BatchRecords:
    """Collects the set and the latches of one batch."""

    def __init__(self, changes: Iterable[Change], numbers: Mapping[str, int]) -> None:
        self._expected: set[_Place] = set()
        self._latches: dict[int, bool] = {}  # each with whether it is shared
        self._set: list[Row] = []
        ranges: list[tuple[_Place, _Place]] = []
        for change in changes:
            if change.expects or change.records:
                number = numbers[change.records_of or change.type]
                self._expected.update((number, key) for key, _ in change.expects)
                drops = (write for write in change.records if isinstance(write, DropRecords))
                ranges += (((number, low), (number, high)) for low, high in drops)
        ranges.sort()
        self._lows = [low for low, _ in ranges]
        self._reaches = list(accumulate((high for _, high in ranges), max))
        for number, key in self._expected:
            if key[:1] != DROPPING:
                self._latches[_latch(number, key)] = True

    def take(self, whose: Row, key: bytes, value: bytes | None) -> bool:
        """Add a write to the set, and say so, unless it must be a step.

        `whose` is its change, its writer and its class.
        """
        place = whose[2], key
        if (is_expected := place in self._expected) or key[:1] in CONTENDED:
            self._latches[_latch(*place)] = False
        below = bisect_right(self._lows, place)
        if is_expected or (below and place < self._reaches[below - 1]):
            return False
        self._set.append((*whose, key, value))
        return True

    def arguments(self) -> list[Parameter]:
        latches = columns(sorted(self._latches.items()), (ints, ints))
        return [*latches, *columns(self._set, (ints, ints, ints, blobs, blobs))]


def allowed_text(expect: Expect) -> str:
    """Write the values as `is_as_expected` in records.sql reads them."""
    return ",".join("-" if value is None else f"x{value.hex()}" for value in expect.allowed)


def _latch(number: int, key: bytes) -> int:
    return crc32(key, number) % _LATCHES
