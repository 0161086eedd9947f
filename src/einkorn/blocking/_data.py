"""Reads stored grains from threads, for a system, a client and a reader alike."""

from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeVar, cast
from uuid import UUID

from einkorn._bridge import next_keys
from einkorn._system.data import _reads

from ._facade import Facade, guarded_ref, waiting

if TYPE_CHECKING:
    from einkorn.grains.data.history import Revision

T = TypeVar("T")


class DataReads(Facade):
    def lookup(self, cls: type[T], key: int | str | UUID) -> T:
        """Return the ref of a grain. It does no I/O."""
        return cast(T, guarded_ref(self._session.lookup(cls, key)))

    resolve = waiting(_reads.DataReads.resolve)

    def keys(self, cls: type, prefix: str = "") -> Iterator[int | str]:
        """Yield each stored grain's key: names in order, then ids. A prefix leaves only names."""
        return self._each_of(self._bridge.run_sync(self._inner.keys, cls, prefix))

    def history(self, ref: T) -> Iterator["Revision[T]"]:
        """Yield the revisions that are kept of a grain, newest first."""
        return self._revisions(self._bridge.run_sync(self._inner.history, ref))

    def state_at(self, ref: T, when: datetime | int) -> T | None:
        """Return a copy of a grain as of a time or a revision, or None if it had no state then."""
        return cast(T | None, self._bridge.run(self._inner.state_at, (ref, when), {}))

    def changes(self, cls: type[T], after: str | None = None) -> Iterator["Revision[T]"]:
        """Yield a snapshot of each grain, or go on from a cursor, and then each new revision."""
        return self._revisions(self._bridge.run_sync(self._inner.changes, cls, after))

    def _revisions(self, revisions: Any) -> Iterator["Revision[Any]"]:
        while page := self._bridge.run(revisions.next_page, (), {}):
            yield from page

    def _each_of(self, keys: Any) -> Iterator[int | str]:
        try:
            while page := self._bridge.run(next_keys, (keys,), {}):
                yield from page
        finally:
            self._bridge.start_soon(keys.aclose)


class Reader(DataReads):
    """Offers `ek.Reader` without the awaits. `ek.blocking.open_reader` gives it."""
