"""Holds what the facades of `ek.aio` and `ek.blocking` share: opening, and events.

Events cross in batches, since a crossing costs more than an event.
"""

import inspect
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ParamSpec, TypeVar

from einkorn.supervision import Subscription

from ._bridge import Bridge

P = ParamSpec("P")
T = TypeVar("T")
_BATCH = 256
_BATCH_BYTES = 2**20


def with_parameters_of(
    original: Callable[P, object],
) -> Callable[[Callable[..., T]], Callable[P, T]]:
    """Give a function the parameters of `original`, for type checkers and for `help`."""

    def decorate(function: Callable[..., T]) -> Callable[P, T]:
        returns = inspect.signature(function).return_annotation
        signature = inspect.signature(original).replace(return_annotation=returns)
        function.__dict__["__signature__"] = signature
        return function

    return decorate


def opened_in_sight_of(
    module: dict[str, Any], own: Mapping[str, Any], opener: Callable[..., T], args: Any, kwargs: Any
) -> T:
    """Call `open_system` from a frame with these names, where it looks to settle class names."""
    result: T = eval("_open()", module, {**own, "_open": partial(opener, *args, **kwargs)})
    return result


class EventBuffer:
    """Holds the events that have crossed and are not yet read.

    They are put here on the trio loop as they leave the subscription, and are not the result of a
    job. So a reader that is cancelled, or times out, loses none. No `fill` waits while one is
    here: they are moved without a checkpoint, and an arrival wakes every `fill`.
    """

    NOTHING = object()

    def __init__(self, subscription: Subscription[Any], bridge: Bridge) -> None:
        self.subscription = subscription
        self.ready: deque[tuple[Any, Exception | None]] = deque()
        self.over = False
        self._bridge = bridge

    async def enter(self) -> None:
        await self.subscription.__aenter__()
        self._bridge.before_end.add(self._gather_all)

    async def fill(self) -> None:
        """Wait on the trio loop for one event, and take along those that wait behind it."""
        subscription = self.subscription
        if not subscription._entered:
            raise RuntimeError("a subscription begins when its `with` block is entered")
        while not self._gather():
            if not subscription._open:
                self.over = True
                return
            await subscription._arrival.park()

    def _gather(self) -> bool:
        """Move a batch of events here, and say whether any are ready."""
        subscription, any_ready = self.subscription, bool(self.ready)
        enough = subscription._bytes - _BATCH_BYTES
        while not any_ready or (len(self.ready) < _BATCH and subscription._bytes > enough):
            if not self._gather_one():
                break
            any_ready = True
        return any_ready

    def _gather_all(self) -> None:
        """Move every event here before the loop ends, so that a slow reader misses none."""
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

    def end(self) -> None:
        """Note that no more will come. Those that are here can still be taken."""
        self.over = True

    def close(self) -> None:
        """End the subscription, and the wait of any reader, from any thread."""
        self.over = True
        self._bridge.soon(self._close)

    def _close(self) -> None:
        self._bridge.before_end.discard(self._gather_all)
        self.subscription.close()
        self.ready.clear()
