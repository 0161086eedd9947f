"""The working parts of a client: its link, its timers, and the tasks that run them.

They are system tasks. In a nursery around the user's block they would be cancelled along with the
block, under the calls that the block's clean-up still makes.
"""

import itertools
from collections.abc import Awaitable, Callable

import trio

from einkorn._core.codec import Limits
from einkorn._core.time import Timers

from ._calls import CallQueue, Dispatcher
from ._link import Dial, Link


class Caller:
    """Keeps a client's link to the one host of a store."""

    def __init__(self, dial: Dial, where: str) -> None:
        self.timers = Timers()
        self.link = Link(dial, where, CallQueue(self.timers, itertools.count(1)))
        self.dispatcher: Dispatcher = self.link.calls
        self.limits = Limits()  # the host's, once it has said them
        self._scopes: set[trio.CancelScope] = set()
        self._ended = trio.lowlevel.ParkingLot()

    async def open(self, timeout: float, *, wait: bool) -> None:
        """Reach a host, or raise `NoHost` and need no closing."""
        try:
            self.start_task(self.timers.run)
            self.limits = (await self.link.open(timeout, wait=wait)).limits
            self.start_task(self.link.run)
        except BaseException:
            await self.aclose()
            raise

    async def aclose(self) -> None:
        self.link.calls.close("the client was closed")
        self.link.close("the client was closed")
        with trio.CancelScope(shield=True):
            while self._scopes:
                for scope in self._scopes:
                    scope.cancel()
                await self._ended.park()

    def start_task(self, function: Callable[[], Awaitable[object]]) -> None:
        self._scopes.add(scope := trio.CancelScope())
        trio.lowlevel.spawn_system_task(self._run, function, scope, name="einkorn client")

    async def _run(
        self, function: Callable[[], Awaitable[object]], scope: trio.CancelScope
    ) -> None:
        try:
            with scope:
                await function()
        finally:
            self._scopes.discard(scope)
            self._ended.unpark_all()
