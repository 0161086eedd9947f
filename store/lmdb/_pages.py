"""LMDB's data file, read with `pread` and no trust.

Whatever the file holds, the worst that happens here is `Damage`. Asking LMDB was rejected because
it follows page numbers through a memory map, so a short or scrambled file kills the process.
`lmdb.verify` was rejected because it cannot run beside a writer, and does not give the records.

This is the format of LMDB 0.9 on a 64-bit machine, without duplicates or named databases.
"""

import os
import struct
import sys
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

from ..kv._map import Damage
from ._errors import Foreign

_MAGIC = 0xBEEFC0DE
_DATA_VERSION = 1
_META_PAGES = 2
_NO_PAGE = 2**64 - 1
_MAX_DEPTH = 32
_MAX_UNWRITTEN = 2**36  # bytes; far more than one transaction could take and free again
_BRANCH, _LEAF, _OVERFLOW = 1, 2, 4  # the kinds of page
_BIG_DATA = 1  # a node whose value is on overflow pages
_DATABASE = (2, 48)  # the flags and size of a node that is a named database

_META = struct.Struct("=16xII16xI36xQ4xH26xQQQQ")
_PAGE = struct.Struct("=Q2xHHH")  # its number, its kind, and the two ends of its free space
_OVERFLOW_PAGE = struct.Struct("=Q2xHI")  # its number, its kind, and how many pages it spans
_NODE = struct.Struct("=IHH")  # size of the value (or low bits of a child), flags, size of the key
_WORD = struct.Struct("=Q")

Record = tuple[bytes, bytes]


class NamedDatabase(Damage):
    """The file holds a named database, of which einkorn makes none."""


class Meta(NamedTuple):
    """Holds one of the two pages that say where a committed state begins."""

    magic: int
    version: int
    page_size: int
    free_root: int
    flags: int
    entries: int
    root: int
    last_page: int
    txn_id: int


def read_metas(fd: int) -> list[Meta]:
    """Read both meta pages, the older first."""
    page_size = _page_size(os.pread(fd, _META.size, 0))
    # A writer may be in the middle of one of them.
    data, before = os.pread(fd, _META_PAGES * page_size, 0), None
    while data != before:
        data, before = os.pread(fd, _META_PAGES * page_size, 0), data
    if len(data) < _META_PAGES * page_size:
        raise Damage(f"the data file is truncated to {len(data):,} bytes")
    even, odd = (Meta(*_META.unpack_from(data, offset)) for offset in (0, page_size))
    if even.txn_id == odd.txn_id == 0 and even.root == odd.root == _NO_PAGE:
        raise Foreign
    if even[:3] != odd[:3] or even.txn_id % 2 or abs(even.txn_id - odd.txn_id) != 1:
        raise Damage("the two first pages of the data file do not agree")
    older, newer = (even, odd) if even.txn_id < odd.txn_id else (odd, even)
    # LMDB would try to map all that it claims, and report only a lack of memory.
    if (claimed := (newer.last_page + 1) * page_size) > os.fstat(fd).st_size + _MAX_UNWRITTEN:
        raise Damage(f"the data file is truncated, or wrongly claims to have {claimed:,} bytes")
    return [older, newer]


def _page_size(start: bytes) -> int:
    if not start:
        raise Damage("the data file is empty")
    if start[24:28] == struct.pack("=I", _MAGIC):  # where LMDB 1.0 has it
        raise Foreign
    meta = Meta(*_META.unpack(start.ljust(_META.size, b"\0")))
    if len(start) < _META.size and (len(start) < 20 or meta.magic == _MAGIC):
        raise Damage(f"the data file is truncated to {len(start)} bytes")
    sizes = [2**n for n in range(9, 17)]
    if (meta.magic, meta.version) != (_MAGIC, _DATA_VERSION) or meta.page_size not in sizes:
        raise Damage("the data file does not begin as an LMDB file does")
    return meta.page_size


def _fail(damage: Damage) -> None:
    raise damage


class _Node(NamedTuple):
    key: bytes
    size: int
    flags: int
    data_at: int


class Pages:
    """Walks one committed state, whose pages the caller keeps from being reused.

    If `on_damage` returns, the walk goes on past the page at fault.
    """

    def __init__(self, fd: int, meta: Meta, on_damage: Callable[[Damage], None] = _fail) -> None:
        self._fd = fd
        self._meta = meta
        self._on_damage = on_damage
        self._file_bytes = os.fstat(fd).st_size
        self._file_pages = self._file_bytes // meta.page_size
        self._used: bytearray | None = None

    def check_length(self) -> None:
        """Check that the file lacks only pages that were freed before they were ever written."""
        missing = range(self._file_pages, self._meta.last_page + 1)
        if missing and not self._are_free(missing):
            expected = missing.stop * self._meta.page_size
            raise Damage(
                f"the data file is truncated to {self._file_bytes:,} of {expected:,} bytes"
            )

    def _are_free(self, pages: range) -> bool:
        try:
            return sum(page in pages for page in self._free_pages()) == pages.stop - pages.start
        except Damage:
            return False

    def records(self) -> Iterator[Record]:
        """Yield every key and value, in order."""
        count = 0
        for record in self._tree(self._meta.root, bytes):
            count += 1
            yield record
        if count != self._meta.entries:
            self._on_damage(Damage(f"{count:,} of {self._meta.entries:,} records can be found"))

    def audit(self) -> Iterator[Record]:
        """Yield the records, and check too that each page is used once or is free."""
        self._used = used = bytearray(min(self._file_pages, self._meta.last_page + 1))
        yield from self.records()
        try:
            for page in self._free_pages():
                self._claim(page, 1)
            if (lost := used.find(0, _META_PAGES)) >= 0:
                raise Damage(f"page {lost} is neither in use nor free")
        except Damage as damage:
            self._on_damage(damage)

    def _free_pages(self) -> Iterator[int]:
        for _, value in self._tree(self._meta.free_root, _as_big_endian):
            words = memoryview(value[: len(value) // 8 * 8]).cast("Q")
            if not words or words[0] >= len(words):
                raise Damage("the list of free pages is unreadable")
            yield from words[1 : 1 + words[0]]

    def _tree(self, root: int, order: Callable[[bytes], bytes]) -> Iterator[Record]:
        # Each entry: a page, its depth, and the bounds that its parents put on its keys.
        stack: list[tuple[int, int, bytes, bytes | None]] = [(root, 0, b"", None)]
        while stack and root != _NO_PAGE:
            number, depth, low, high = stack.pop()
            try:
                kind, page, nodes = self._read_page(number)
                keys = [order(node.key) for node in nodes[kind == _BRANCH :]]
                if kind == _LEAF:
                    yield from ((node.key, self._value(number, page, node)) for node in nodes)
                if depth > _MAX_DEPTH or not _in_order(low, keys, high):
                    raise Damage(f"the keys on page {number} are out of order")
            except Damage as damage:
                self._on_damage(damage)
                continue
            if kind == _BRANCH:
                children = zip(nodes, [low, *keys], [*keys, high], strict=True)
                stack += reversed(
                    [(n.size | n.flags << 32, depth + 1, a, b) for n, a, b in children]
                )

    def _read_page(self, number: int) -> tuple[int, bytes, list[_Node]]:
        page = self._read(number, self._meta.page_size)
        own_number, kind, lower, upper = _PAGE.unpack_from(page)
        is_sound = own_number == number and _PAGE.size < lower <= upper <= len(page)
        if not is_sound or lower % 2 or kind not in (_BRANCH, _LEAF):
            raise Damage(f"page {number} is unreadable")
        self._claim(number, 1)
        nodes = []
        for offset in memoryview(page)[_PAGE.size : lower].cast("H"):
            if not upper <= offset <= len(page) - _NODE.size:
                raise Damage(f"page {number} is unreadable")
            size, flags, key_size = _NODE.unpack_from(page, offset)
            data_at = offset + _NODE.size + key_size
            nodes.append(_Node(page[offset + _NODE.size : data_at], size, flags, data_at))
        return kind, page, nodes

    def _value(self, number: int, page: bytes, node: _Node) -> bytes:
        if (node.flags, node.size) == _DATABASE:
            raise NamedDatabase(f"page {number} holds a named database")
        end = node.data_at + (_WORD.size if node.flags == _BIG_DATA else node.size)
        if end > len(page) or node.flags not in (0, _BIG_DATA):
            raise Damage(f"page {number} is unreadable")
        data = page[node.data_at : end]
        return self._overflow(_WORD.unpack(data)[0], node.size) if node.flags else data

    def _overflow(self, number: int, size: int) -> bytes:
        data = self._read(number, _OVERFLOW_PAGE.size + size)
        own_number, kind, count = _OVERFLOW_PAGE.unpack_from(data)
        fits = len(data) <= count * self._meta.page_size and number + count <= self._file_pages
        if (own_number, kind) != (number, _OVERFLOW) or not fits:
            raise Damage(f"page {number} is unreadable")
        self._claim(number, count)
        return data[_OVERFLOW_PAGE.size :]

    def _read(self, number: int, size: int) -> bytes:
        offset = number * self._meta.page_size
        data = os.pread(self._fd, size, offset) if offset + size <= self._file_bytes else b""
        if len(data) < size:
            raise Damage(f"page {number} lies past the end of the data file")
        return data

    def _claim(self, first: int, count: int) -> None:
        if first < _META_PAGES or first + count - 1 > self._meta.last_page:
            raise Damage(f"page {first} is not one of the store's pages")
        if self._used is not None and first < len(self._used):
            if any(self._used[first : first + count]):
                raise Damage(f"page {first} is used twice")
            self._used[first : first + count] = b"\1" * count


def _as_big_endian(key: bytes) -> bytes:
    return int.from_bytes(key, sys.byteorder).to_bytes(len(key))


def _in_order(low: bytes, keys: list[bytes], high: bytes | None) -> bool:
    rising = keys if high is None else [*keys, high]
    return not keys or (low <= keys[0] and all(a < b for a, b in pairwise(rising)))
