"""The reads that a store shares with its snapshots, and the sessions that hold those.

A snapshot is a `repeatable read` transaction in a session of its own, so that it holds up no other
read. Rows are read with no function of ours, as a store that is only read may not be upgraded.

Invariant: long reads cannot keep short ones waiting. Nobody knows beforehand which a read is, so
each begins in a place for short ones, and then moves to one for long ones. If all of those are
taken and another read is waiting, it gives way, and begins again once it has one.
"""

import math
from abc import abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress

import msgpack
import trio

from einkorn._core.errors import StoreError

from ..._backend import PAGE_BYTES, SHORT_READ, GaveWay, GrainRow, Reads, Snapshot, StoredGrain
from ..._names import U64_END
from ..._records import Record, check_keys
from .._definitions import FIRST_WITH_RECORDS, PLANNER_SETTINGS, REVISION
from .._schema import READ_REVISION
from ..connection._binary import (
    Parameter,
    Row,
    blobs,
    clamped,
    columns,
    ints,
    signed,
    unsigned,
    utf8,
)
from ..connection._connection import PATIENCE, Connection
from . import _queries as queries
from ._reader import Lookup

SHORT_PLACES, LONG_PLACES = 4, 4  # at once on one node, each with a session
_BEGIN = "; ".join(
    [
        "begin isolation level repeatable read read only",
        *(f"set local {setting}" for setting in PLANNER_SETTINGS),
        "select",  # which fixes the commit that it sees
    ]
)


class PostgresReads(Reads):
    """Reads grains and records. A subclass says on which connection."""

    revision = 0  # the store's, as last seen

    @abstractmethod
    async def _query(self, statement: str, *parameters: Parameter) -> list[Row]: ...

    @abstractmethod
    async def _look_up(self, lookup: Lookup, *arguments: object) -> list[Row]: ...

    async def _has_records(self) -> bool:
        """Say whether their table is there. Another process may just have upgraded the store."""
        if self.revision < FIRST_WITH_RECORDS:
            ((self.revision,),) = await self._query(READ_REVISION)
        return self.revision >= FIRST_WITH_RECORDS

    async def load(
        self, type: str, id: int, after: str = "", limit: int | None = None
    ) -> StoredGrain:
        grain, slots, size, asked = StoredGrain(), [], 0, (utf8(type), signed(id))
        if limit is None or self.revision < REVISION:
            rows, limit = await self._look_up(queries.LOAD, *asked), None
        else:
            first = utf8(after and after + "\0")
            rows = await self._look_up(queries.LOAD_PAGE, *asked, first, limit, PAGE_BYTES)
        for slot, number, value, name in rows:
            if slot is None:
                grain = StoredGrain(name and name.decode(), number, marks=value or b"")
            else:
                slots.append((slot.decode(), value if number is None else unsigned(number)))
                size += len(value or b"")
        grain.slots = dict(sorted(slots))
        return grain.as_read(limit, size)

    async def resolve(self, type: str, name: str) -> int | None:
        ((id,),) = await self._look_up(queries.RESOLVE, utf8(type), utf8(name))
        return None if id is None else unsigned(id)

    async def record(self, type: str, key: bytes) -> bytes | None:
        check_keys(key)
        if not await self._has_records():
            return None
        value: bytes | None = (await self._look_up(queries.RECORD, utf8(type), key))[0][0]
        return value

    async def records(
        self,
        type: str,
        low: bytes,
        high: bytes,
        limit: int,
        *,
        reverse: bool = False,
        max_bytes: int = PAGE_BYTES,
    ) -> list[Record]:
        if limit <= 0 or not await self._has_records():
            return []
        asked = utf8(type), low, high, clamped(limit), reverse, clamped(max_bytes)
        return await self._query(queries.RECORDS, *asked)


class _Place:
    """Is one read's right to a session, which it holds from `short` or from `long`."""

    def __init__(self, short: trio.Semaphore, long: trio.Semaphore, *, can_repeat: bool) -> None:
        self._held = self._short = short
        self._long = long
        self._can_repeat = can_repeat
        self._statements = 0

    async def acquire(self, *, is_long: bool) -> None:
        self._held = self._long if is_long else self._short
        with trio.move_on_after(math.inf if is_long else PATIENCE) as waiting:
            await self._held.acquire()
        if waiting.cancelled_caught:
            raise StoreError(f"other reads have held this node's sessions for {PATIENCE:g} s")

    def count_statement(self) -> None:
        self._statements += 1
        if self._statements <= SHORT_READ or self._held is self._long:
            return
        if self._long.value:
            self._long.acquire_nowait()
            self._short.release()
            self._held = self._long
        elif self._can_repeat and self._short.statistics().tasks_waiting:
            raise GaveWay(f"it is a long read, and {LONG_PLACES} others are under way")

    def release(self) -> None:
        self._held.release()


class _Snapshot(PostgresReads, Snapshot):
    def __init__(self, connection: Connection, revision: int, place: _Place) -> None:
        self.revision = revision
        self._place = place
        self._connection = connection
        self._session = connection.sessions

    async def _query(self, statement: str, *parameters: Parameter) -> list[Row]:
        self._place.count_statement()
        rows = await self._connection.read(statement, *parameters)
        if self._connection.sessions != self._session:
            raise StoreError("the connection to the store was lost during a long read")
        return rows

    async def _look_up(self, lookup: Lookup, *arguments: object) -> list[Row]:
        rows = await self._query(lookup.statement, *columns([arguments], lookup.arguments))
        return [row[1:] for row in rows]

    async def records_at(self, type: str, keys: Sequence[bytes]) -> list[bytes | None]:
        check_keys(*keys)
        if not keys or not await self._has_records():
            return [None] * len(keys)
        types = blobs([utf8(type)] * len(keys))
        return [
            value for _, value in await self._query(queries.RECORD.statement, types, blobs(keys))
        ]

    async def grains(self, type: str, ids: Sequence[int]) -> list[GrainRow | None]:
        rows = await self._query(queries.GRAINS, utf8(type), ints([*map(signed, {*ids})]))
        found = {row.id: row for row in map(_grain_row, rows)}
        return [*map(found.get, ids)]

    async def scan(
        self, type: str, after: int | None, limit: int, max_bytes: int = PAGE_BYTES
    ) -> list[GrainRow]:
        if (first := 0 if after is None else after + 1) == U64_END:
            return []
        asked = utf8(type), signed(first), clamped(limit), clamped(max_bytes)
        return [*map(_grain_row, await self._query(queries.SCAN, *asked))]


def _grain_row(row: Row) -> GrainRow:
    id, name, version, slots = row
    return GrainRow(unsigned(id), name and name.decode(), version, msgpack.unpackb(slots))


class Snapshots:
    """Lends the sessions of one back end, which it opens as they are needed and then keeps."""

    def __init__(
        self, connect: Callable[[], Connection], beforehand: Callable[[], Awaitable[None]]
    ) -> None:
        self._sessions = [connect() for _ in range(SHORT_PLACES + LONG_PLACES)]
        self._idle = [*self._sessions]
        self._short, self._long = trio.Semaphore(SHORT_PLACES), trio.Semaphore(LONG_PLACES)
        self._beforehand = beforehand
        self._closed = False

    @asynccontextmanager
    async def take(
        self, revision: int, *, is_long: bool = False, can_repeat: bool = False
    ) -> AsyncIterator[Snapshot]:
        place = _Place(self._short, self._long, can_repeat=can_repeat)
        await place.acquire(is_long=is_long)
        connection, is_reusable = self._idle.pop(), False
        try:
            if self._closed:
                raise StoreError("the store is closed")
            await self._beforehand()
            await connection.read(_BEGIN, several=True)
            yield _Snapshot(connection, revision, place)
            if connection.connected:
                with suppress(StoreError):  # all that was read stands
                    await connection.read("rollback")
                    is_reusable = not self._closed
        finally:
            if not is_reusable:
                connection.close()
            self._idle.append(connection)
            place.release()

    def finish_by(self, deadline: float) -> None:
        for connection in self._sessions:
            connection.finish_by(deadline)

    def close(self) -> None:
        """Close the idle sessions, and fail the reads of the others, which then close."""
        self._closed = True
        self.finish_by(trio.current_time())
        for connection in self._idle:
            connection.close()
