"""The trio loop that a ref belongs to, and what becomes of a call from anywhere else.

A ref is the same object on every thread, so one inside an argument, a result or an event needs no
translation. Each way to send compares two thread ids instead. Proxies were rejected: every value
would have to be searched for them, in both directions.
"""

from collections.abc import Awaitable, Callable, Coroutine
from contextvars import ContextVar
from functools import wraps
from threading import get_ident
from typing import Any, ParamSpec, Protocol, TypeVar

import trio
from trio.lowlevel import in_trio_run, in_trio_task

from einkorn._core.codec import Codec
from einkorn._core.errors import SystemClosed
from einkorn._core.failures import leaves

P = ParamSpec("P")
T = TypeVar("T")
CallEngine = Callable[[Callable[..., Any], Any, dict[str, Any]], Awaitable[Any]]

# The asyncio task or the thread that the running trio task is standing in for.
FOREIGN_CALLER: ContextVar[object | None] = ContextVar("einkorn.foreign_caller", default=None)
# In the trio task that makes a call for one of a workflow's asyncio tasks: that task.
STANDS_IN_FOR: ContextVar[object] = ContextVar("einkorn.stands_in_for", default=None)

# The asyncio task that last told, among that one and those that it descends from.
TELLER: ContextVar[object | None] = ContextVar("einkorn.teller", default=None)

# Gives the asyncio loop of this trio run, with its tasks. Each simulated process has its own.
choose_asyncio_side: trio.lowlevel.RunVar[Callable[[], Any]] = trio.lowlevel.RunVar("einkorn.side")

_loops: "trio.lowlevel.RunVar[OwnerLoop]" = trio.lowlevel.RunVar("einkorn.loop")


class ThreadPortal(Protocol):
    """Lets the callers of another thread in, or raises an error that names the right way."""

    def run_on_loop(
        self, codec: Codec, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]
    ) -> Awaitable[Any]: ...

    def run_on_loop_now(
        self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]
    ) -> Any: ...

    def block_on(self, function: Callable[..., Any], *args: Any) -> Any:
        """Run an async function on the loop, and block this thread until it has returned."""


class OwnerLoop(trio.abc.Instrument):
    def __init__(self) -> None:
        self.thread: int | None = get_ident()
        self.portal: ThreadPortal = _NoPortal(self)
        self.call_from_asyncio: CallEngine | None = None  # once asyncio runs on this thread

    def serve_asyncio(self, call: CallEngine) -> None:
        self.call_from_asyncio = call

    def is_here(self) -> bool:
        """Return whether the caller can await the engine's functions as they are."""
        return self.thread == get_ident() and (self.call_from_asyncio is None or in_trio_task())

    def run(
        self, codec: Codec, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]
    ) -> Awaitable[Any]:
        """Run an async function for a caller that is not here: on asyncio, or on another thread."""
        if self.call_from_asyncio is not None and self.thread == get_ident():
            return self.call_from_asyncio(function, args, kwargs)
        return self.portal.run_on_loop(codec, function, args, kwargs)

    def after_run(self) -> None:
        self.thread = None  # or asyncio could follow on this thread, and pass for the loop


def current_loop() -> OwnerLoop:
    try:
        return _loops.get()
    except LookupError:
        _loops.set(loop := OwnerLoop())
        trio.lowlevel.add_instrument(loop)
        return loop


def from_any_task(
    function: Callable[P, Coroutine[Any, Any, T]],
) -> Callable[P, Coroutine[Any, Any, T]]:
    """Let the asyncio tasks of the engine's thread await an async function that needs trio."""

    @wraps(function)
    @trio.lowlevel.enable_ki_protection
    async def on_trio(*args: P.args, **kwargs: P.kwargs) -> T:
        if in_trio_task() or not in_trio_run() or not (call := current_loop().call_from_asyncio):
            return await function(*args, **kwargs)
        result: T = await call(function, args, kwargs)
        return result

    return on_trio


def require_trio(name: str) -> None:
    if not trio.lowlevel.in_trio_task():
        raise RuntimeError(f"ek.{name} is for trio; on asyncio, use ek.aio.{name}")


class _NoPortal:
    def __init__(self, loop: OwnerLoop) -> None:
        self._loop = loop

    def run_on_loop(self, *_: Any, **__: Any) -> Any:
        if self._loop.thread is None:
            raise closed_error()
        raise RuntimeError(
            "this ref belongs to the trio loop of another thread, so nothing was sent. Open the "
            "system or client with ek.aio for asyncio, or with ek.blocking for threads. A "
            "handler's worker thread can use trio.from_thread.run(ref.method, ...), or on asyncio "
            "asyncio.run_coroutine_threadsafe(ref.method(...), loop) with the handler's loop"
        )

    run_on_loop_now = block_on = run_on_loop


def closed_error() -> SystemClosed:
    return SystemClosed(
        "the system or client has shut down, so the call was not sent: use its refs inside the "
        "block of open_system or connect, and look them up again in a new one"
    )


# What asyncio and trio say when they are used from the other.
_SIGNS_OF_ASYNCIO = (
    *("no running event loop", "There is no current event loop"),
    "trio.run received unrecognized yield message",
)
_SIGNS_OF_TRIO = ("must be called from async context", "Task got bad yield")
_SIGNS_OF_ANOTHER_LOOP = ("attached to a different loop", "is bound to a different event loop")
_ANOTHER_LOOP = "handlers run on another loop than the one that made it: open it by ek.aio.resource"


def explain_library(error: BaseException, is_on_asyncio: bool, remedy: str) -> None:
    """Add the remedy to the error of code that has awaited the library which it does not run on."""
    signs = _SIGNS_OF_TRIO if is_on_asyncio else _SIGNS_OF_ASYNCIO
    for leaf in leaves(error):
        if type(leaf) in (RuntimeError, TypeError) and len(leaf.args) == 1:
            text = leaf.args[0]
            if type(text) is str and text.startswith(signs) and " runs on " not in text:
                leaf.args = (f"{text} ({remedy})",)
            elif type(text) is str and text.endswith(_SIGNS_OF_ANOTHER_LOOP):
                leaf.args = (f"{text} ({_ANOTHER_LOOP})",)
