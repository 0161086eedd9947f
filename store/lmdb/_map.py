"""One LMDB transaction as an ordered map, in which each record ends with a CRC-32 of key and body.

No body is returned before its checksum has passed, and `find` checks "not there" too: a damaged
key hides its own record and leads the search for its neighbours astray, which would pass for a new
grain. Such a search always ends next to the damaged key, so both sides of the gap are looked at.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING
from zlib import crc32

import lmdb

from ..kv._layout import BadRecord
from ..kv._map import OrderedMap

if TYPE_CHECKING:
    Txn = lmdb.Transaction[bytes]
    Cursor = lmdb.Cursor[bytes]
else:
    Txn, Cursor = lmdb.Transaction, lmdb.Cursor  # generic only in their stubs

_UNSOUND = "a record at or next to {} is unsound"


def seal(key: bytes, body: bytes) -> bytes:
    return body + crc32(body, crc32(key)).to_bytes(4)


def is_sealed(key: bytes, value: bytes) -> bool:
    return crc32(value[:-4], crc32(key)).to_bytes(4) == value[-4:]


def unseal(key: bytes, value: bytes) -> bytes:
    body = value[:-4]
    if crc32(body, crc32(key)).to_bytes(4) != value[-4:]:
        raise BadRecord(key)
    return body


class LmdbMap(OrderedMap):
    """Adds and checks the checksums of one transaction's records.

    `check_pages` is given each key before LMDB looks for it, or moves on from it.
    """

    __slots__ = ("_txn", "_cursor", "_check_pages")

    def __init__(self, txn: Txn, check_pages: Callable[[bytes], None] | None = None) -> None:
        self._txn = txn
        self._cursor = txn.cursor()
        self._check_pages = check_pages

    def get(self, key: bytes) -> bytes | None:
        if self._check_pages:
            self._check_pages(key)
        value = self._txn.get(key)
        return None if value is None else unseal(key, value)

    def find(self, key: bytes) -> bytes | None:
        found, value = self._cursor.item() if self._seek(self._cursor, key) else (b"", b"")
        if found == key:
            return unseal(key, value)
        self._check_after(key, found, value)
        self._check_before(key)
        return None

    def family(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        cursor, start = self._txn.cursor(), prefix + start
        key, value = cursor.item() if self._seek(cursor, start) else (b"", b"")
        if key != start:
            self._check_before(start)
        check_pages = self._check_pages
        for key, value in cursor.iternext() if key else ():  # noqa: B020
            if not key.startswith(prefix):
                return self._check_after(start, key, value)
            if crc32(body := value[:-4], crc32(key)).to_bytes(4) != value[-4:]:  # as `unseal`
                raise BadRecord(key)
            yield key, body
            if check_pages:
                check_pages(key)

    def backwards(self, prefix: bytes, end: bytes) -> Iterator[tuple[bytes, bytes]]:
        cursor, above = self._txn.cursor(), prefix + end
        if found := self._seek(cursor, above):
            self._check_after(above, *cursor.item())
        found = cursor.prev() if found else cursor.last()
        while found:
            key, value = cursor.item()
            if key >= above or not is_sealed(key, value):
                raise BadRecord(key, _UNSOUND)
            if not key.startswith(prefix):
                return
            yield (above := key), value[:-4]
            if self._check_pages:
                self._check_pages(key)
            found = cursor.prev()

    def _seek(self, cursor: Cursor, key: bytes) -> bool:
        if self._check_pages:
            self._check_pages(key)
        return cursor.set_range(key)

    def _check_after(self, wanted: bytes, key: bytes, value: bytes) -> None:
        if key and (key < wanted or not is_sealed(key, value)):  # with no key, the store ends here
            raise BadRecord(wanted, _UNSOUND)

    def _check_before(self, wanted: bytes) -> None:
        """Check the record before a gap."""
        key = self.before(wanted)
        if key is None or key >= wanted or not is_sealed(key, self._cursor.value()):
            raise BadRecord(wanted, _UNSOUND)

    def first(self, prefix: bytes) -> bytes | None:
        if self._check_pages:  # as `_seek`, less a call
            self._check_pages(prefix)
        if self._cursor.set_range(prefix) and (key := self._cursor.key()).startswith(prefix):
            return key
        return None

    def before(self, key: bytes) -> bytes | None:
        cursor = self._cursor
        found = cursor.prev() if self._seek(cursor, key) else cursor.last()
        return cursor.key() if found else None

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterator[bytes]:
        cursor, start = self._txn.cursor(), prefix + start
        found = self._seek(cursor, start)
        while found and (key := cursor.key()).startswith(prefix):
            if key >= start:  # a damaged key may be out of order, and would lead back for ever
                yield key
            if self._check_pages:
                self._check_pages(key)
            found = cursor.next()

    def items(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        cursor = self._txn.cursor()
        found = self._seek(cursor, prefix + start)
        while found and (key := cursor.key()).startswith(prefix):
            yield key, unseal(key, cursor.value())
            if self._check_pages:
                self._check_pages(key)
            found = cursor.next()

    def put(self, key: bytes, body: bytes) -> None:
        if self._check_pages:
            self._check_pages(key)
        self._txn.put(key, body + crc32(body, crc32(key)).to_bytes(4))  # as `seal`, less a call

    def put_many(self, records: Iterable[tuple[bytes, bytes]]) -> None:
        sealed = [(key, body + crc32(body, crc32(key)).to_bytes(4)) for key, body in records]
        if self._check_pages:
            for key, _ in sealed:
                self._check_pages(key)
        self._cursor.putmulti(sealed)

    def pop(self, key: bytes) -> bytes | None:
        if self._check_pages:
            self._check_pages(key)
        value = self._txn.pop(key)
        return None if value is None else value[:-4]
