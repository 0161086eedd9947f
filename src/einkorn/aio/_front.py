"""A system or client as asyncio sees it: of the same class, with each method carried across.

The methods are derived, so one that `System` or `Client` gains is here too.
"""

import inspect
from collections.abc import AsyncIterator, Callable
from functools import cache, wraps
from typing import Any, NoReturn, Self

import trio

from einkorn._bridge import Feed, next_keys
from einkorn._core.errors import SystemClosed
from einkorn._system import System
from einkorn.supervision import make_known

from ._door import Door


def front_of(inner: Any, door: Door) -> Any:
    cls: type = type(inner)
    front: Any = object.__new__(_front_class(cls))
    for name, value in vars(inner).items():  # such as `tombstones`
        is_part = not name.startswith("_") and type(value).__module__.startswith("einkorn._system")
        setattr(front, name, front_of(value, door) if is_part else value)
    vars(front).update(_inner=inner, _door=door)
    return front


@cache
def _front_class(cls: type) -> type:
    members: dict[str, object] = {"__module__": "einkorn.aio"}
    for name, member in inspect.getmembers(cls):
        if name.startswith("_"):
            continue
        if name in vars(_ByHand):
            members[name] = vars(_ByHand)[name]
        elif inspect.isfunction(member):
            members[name] = _carried(member)
    return type(cls.__name__, (cls,), members)


def _carried(method: Callable[..., Any]) -> Callable[..., Any]:
    async def awaited(self: _ByHand, /, *args: Any, **kwargs: Any) -> Any:
        return await self._door.run(method, (self._inner, *args), kwargs)

    def immediate(self: _ByHand, /, *args: Any, **kwargs: Any) -> Any:
        return self._door.bridge.run_sync(method, self._inner, *args, **kwargs)

    return wraps(method)(awaited if inspect.iscoroutinefunction(method) else immediate)


class _ByHand:
    _inner: Any
    _door: Door

    def lookup(self, cls: type, key: object) -> Any:
        return self._door.bridge.lookup(cls, key)

    def statistics(self) -> Any:
        return self._door.bridge.statistics()

    async def publish(self, topic: str, event: object) -> None:
        inner = self._inner
        host = inner._runtime if isinstance(inner, System) else inner._remote.as_host
        if type(event) not in host.event_classes:  # or the codec could not copy it
            self._door.bridge.run_sync(make_known, host, type(event))
        await self._door.carry(host.codec, inner.publish, (topic, event), {})

    def subscribe(self, topic: str, EventType: type | None = None) -> "Subscription":
        subscription = self._door.bridge.run_sync(self._inner.subscribe, topic, EventType)
        return Subscription(Feed(subscription, self._door.bridge), self._door)

    def keys(self, cls: type, prefix: str = "") -> AsyncIterator[int | str]:
        return _keys(self._door.bridge.run_sync(self._inner.keys, cls, prefix), self._door)

    @property
    def heap(self) -> NoReturn:
        raise AttributeError("the heap belongs to the handlers' thread, and asyncio cannot use it")


async def _keys(keys: Any, door: Door) -> AsyncIterator[int | str]:
    try:
        while page := await door.run(next_keys, (keys,), {}):
            for key in page:
                yield key
    finally:
        door.bridge.start_soon(keys.aclose)


class Subscription:
    def __init__(self, feed: Feed, door: Door) -> None:
        self._feed = feed
        self._door = door

    async def __aenter__(self) -> Self:
        try:
            await self._door.run(self._feed.enter, (), {})
        except RuntimeError:
            raise  # it was entered before, or from the wrong loop
        except BaseException:
            self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._feed.over = True
        self._door.bridge.soon(self._feed.close)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        while (event := self._feed.take()) is Feed.NOTHING:
            if self._feed.over:
                raise StopAsyncIteration
            try:
                await self._door.run(self._feed.fill, (), {})
            except SystemClosed:
                self._feed.over = True
        return event

    async def receive(self) -> Any:
        try:
            return await self.__anext__()
        except StopAsyncIteration:
            raise trio.EndOfChannel from None
