"""The three ways to fork, the handles that they return, and the switch that frees children.

On Python 3.13.0, a signal handler that a child installs runs only when the signal interrupts a
system call. Children that `set_auto_close` has freed stay in the program's process group, where
Ctrl-C at a terminal still reaches them.
"""

import inspect
import sys
from collections.abc import Iterable, Iterator
from typing import Literal

from einkorn._core.checks import count
from einkorn._core.codec import signature_of

from ._launch import Closure, launch
from ._lifeline import arm_all
from ._process import ForkExit, Process, kill


class Handle:
    """Refers to a child process. Dropping the handle does not end it."""

    __slots__ = ("_process",)

    def __init__(self, process: Process) -> None:
        self._process = process

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    @property
    def exit_code(self) -> int | None:
        """Return None while it runs, 1 if it raised, or minus a signal's number if one ended it."""
        return None if self.alive else self._process.code

    @property
    def state(self) -> Literal["running", "exited", "killed"]:
        if (code := self.exit_code) is None:
            return "running"
        return "killed" if code < 0 else "exited"

    def kill(self) -> None:
        """End it with SIGKILL, unless it is over already, and see it gone."""
        kill([self._process])

    def wait(self) -> ForkExit:
        """Block until it has ended. On an event loop, use `await ek.wait(handle)`."""
        return self._process.wait()

    def __repr__(self) -> str:
        return f"<fork {self.pid}>"


class Pool:
    """Holds the children of one `multiple`, in the order of their indexes."""

    __slots__ = ("_handles",)

    def __init__(self, handles: Iterable[Handle]) -> None:
        self._handles = tuple(handles)

    def __iter__(self) -> Iterator[Handle]:
        return iter(self._handles)

    def __len__(self) -> int:
        return len(self._handles)

    def __getitem__(self, index: int) -> Handle:
        return self._handles[index]

    @property
    def alive_count(self) -> int:
        return sum(handle.alive for handle in self)

    def kill_all(self) -> None:
        kill(handle._process for handle in self)

    def wait_all(self) -> list[ForkExit]:
        """Block until all have ended."""
        return [handle.wait() for handle in self]

    def __repr__(self) -> str:
        return f"<pool of {len(self)} forks>"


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
