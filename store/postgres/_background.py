"""A task that lives as long as a back end, which is opened by a call and so has no nursery."""

from collections.abc import Awaitable, Callable

import trio


class Background:
    """The function must not raise."""

    def __init__(self, function: Callable[[], Awaitable[None]]) -> None:
        self._scope = trio.CancelScope()
        self._ended = trio.Event()
        trio.lowlevel.spawn_system_task(self._run, function, name=function.__qualname__)

    async def _run(self, function: Callable[[], Awaitable[None]]) -> None:
        try:
            with self._scope:
                await function()
        finally:
            self._ended.set()

    async def stop(self) -> None:
        self._scope.cancel()
        with trio.CancelScope(shield=True):
            await self._ended.wait()
