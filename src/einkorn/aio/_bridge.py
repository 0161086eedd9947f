"""Sends the calls of asyncio's tasks across a bridge, and hands them their answers."""

import asyncio
import math
import resource
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import Context
from types import MethodType, NoneType
from typing import Any

import trio

from einkorn._bridge import INSTANT, SLICE, Bridge, Job, Opener, Pacer
from einkorn._core.codec import Codec
from einkorn._core.errors import EinkornError
from einkorn.supervision import TELLER, Ref, closed_error, tell

_UNCHANGING = frozenset({int, str, bytes, float, bool, NoneType, MethodType})
_LOOK_EVERY = 0.025  # while the loop is mostly idle
_BUSY = 0.25  # of a core


class AsyncioBridge(Bridge):
    """Serves one asyncio loop. With `any_loop`, as for tests, that is whichever called last."""

    def __init__(
        self, opener: Opener, clock: trio.abc.Clock | None = None, *, any_loop: bool = False
    ) -> None:
        super().__init__(opener, clock)
        self.waiter: LoopWaiter | None = None
        self._any_loop = any_loop

    def attach(self) -> "LoopWaiter":
        self.detach()
        self.waiter = LoopWaiter(asyncio.get_running_loop(), self)
        return self.waiter

    def detach(self) -> None:
        waiter, self.waiter = self.waiter, None
        if waiter is not None:
            waiter.gil_pacer.stop()

    def run_on_loop(
        self, codec: Codec, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]
    ) -> Awaitable[Any]:
        """Run a function on the trio loop, with its arguments copied before other tasks run."""
        args = [a if type(a) in _UNCHANGING else _snapshot(codec, a) for a in args]
        if kwargs:
            kwargs = {name: _snapshot(codec, value) for name, value in kwargs.items()}
        return self.call(function, args, kwargs)

    async def call(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        """Run an async function on the trio loop, and have this task wait for it."""
        waiter, loop = self.waiter, asyncio._get_running_loop()
        if waiter is None or waiter.loop is not loop:
            waiter = self._waiter_for_another_loop(loop)
        signal = waiter.loop.create_future()
        if function is tell:  # `wait_for` and `gather` make their asks in child tasks
            TELLER.set(asyncio.current_task(loop))
        job = Job(function, args, kwargs, asyncio.current_task(loop), waiter, signal)
        self.post(job)
        waiter.nudge_soon()
        try:
            await signal
        except BaseException:
            self.abandon(job)
            raise
        return job.outcome()

    def _waiter_for_another_loop(self, loop: asyncio.AbstractEventLoop | None) -> "LoopWaiter":
        if self.ended.done():
            raise closed_error()
        if loop is not None and self._any_loop:
            return self.attach()
        here = "from outside asyncio" if loop is None else "from another asyncio loop"
        raise RuntimeError(
            f"this belongs to the asyncio loop that entered ek.aio's block, and was used {here}, "
            "so nothing was sent. Use asyncio.run_coroutine_threadsafe with that loop, or a "
            "client of your own from ek.aio.connect, ek.blocking.connect or ek.connect"
        )


class LoopWaiter:
    def __init__(self, loop: asyncio.AbstractEventLoop, bridge: Bridge) -> None:
        self.loop = loop
        self.gil_pacer = GilPacer(loop, bridge.pacer)
        self._bridge = bridge
        self._nudging = False
        self._context = Context()

    def nudge_soon(self) -> None:
        """Wake the trio loop once, after all the tasks that are ready have run."""
        if not self._nudging:
            self._nudging = True
            self.loop.call_soon(self._nudge, context=self._context)

    def _nudge(self) -> None:
        self._nudging = False
        self._bridge.nudge()

    def hand_back(self, jobs: list[Job]) -> None:
        with suppress(RuntimeError):  # the loop is closed, so nobody waits
            self.loop.call_soon_threadsafe(self._wake, jobs, context=self._context)

    def _wake(self, jobs: list[Job]) -> None:
        for job in jobs:
            if not job.signal.done():
                job.signal.set_result(None)
        self.nudge_soon()


def _snapshot(codec: Codec, value: object) -> object:
    if isinstance(value, Ref):
        return value
    try:
        return codec.copy(value)
    except EinkornError:
        return value  # the function knows whether it needs a copy, and what to say if it does


class GilPacer:
    """Keeps a busy asyncio loop from starving the trio thread, as `Pacer` does the other way.

    asyncio has no hook around its poll, so a timer looks at how much the thread computes.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop, other: Pacer) -> None:
        self._loop = loop
        self._other = other
        self._context = Context()
        self._look_again(_LOOK_EVERY)

    def stop(self) -> None:
        self._timer.cancel()

    def _look_again(self, delay: float) -> None:
        self._since, self._used = time.perf_counter(), time.thread_time()
        self._steps, self._waits = self._other.steps, _count_waits()
        self._timer = self._loop.call_later(delay, self._look, context=self._context)

    def _look(self) -> None:
        computes = time.thread_time() - self._used > _BUSY * (time.perf_counter() - self._since)
        # On a crowded machine a saturated loop gets a small share, but it still never waits.
        busy = computes or _count_waits() == self._waits
        if busy and self._other.steps == self._steps:
            self._give_way()
        self._look_again(SLICE if busy else _LOOK_EVERY)

    def _give_way(self) -> None:
        until = time.perf_counter() + SLICE
        time.sleep(INSTANT)
        while self._other.awake and time.perf_counter() < until:
            time.sleep(INSTANT)


def _count_waits() -> float:
    """Count how often this thread has blocked, or else return NaN, which equals nothing."""
    if not hasattr(resource, "RUSAGE_THREAD"):
        return math.nan
    return resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw
