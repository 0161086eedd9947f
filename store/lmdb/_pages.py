"""LMDB's data file, read with `pread` and no trust.

Whatever the file holds, the worst that happens here is `Damage`. Asking LMDB was rejected because
it follows page numbers through a memory map, so a short or scrambled file kills the process.
`lmdb.verify` was rejected because it cannot run beside a writer, and does not give the records.

This is the format of LMDB 0.9 on a 64-bit machine, without duplicates or named databases.
"""

import os
import struct
import sys
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

from ..kv._layout import BadRecord
from ..kv._map import Damage
from ._map import is_sealed
from ._meta import META_PAGES, NO_PAGE, Meta

_MAX_DEPTH = 32
_MAX_RECENT_BYTES = 2**14  # of the list of free pages, which may be of any length
_BRANCH, _LEAF, _OVERFLOW = 1, 2, 4  # the kinds of page
_BIG_DATA = 1  # a node whose value is on overflow pages
_DATABASE = (2, 48)  # the flags and size of a node that is a named database

_PAGE = struct.Struct("=Q2xHHH")  # its number, its kind, and the two ends of its free space
_OVERFLOW_PAGE = struct.Struct("=Q2xHI")  # its number, its kind, and how many pages it spans
_NODE = struct.Struct("=IHH")  # size of the value (or low bits of a child), flags, size of the key
_WORD = struct.Struct("=Q")

Record = tuple[bytes, bytes]
# A key; a child's number or a value's size; and the value, or else its first overflow page.
_Node = tuple[bytes, int, bytes | int]


class NamedDatabase(Damage):
    """The file holds a named database, of which einkorn makes none."""


class Outline(NamedTuple):
    """Holds what a page says of the tree."""

    keys: list[bytes]  # in order, and at least one: between a branch's children, or of a leaf
    children: list[int]
    overflows: list[tuple[int, int]]  # the first page and the size of each large value
    damaged: list[bytes]  # the keys of records that fail their checksums, which `keys` lacks


def outline(number: int, page: bytes) -> Outline:
    """Check a page of records, or a branch above them, as far as it can be checked alone."""
    kind, nodes = _parse(number, page)
    found = Outline([], [], [], [])
    if kind == _BRANCH:
        found.keys.extend([key for key, _, _ in nodes[1:]])
        found.children.extend([child for _, child, _ in nodes])
    else:
        for key, size, value in nodes:
            if isinstance(value, int):
                found.overflows.append((value, size))
            is_sound = isinstance(value, int) or is_sealed(key, value)
            (found.keys if is_sound else found.damaged).append(key)
    if found.damaged and not found.keys:
        raise BadRecord(found.damaged[0])
    if not found.keys or not _in_order(b"", found.keys, None):
        raise Damage(f"the keys on page {number} are out of order")
    return found


def _parse(number: int, page: bytes) -> tuple[int, list[_Node]]:
    """Split a page into its nodes. LMDB leaves no space between them, so none can be hidden."""
    own_number, kind, lower, upper = _PAGE.unpack_from(page)
    is_sound = own_number == number and _PAGE.size < lower <= upper <= len(page)
    if not is_sound or lower % 2 or kind not in (_BRANCH, _LEAF):
        raise Damage(f"page {number} is unreadable")
    nodes: list[_Node] = []
    room, last = len(page) - upper, len(page) - _NODE.size
    for offset in memoryview(page)[_PAGE.size : lower].cast("H"):
        if not upper <= offset <= last:
            raise Damage(f"page {number} is unreadable")
        size, flags, key_size = _NODE.unpack_from(page, offset)
        end = offset + _NODE.size + key_size
        key = page[end - key_size : end]
        if kind == _BRANCH:
            nodes.append((key, size | flags << 32, b""))
        elif not flags:
            nodes.append((key, size, page[end : (end := end + size)]))
        elif flags == _BIG_DATA:
            pointer = page[end : (end := end + _WORD.size)]
            nodes.append((key, size, int.from_bytes(pointer, sys.byteorder)))
        elif (flags, size) == _DATABASE:
            raise NamedDatabase(f"page {number} holds a named database")
        if end > len(page) or (kind == _LEAF and flags > _BIG_DATA):
            raise Damage(f"page {number} is unreadable")
        room -= end + end % 2 - offset
    if room:
        raise Damage(f"the records on page {number} do not fill it as they should")
    return kind, nodes


@lru_cache(64)  # by content, so it is never out of date
def _parse_in_order(number: int, page: bytes) -> tuple[int, list[_Node], list[bytes]]:
    kind, nodes = _parse(number, page)
    if not _in_order(b"", keys := [key for key, _, _ in nodes[kind == _BRANCH :]], None):
        raise Damage(f"the keys on page {number} are out of order")
    return kind, nodes, keys


def _fail(damage: Damage) -> None:
    raise damage


class Pages:
    """Walks one committed state, whose pages the caller keeps from being reused.

    If `on_damage` returns, the walk goes on past the page at fault.
    """

    def __init__(self, fd: int, meta: Meta, on_damage: Callable[[Damage], None] = _fail) -> None:
        self._fd = fd
        self.meta = meta
        self._on_damage = on_damage
        self._file_bytes = os.fstat(fd).st_size
        self._file_pages = self._file_bytes // meta.page_size
        self._used: bytearray | None = None

    def check_length(self) -> None:
        """Check that the file lacks only pages that were freed before they were ever written."""
        missing = range(self._file_pages, self.meta.last_page + 1)
        if missing and not self._are_free(missing):
            expected = missing.stop * self.meta.page_size
            raise Damage(
                f"the data file is truncated to {self._file_bytes:,} of {expected:,} bytes"
            )

    def _are_free(self, pages: range) -> bool:
        try:
            return sum(page in pages for page in self._free_pages()) == pages.stop - pages.start
        except Damage:
            return False

    def check_number(self) -> None:
        """Check the commit's number against the one under which it listed the pages that it freed.

        One flipped bit can make the older meta page claim to be the newer.
        """
        claimed, listed = self.meta.txn_id, self.meta.txn_id
        with suppress(Damage):  # the records can still be read
            # Until the third commit there may have been nothing to free.
            listed = self.recent_frees()[0] or min(claimed, 2)
        if self.meta.receipt != claimed != listed:
            raise Damage(f"the meta page of commit {claimed} leads to an earlier commit")

    def check_in_use(self, first: int, size: int = 0) -> None:
        """Check that a page, with any more that a value of this size fills, is no old copy."""
        self._claim(first, 1 + (_OVERFLOW_PAGE.size + size - 1) // self.meta.page_size)
        if first in self._recently_freed:
            raise Damage(f"page {first} is both in use and free")

    @cached_property
    def _recently_freed(self) -> set[int]:
        with suppress(Damage):
            return self.recent_frees()[1]
        return set()

    def recent_frees(self) -> tuple[int, set[int]]:
        """Read the end of the list of free pages: the last commit that freed any, and the pages."""
        if (number := self.meta.free_root) == NO_PAGE:
            return 0, set()
        for _ in range(_MAX_DEPTH):
            kind, nodes = _parse(number, self.read(number))
            if kind == _LEAF:
                break
            number = nodes[-1][1]
        pages: list[int] = []
        room = _MAX_RECENT_BYTES
        for _, size, value in reversed(nodes):
            if size <= room:
                room -= size
                pages += _page_numbers(self._value(size, value))
        commits, freed = [_as_big_endian(key) for key, _, _ in nodes], set(pages)
        in_file = not pages or (min(pages) >= META_PAGES and max(pages) <= self.meta.last_page)
        is_sound = in_file and len(freed) == len(pages)
        if not is_sound or not _in_order(b"", commits, (self.meta.txn_id + 1).to_bytes(8)):
            raise Damage("the list of free pages is unreadable")
        return int.from_bytes(commits[-1]), freed

    def records(self) -> Iterator[Record]:
        """Yield every key and value, in order."""
        count = 0
        for record in self._tree(self.meta.root, bytes, self.meta.depth):
            count += 1
            yield record
        if count != self.meta.entries:
            self._on_damage(Damage(f"{count:,} of {self.meta.entries:,} records can be found"))

    def walk(
        self, key: bytes, reverse: bool = False
    ) -> Iterator[tuple[bytes, Callable[[], bytes]]]:
        """Yield the keys from this one up, or those below it, each with a reader of its value."""
        stack = [(self.meta.root, 1)]
        while stack:
            number, depth = stack.pop()
            kind, nodes, keys = _parse_in_order(number, self.read(number))
            if (kind == _LEAF) != (depth == self.meta.depth):
                raise Damage(f"page {number} is out of place")
            if kind == _BRANCH:
                at = bisect_right(keys, key)
                children = nodes[: at + 1] if reverse else reversed(nodes[at:])
                stack += [(child, depth + 1) for _, child, _ in children]
            else:
                at = bisect_left(keys, key)
                for found, size, value in reversed(nodes[:at]) if reverse else nodes[at:]:
                    yield found, partial(self._value, size, value)

    def audit(self) -> Iterator[Record]:
        """Yield the records, and check too that each page is used once or is free."""
        try:
            self.recent_frees()
        except Damage as damage:
            self._on_damage(damage)
        self._used = used = bytearray(min(self._file_pages, self.meta.last_page + 1))
        yield from self.records()
        try:
            for page in self._free_pages():
                self._claim(page, 1)
            if (lost := used.find(0, META_PAGES)) >= 0:
                raise Damage(f"page {lost} is neither in use nor free")
        except Damage as damage:
            self._on_damage(damage)

    def _free_pages(self) -> Iterator[int]:
        for _, value in self._tree(self.meta.free_root, _as_big_endian):
            yield from _page_numbers(value)

    def _tree(
        self, root: int, order: Callable[[bytes], bytes], leaf_depth: int | None = None
    ) -> Iterator[Record]:
        # Each entry: a page, its depth, and the bounds that its parents put on its keys.
        stack: list[tuple[int, int, bytes, bytes | None]] = [(root, 1, b"", None)]
        while stack and root != NO_PAGE:
            number, depth, low, high = stack.pop()
            try:
                kind, nodes = _parse(number, self.read(number))
                self._claim(number, 1)
                keys = [order(key) for key, _, _ in nodes[kind == _BRANCH :]]
                if kind == _LEAF:
                    yield from ((key, self._value(size, value)) for key, size, value in nodes)
                if depth > _MAX_DEPTH or not _in_order(low, keys, high):
                    raise Damage(f"the keys on page {number} are out of order")
                if kind == _LEAF and leaf_depth not in (None, depth):
                    raise Damage(f"page {number} is out of place")
            except Damage as damage:
                self._on_damage(damage)
                continue
            if kind == _BRANCH:
                children = zip(nodes, [low, *keys], [*keys, high], strict=True)
                stack += reversed([(node[1], depth + 1, a, b) for node, a, b in children])

    def read(self, number: int) -> bytes:
        return self._read(number, self.meta.page_size)

    def _value(self, size: int, value: bytes | int) -> bytes:
        return self._overflow(value, size) if isinstance(value, int) else value

    def _overflow(self, number: int, size: int) -> bytes:
        data = self._read(number, _OVERFLOW_PAGE.size + size)
        own_number, kind, count = _OVERFLOW_PAGE.unpack_from(data)
        fits = len(data) <= count * self.meta.page_size and number + count <= self._file_pages
        if (own_number, kind) != (number, _OVERFLOW) or not fits:
            raise Damage(f"page {number} is unreadable")
        self._claim(number, count)
        return data[_OVERFLOW_PAGE.size :]

    def _read(self, number: int, size: int) -> bytes:
        offset = number * self.meta.page_size
        data = os.pread(self._fd, size, offset) if offset + size <= self._file_bytes else b""
        if len(data) < size:
            raise Damage(f"page {number} lies past the end of the data file")
        return data

    def _claim(self, first: int, count: int) -> None:
        if first < META_PAGES or first + count - 1 > self.meta.last_page:
            raise Damage(f"page {first} is not one of the store's pages")
        if self._used is not None and first < len(self._used):
            if any(self._used[first : first + count]):
                raise Damage(f"page {first} is used twice")
            self._used[first : first + count] = b"\1" * count


def _page_numbers(value: bytes) -> list[int]:
    """Unpack one record of the list of free pages."""
    words = memoryview(value[: len(value) // 8 * 8]).cast("Q")
    if not words or words[0] >= len(words):
        raise Damage("the list of free pages is unreadable")
    return words[1 : 1 + words[0]].tolist()


def _as_big_endian(key: bytes) -> bytes:
    return int.from_bytes(key, sys.byteorder).to_bytes(len(key))


def _in_order(low: bytes, keys: list[bytes], high: bytes | None) -> bool:
    rising = keys if high is None else [*keys, high]
    return not keys or (low <= keys[0] and all(a < b for a, b in pairwise(rising)))
