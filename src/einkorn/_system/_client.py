"""`connect`: the grains, actors and bus of a node that another process hosts."""

import os
from contextlib import AbstractAsyncContextManager, aclosing
from typing import Any, TypeVar, cast, overload
from uuid import UUID

import trio

from einkorn._core.clock import Duration, seconds
from einkorn._core.errors import StoreError
from einkorn.grains.transport import (
    Link,
    Remote,
    RemoteDirectory,
    RemoteSubscription,
    dial,
    publish_through,
)
from einkorn.store import MEMORY, folder_at
from einkorn.supervision import Subscription

T = TypeVar("T")


class Client:
    """What `ek.connect` gives. It hosts nothing."""

    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._directory = RemoteDirectory(remote)

    def lookup(self, cls: type[T], key: int | str | UUID) -> T:
        """The ref of a grain on the host. It does no I/O."""
        return cast(T, self._directory.lookup(cls, key))

    async def publish(self, topic: str, event: object) -> None:
        """Hand an event to the topic's present subscribers, on the host and in its clients."""
        await publish_through(self._remote, topic, event)

    @overload
    def subscribe(self, topic: str, EventType: None = None) -> Subscription[Any]: ...
    @overload
    def subscribe(self, topic: str, EventType: type[T]) -> Subscription[T]: ...
    def subscribe(self, topic: str, EventType: type[T] | None = None) -> Subscription[T]:
        """For `async with`: as `system.subscribe`, and a reconnect raises `Lagged`."""
        return RemoteSubscription(self._remote, topic, EventType)


def connect(
    store: str | os.PathLike[str], *, call_timeout: Duration = 30
) -> AbstractAsyncContextManager[Client, None]:
    """Reach the system that hosts a folder, waiting up to `call_timeout` for there to be one."""
    return _Block(store, seconds(call_timeout, "call_timeout"))


class _Block(AbstractAsyncContextManager[Client, None]):
    def __init__(self, store: str | os.PathLike[str], call_timeout: float) -> None:
        self._store = store
        self._call_timeout = call_timeout
        self._link: Link | None = None

    @trio.lowlevel.enable_ki_protection
    async def __aenter__(self) -> Client:
        if self._link is not None:
            raise RuntimeError("each ek.connect(...) can be entered only once")
        self._link = _link_to(self._store)
        await self._link.open(self._call_timeout, wait=True)
        return Client(Remote(self._link, self._call_timeout))

    @trio.lowlevel.enable_ki_protection
    async def __aexit__(self, *_: object) -> None:
        assert self._link is not None
        await self._link.aclose()


def _link_to(store: str | os.PathLike[str]) -> Link:
    if store == MEMORY:
        raise StoreError(f'a system in "{MEMORY}" has no clients; host a folder, and connect to it')
    folder = folder_at(store)

    async def dial_folder() -> trio.SocketStream:
        return dial(folder)

    return Link(dial_folder, str(folder))


@trio.lowlevel.enable_ki_protection
async def admin_request(
    location: str | os.PathLike[str], operation: str, arguments: dict[str, Any], timeout: float
) -> Any:
    """Have the running node do one operation of `_admin.py`. `NoHost` at once if there is none."""
    link, timeout = _link_to(location), seconds(timeout, "timeout")
    await link.open(timeout, wait=False)
    async with aclosing(link):
        remote = Remote(link, timeout)
        value = remote.codec.encode(arguments, "the arguments")
        return await remote.request("admin", operation, value, timeout, resendable=False)
