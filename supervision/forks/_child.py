"""The child's side: shed the parent's signal handling, run the closure, and say how it went."""

import inspect
import io
import os
import signal
import sys
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import trio

from einkorn._core.exits import Exited, Faulted
from einkorn._core.failures import ErrorInfo, leaves
from einkorn._core.forking import point_at_nothing


@dataclass(frozen=True, slots=True)
class Parent:
    pid: int


@dataclass(frozen=True, slots=True)
class Fork:
    """Tells the closure which child it runs in."""

    index: int
    parent: Parent


Closure = Callable[[Fork], object]


def leave_the_terminal() -> None:
    """Start a session, so that neither Ctrl-C nor a hang-up reaches a detached child."""
    os.setsid()
    if sys.__stdin__ is not None:  # or the number may be some other file's
        point_at_nothing(0, inheritable=True)


def run(closure: Closure, fork: Fork) -> Exited | Faulted:
    """Run the closure, and then wait for the threads that it started, as a program does."""
    # This is a copy of a daemon thread, and new threads would inherit that. `threading` has no
    # public way to change it, or to end idle pools and join; `multiprocessing` uses `_shutdown`.
    cast(Any, threading.current_thread())._daemonic = False
    exit = _call(closure, fork)
    cast(Any, threading)._shutdown()
    return exit


def _call(closure: Closure, fork: Fork) -> Exited | Faulted:
    try:
        renew_streams()
        _reset_signals()
        if inspect.isawaitable(result := closure(fork)):
            trio.run(_await, result)
    except BaseException as error:
        return _exit_for(error, fork)
    return Exited(0)


async def _await(awaitable: Awaitable[object]) -> None:
    await awaitable


def _reset_signals() -> None:
    """Drop the parent's handlers. What it ignores stays so, as `nohup` expects, but SIGTERM.

    Ctrl-C kills outright too. As `KeyboardInterrupt` it would miss a busy child on Python 3.13.0,
    which after a fork goes on telling the parent's main thread of each signal.
    """
    signal.set_wakeup_fd(-1)
    for number in signal.valid_signals():
        if callable(signal.getsignal(number)) or number == signal.SIGTERM:
            signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())


def _exit_for(error: BaseException, fork: Fork) -> Exited | Faulted:
    first, *others = leaves(error)  # a nursery wraps a SystemExit as well
    if isinstance(first, SystemExit) and not others:
        if isinstance(first.code, int | None):
            return Exited((first.code or 0) % 256)
        _print_error(str(first.code))
        return Exited(1)
    info = ErrorInfo.of(error)
    # Nobody may ever wait for this child, and its failure must not pass in silence.
    _print_error(f"Fork {fork.index} (pid {os.getpid()}) failed:\n{info.traceback.rstrip()}")
    return Faulted(info)


def _print_error(text: str) -> None:
    with suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(text + "\n")


def _streams() -> list[Any]:
    return [sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__]


def flush_streams() -> None:
    for stream in _streams():
        with suppress(AttributeError, OSError, ValueError):  # None, broken or closed
            stream.flush()


def renew_streams() -> None:
    """Empty and unlock the child's buffers, which another thread may have been writing to.

    Initialising a buffer again gives it a new lock. New streams would not do, since logging
    handlers and the like keep the old ones.
    """
    for stream in _streams():
        buffer: Any = getattr(stream, "buffer", None)
        if type(buffer) is io.BufferedWriter and not buffer.closed:
            raw, initialise = buffer.raw, io.BufferedWriter.__init__
            initialise(buffer, io.BytesIO())
            stream.flush()
            initialise(buffer, raw)
