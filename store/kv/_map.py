"""An ordered map of bytes: all that mail needs of a store, in memory as on LMDB."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import Protocol

_RUN = 512  # keys; a run twice as long is split


class Damage(Exception):
    """The bytes on disk are not what was written. The text says which bytes."""


class Shelf(Protocol):
    """Only `get` checks a record, so a damaged one can still be found and removed."""

    def get(self, key: bytes) -> bytes | None:
        """Raises `Damage` if the record is not as it was put."""

    def first(self, prefix: bytes) -> bytes | None:
        """The lowest key with this prefix."""

    def before(self, key: bytes) -> bytes | None:
        """The highest key below this one."""

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterator[bytes]:
        """The keys with this prefix, from `prefix + start` up. A write ends the iterator's use."""

    def put(self, key: bytes, body: bytes) -> None: ...

    def delete(self, key: bytes) -> bool:
        """Returns whether it was there."""


class MemoryShelf:
    """The keys lie in short sorted runs, since one long list would be moved by every insert."""

    def __init__(self) -> None:
        self._bodies: dict[bytes, bytes] = {}
        self._runs: list[list[bytes]] = [[]]
        self._bounds: list[bytes] = []  # no key of run n is above bound n; the last run has none

    def get(self, key: bytes) -> bytes | None:
        return self._bodies.get(key)

    def first(self, prefix: bytes) -> bytes | None:
        return next(self.keys(prefix), None)

    def before(self, key: bytes) -> bytes | None:
        n = bisect_left(self._bounds, key)
        if at := bisect_left(self._runs[n], key):
            return self._runs[n][at - 1]
        return self._runs[n - 1][-1] if n else None  # only the last run can be empty

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterator[bytes]:
        start = prefix + start
        for n in range(bisect_left(self._bounds, start), len(self._runs)):
            run = self._runs[n]
            for at in range(bisect_left(run, start), len(run)):
                if not run[at].startswith(prefix):
                    return
                yield run[at]

    def put(self, key: bytes, body: bytes) -> None:
        if key not in self._bodies:
            n = bisect_left(self._bounds, key)
            run = self._runs[n]
            run.insert(bisect_left(run, key), key)
            if len(run) == 2 * _RUN:
                self._runs[n : n + 1] = run[:_RUN], run[_RUN:]
                self._bounds.insert(n, run[_RUN - 1])
        self._bodies[key] = body

    def delete(self, key: bytes) -> bool:
        if self._bodies.pop(key, None) is None:
            return False
        n = bisect_left(self._bounds, key)
        run = self._runs[n]
        del run[bisect_left(run, key)]
        if not run and n < len(self._bounds):
            del self._runs[n], self._bounds[n]
        return True
