"""Events and keys cross in batches, since a crossing costs more than either."""

from collections import deque
from collections.abc import AsyncIterator
from typing import Any

from einkorn.supervision import Subscription

from ._bridge import Bridge

_BATCH = 256
_BATCH_BYTES = 2**20


class Feed:
    """The events that have crossed and are not yet read.

    They are put here on the trio loop as they leave the subscription, and are not the result of a
    job. So a reader that is cancelled, or times out, loses none. No `fill` waits while one is
    here: they are moved without a checkpoint, and an arrival wakes every `fill`.
    """

    NOTHING = object()

    def __init__(self, subscription: Subscription[Any], bridge: Bridge) -> None:
        self.subscription = subscription
        self.ready: deque[tuple[Any, Exception | None]] = deque()
        self.over = False
        self._last_errands = bridge.last_errands

    async def enter(self) -> None:
        await self.subscription.__aenter__()
        self._last_errands.add(self._gather_all)

    async def fill(self) -> None:
        """On the trio loop: wait for one event, and take along those that wait behind it."""
        subscription = self.subscription
        if not subscription._entered:
            raise RuntimeError("a subscription begins when its `with` block is entered")
        while not self._gather():
            if not subscription._open:
                self.over = True
                return
            await subscription._arrival.park()

    def _gather(self) -> bool:
        """Whether any are ready."""
        subscription, any_ready = self.subscription, bool(self.ready)
        enough = subscription._bytes - _BATCH_BYTES
        while not any_ready or (len(self.ready) < _BATCH and subscription._bytes > enough):
            if not self._gather_one():
                break
            any_ready = True
        return any_ready

    def _gather_all(self) -> None:
        """The loop is about to end, and a slow reader must not miss what has come."""
        while self._gather_one():
            pass

    def _gather_one(self) -> bool:
        try:
            if (found := self.subscription._take()) is None:
                return False
            self.ready.append((found[0], None))
        except Exception as error:  # such as `Lagged`, which has its place among the events
            self.ready.append((None, error))
        return True

    def take(self) -> Any:
        try:
            event, error = self.ready.popleft()
        except IndexError:
            return self.NOTHING
        if error is None:
            return event
        try:
            raise error
        finally:
            del error  # or this frame and the traceback would hold each other

    def close(self) -> None:
        """On the trio loop."""
        self.over = True
        self._last_errands.discard(self._gather_all)
        self.subscription.close()
        self.ready.clear()


async def next_keys(keys: AsyncIterator[int | str]) -> list[int | str]:
    """On the trio loop. None are left when it returns none."""
    page: list[int | str] = []
    async for key in keys:
        page.append(key)
        if len(page) == _BATCH:
            break
    return page
