"""Lets a handler, on trio, call a library that needs asyncio."""

import asyncio
import inspect
import os
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import Context, copy_context
from typing import Generic, ParamSpec, TypeVar

import trio

from einkorn._bridge import Bridge, Pacer
from einkorn.supervision import CURRENT, current_loop

from ._bridge import AsyncioBridge, GilPacer

P = ParamSpec("P")
T = TypeVar("T")

CLEAN_UP = 5.0  # how long a cancelled call is waited for
_BEFORE_JUMPING = 1.0  # real seconds for which a call holds a virtual clock back


@trio.lowlevel.enable_ki_protection
async def call(function: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """Run an async function as an asyncio task, and return its result. Cancellation reaches it.

    Under `ek.aio` it runs on the program's own loop, and otherwise on one that the process shares.
    """
    _check(function)
    if (turn := CURRENT.get()) is not None:
        turn.cell.allow_effect("ek.aio.call")
    await trio.lowlevel.checkpoint_if_cancelled()
    running = _AsyncioCall(_choose_loop(), lambda: function(*args, **kwargs))
    with _paced():
        try:
            await running.wait()
        except BaseException:
            running.cancel()
            with trio.move_on_after(CLEAN_UP, shield=True):
                await running.wait()
            raise
    return running.outcome()


def _check(function: object) -> None:
    if inspect.iscoroutine(function):
        function.close()
        raise TypeError("ek.aio.call takes the function and its arguments: ek.aio.call(fn, 1, 2)")
    if not callable(function):
        raise TypeError(f"ek.aio.call takes an async function, not {function!r}")
    if not trio.lowlevel.in_trio_task():
        raise RuntimeError("ek.aio.call is for handlers; on asyncio, await the function directly")


class _AsyncioCall(Generic[T]):
    _result: T

    def __init__(self, loop: asyncio.AbstractEventLoop, begin: Callable[[], Awaitable[T]]) -> None:
        self._loop = loop
        self._begin = begin
        self._token = trio.lowlevel.current_trio_token()
        self._done = trio.Event()
        self._holding = trio.CancelScope()
        self._error: BaseException | None = None
        # A library's background tasks inherit this context, and must not pass for the turn.
        context = copy_context()
        context.run(CURRENT.set, None)
        loop.call_soon_threadsafe(self._start, context=context)

    async def wait(self) -> None:
        if hasattr(trio.lowlevel.current_clock(), "autojump_threshold") and not self._done.is_set():
            from trio.testing import wait_all_tasks_blocked

            # No clock jumps while a task waits in this, so no deadline passes under the call.
            with trio.CancelScope() as self._holding:
                await wait_all_tasks_blocked(_BEFORE_JUMPING)
        await self._done.wait()

    def cancel(self) -> None:
        with suppress(RuntimeError):  # the loop is closed
            self._loop.call_soon_threadsafe(lambda: self._task.cancel(), context=Context())

    def outcome(self) -> T:
        if self._task.cancelled():
            raise RuntimeError("the task of ek.aio.call was cancelled on asyncio's side")
        if self._error is None:
            return self._result
        try:
            raise self._error
        finally:
            self._error = None

    def _finish(self) -> None:
        self._done.set()
        self._holding.cancel()

    # On the asyncio loop.

    def _start(self) -> None:
        self._task = self._loop.create_task(self._run())
        self._task.add_done_callback(self._report)

    async def _run(self) -> None:
        try:
            self._result = await self._begin()
        except asyncio.CancelledError:
            raise
        except BaseException as error:  # a task's `SystemExit` would stop the loop
            self._error = error

    def _report(self, _: object) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self._finish)


def _choose_loop() -> asyncio.AbstractEventLoop:
    portal = current_loop().portal
    if (
        isinstance(portal, AsyncioBridge)
        and (waiter := portal.waiter) is not None
        and waiter.loop.is_running()
    ):
        return waiter.loop
    return Context().run(_shared.loop)  # its sockets do not count against `@ek.requires`


class _SharedLoop:
    """Runs an asyncio loop for the life of the process, as a library's clients outlive calls."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._loop: asyncio.AbstractEventLoop | None = None

    def loop(self) -> asyncio.AbstractEventLoop:
        with self._lock:
            if self._loop is None:
                self._loop = loop = asyncio.new_event_loop()
                loop.call_soon(GilPacer, loop, Pacer())
                threading.Thread(None, _keep_running, "einkorn aio", (loop,), daemon=True).start()
            return self._loop


def _keep_running(loop: asyncio.AbstractEventLoop) -> None:
    """Run the loop again whenever a task stops it, by `sys.exit` for one."""
    while True:
        with suppress(SystemExit, KeyboardInterrupt):
            loop.run_forever()


_shared = _SharedLoop()
os.register_at_fork(after_in_child=_shared.forget)

_pacing: trio.lowlevel.RunVar[tuple[Pacer, int] | None]
_pacing = trio.lowlevel.RunVar("einkorn.aio.pacing", None)


@contextmanager
def _paced() -> Iterator[None]:
    """Have a loop that is not a bridge's pause for other threads while it has calls out."""
    if isinstance(current_loop().portal, Bridge):
        yield
        return
    _count_calls(+1)
    try:
        yield
    finally:
        _count_calls(-1)


def _count_calls(change: int) -> None:
    pacer, calls = _pacing.get() or (Pacer(), 0)
    _pacing.set((pacer, calls + change))
    if calls == 0:
        trio.lowlevel.add_instrument(pacer)
    elif calls + change == 0:
        trio.lowlevel.remove_instrument(pacer)
