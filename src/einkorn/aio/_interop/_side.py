"""Finds the asyncio loop of the engine's thread, and takes the calls of its tasks."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import Context, copy_context
from typing import Any

from einkorn.supervision import (
    AWAITED_BY,
    CURRENT,
    FOREIGN_CALLER,
    STANDS_IN_FOR,
    TELLER,
    Turn,
    choose_asyncio_side,
    current_loop,
    tell,
)

from ._proxy import Call, Proxy
from ._stepped import SteppedLoop

Guard = AbstractContextManager[None]  # is entered while the engine runs in an asyncio task's stack


class AsyncioSide:
    """Has the loop on which handlers' tasks run, and what its tasks have asked of the engine."""

    def __init__(self, loop: asyncio.AbstractEventLoop, guard: Guard | None = None) -> None:
        self.loop = loop
        self._guard = guard or nullcontext()
        self.under_way: dict[Turn, dict[Call, Any]] = {}  # the calls of grains' turns, and tasks
        self.waiting_tasks = 0  # those that wait for the engine
        self._parked: list[Proxy] = []
        current_loop().serve_asyncio(_call_engine)

    async def call(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        """Await one of the engine's async functions for the running asyncio task."""
        if asyncio._get_running_loop() is not self.loop:
            raise another_loop_error()
        if (caller := asyncio.current_task()) is not None and caller.cancelling():
            await asyncio.sleep(0)  # a call that does not suspend would miss a pending cancellation
        if (turn := CURRENT.get()) is None and (awaiting := AWAITED_BY.get()):
            (context := copy_context()).run(CURRENT.set, turn := awaiting[0])
        elif turn is None:
            if function is tell:  # `wait_for` and `gather` make their asks in child tasks
                TELLER.set(caller)
            (context := copy_context()).run(FOREIGN_CALLER.set, caller)
        else:
            turn.refuse_if_outlived()
            context = copy_context()
            if turn.workflow:
                context.run(STANDS_IN_FOR.set, caller)
        with self._guard:
            proxy = self._parked.pop() if self._parked else Proxy(self._parked)
            result, call = proxy.begin(context, function, args, kwargs)
        if call is None:
            return result
        self.waiting_tasks += 1
        try:
            if turn is None or not turn.cell.transactional:
                return await call.outcome()
            return await self._outcome_within(turn, call, caller)
        finally:
            self.waiting_tasks -= 1

    async def _outcome_within(self, turn: Turn, call: Call, caller: object) -> Any:
        calls = self.under_way.setdefault(turn, {})
        calls[call] = caller
        try:
            return await call.outcome()
        finally:
            del calls[call]
            if not calls:
                del self.under_way[turn]


def another_loop_error() -> RuntimeError:
    here = "outside asyncio" if asyncio._get_running_loop() is None else "another asyncio loop"
    return RuntimeError(
        f"this belongs to the asyncio loop that entered ek.aio's block, and was used from {here}, "
        "so nothing was sent. Use asyncio.run_coroutine_threadsafe with that loop, or a "
        "client of your own from ek.aio.connect, ek.blocking.connect or ek.connect"
    )


def use_loop(loop: asyncio.AbstractEventLoop, guard: Guard | None = None) -> None:
    """Put this trio run's asyncio tasks on that loop, which runs on the same thread."""
    side = AsyncioSide(loop, guard)
    choose_asyncio_side.set(lambda: side)


def current_side() -> AsyncioSide:
    """Return this trio run's side. Unless it was given a loop, it gets a stepped one."""
    try:
        choose: Callable[[], AsyncioSide] = choose_asyncio_side.get()
    except LookupError:
        # In a context of its own, its sockets do not count against `@ek.requires`.
        use_loop(Context().run(SteppedLoop, lambda: current_side().waiting_tasks))
        return current_side()
    return choose()


def _call_engine(function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    return current_side().call(function, args, kwargs)
