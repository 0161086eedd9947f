"""Ways to load a system."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from time import perf_counter
from typing import NamedTuple

import trio

Call = Callable[[], Awaitable[object]]


class Done(NamedTuple):
    calls: int
    seconds: float

    @property
    def rate(self) -> float:
        return self.calls / self.seconds


async def keep_calling(calls: Sequence[Call], seconds: float) -> Done:
    """Give each call a task, which repeats it as soon as it is answered until the time is up."""
    answered = 0
    began = perf_counter()
    deadline = began + seconds

    async def caller(call: Call) -> None:
        nonlocal answered
        while perf_counter() < deadline:
            await call()
            answered += 1

    async with trio.open_nursery() as nursery:
        for call in calls:
            nursery.start_soon(caller, call)
    return Done(answered, perf_counter() - began)


@asynccontextmanager
async def in_background(calls: Sequence[Call]) -> AsyncIterator[None]:
    """Repeat each call in a task of its own for as long as the block lasts."""

    async def repeat(call: Call) -> None:
        while True:
            await call()

    async with trio.open_nursery() as nursery:
        for call in calls:
            nursery.start_soon(repeat, call)
        yield
        nursery.cancel_scope.cancel()
