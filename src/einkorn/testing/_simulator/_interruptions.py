"""Recognises what ends a simulation without saying anything about its seed."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

import trio

# By module, since none of them need be imported.
_FOR_THE_RUNNER = {
    "builtins": ("KeyboardInterrupt", "SystemExit"),
    "_pytest.outcomes": ("Skipped", "XFailed", "Exit"),
    "unittest": ("SkipTest",),
    "bdb": ("BdbQuit",),
}


def is_for_the_runner(error: BaseException) -> bool:
    return any(
        isinstance(error, getattr(sys.modules.get(module), name, ()))
        for module, names in _FOR_THE_RUNNER.items()
        for name in names
    )


@contextmanager
def heeding_the_alarm(on_error: Callable[[BaseException], object]) -> Iterator[None]:
    """Keep a test's timeout, which a handler of SIGALRM raises anywhere, from being swallowed.

    It would pass for the scenario's own `pytest.fail` or for a grain's crash, or break trio. So
    it is reported here, and raised on the spot only where a Ctrl-C would be.
    """
    handler = signal.getsignal(signal.SIGALRM)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def ring(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            on_error(error)
            if not trio.lowlevel.currently_ki_protected():
                raise

    signal.signal(signal.SIGALRM, ring)
    try:
        yield
    finally:
        signal.signal(signal.SIGALRM, handler)
