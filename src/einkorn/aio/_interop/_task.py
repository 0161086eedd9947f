"""Lets a trio task wait for an asyncio task, and cancel it.

asyncio raises a cancellation once, and its libraries await in their clean-up. So the task is left
in peace for a while, and only then cancelled again, or given up.
"""

import asyncio
from collections.abc import Awaitable
from contextvars import Context
from typing import Any, TypeVar

import trio
from trio.lowlevel import Abort, current_task, reschedule, wait_task_rescheduled

from einkorn._core.failures import Outcome

from ._stepped import SteppedLoop

T = TypeVar("T")

CLEAN_UP = 5.0  # how long a cancelled task is waited for


class AsyncioTask(Outcome[T]):
    """Awaits `work` in a task on that loop."""

    __slots__ = ("is_done", "result", "_has_begun", "_task", "_waiter", "_counter")

    def __init__(
        self, loop: asyncio.AbstractEventLoop, work: Awaitable[T], context: Context, name: str
    ) -> None:
        self.error: BaseException | None = None
        self.is_done = self._has_begun = False
        self._waiter: trio.lowlevel.Task | None = None
        # Not by the loop's factory, as an eager one would run it inside this trio task.
        self._task = asyncio.Task(self._run(work), loop=loop, name=name, context=context)
        # Many programs end by cancelling all tasks, before the system's orderly shutdown.
        asyncio._unregister_task(self._task)
        self._counter = loop if type(loop) is SteppedLoop and loop.is_virtual else None
        if self._counter is not None:
            self._counter.count_unlisted_tasks(+1)

    async def _run(self, work: Awaitable[T]) -> None:
        self._has_begun = True
        try:
            self.result = await work
        except BaseException as error:  # a task's `SystemExit` would stop the loop
            self.error = error
        self.is_done = True
        if self._counter is not None:
            self._counter.count_unlisted_tasks(-1)
        if self._waiter is not None:
            reschedule(self._waiter)
            self._waiter = None

    def wait(self) -> Awaitable[Any]:
        """Wait on trio until it is done, which it must not be yet."""
        self._waiter = current_task()
        return wait_task_rescheduled(self._stop_waiting)

    def _stop_waiting(self, _: object) -> Abort:
        self._waiter = None
        if self._has_begun:
            self._task.cancel()  # now, so that it does nothing more in the meantime
        else:  # as on trio, it gets as far as its first await, so a hook's `finally` runs
            self._task.get_loop().call_soon(self._task.cancel)
        return Abort.SUCCEEDED

    async def wait_for_clean_up(self, cancellations: int = 1) -> None:
        """Follow a `wait` that was cancelled. In `CLEAN_UP` it is cancelled that often again."""
        for _ in range(cancellations):
            if not self.is_done:
                with trio.move_on_after(CLEAN_UP / cancellations, shield=True):
                    await self.wait()
        if not self.is_done:
            asyncio._register_task(self._task)  # it is the loop's to end
