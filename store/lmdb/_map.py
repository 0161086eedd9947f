"""One LMDB transaction as a shelf, with a checksum on each record."""

from collections.abc import Iterator

from ..kv._layout import Txn, seal, unseal


class LmdbShelf:
    __slots__ = ("_txn", "_cursor")

    def __init__(self, txn: Txn) -> None:
        self._txn = txn
        self._cursor = txn.cursor()

    def get(self, key: bytes) -> bytes | None:
        value = self._txn.get(key)
        return None if value is None else unseal(key, value)

    def first(self, prefix: bytes) -> bytes | None:
        if self._cursor.set_range(prefix) and (key := self._cursor.key()).startswith(prefix):
            return key
        return None

    def before(self, key: bytes) -> bytes | None:
        cursor = self._cursor
        found = cursor.prev() if cursor.set_range(key) else cursor.last()
        return cursor.key() if found else None

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterator[bytes]:
        cursor, start = self._txn.cursor(), prefix + start
        found = cursor.set_range(start)
        while found and (key := cursor.key()).startswith(prefix):
            if key >= start:  # a damaged key may be out of order, and would lead back for ever
                yield key
            found = cursor.next()

    def put(self, key: bytes, body: bytes) -> None:
        self._txn.put(key, seal(key, body))

    def delete(self, key: bytes) -> bool:
        return self._txn.delete(key)
