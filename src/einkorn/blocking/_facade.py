"""Turns async methods into ones that block the calling thread."""

import copy
from collections.abc import Awaitable, Callable
from functools import wraps
from threading import get_ident
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from einkorn._bridge import Session
from einkorn.supervision import Ref

T = TypeVar("T")
P = ParamSpec("P")


class Facade:
    def __init__(self, session: Session, inner: Any = None) -> None:
        self._session = session
        self._bridge = session.bridge
        self._inner = session.inner if inner is None else inner


def waiting(
    method: Callable[Concatenate[Any, P], Awaitable[T]],
) -> Callable[Concatenate[Facade, P], T]:
    @wraps(method)
    def blocks(self: Facade, /, *args: P.args, **kwargs: P.kwargs) -> T:
        result: T = self._bridge.run(method, (self._inner, *args), kwargs)
        return result

    return blocks


def immediate(method: Callable[Concatenate[Any, P], T]) -> Callable[Concatenate[Facade, P], T]:
    @wraps(method)
    def blocks(self: Facade, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._bridge.run_sync(method, self._inner, *args, **kwargs)

    return blocks


def guarded_ref(value: T) -> T:
    """Return a ref that refuses `ref.method(...)` outside handlers, where it would do nothing."""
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


def _guard(ask: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(ask)
    def guard(ref: Ref, /, *args: Any, **kwargs: Any) -> Any:
        if ref._runtime.loop.thread == get_ident():
            return ask(ref, *args, **kwargs)
        name = ask.__name__
        raise TypeError(
            f"{ask.__qualname__} was not sent: write system.call(ref.{name}, ...) "
            f"or system.tell(ref.{name}, ...). From asyncio, open the system with ek.aio; "
            "under pytest, make the test `async def`"
        )

    return guard
