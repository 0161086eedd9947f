"""Reads stored grains from threads, for a system, a client and a reader alike."""

import builtins
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast
from uuid import UUID

from einkorn._bridge import Bridge
from einkorn._system.data import _reads
from einkorn.grains.data._batches import Batches
from einkorn.grains.data.queries._query import Explanation, Page, Row

from ._facade import Facade, guarded_ref, waiting

if TYPE_CHECKING:
    from einkorn.grains.data.history import Revision

T = TypeVar("T")


class DataReads(Facade):
    def lookup(self, cls: type[T], key: int | str | UUID) -> T:
        """Return the ref of a grain. It does no I/O."""
        return cast(T, guarded_ref(self._session.lookup(cls, key)))

    resolve = waiting(_reads.DataReads.resolve)

    def find(self, cls: type[T], /, **conditions: object) -> "Query[T]":
        """Make a query for the stored grains of a class, as in `find(Order, total__gt=100)`."""
        return Query(self._session, self._bridge.run_sync(self._inner.find, cls, **conditions))

    def keys(self, cls: type, prefix: str = "") -> Iterator[int | str]:
        """Yield each stored grain's key: names in order, then ids. A prefix leaves only names."""
        return each_of(self._bridge, self._bridge.run_sync(self._inner.keys, cls, prefix))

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


class Reader(DataReads):
    """Offers `ek.Reader` without the awaits. `ek.blocking.open_reader` gives it."""


class Query(Facade, Generic[T]):
    """Offers `ek.Query` without the awaits."""

    def where(self, /, **conditions: object) -> "Query[T]":
        return Query(self._session, self._inner.where(**conditions))

    def order_by(self, *fields: str) -> "Query[T]":
        return Query(self._session, self._inner.order_by(*fields))

    def limit(self, n: int) -> "Query[T]":
        return Query(self._session, self._inner.limit(n))

    def list(self) -> builtins.list[Row[T]]:
        return [*map(_guarded_row, self._bridge.run(self._inner.list, (), {}))]

    def first(self) -> Row[T] | None:
        row = self._bridge.run(self._inner.first, (), {})
        return None if row is None else _guarded_row(row)

    def count(self) -> int:
        return int(self._bridge.run(self._inner.count, (), {}))

    def page(self, size: int, after: str | None = None) -> Page[T]:
        page = self._bridge.run(self._inner.page, (size, after), {})
        return Page([*map(_guarded_row, page.rows)], page.next)

    def explain(self) -> Explanation:
        explanation: Explanation = self._bridge.run(self._inner.explain, (), {})
        return explanation

    def __iter__(self) -> Iterator[Row[T]]:
        return map(_guarded_row, each_of(self._bridge, aiter(self._inner)))

    def __bool__(self) -> bool:
        return bool(self._inner)


def _guarded_row(row: Row[T]) -> Row[T]:
    return replace(row, ref=guarded_ref(row.ref))


def each_of(bridge: Bridge, batches: Batches[T]) -> Iterator[T]:
    while bridge.run(batches.fill, (), {}) or batches.ready:
        while batches.ready:
            yield batches.ready.popleft()
