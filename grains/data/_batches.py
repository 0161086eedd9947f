"""Defines an async iterator over what is read a batch at a time.

It is no generator, so that leaving its loop early needs no clean-up.
"""

from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import TypeVar

T = TypeVar("T")

Run = Callable[[Callable[[], Awaitable[None]]], Awaitable[None]]


class Batches(AsyncIterator[T]):
    """Calls `read` by way of `run`, until it gives an empty batch."""

    def __init__(self, run: Run, read: Callable[[], Awaitable[Iterable[T]]]) -> None:
        self.ready: deque[T] = deque()
        self._run = run
        self._read = read
        self._is_over = False

    async def fill(self) -> None:
        """Read the next batch, on its source's loop. A caller that has left loses none of it."""
        if not (self.ready or self._is_over):
            self.ready += await self._read()
            self._is_over = not self.ready

    async def __anext__(self) -> T:
        if not (self.ready or self._is_over):
            await self._run(self.fill)
        if not self.ready:
            raise StopAsyncIteration
        return self.ready.popleft()

    async def aclose(self) -> None:
        """End the loop, as an async generator's would. It holds nothing that needs this."""
        self.ready.clear()
        self._is_over = True
