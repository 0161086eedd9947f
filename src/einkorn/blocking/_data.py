"""Reads stored grains from threads, for a system, a client and a reader alike."""

from collections.abc import Iterator
from typing import Any, TypeVar, cast
from uuid import UUID

from einkorn._bridge import next_keys
from einkorn._system.data import _reads

from ._facade import Facade, guarded_ref, waiting

T = TypeVar("T")


class DataReads(Facade):
    def lookup(self, cls: type[T], key: int | str | UUID) -> T:
        """Return the ref of a grain. It does no I/O."""
        return cast(T, guarded_ref(self._session.lookup(cls, key)))

    resolve = waiting(_reads.DataReads.resolve)

    def keys(self, cls: type, prefix: str = "") -> Iterator[int | str]:
        """Yield each stored grain's key: names in order, then ids. A prefix leaves only names."""
        return self._each_of(self._bridge.run_sync(self._inner.keys, cls, prefix))

    def _each_of(self, keys: Any) -> Iterator[int | str]:
        try:
            while page := self._bridge.run(next_keys, (keys,), {}):
                yield from page
        finally:
            self._bridge.start_soon(keys.aclose)


class Reader(DataReads):
    """Offers `ek.Reader` without the awaits. `ek.blocking.open_reader` gives it."""
