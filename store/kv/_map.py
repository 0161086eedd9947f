"""The ordered map of bytes that the rules in this folder are written over."""

from collections.abc import Iterable, Iterator
from typing import Protocol


class Damage(Exception):
    """The bytes on disk are not what was written. The text says which bytes."""


class OrderedMap(Protocol):
    """Shows one commit of a store, or the one that is being written.

    Whatever returns a body raises `Damage` if that is not as it was put. Keys are not checked,
    and nor is `pop`, so that a damaged record can still be found and removed.
    """

    __slots__ = ()

    def get(self, key: bytes) -> bytes | None: ...

    def find(self, key: bytes) -> bytes | None:
        """Get a body, and raise `Damage` too if a damaged key may be hiding the record."""

    def family(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """Yield the records as `items` does, with the care of `find` at both ends."""
        return self.items(prefix, start)

    def backwards(self, prefix: bytes, end: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Yield the records with this prefix that are below `prefix + end`, the highest first."""
        key = self.before(prefix + end)
        while key is not None and key.startswith(prefix):
            yield key, self.get(key) or b""
            key = self.before(key)

    def first(self, prefix: bytes) -> bytes | None:
        """Find the lowest key with this prefix."""

    def before(self, key: bytes) -> bytes | None:
        """Find the highest key below this one."""

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterator[bytes]:
        """Yield the keys with this prefix, from `prefix + start` up, until the next write."""

    def items(self, prefix: bytes, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """Yield the keys as `keys` does, each with its body."""

    def put(self, key: bytes, body: bytes) -> None: ...

    def put_many(self, records: Iterable[tuple[bytes, bytes]]) -> None:
        for key, body in records:
            self.put(key, body)

    def pop(self, key: bytes) -> bytes | None:
        """Remove a record, and return its body if it was there."""

    def set(self, key: bytes, body: bytes | None) -> None:
        """Put a record, or remove it if the body is None."""
        if body is None:
            self.pop(key)
        else:
            self.put(key, body)

    def drain(self, prefix: bytes) -> Iterator[bytes]:
        """Remove the records with this prefix one by one, and yield their keys."""
        # A damaged key that is out of order cannot be removed, and would be found for ever.
        while (key := self.first(prefix)) is not None and self.pop(key) is not None:
            yield key
