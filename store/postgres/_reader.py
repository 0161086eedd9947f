"""Reads on one connection. Those of one kind that wait together go in one statement."""

from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from einkorn._core.errors import StoreError
from einkorn._core.failures import clone

from ._background import Background
from ._binary import Column, Parameter, Row, columns
from ._connection import Connection

_MOST_AT_ONCE = 512


class Lookup(NamedTuple):
    """Takes an array for each argument. Each row begins with its request's place, from 1."""

    statement: str
    arguments: Sequence[Column]


@dataclass(slots=True)
class _Trip:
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
        self._trips: deque[_Trip] = deque()
        self._boarding: dict[str, _Trip] = {}  # not yet sent, so it will see every commit so far
        self._work = trio.lowlevel.ParkingLot()
        self._closed = False
        self._task = Background(self._serve)

    async def query(self, statement: str, *parameters: Parameter) -> list[Row]:
        return await self._answer(self._add(_Trip(statement, [parameters])), 0)

    async def look_up(self, lookup: Lookup, *arguments: object) -> list[Row]:
        trip = self._boarding.get(lookup.statement)
        if trip is None or len(trip.requests) == _MOST_AT_ONCE:
            trip = self._boarding[lookup.statement] = self._add(_Trip(lookup, []))
        trip.requests.append(arguments)
        return await self._answer(trip, len(trip.requests) - 1)

    async def aclose(self) -> None:
        self._closed = True
        await self._task.stop()
        self._connection.close()
        self._fail_all(_closed())

    def _add(self, trip: _Trip) -> _Trip:
        if self._closed:
            raise _closed()
        self._trips.append(trip)
        self._work.unpark()
        return trip

    async def _answer(self, trip: _Trip, place: int) -> list[Row]:
        await trip.done.wait()
        if trip.error is not None:
            raise clone(trip.error)
        return trip.answers[place]

    async def _serve(self) -> None:
        while True:
            while not self._trips:
                await self._work.park()
            trip = self._trips[0]
            if isinstance(trip.query, Lookup) and self._boarding.get(trip.query.statement) is trip:
                del self._boarding[trip.query.statement]
            try:
                await self._beforehand()
                trip.answers = await self._fetch(trip)
            except StoreError as error:
                trip.error = error
                if not self._connection.connected:  # or each would wait out a timeout in turn
                    self._fail_all(error)
                    continue
            except Exception as error:
                trip.error = StoreError(f"a read broke off: {error!r}")
            self._trips.popleft().done.set()

    async def _fetch(self, trip: _Trip) -> list[list[Row]]:
        self.round_trips += 1
        if isinstance(trip.query, str):
            return [await self._connection.read(trip.query, *trip.requests[0])]
        arrays = columns(trip.requests, trip.query.arguments)
        answers: list[list[Row]] = [[] for _ in trip.requests]
        for row in await self._connection.read(trip.query.statement, *arrays):
            answers[row[0] - 1].append(row[1:])
        return answers

    def _fail_all(self, error: StoreError) -> None:
        self._boarding.clear()
        while self._trips:
            trip = self._trips.popleft()
            trip.error = error
            trip.done.set()


def _closed() -> StoreError:
    return StoreError("the store is closed")
