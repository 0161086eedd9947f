"""Defines the methods that read stored grains, once for `System`, `Client` and `Reader`."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import TYPE_CHECKING, TypeVar
from uuid import UUID

from einkorn.grains import grain_spec

if TYPE_CHECKING:
    from einkorn.grains.data._source import Source
    from einkorn.grains.data.history import Revision
    from einkorn.grains.data.queries._query import Query

T = TypeVar("T")


class DataReads:
    @property
    def _source(self) -> "Source":
        raise NotImplementedError

    def find(self, cls: type[T], /, **conditions: object) -> "Query[T]":
        """Make a query for the stored grains of a class, as in `find(Order, total__gt=100)`."""
        from einkorn.grains.data.queries._query import find_in

        return find_in(self._source, grain_spec(cls, "find"), conditions)

    def keys(self, cls: type, prefix: str = "") -> AsyncIterator[int | str]:
        """Yield each stored grain's key: names in order, then ids. A prefix leaves only names."""
        return self._source.keys(grain_spec(cls, "keys"), prefix)

    async def resolve(self, cls: type, name: str | UUID) -> int | None:
        """Return the id that a name is bound to, if it is."""
        source, text = self._source, str(name) if isinstance(name, UUID) else name
        return await source.run(source.resolve, grain_spec(cls, "resolve"), text)

    def history(self, ref: T) -> AsyncIterator["Revision[T]"]:
        """Yield the revisions that are kept of a grain, newest first."""
        from einkorn.grains.data.history import read_history

        return read_history(self._source, ref)

    async def state_at(self, ref: T, when: datetime | int) -> T | None:
        """Return a copy of a grain as of a time or a revision, or None if it had no state then."""
        from einkorn.grains.data.history import read_state

        state: T | None = await read_state(self._source, ref, when)
        return state

    def changes(self, cls: type[T], after: str | None = None) -> AsyncIterator["Revision[T]"]:
        """Yield a snapshot of each grain, or go on from a cursor, and then each new revision."""
        from einkorn.grains.data.history import follow_changes

        return follow_changes(self._source, grain_spec(cls, "changes"), after)
