"""Shows a system as the same class to asyncio's tasks, and to threads, wherever its trio runs.

The methods are derived, so one that `System` gains is here too.
"""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, NoReturn, Self

import trio

from einkorn._bridge import EventBuffer, Session
from einkorn._core.errors import SystemClosed
from einkorn.supervision import make_known

from ._bridge import AsyncioBridge


def facade_of(inner: Any, session: Session) -> Any:
    cls: type = type(inner)
    facade: Any = object.__new__(_facade_class(cls))
    for name, value in vars(inner).items():  # such as `tombstones`
        is_part = not name.startswith("_") and type(value).__module__.startswith("einkorn._system")
        setattr(facade, name, facade_of(value, session) if is_part else value)
    vars(facade).update(_inner=inner, _session=session, _bridge=session.bridge)
    return facade


@cache
def _facade_class(cls: type) -> type:
    members: dict[str, object] = {"__module__": "einkorn.aio"}
    for name, member in inspect.getmembers(cls):
        if name.startswith("_"):
            continue
        if name in vars(_ByHand):
            members[name] = vars(_ByHand)[name]
        elif inspect.isfunction(member):
            members[name] = _on_the_loop(member)
    return type(cls.__name__, (cls,), members)


def _on_the_loop(method: Callable[..., Any]) -> Callable[..., Any]:
    async def awaited(self: _ByHand, /, *args: Any, **kwargs: Any) -> Any:
        return await self._bridge.call(method, (self._inner, *args), kwargs)

    def immediate(self: _ByHand, /, *args: Any, **kwargs: Any) -> Any:
        return self._bridge.run_sync(method, self._inner, *args, **kwargs)

    return wraps(method)(awaited if inspect.iscoroutinefunction(method) else immediate)


class _ByHand:
    _inner: Any
    _session: Session
    _bridge: AsyncioBridge

    def lookup(self, cls: type, key: object) -> Any:
        return self._session.lookup(cls, key)

    def statistics(self) -> Any:
        return self._session.statistics()

    async def publish(self, topic: str, event: object) -> None:
        inner, runtime = self._inner, self._inner._runtime
        if type(event) not in runtime.event_classes:  # or the codec could not copy it
            self._bridge.run_sync(make_known, runtime, type(event))
        await self._bridge.run_on_loop(runtime.codec, inner.publish, (topic, event), {})

    def subscribe(self, topic: str, EventType: type | None = None) -> "Subscription":
        subscription = self._bridge.run_sync(self._inner.subscribe, topic, EventType)
        return Subscription(EventBuffer(subscription, self._bridge), self._bridge)

    @property
    def heap(self) -> NoReturn:
        raise AttributeError("the heap is for handlers, and the program's own tasks cannot use it")


class Subscription:
    def __init__(self, events: EventBuffer, bridge: AsyncioBridge) -> None:
        self._events = events
        self._bridge = bridge

    async def __aenter__(self) -> Self:
        try:
            await self._bridge.call(self._events.enter, (), {})
        except RuntimeError:
            raise  # it was entered before, or from the wrong loop
        except BaseException:
            self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._events.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        while (event := self._events.take()) is EventBuffer.NOTHING:
            if self._events.over:
                raise StopAsyncIteration
            try:
                await self._bridge.call(self._events.fill, (), {})
            except SystemClosed:
                self._events.end()
        return event

    async def receive(self) -> Any:
        try:
            return await self.__anext__()
        except StopAsyncIteration:
            raise trio.EndOfChannel from None
