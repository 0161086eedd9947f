"""The trio loop that a ref belongs to, and what becomes of a call from anywhere else.

A ref is the same object on every thread, so one inside an argument, a result or an event needs no
translation. Each way to send compares two thread ids instead. Proxies were rejected: every value
would have to be searched for them, in both directions.
"""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from threading import get_ident
from typing import Any, Protocol

import trio

from einkorn._core.codec import Codec
from einkorn._core.errors import SystemClosed
from einkorn._core.failures import leaves

# The asyncio task or the thread that the running trio task is standing in for.
FOREIGN_CALLER: ContextVar[object | None] = ContextVar("einkorn.foreign_caller", default=None)

# The asyncio task that last told, among that one and those that it descends from.
TELLER: ContextVar[object | None] = ContextVar("einkorn.teller", default=None)

_loops: "trio.lowlevel.RunVar[OwnerLoop]" = trio.lowlevel.RunVar("einkorn.loop")


class ThreadPortal(Protocol):
    """Lets the callers of another thread in, or raises an error that names the right way."""

    def run_on_loop(
        self, codec: Codec, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]
    ) -> Awaitable[Any]: ...

    def run_on_loop_now(
        self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]
    ) -> Any: ...


class OwnerLoop(trio.abc.Instrument):
    def __init__(self) -> None:
        self.thread: int | None = get_ident()
        self.portal: ThreadPortal = _NoPortal(self)

    def after_run(self) -> None:
        self.thread = None  # or asyncio could follow on this thread, and pass for the loop


def current_loop() -> OwnerLoop:
    try:
        return _loops.get()
    except LookupError:
        _loops.set(loop := OwnerLoop())
        trio.lowlevel.add_instrument(loop)
        return loop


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
            "system or client with ek.aio for asyncio, or with ek.blocking for threads; a thread "
            "of trio's own can use trio.from_thread.run(ref.method, ...)"
        )

    run_on_loop_now = run_on_loop


def closed_error() -> SystemClosed:
    return SystemClosed(
        "the system or client has shut down, so the call was not sent: use its refs inside the "
        "block of open_system or connect, and look them up again in a new one"
    )


_SIGNS_OF_ASYNCIO = (
    "no running event loop",
    "There is no current event loop",
    "trio.run received unrecognized yield message",
)
_REMEDY = "handlers run on trio; for a library that needs asyncio, use await ek.aio.call(fn, *args)"


def explain_asyncio(error: BaseException) -> None:
    """Add the remedy to what asyncio, or trio, says when a handler awaits the wrong library."""
    for leaf in leaves(error):
        if type(leaf) in (RuntimeError, TypeError) and len(leaf.args) == 1:
            text = leaf.args[0]
            if type(text) is str and text.startswith(_SIGNS_OF_ASYNCIO) and _REMEDY not in text:
                leaf.args = (f"{text} ({_REMEDY})",)
