"""Reads on one connection. Those of one kind that wait together go in one statement."""

from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from einkorn._core.errors import StoreError
from einkorn._core.failures import clone

from ..connection._binary import Column, Parameter, Row, columns
from ..connection._connection import Background, Connection

_MOST_AT_ONCE = 512
_CLOSED = "the store is closed"


class Lookup(NamedTuple):
    """Holds a statement with an array for each argument. A row begins with its request's place."""

    statement: str
    arguments: Sequence[Column]


@dataclass(slots=True)
class _Read:
    query: Lookup | str
    requests: list[Row]
    answers: list[list[Row]] = field(default_factory=list)
    error: StoreError | None = None
    done: trio.Event = field(default_factory=trio.Event)


class Reader:
    def __init__(self, connection: Connection, beforehand: Callable[[], Awaitable[None]]) -> None:
        self.round_trips = 0
        self._connection = connection
        self._beforehand = beforehand
        self._reads: deque[_Read] = deque()
        self._unsent: dict[str, _Read] = {}  # these will see every commit so far
        self._work = trio.lowlevel.ParkingLot()
        self._closed = False
        self._task = Background(self._serve)

    async def query(self, statement: str, *parameters: Parameter) -> list[Row]:
        return await self._answer(self._add(_Read(statement, [parameters])), 0)

    async def look_up(self, lookup: Lookup, *arguments: object) -> list[Row]:
        read = self._unsent.get(lookup.statement)
        if read is None or len(read.requests) == _MOST_AT_ONCE:
            read = self._unsent[lookup.statement] = self._add(_Read(lookup, []))
        read.requests.append(arguments)
        return await self._answer(read, len(read.requests) - 1)

    async def aclose(self) -> None:
        self._closed = True
        await self._task.stop()
        self._connection.close()
        self._fail_all(StoreError(_CLOSED))

    def _add(self, read: _Read) -> _Read:
        if self._closed:
            raise StoreError(_CLOSED)
        self._reads.append(read)
        self._work.unpark()
        return read

    async def _answer(self, read: _Read, place: int) -> list[Row]:
        await read.done.wait()
        if read.error is not None:
            raise clone(read.error)
        return read.answers[place]

    async def _serve(self) -> None:
        while True:
            while not self._reads:
                await self._work.park()
            read = self._reads[0]
            if isinstance(read.query, Lookup) and self._unsent.get(read.query.statement) is read:
                del self._unsent[read.query.statement]
            try:
                await self._beforehand()
                read.answers = await self._fetch(read)
            except StoreError as error:
                read.error = error
                if not self._connection.connected:  # or each would wait out a timeout in turn
                    self._fail_all(error)
                    continue
            except Exception as error:
                read.error = StoreError(f"a read broke off: {error!r}")
            self._reads.popleft().done.set()
            del read  # or its rows would stay in memory until the next

    async def _fetch(self, read: _Read) -> list[list[Row]]:
        self.round_trips += 1
        if isinstance(read.query, str):
            return [await self._connection.read(read.query, *read.requests[0])]
        arrays = columns(read.requests, read.query.arguments)
        answers: list[list[Row]] = [[] for _ in read.requests]
        for row in await self._connection.read(read.query.statement, *arrays):
            answers[row[0] - 1].append(row[1:])
        return answers

    def _fail_all(self, error: StoreError) -> None:
        self._unsent.clear()
        while self._reads:
            read = self._reads.popleft()
            read.error = error
            read.done.set()
