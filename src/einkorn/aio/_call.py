"""Lets code on trio call a library that needs asyncio."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from contextvars import copy_context
from typing import ParamSpec, TypeVar

import trio

from einkorn.supervision import AWAITED_BY, CURRENT, from_any_task

from ._interop import AsyncioTask, current_side

P = ParamSpec("P")
T = TypeVar("T")


@from_any_task
async def call(function: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """Run an async function as a task on the handlers' asyncio loop, outside any turn.

    It returns the function's result, and a cancellation reaches the task. In a transaction, the
    calls and tells that the function makes are the turn's.
    """
    _check(function)
    if (turn := CURRENT.get()) is not None:
        turn.cell.allow_effect("ek.aio.call")
    await trio.lowlevel.checkpoint_if_cancelled()
    # A library's background tasks inherit this context, and must not pass for the turn.
    (context := copy_context()).run(CURRENT.set, None)
    awaiting = [turn] if turn and turn.transaction and turn.transaction.is_atomic else []
    context.run(AWAITED_BY.set, awaiting)
    loop = current_side().loop

    async def work() -> T:
        return await function(*args, **kwargs)

    task = AsyncioTask(loop, work(), context, "ek.aio.call")
    try:
        await task.wait()
    except BaseException:
        await task.wait_for_clean_up()
        raise
    finally:
        awaiting.clear()
    if isinstance(task.error, asyncio.CancelledError):
        raise RuntimeError("the task of ek.aio.call was cancelled on asyncio's side")
    return task.outcome()


def _check(function: object) -> None:
    if inspect.iscoroutine(function):
        function.close()
        raise TypeError("ek.aio.call takes the function and its arguments: ek.aio.call(fn, 1, 2)")
    if not callable(function):
        raise TypeError(f"ek.aio.call takes an async function, not {function!r}")
    if not trio.lowlevel.in_trio_task():
        raise RuntimeError("ek.aio.call is for handlers; on asyncio, await the function directly")
