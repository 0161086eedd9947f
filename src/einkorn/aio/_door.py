"""The asyncio end of a bridge: how its tasks send calls across, and get their answers."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import Context
from types import MethodType, NoneType
from typing import Any

import trio

from einkorn._bridge import Bridge, Job, Opener
from einkorn._core.codec import Codec
from einkorn._core.errors import EinkornError
from einkorn.supervision import TELLER, Ref, closed_error, tell

from ._courtesy import Courtesy

_UNCHANGING = frozenset({int, str, bytes, float, bool, NoneType, MethodType})


class Door:
    """Open to one loop. With `any_loop`, as for tests, that is whichever called last."""

    def __init__(
        self, opener: Opener, clock: trio.abc.Clock | None = None, *, any_loop: bool = False
    ) -> None:
        self.bridge = Bridge(opener, self, clock)
        self.shore: Shore | None = None
        self._any_loop = any_loop

    def attach(self) -> "Shore":
        self.detach()
        self.shore = Shore(asyncio.get_running_loop(), self.bridge)
        return self.shore

    def detach(self) -> None:
        shore, self.shore = self.shore, None
        if shore is not None:
            shore.courtesy.stop()

    def carry(
        self, codec: Codec, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]
    ) -> Awaitable[Any]:
        """Arguments are copied first, since other tasks run before the trio loop gets to them."""
        args = [a if type(a) in _UNCHANGING else _snapshot(codec, a) for a in args]
        if kwargs:
            kwargs = {name: _snapshot(codec, value) for name, value in kwargs.items()}
        return self.run(function, args, kwargs)

    def carry_now(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        return self.bridge.run_sync(function, *args, **kwargs)

    async def run(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        shore, loop = self.shore, asyncio._get_running_loop()
        if shore is None or shore.loop is not loop:
            shore = self._shore_for_a_stranger(loop)
        waiter = shore.loop.create_future()
        if function is tell:  # `wait_for` and `gather` make their asks in child tasks
            TELLER.set(asyncio.current_task(loop))
        job = Job(function, args, kwargs, asyncio.current_task(loop), shore, waiter)
        self.bridge.post(job)
        shore.nudge_soon()
        try:
            await waiter
        except BaseException:
            self.bridge.abandon(job)
            raise
        return job.outcome()

    def _shore_for_a_stranger(self, loop: asyncio.AbstractEventLoop | None) -> "Shore":
        if self.bridge.ended.done():
            raise closed_error()
        if loop is not None and self._any_loop:
            return self.attach()
        here = "from outside asyncio" if loop is None else "from another asyncio loop"
        raise RuntimeError(
            f"this belongs to the asyncio loop that entered ek.aio's block, and was used {here}, "
            "so nothing was sent. Use asyncio.run_coroutine_threadsafe with that loop, or a "
            "client of your own from ek.aio.connect, ek.blocking.connect or ek.connect"
        )


class Shore:
    def __init__(self, loop: asyncio.AbstractEventLoop, bridge: Bridge) -> None:
        self.loop = loop
        self.courtesy = Courtesy(loop, bridge.pacer)
        self._bridge = bridge
        self._nudging = False
        self._context = Context()

    def nudge_soon(self) -> None:
        """Once, after all the tasks that are ready have had their say."""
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
            if not job.waiter.done():
                job.waiter.set_result(None)
        self.nudge_soon()


def _snapshot(codec: Codec, value: object) -> object:
    if isinstance(value, Ref):
        return value
    try:
        return codec.copy(value)
    except EinkornError:
        return value  # the verb knows whether it needs a copy, and what to say if it does
