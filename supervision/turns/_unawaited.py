"""Catches the forgotten `await`, which would commit a debit and never send its credit.

An `async def` runs no code until it is awaited, so each way to send is a plain function that notes
its coroutine in the running turn. Python's own warning was rejected as the signal: it comes from a
finalizer, at no set time, and its hook is private.
"""

import inspect
import sys
from collections.abc import Awaitable, Callable, Iterator
from functools import wraps
from types import CoroutineType, MethodType
from typing import Any, TypeVar, cast

import trio

from ..declare._dropped_calls import replace_dropped
from ._turn import CURRENT, Turn

F = TypeVar("F", bound=Callable[..., Awaitable[Any]])


def must_be_awaited(function: F) -> F:
    """Make a grain's turn crash if it calls this async function and never awaits the call.

    In a workflow's body, the call may become a step.
    """

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if (turn := CURRENT.get()) is None:
            return function(*args, **kwargs)
        if turn.workflow and (step := turn.workflow.step_for(call, args, kwargs)):
            return step
        coroutine = function(*args, **kwargs)
        if turn.transaction is not None:
            turn.transaction.note_call(coroutine, call, args)
        return coroutine

    return cast(F, mark_as_async(call))


def mark_as_async(function: F) -> F:
    """Have `iscoroutinefunction` say yes, as frameworks run any other function in a thread."""
    if sys.version_info >= (3, 12):
        inspect.markcoroutinefunction(function)
    else:  # the flag only informs: it is an opcode that makes a coroutine
        flags = function.__code__.co_flags | inspect.CO_COROUTINE
        function.__code__ = function.__code__.replace(co_flags=flags)
    return function


def watch_dropped_calls(cls: type) -> None:
    """Do as `must_be_awaited` for each async function whose call the class's code drops.

    The others are left as they are, and so cost nothing.
    """
    replace_dropped(cls, must_be_awaited)


class NotedCalls:
    """Keeps the coroutines that one turn has made, until it is clear that each was awaited."""

    __slots__ = ("_calls",)

    def __init__(self) -> None:
        self._calls: list[tuple[Any, Callable[..., Any], tuple[Any, ...]]] = []

    def add(self, coroutine: Any, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        if type(coroutine) is CoroutineType:  # a decorator may have made something else of it
            while self._calls and self._calls[-1][0].cr_frame is None:
                self._calls.pop()  # it is over, so a loop of sends keeps only its latest
            self._calls.append((coroutine, function, args))

    def check(
        self, turn: Turn, excused: Callable[[], set[object]] | None = None
    ) -> RuntimeError | None:
        """Return the error for a turn that has ended with a call that nothing awaited, if so."""
        idle = [call for call in self._calls if call[0].cr_frame is not None]
        if not idle:
            return None
        idle = [call for call in idle if inspect.getcoroutinestate(call[0]) == inspect.CORO_CREATED]
        if not turn.message.one_way:  # one that an ask returns fails as a result
            idle = [call for call in idle if call[0] is not turn.result]
        if idle:
            started = (excused or _about_to_begin)()
            idle = [call for call in idle if call[0] not in started]
        if not idle:
            return None
        for coroutine, _, _ in idle:
            coroutine.close()
        more = f", nor {len(idle) - 1} more" if len(idle) > 1 else ""
        problem = f"never awaited {_describe(*idle[0][1:])}{more}, so it was rolled back"
        return RuntimeError(f"{turn.label} {problem}: put `await` before the call")


def _about_to_begin() -> set[object]:
    """Return the coroutines of trio's tasks, as a nursery may outlive the turn that starts one."""
    return {task.coro for task in _tasks_under(trio.lowlevel.current_root_task())}


def _tasks_under(root: trio.lowlevel.Task | None) -> Iterator[trio.lowlevel.Task]:
    pending = [] if root is None else [root]
    while pending:
        yield (task := pending.pop())
        pending += [child for nursery in task.child_nurseries for child in nursery.child_tasks]


def _describe(function: Callable[..., Any], args: tuple[Any, ...]) -> str:
    """Name a call without its arguments, which may be secret."""
    if hasattr(function, "method"):
        return f"its ask of {args[0]._label()}.{function.__name__}"
    if not function.__module__.startswith("einkorn."):
        is_method = args and hasattr(type(args[0]), "__einkorn__") and "." in function.__qualname__
        return f"{'self.' if is_method else ''}{function.__name__}(...)"
    method = next((arg for arg in args[:2] if isinstance(arg, MethodType)), None)
    if method is None:
        return f"ek.{function.__name__}(...)"
    owner = method.__self__._label() if hasattr(method, "method") else "self"  # type: ignore[attr-defined]
    return f"ek.{function.__name__}({owner}.{method.__name__})"
