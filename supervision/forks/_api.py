"""The three ways to fork, and the switch that frees the tracked children."""

import inspect
import sys

from einkorn._core.checks import count
from einkorn._core.codec import signature_of

from ._child import Closure
from ._handles import Handle, Pool
from ._launch import launch
from ._lifeline import arm_all


def single(fn: Closure) -> Handle:
    """Run `fn(fork)`, sync or async, in a child that ends with the program at the latest."""
    _check(fn, "ek.forks.single")
    return Handle(launch(fn, 0, tracked=True))


def multiple(n: int, fn: Closure) -> Pool:
    """Run `fn(fork)` in `n` children. If one cannot be started, none is left running."""
    count(n, "the number of children in a pool")
    _check(fn, "ek.forks.multiple")
    started: list[Handle] = []
    try:
        for index in range(n):
            started.append(Handle(launch(fn, index, tracked=True)))
    except BaseException:
        Pool(started).kill_all()
        raise
    return Pool(started)


def detach(fn: Closure) -> Handle:
    """Run `fn(fork)` in a child that outlives the program."""
    _check(fn, "ek.forks.detach")
    return Handle(launch(fn, 0, tracked=False))


def set_auto_close(enabled: bool) -> None:
    """Say whether tracked children, present and future, end with the program."""
    if not isinstance(enabled, bool):
        raise TypeError(f"ek.forks.set_auto_close takes True or False, not {enabled!r}")
    if (caller := sys._getframe(1).f_globals.get("__name__")) != "__main__":
        raise RuntimeError(
            "ek.forks.set_auto_close decides for the whole program, "
            f"so it works only from __main__, not from {caller}"
        )
    arm_all(enabled)


def _check(fn: object, needed_by: str) -> None:
    """Refuse what cannot run, since a mistake is easier to see here than as a child's exit."""
    if inspect.iscoroutine(fn):
        fn.close()
        raise TypeError(f"{needed_by} takes the async function itself, not a call of it")
    if not callable(fn):
        raise TypeError(f"{needed_by} takes a function, not {fn!r}")
    if inspect.isgeneratorfunction(fn) or inspect.isasyncgenfunction(fn):
        raise TypeError(f"{needed_by} cannot run a generator: nothing would iterate over {fn!r}")
    try:
        signature_of(fn, follow_wrapped=False).bind(None)
    except ValueError:
        pass  # some built-ins have no signature
    except TypeError as error:
        raise TypeError(f"{needed_by} calls fn(fork), which {fn!r} refuses: {error}") from None
