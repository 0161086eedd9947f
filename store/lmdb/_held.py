"""One commit of a store, held for a snapshot for as long as that lasts.

It is read through an LMDB transaction while it has one. Replacing the map ends that, and LMDB
cannot begin another at an earlier commit. But the commit's pages are still pinned, so from then on
it is read from the file, more slowly. Making the host wait to grow its map was rejected: one slow
reader would stop every commit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ..kv._map import OrderedMap
from ._map import Txn, unseal
from ._meta import Meta
from ._pages import Pages
from ._readers import Pins


@dataclass(eq=False, slots=True)
class HeldCommit:
    txn: Txn | None
    txn_id: int
    pins: Pins | None  # if another process may be the host
    meta: Meta = field(init=False)


class FileMap(OrderedMap):
    """Reads a pinned commit from the pages of the file. It cannot be written."""

    __slots__ = ("_pages",)

    def __init__(self, pages: Pages) -> None:
        self._pages = pages

    def get(self, key: bytes) -> bytes | None:
        return next(self.items(key), (None, None))[1] if self.first(key) == key else None

    def find(self, key: bytes) -> bytes | None:
        return self.get(key)  # the walk checks the order of all the keys on its pages

    def first(self, prefix: bytes) -> bytes | None:
        return next(self.keys(prefix), None)

    def before(self, key: bytes) -> bytes | None:
        return next((found for found, _ in self._pages.walk(key, reverse=True)), None)

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterator[bytes]:
        for key, _ in self._pages.walk(prefix + start):
            if not key.startswith(prefix):
                return
            yield key

    def items(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        for key, read_value in self._pages.walk(prefix + start):
            if not key.startswith(prefix):
                return
            yield key, unseal(key, read_value())

    def put(self, key: bytes, body: bytes) -> None:
        raise TypeError("a snapshot cannot be written")

    def pop(self, key: bytes) -> bytes | None:
        raise TypeError("a snapshot cannot be written")
