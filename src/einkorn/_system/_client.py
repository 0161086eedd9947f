"""Connects to the grains, actors and bus of a node that another process hosts."""

import os
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, aclosing
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast, overload
from uuid import UUID

from einkorn._core.checks import AsyncBlock
from einkorn._core.codec import Limits
from einkorn._core.drivers import current_driver, enable_ki_protection
from einkorn._core.errors import NoNode, StoreError
from einkorn._core.time import Duration, seconds
from einkorn.grains.cluster import ClusterCaller
from einkorn.grains.transport import Channel, Connection, Greeting, dial
from einkorn.grains.transport.client import (
    Caller,
    ClientContext,
    Destination,
    RemoteSubscription,
    ToGrain,
)
from einkorn.grains.transport.tcp import Connect, Network, connect_stream
from einkorn.store import (
    MEMORY,
    DatabaseDown,
    NoStore,
    RosterReader,
    check_name,
    folder_at,
    open_roster_reader,
)
from einkorn.supervision import OwnerLoop, Subscription, current_loop, require_trio

from ._listen import network_for
from .data._reads import DataReads
from .tracing._tracing import TracerProvider, tracer_for

if TYPE_CHECKING:
    from einkorn.grains.data._source import Source
    from einkorn.grains.workflows import StepInfo
    from einkorn.supervision import Task

T = TypeVar("T")
Location = str | os.PathLike[str] | RosterReader

_PAUSE = 0.2
_TIME_FOR_TELLS = 5.0


class Client(DataReads):
    """Reaches the grains and events of another process. `ek.connect` gives it."""

    def __init__(self, remote: ClientContext) -> None:
        self._remote = remote

    @cached_property
    def _source(self) -> "Source":
        from einkorn.grains.transport.client._source import RemoteSource

        return RemoteSource(self._remote)

    def lookup(self, cls: type[T], key: int | str | UUID) -> T:
        """Return the ref of a grain on the host. It does no I/O."""
        return cast(T, self._remote.lookup(cls, key))

    async def bind(self, name: str, ref: object) -> None:
        """Give a grain one more name, which only an erasure frees."""
        check_name(name)
        grain = self._remote.own_grain(ref, "client.bind")
        await self._source.run(grain._perform, "bind", str.__str__(name))

    async def delete(self, ref: object) -> None:
        """Remove a grain's state, after the mail ahead of this call. Its names stay bound."""
        grain = self._remote.own_grain(ref, "client.delete")
        await self._source.run(self._remote.ask_system, grain, "<delete>")

    async def steps(self, task: "Task[Any]") -> "list[StepInfo]":
        """List a workflow's stored steps, in the order in which they began."""
        from einkorn.grains.workflows import steps_of

        return await steps_of(task)

    async def restore(
        self, ref: object, when: datetime | int, if_number: int | None = None
    ) -> None:
        """Put a grain's fields back as of a time or a revision, and make that a new revision."""
        from einkorn.grains.data.history import restore_arguments

        grain = self._remote.own_grain(ref, "client.restore")
        arguments = restore_arguments(grain, when, if_number)
        await self._source.run(self._remote.ask_system, grain, "<restore>", *arguments)

    async def erase(self, ref: object) -> None:
        """Remove all that the store holds of a grain, its names and history too, for good."""
        await self._source.run(self._remote.own_grain(ref, "client.erase")._perform, "erase")

    async def publish(self, topic: str, event: object) -> None:
        """Hand an event to the topic's present subscribers, on the host and in its clients."""
        await self._remote.publish(topic, event)

    @overload
    def subscribe(self, topic: str, EventType: None = None) -> Subscription[Any]: ...
    @overload
    def subscribe(self, topic: str, EventType: type[T]) -> Subscription[T]: ...
    def subscribe(self, topic: str, EventType: type[T] | None = None) -> Subscription[T]:
        """Subscribe as `system.subscribe` does, for `async with`. A reconnect raises `Lagged`."""
        return RemoteSubscription(self._remote, topic, EventType)


def connect(
    store: str | os.PathLike[str],
    *,
    call_timeout: Duration = 30,
    tls: str | os.PathLike[str] | None = None,
    tracing: bool | TracerProvider = False,
) -> AbstractAsyncContextManager[Client, None]:
    """Reach the host of a folder or the nodes at a URL, waiting up to `call_timeout` for one."""
    return ClientBlock(store, call_timeout, tls, tracing)


class Sockets(NamedTuple):
    """Says how a client dials on its loop."""

    to_folder: Callable[[Path, Greeting], Awaitable[Channel]]
    to_node: Connect


_ON_TRIO = Sockets(lambda folder, own: Connection.greet(dial(folder), own), connect_stream)


class ClientBlock(AsyncBlock[Client]):
    """Keeps a client open for a block of trio code. `ek.aio` has a subclass."""

    _sockets = _ON_TRIO

    def __init__(
        self,
        store: str | os.PathLike[str],
        call_timeout: Duration,
        tls: str | os.PathLike[str] | None,
        tracing: bool | TracerProvider,
    ) -> None:
        self._store = store
        self._timeout = seconds(call_timeout, "call_timeout")
        self._tracer = tracer_for(tracing)
        self._network = network_for(store, tls=tls)
        self._entered = False

    def _own_loop(self) -> OwnerLoop:
        """Return the loop that the client will belong to, or refuse the running one."""
        require_trio("connect")
        return current_loop()

    @enable_ki_protection
    async def __aenter__(self) -> Client:
        loop = self._own_loop()
        if self._entered:
            raise RuntimeError("each connect(...) can be entered only once")
        self._entered = True
        caller = await _open(self._store, self._network, self._sockets, self._timeout, wait=True)
        traced = self._tracer.call if self._tracer else None
        self._remote = ClientContext(caller, self._timeout, traced, loop)
        return Client(self._remote)

    @enable_ki_protection
    async def __aexit__(self, *_: object) -> None:
        try:
            with self._remote.driver.clean_up_within(_TIME_FOR_TELLS):
                await self._remote.finish_tells()
        finally:
            await self._remote.aclose()


async def _open(
    store: Location, network: Network | None, sockets: Sockets, timeout: float, *, wait: bool
) -> Caller:
    now = current_driver().current_time
    deadline = now() + timeout
    if network is None:
        assert not isinstance(store, RosterReader)
        caller = _caller_of_folder(store, sockets)
    else:
        reader = await _find_cluster(store, deadline if wait else 0)
        caller = ClusterCaller(reader, network, sockets.to_node)
        timeout = min(timeout, round(max(deadline - now(), _PAUSE), 1))
    await caller.open(timeout, wait=wait)
    return caller


async def _find_cluster(store: Location, deadline: float) -> RosterReader:
    """Wait for a cluster's store: a client may be up before the first node or the database."""
    driver = current_driver()
    while True:
        try:
            return await open_roster_reader(
                store if isinstance(store, RosterReader) else str(store)
            )
        except NoStore as error:
            why: Exception = NoNode(f"found no host: {error}")
        except DatabaseDown as error:
            why = StoreError(str(error))
        if driver.current_time() + _PAUSE > deadline:
            raise why
        await driver.sleep(_PAUSE)


def _caller_of_folder(store: str | os.PathLike[str], sockets: Sockets) -> Caller:
    if store == MEMORY:
        raise StoreError(f'a system in "{MEMORY}" has no clients; host a folder, and connect to it')
    folder = folder_at(store)
    return Caller(lambda: sockets.to_folder(folder, Greeting(Limits())), str(folder))


@enable_ki_protection
async def admin_request(
    location: str | os.PathLike[str],
    operation: str,
    arguments: dict[str, Any],
    timeout: float,
    *,
    tls: str | os.PathLike[str] | None = None,
    node: str | None = None,
) -> Any:
    """Have a running node do one operation of `admin`, or raise `NoHost` at once if there is none.

    In a cluster it is the node with that id, or else the owner of the grain that is named, or any.
    """
    timeout = seconds(timeout, "timeout")
    caller = await _open(location, network_for(location, tls=tls), _ON_TRIO, timeout, wait=False)
    async with aclosing(caller):
        remote = ClientContext(caller, timeout)
        value = remote.codec.encode(arguments, "the arguments")
        to = node or _owner_of(arguments, caller)
        return await remote.ask_host("admin", operation, value, to)


def _owner_of(arguments: dict[str, Any], caller: Caller) -> Destination:
    type, key = arguments.get("type"), arguments.get("key", arguments.get("id"))
    if not isinstance(caller, ClusterCaller) or type is None or key is None:
        return None
    placement = caller.watcher.roster.classes.get(type)
    return ToGrain(type, key) if placement is not None and placement.hosts else None
