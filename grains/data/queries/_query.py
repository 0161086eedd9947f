"""Defines `Query`, with its rows and pages.

Each read gives plain data, which is decoded afterwards. So a handler's can be recorded, and a
snapshot is not held while the user's classes are built.
"""

import builtins
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar
from zlib import crc32

from einkorn._core.drivers import checkpoint
from einkorn._core.errors import SchemaError
from einkorn.store import Snapshot

from ...declare._spec import GrainSpec
from .._batches import Batches
from .._paths import Fields, shown
from .._rows import RowReader
from .._source import Source
from ._collecting import Found
from ._criteria import Criteria, Cursors, Place
from ._indexes import indexes_of
from ._search import Search
from ._stream import MAX_PAGE, Stream

T = TypeVar("T")
R = TypeVar("R")

_ROWS_PER_STEP = 64  # that are decoded


@dataclass(frozen=True, slots=True)
class Row(Generic[T]):
    """Holds one grain that a query has found. `state` is a copy, and `ref` can be called."""

    key: int | str
    id: int
    ref: T
    state: T


@dataclass(frozen=True, slots=True)
class Page(Generic[T]):
    """Holds some rows, and the cursor for those after them, which is None at the end."""

    rows: list[Row[T]]
    next: str | None


@dataclass(frozen=True, slots=True)
class Explanation:
    index: tuple[str, ...] | None  # the fields of the one that is used


class Query(Generic[T]):
    """Describes some grains of one class. It never changes, and reads only when it is awaited."""

    def __init__(self, source: Source, spec: GrainSpec, criteria: Criteria) -> None:
        self._source = source
        self._spec = spec
        self._criteria = criteria

    def where(self, /, **conditions: object) -> "Query[T]":
        """Return a query that has these conditions too."""
        return Query(self._source, self._spec, self._criteria.where(conditions))

    def order_by(self, *fields: str) -> "Query[T]":
        """Return a query in this order instead. A `-` before a field reverses it."""
        return Query(self._source, self._spec, self._criteria.order_by(fields))

    def limit(self, n: int) -> "Query[T]":
        """Return a query for only the first `n` rows."""
        return Query(self._source, self._spec, self._criteria.at_most(n))

    async def list(self) -> builtins.list[Row[T]]:
        """Return all the rows, as of one commit."""
        return await self._source.run(self._list)

    async def first(self) -> Row[T] | None:
        """Return the first row, or None if there is none."""
        rows = await self.limit(0 if self._criteria.limit == 0 else 1).list()
        return rows[0] if rows else None

    async def count(self) -> int:
        """Count the rows, as of one commit."""
        limit = self._criteria.limit
        _, count = await self._source.run(self._read, "count", Search.count)
        return count if limit is None else min(count, limit)

    async def page(self, size: int, after: str | None = None) -> Page[T]:
        """Return up to `size` rows as of one commit: the first, or those after a page's `next`."""
        if type(size) is not int or not 0 < size <= MAX_PAGE:
            kind = ValueError if type(size) is int else TypeError
            raise kind(f"a page has 1 to {MAX_PAGE:,} rows, not {shown(size)}")
        return await self._source.run(self._page, size, after)

    async def explain(self) -> Explanation:
        """Say which index the query would use now."""

        async def index_of(search: Search) -> tuple[str, ...] | None:
            plan = search.plan
            return None if plan is None else tuple(path.name for path in plan.index.paths)

        return Explanation((await self._source.run(self._read, "explain", index_of))[1])

    def __aiter__(self) -> AsyncIterator[Row[T]]:
        return self._batches()

    def __await__(self) -> Any:
        raise TypeError("await query.list(), .first(), .count() or .page(size), or use `async for`")

    def __bool__(self) -> bool:
        raise TypeError("a query has read nothing, so it is neither true nor false: use .first()")

    def __repr__(self) -> str:
        return f"<query of {self._spec.name} {self._criteria.outline}>"

    # On the source's loop.

    async def _reader(self) -> RowReader:
        reader, criteria = await self._source.reader(self._spec), self._criteria
        for path in [one.path for one in criteria.conditions] + [p for p, _ in criteria.orderings]:
            if path.field is not None and path.field not in reader.spec.fields:
                raise SchemaError(
                    f"{reader.type} was reloaded, and has no field {path.field!r} now"
                )
        return reader

    async def _read(self, call: str, find: Callable[[Search], Awaitable[R]]) -> tuple[RowReader, R]:
        reader = await self._reader()
        return reader, await self._observe(call, lambda: self._search(reader, find))

    def _observe(self, call: str, read: Callable[[], Awaitable[R]]) -> Awaitable[R]:
        label, digest = f"find({self._spec.first_name}).{call}", self._criteria.outline.encode()
        return self._source.observe(label, crc32(digest), read)

    async def _search(self, reader: RowReader, find: Callable[[Search], Awaitable[R]]) -> R:
        async def read(view: Snapshot) -> R:
            return await find(Search(view, reader, self._criteria, await indexes_of(view, reader)))

        return await self._source.read(read)

    async def _rows(self, reader: RowReader, plain: builtins.list[Any]) -> builtins.list[Row[Any]]:
        rows: builtins.list[Row[Any]] = []
        ref, spec = self._source.ref, reader.spec
        for id, key, slots in plain:
            rows.append(Row(key, id, ref(spec, key), reader.instance(key, slots)))
            if len(rows) % _ROWS_PER_STEP == 0:
                await checkpoint()
        return rows

    async def _list(self) -> builtins.list[Row[T]]:
        async def find(search: Search) -> builtins.list[Any]:
            stream, plain = Stream(self._criteria.limit), []
            while rows := await stream.read(lambda find: find(search)):
                plain += _plain(rows)
                stream.move_to(rows[-1].parts, len(rows))
                await checkpoint()
            return plain

        return await self._rows(*await self._read("list", find))

    async def _page(self, size: int, after: str | None) -> Page[T]:
        cursors = Cursors(self._spec.first_name, self._criteria, (await self._reader()).codec)
        parts, count = (None, 0) if after is None else cursors.read(after)
        limit = self._criteria.limit
        left = size + 1 if limit is None else min(size + 1, limit - count)

        async def find(search: Search) -> tuple[builtins.list[Any], str | None]:
            rows = (await search.first(left, parts)).rows if left > 0 else []
            if len(rows) <= size:
                return _plain(rows), None
            return _plain(rows[:size]), cursors.write(Place(rows[size - 1].parts, count + size))

        reader, (plain, cursor) = await self._read("page", find)
        return Page(await self._rows(reader, plain), cursor)

    def _batches(self) -> Batches[Row[T]]:
        stream = Stream(self._criteria.limit)
        readers: builtins.list[RowReader] = []  # of the rows that wait in the stream
        pending: builtins.list[Any] = []  # read, but not yet given: the caller was cancelled

        async def read_on() -> tuple[builtins.list[Any], builtins.list[bytes] | None]:
            rows = await stream.read(lambda find: self._search(readers[0], find))
            return _plain(rows), rows[-1].parts if rows else None

        async def next_batch() -> builtins.list[Row[T]]:
            reader = await self._reader()
            if not stream.is_sorted:
                readers[:] = [reader]
            await checkpoint()
            if not pending:
                plain, parts = await self._observe("__aiter__", read_on)
                stream.move_to(parts, len(plain))
                pending.extend(plain)
            rows = await self._rows(readers[0], pending)
            pending.clear()
            return rows

        return Batches(self._source.run, next_batch)


def _plain(rows: list[Found]) -> list[Any]:
    return [[row.id, row.key, row.slots] for row in rows]


def find_in(source: Source, spec: GrainSpec, conditions: dict[str, object]) -> Query[Any]:
    return Query(source, spec, Criteria(Fields.of(spec)).where(conditions))
