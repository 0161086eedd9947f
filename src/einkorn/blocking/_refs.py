"""Refs that object to `ref.method(...)` from a thread, which would silently do nothing."""

import copy
from collections.abc import Callable
from functools import wraps
from threading import get_ident
from typing import Any, TypeVar, cast

from einkorn._bridge import Bridge
from einkorn.supervision import Ref, closed_error

T = TypeVar("T")


def guarded(value: T) -> T:
    """In a handler it is a ref like any other, so it can be sent and stored."""
    if not isinstance(value, Ref):
        return value
    cls = type(value)
    if "_guarded" not in vars(cls):
        askers = {name: _guard(ask) for name, ask in vars(cls).items() if hasattr(ask, "method")}
        subclass: Any = type(
            cls.__name__, (cls,), {"__slots__": (), "__module__": "einkorn", **askers}
        )
        subclass._guarded = cast(Any, cls)._guarded = subclass
    twin = copy.copy(value)
    twin.__class__ = vars(cls)["_guarded"]
    return cast(T, twin)


def check_home(method: object, bridge: Bridge) -> None:
    """Or whoever wrote `system.call` would be told to write `system.call`."""
    ref = getattr(method, "__self__", None)
    if isinstance(ref, Ref) and (home := ref._runtime.home) is not bridge.home:
        if home.thread is None:
            raise closed_error()
        raise RuntimeError(
            f"{ref!r} belongs to another system or client, so nothing was sent. Send it through "
            "that one, or look it up in this one"
        )


def _guard(ask: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(ask)
    def guard(ref: Ref, /, *args: Any, **kwargs: Any) -> Any:
        if ref._runtime.home.thread == get_ident():
            return ask(ref, *args, **kwargs)
        name = ask.__name__
        raise TypeError(
            f"{ask.__qualname__} was not sent: write system.call(ref.{name}, ...) "
            f"or system.tell(ref.{name}, ...). From asyncio, open the system with ek.aio"
        )

    return guard
