"""The two meta pages of LMDB's data file, and the receipt that einkorn adds to them.

Commits write the two in turn, and the one with the higher number wins. One flipped bit can lower
that number by two, and leaves the very bytes that a power loss leaves when it tears the write. The
first is damage, and the second is not. So once a commit is on disk, and before it is answered, it
gets a *receipt* in the part of its meta page that LMDB never uses. The receipt is not synced: it
goes with the next commit, or when the kernel likes, and a missing one proves nothing.

A file of its own for the receipt was rejected: it would not travel with a copied data file, and
would condemn a restored one.

This is the format of LMDB 0.9 on a 64-bit machine.

The receipt is at byte 256 of its meta page. It has the commit's number (8) and the CRC-32 of the
page's first 152 bytes (4), both in the machine's byte order, and then the CRC-32 of those two.
"""

import os
import struct
from typing import NamedTuple
from zlib import crc32

from ..kv._map import Damage
from ._errors import Foreign

META_PAGES = 2
NO_PAGE = 2**64 - 1

_MAGIC = 0xBEEFC0DE
_DATA_VERSION = 1
_MAX_UNWRITTEN = 2**36  # bytes; far more than one transaction could take and free again

_META = struct.Struct("=16xII16xI36xQ4xHH24xQQQQ")
_RECEIPT = struct.Struct("=QI")  # the commit's number, the CRC-32 of its meta; then their CRC-32
_RECEIPT_AT = 256


class Meta(NamedTuple):
    """Holds one of the two pages that say where a committed state begins."""

    magic: int
    version: int
    page_size: int
    free_root: int
    flags: int
    depth: int
    entries: int
    root: int
    last_page: int
    txn_id: int
    receipt: int = 0  # the last commit to this page that is known to have reached the disk


def read_metas(fd: int) -> list[Meta]:
    """Read both meta pages, the older first."""
    page_size = _page_size(os.pread(fd, _META.size, 0))
    # A writer may be in the middle of one of them.
    data, before = os.pread(fd, META_PAGES * page_size, 0), None
    while data != before:
        data, before = os.pread(fd, META_PAGES * page_size, 0), data
    if len(data) < META_PAGES * page_size:
        raise Damage(f"the data file is truncated to {len(data):,} bytes")
    (even, even_is_whole), (odd, odd_is_whole) = _parse(data[:page_size]), _parse(data[page_size:])
    if even.txn_id == odd.txn_id == 0 and even.root == odd.root == NO_PAGE:
        raise Foreign
    if even[:3] != odd[:3] or even.txn_id % 2 or abs(even.txn_id - odd.txn_id) != 1:
        raise Damage("the two first pages of the data file do not agree")
    older, newer = (even, odd) if even.txn_id < odd.txn_id else (odd, even)
    if (made := max(older.receipt, newer.receipt)) > newer.txn_id:
        raise Damage(f"commit {made} was made, but the data file ends at commit {newer.txn_id}")
    if newer.receipt == newer.txn_id and not (even_is_whole if newer is even else odd_is_whole):
        raise Damage(f"the meta page of commit {newer.txn_id} fails its checksum")
    # LMDB would try to map all that it claims, and report only a lack of memory.
    if (claimed := (newer.last_page + 1) * page_size) > os.fstat(fd).st_size + _MAX_UNWRITTEN:
        raise Damage(f"the data file is truncated, or wrongly claims to have {claimed:,} bytes")
    return [older, newer]


def snapshot_meta(fd: int, txn_id: int) -> Meta:
    """Read the meta of a commit that is being read, or of a later one, which that protects too."""
    older, newer = read_metas(fd)
    return older if older.txn_id >= txn_id else newer


def write_receipt(fd: int, page_size: int, txn_id: int) -> None:
    """Record that this commit is on disk, unless it changed nothing and so was never written."""
    page = txn_id % META_PAGES * page_size
    if _META.unpack(meta := os.pread(fd, _META.size, page))[-1] == txn_id:
        receipt = _RECEIPT.pack(txn_id, crc32(meta))
        os.pwrite(fd, receipt + crc32(receipt).to_bytes(4), page + _RECEIPT_AT)


def _parse(page: bytes) -> tuple[Meta, bool]:
    """Unpack a meta page, and say whether it is as it was when it got its receipt."""
    end = _RECEIPT_AT + _RECEIPT.size
    is_sound = crc32(page[_RECEIPT_AT:end]).to_bytes(4) == page[end : end + 4]
    receipt, checksum = _RECEIPT.unpack_from(page, _RECEIPT_AT) if is_sound else (0, None)
    return Meta._make((*_META.unpack_from(page), receipt)), checksum == crc32(page[: _META.size])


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
