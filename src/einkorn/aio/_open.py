"""Opens a bridge that lasts as long as a block of asyncio code."""

import asyncio
import sys
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any

from einkorn import _system
from einkorn._bridge import Opener, opened_in_sight_of, with_parameters_of
from einkorn._core.checks import AsyncBlock
from einkorn._core.log import logger
from einkorn._system import System, _client
from einkorn._system._client import Client

from ._facade import facade_of
from ._portal import AsyncioPortal


@with_parameters_of(_system.open_system)
def open_system(*args: Any, **kwargs: Any) -> AbstractAsyncContextManager[System, None]:
    """Open a system as `ek.open_system` does, for the asyncio loop that enters the block."""
    caller = sys._getframe(1)
    names = caller.f_globals, caller.f_locals
    return _Block(opened_in_sight_of(*names, _system.open_system, args, kwargs))


@with_parameters_of(_client.connect)
def connect(*args: Any, **kwargs: Any) -> AbstractAsyncContextManager[Client, None]:
    """Connect as `ek.connect` does, for the asyncio loop that enters the block."""
    return _Block(_client.connect(*args, **kwargs))


class _Block(AsyncBlock[Any]):
    def __init__(self, opener: Opener) -> None:
        self._portal = AsyncioPortal(opener)
        self._bridge = self._portal.bridge
        self._task: asyncio.Task[Any] | None = None  # while it is inside the block
        self._interrupted: asyncio.Task[Any] | None = None

    async def __aenter__(self) -> Any:
        if asyncio._get_running_loop() is None:
            raise RuntimeError("ek.aio is for asyncio; on trio, use ek.open_system or ek.connect")
        self._bridge.check_unused()
        self._portal.attach()  # first, or a resource's `ek.aio.call` could find no loop here
        self._bridge.start()
        self._ended = _following(self._bridge.ended)
        try:
            await _following(self._bridge.opened)
        except BaseException:
            await self._close()
            raise
        if self._bridge.inner is None:
            await self._close()  # which raises the reason
        self._task = asyncio.current_task()
        self._ended.add_done_callback(self._interrupt)
        return facade_of(self._bridge.inner, self._portal)

    def _interrupt(self, _: object) -> None:
        """End the block, as on trio, when the system has ended by itself."""
        if self._task is not None:
            logger.error("the system has ended, with %r", self._bridge.error)
            if self._task.cancel():
                self._interrupted = self._task

    async def __aexit__(self, *_: object) -> None:
        self._task = None
        if self._interrupted is not None:
            self._interrupted.uncancel()
        await self._close()

    async def _close(self) -> None:
        """Shut down. A cancellation waits for that, which `shutdown_timeout` bounds."""
        self._bridge.leave()
        cancelled = None
        while not self._ended.done():
            try:
                await asyncio.shield(self._ended)
            except asyncio.CancelledError as error:
                cancelled = error
                # At a second Ctrl-C, `asyncio.run` cancels every task while it handles that.
                if isinstance(error.__context__, KeyboardInterrupt):
                    self._bridge.cut_short()
        self._portal.detach()
        self._bridge.raise_its_error()
        if cancelled is not None:
            raise cancelled


def _following(source: Future[None]) -> asyncio.Future[None]:
    """Return a future that follows `source`, and whose cancellation leaves that alone."""
    loop = asyncio.get_running_loop()
    future = loop.create_future()

    def finish() -> None:
        if not future.done():
            future.set_result(None)

    def notify(_: object) -> None:
        with suppress(RuntimeError):  # the loop is closed
            loop.call_soon_threadsafe(finish)

    source.add_done_callback(notify)
    return future
