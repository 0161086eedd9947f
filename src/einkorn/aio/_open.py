"""Opens a system for a block of asyncio code, and shuts it down however that ends."""

import asyncio
import os
import sys
from collections.abc import AsyncGenerator
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any

from einkorn import _system
from einkorn._bridge import Opener, Session, opened_in_sight_of, with_parameters_of
from einkorn._core.checks import AsyncBlock
from einkorn._core.log import logger
from einkorn._system import System

from ._bridge import AsyncioBridge
from ._facade import facade_of
from ._guest import start_as_guest

if TYPE_CHECKING:
    from einkorn._system.data._reader import Reader


@with_parameters_of(_system.open_system)
def open_system(*args: Any, **kwargs: Any) -> AbstractAsyncContextManager[System, None]:
    """Open a system as `ek.open_system` does, for the asyncio loop that enters the block."""
    caller = sys._getframe(1)
    names = caller.f_globals, caller.f_locals
    return _Block(opened_in_sight_of(*names, _system.open_system, args, kwargs))


def open_reader(store: str | os.PathLike[str]) -> AbstractAsyncContextManager["Reader", None]:
    """Open a store as `ek.open_reader` does, for the asyncio loop that enters the block."""
    from einkorn._system.data._reader import open_reader

    return _Block(open_reader(store))


class _Block(AsyncBlock[Any]):
    def __init__(self, opener: Opener) -> None:
        self._session = Session(opener)
        self._task: asyncio.Task[Any] | None = None  # while it is inside the block
        self._interrupted: asyncio.Task[Any] | None = None

    async def __aenter__(self) -> Any:
        if asyncio._get_running_loop() is None:
            raise RuntimeError("ek.aio is for asyncio; on trio, use ek.open_system or ek.connect")
        session = self._session
        session.check_unused()
        self._pid = os.getpid()
        if not await start_as_guest(session):
            session.start(bridge := AsyncioBridge())
            bridge.attach()
            bridge.start_thread()
        self._ended = asyncio.wrap_future(session.ended)
        try:
            await asyncio.shield(asyncio.wrap_future(session.opened))
        except BaseException:
            await self._close()
            raise
        if session.inner is None:
            await self._close()  # which raises the reason
        self._task = asyncio.current_task()
        self._ended.add_done_callback(self._interrupt)
        self._last_resort = self._close_with_the_loop()
        await anext(self._last_resort)
        return facade_of(session.inner, session)

    async def _close_with_the_loop(self) -> AsyncGenerator[None, None]:
        """Close a block that is never left, when `asyncio.run` closes its async generators.

        A task was rejected: a program that cancels all of them, and waits, may still use the block.
        """
        try:
            yield
        except GeneratorExit:
            self._task = None
            await self._close()

    def _interrupt(self, _: object) -> None:
        """End the block, as on trio, when the system has ended by itself."""
        if self._task is not None:
            logger.error("the system has ended, with %r", self._session.error)
            if self._task.cancel():
                self._interrupted = self._task

    async def __aexit__(self, *_: object) -> None:
        if self._task is not None:
            self._task = None
            await anext(self._last_resort, None)
        if self._interrupted is not None:
            self._interrupted.uncancel()
        await self._close()

    async def _close(self) -> None:
        """Shut down. A cancellation waits for that."""
        if os.getpid() != self._pid:
            return  # a fork, which has left the system to its parent
        self._session.leave()
        cancelled = None
        while not self._ended.done():
            try:
                await asyncio.shield(self._ended)
            except asyncio.CancelledError as error:
                cancelled = error
                # At a second Ctrl-C, `asyncio.run` cancels every task while it handles that.
                if isinstance(error.__context__, KeyboardInterrupt):
                    self._session.cut_short()
        self._session.raise_its_error()
        if cancelled is not None:
            raise cancelled
