"""Gives things up in a forked child, whoever forked it: `ek.forks` or `os.fork`."""

import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

from .errors import SystemClosed


class HasDescriptor(Protocol):
    def fileno(self) -> int: ...


# Each child calls `action(owner)` for the owners that were alive when it was forked.
_actions: weakref.WeakKeyDictionary[Any, Callable[[Any], object]] = weakref.WeakKeyDictionary()


def refuse_in_forks(owner: object) -> None:
    """Make any use of an object raise in a child, as its loop and threads stay with the parent.

    A flag was rejected. Every path would need a check of its own, and the parent would pay for it.
    """
    _actions[owner] = _seal


def _seal(owner: object) -> None:
    cls = type(owner)
    owner.__class__ = type(cls.__name__, (cls,), {"__slots__": (), "__getattribute__": _refuse})


def _refuse(owner: object, name: str) -> object:
    if name.startswith("__"):
        return object.__getattribute__(owner, name)
    raise SystemClosed(
        "this process is a fork, and the parent's systems, clients and refs stayed with the "
        "parent, so nothing was done; reach its grains with a client of your own, from ek.connect"
    )


def keep_from_forks(socket: HasDescriptor) -> None:
    """Keep forked children from holding a socket open. Closing it needs no further call."""
    _actions[socket] = _blank


def _blank(socket: HasDescriptor) -> None:
    with suppress(OSError, ValueError):  # it is closed already
        point_at_nothing(socket.fileno(), inheritable=False)


def point_at_nothing(fd: int, *, inheritable: bool) -> None:
    """Point a descriptor at /dev/null. If closed, its number could be reused and closed twice."""
    nothing = os.open(os.devnull, os.O_RDWR)
    if nothing != fd:
        try:
            os.dup2(nothing, fd, inheritable)
        finally:
            os.close(nothing)


def _leave_all_to_the_parent() -> None:
    inherited = list(_actions.items())
    _actions.clear()
    for owner, action in inherited:
        action(owner)


os.register_at_fork(after_in_child=_leave_all_to_the_parent)
