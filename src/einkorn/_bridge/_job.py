"""Defines one call that trio runs for an asyncio task or a thread."""

import types
import weakref
from collections.abc import Callable, Generator
from contextvars import copy_context
from typing import Any, Protocol

import trio

from einkorn._core.errors import OutcomeUnknown
from einkorn._core.failures import Outcome
from einkorn.supervision import CURRENT, FOREIGN_CALLER, STARTED_BY


class Waiter(Protocol):
    """Stands for the loop or threads in which the callers of jobs wait."""

    def hand_back(self, jobs: "list[Job]") -> None:
        """Wake the callers of these jobs. It may be called on any thread."""


class Job(Outcome[Any]):
    __slots__ = (
        *("function", "args", "kwargs", "context", "waiter", "signal", "on_done"),
        *("scope", "abandoned", "result"),
    )
    on_done: "Callable[[Job], None]"

    def __init__(
        self,
        function: Callable[..., Any],
        args: Any,
        kwargs: dict[str, Any],
        caller: object,
        waiter: Waiter,
        signal: Any,
    ) -> None:
        self.function, self.args, self.kwargs = function, args, kwargs
        self.waiter, self.signal = waiter, signal
        self.context = copy_context()  # so that a trace follows the call
        self.context.run(_be_outside_any_turn, caller)
        self.scope: trio.CancelScope | None = None
        self.abandoned = False
        self.result: Any = None
        self.error: BaseException | None = None

    async def serve(self, scope: trio.CancelScope) -> bool:
        if self.abandoned:
            return False
        self.scope = scope
        try:
            self.result = await self._run()
        except trio.Cancelled:
            self.error = OutcomeUnknown("the system or client closed while the call was under way")
        except BaseException as error:
            self.error = error
        self.scope = self.args = None
        self.on_done(self)
        return False

    @types.coroutine
    def _run(self) -> Generator[Any, Any, Any]:
        """Run the function with each step in the caller's context, as tasks are shared."""
        run = self.context.run
        coroutine = run(self.function, *self.args, **self.kwargs).__await__()
        step, value = coroutine.send, None
        while True:
            try:
                request = run(step, value)
            except StopIteration as stop:
                return stop.value
            try:
                step, value = coroutine.send, (yield request)
            except BaseException as thrown:
                step, value = coroutine.throw, thrown

    def cancel(self) -> None:
        if self.scope is not None:
            self.scope.cancel()


def _be_outside_any_turn(caller: object) -> None:
    FOREIGN_CALLER.set(caller)
    if (turn := CURRENT.get()) is not None:  # a handler's worker thread has its context
        STARTED_BY.set(weakref.ref(turn))
        CURRENT.set(None)
