"""Takes the rows that a search meets, and keeps the first few, or all in order, or their count."""

import heapq
import os
import tempfile
import weakref
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any, NamedTuple, Protocol

import msgpack

from einkorn._core.errors import StoreError

from ..._keys import Key
from ...state._contents import Slots

_RUN_ROWS, _RUN_BYTES = 2048, 4 * 2**20  # that are sorted at a stretch
_BLOCK_ROWS = 32  # of a run, that are read at once
_BATCH_BYTES = 2**20


class Found(NamedTuple):
    rank: bytes  # by which it sorts, and which no other row has
    parts: list[bytes]  # its sort keys, each rising
    id: int
    key: Key
    slots: Slots  # up to date


class Collector(Protocol):
    def add(self, rows: list[Found]) -> None: ...

    @property
    def last(self) -> Found | None:
        """Give the row beyond which it wants none, once there is such a row."""


class Best:
    """Keeps the first `size` rows."""

    def __init__(self, size: int) -> None:
        self.rows: list[Found] = []
        self.met = 0
        self.size = size

    def add(self, rows: list[Found]) -> None:
        self.met += len(rows)
        last = self.last
        if rows := rows if last is None else [row for row in rows if row.rank < last.rank]:
            self.rows = sorted(self.rows + rows)[: self.size]

    def merge(self, other: "Best") -> None:
        self.add(other.rows)
        self.met += other.met - len(other.rows)

    @property
    def last(self) -> Found | None:
        return self.rows[-1] if len(self.rows) == self.size else None


class Counter:
    last = None

    def __init__(self) -> None:
        self.count = 0

    def add(self, rows: list[Found]) -> None:
        self.count += len(rows)


class Sorter:
    """Sorts any number of rows in short steps, by runs in a file that has no name."""

    last = None

    def __init__(self) -> None:
        self._rows: list[tuple[bytes, bytes]] = []  # the rank, and all the rest
        self._bytes = 0
        self._file: IO[bytes] | None = None
        self._runs: list[list[tuple[int, int]]] = []  # the place and length of each block
        self._merged: Iterator[Any] | None = None

    def add(self, rows: list[Found]) -> None:
        packed = [(row.rank, msgpack.packb(row)) for row in rows]
        self._rows += packed
        self._bytes += sum(len(data) for _, data in packed)
        if len(self._rows) >= _RUN_ROWS or self._bytes >= _RUN_BYTES:
            try:
                self._write_run()
            except OSError as error:
                problem = f"a query could not sort its rows in {tempfile.gettempdir()}: {error}"
                raise StoreError(f"{problem}. Set TMPDIR, or declare an index") from error

    def _write_run(self) -> None:
        """Write the rows, and then their ranks in order: only those are held during the merge."""
        if self._file is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        file, places = self._file, []
        offset = file.tell()
        for rank, data in self._rows:
            places.append((rank, offset, file.write(data)))
            offset += len(data)
        places.sort()
        blocks = (places[at : at + _BLOCK_ROWS] for at in range(0, len(places), _BLOCK_ROWS))
        self._runs.append([(file.tell(), file.write(msgpack.packb(block))) for block in blocks])
        file.flush()
        self._rows, self._bytes = [], 0

    def take(self, most: int) -> list[Found]:
        """Give the next rows in order, once all have been added."""
        descriptor = -1 if self._file is None else self._file.fileno()
        if self._merged is None:
            runs = [_read_run(descriptor, blocks) for blocks in self._runs]
            self._merged = heapq.merge(*runs, sorted(self._rows), key=lambda entry: entry[0])
        rows, size = [], 0
        for _, *where in islice(self._merged, most):
            data = where[0] if len(where) == 1 else os.pread(descriptor, where[1], where[0])
            rows.append(Found._make(msgpack.unpackb(data)))
            if (size := size + len(data)) > _BATCH_BYTES:
                break
        return rows


def _read_run(descriptor: int, blocks: list[tuple[int, int]]) -> Iterator[Any]:
    for offset, length in blocks:
        yield from msgpack.unpackb(os.pread(descriptor, length, offset))
