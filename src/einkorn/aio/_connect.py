"""Opens a client on the running asyncio loop. It needs no thread, and no trio loop."""

import asyncio
import concurrent.futures
import os
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from threading import get_ident
from typing import Any, NoReturn, Self, TypeVar
from uuid import UUID

from einkorn._core.drivers import asyncio_loop, on_asyncio
from einkorn._core.time import Duration
from einkorn._system import _client
from einkorn._system.tracing._tracing import TracerProvider
from einkorn.grains.transport.aio import connect_to_folder, connect_to_node
from einkorn.grains.transport.client import ClientContext, RemoteSubscription
from einkorn.supervision import OwnerLoop, Subscription, closed_error

T = TypeVar("T")


def connect(
    store: str | os.PathLike[str],
    *,
    call_timeout: Duration = 30,
    tls: str | os.PathLike[str] | None = None,
    tracing: bool | TracerProvider = False,
) -> AbstractAsyncContextManager[_client.Client, None]:
    """Connect as `ek.connect` does, for the asyncio loop that enters the block."""
    return _Block(store, call_timeout, tls, tracing)


class _Block(_client.ClientBlock):
    _sockets = _client.Sockets(connect_to_folder, connect_to_node)

    def _own_loop(self) -> OwnerLoop:
        if not on_asyncio():
            raise RuntimeError("ek.aio is for asyncio; on trio, use ek.open_system or ek.connect")
        return _AsyncioLoop(self._timeout)

    async def __aenter__(self) -> _client.Client:
        await super().__aenter__()
        self._pid = os.getpid()
        return Client(self._remote)

    async def __aexit__(self, *error: object) -> None:
        if os.getpid() != self._pid:
            return  # a fork, which has left the client to its parent
        try:
            await super().__aexit__(*error)
        finally:
            self._remote.loop.after_run()


class _AsyncioLoop(OwnerLoop):
    """Is the loop of an asyncio client, and its own portal."""

    def __init__(self, patience: float) -> None:
        super().__init__()
        self.thread, self.portal = None, self  # no thread runs trio for it
        self._loop: asyncio.AbstractEventLoop | None = asyncio.get_running_loop()
        self._thread = get_ident()
        self._patience = patience
        self._has_visitor = False

    def is_here(self) -> bool:
        """Count in the trio tasks that take turns with the loop, but not a run that blocks it."""
        loop, running = self._loop, asyncio_loop()
        if loop is None or running is loop:
            return loop is not None
        if get_ident() != self._thread:
            return False
        takes_turns = running is None and loop.is_running() and asyncio.current_task(loop) is None
        return takes_turns or self._has_visitor

    def after_run(self) -> None:
        self._loop = None

    @property
    def _has_ended(self) -> bool:
        return self._loop is None or self._loop.is_closed()

    def call(self, function: Callable[..., T], /, *args: object) -> T:
        """Run a plain function on the loop or, once that has ended, right here."""
        if self.is_here() or self._has_ended:
            return function(*args)
        return self.run_on_loop_now(function, args, {})

    def run_on_loop(self, *_: Any, **__: Any) -> NoReturn:
        if self._has_ended:
            raise closed_error()
        raise RuntimeError(
            "this belongs to the asyncio loop that entered ek.aio.connect, and was used outside "
            "it, so nothing was sent. Use asyncio.run_coroutine_threadsafe with that loop, "
            "ek.aio.call in a trio handler, or a client of your own from ek.aio.connect, "
            "ek.blocking.connect or ek.connect"
        )

    def block_on(self, *_: Any) -> NoReturn:
        raise RuntimeError("this ref is from ek.aio.connect: a thread needs ek.blocking.connect")

    def run_on_loop_now(self, function: Callable[..., T], args: Any, kwargs: dict[str, Any]) -> T:
        """Run a plain function for a thread, or for code that runs while the loop does not."""
        if (loop := self._loop) is None or loop.is_closed():
            raise closed_error()
        if get_ident() != self._thread:
            return self._run_from_a_thread(loop, lambda: function(*args, **kwargs))
        self._has_visitor = True
        try:
            return function(*args, **kwargs)
        finally:
            self._has_visitor = False

    def _run_from_a_thread(self, loop: asyncio.AbstractEventLoop, function: Callable[[], T]) -> T:
        outcome: concurrent.futures.Future[T] = concurrent.futures.Future()

        def run() -> None:
            if outcome.set_running_or_notify_cancel():
                try:
                    outcome.set_result(function())
                except BaseException as error:
                    outcome.set_exception(error)

        loop.call_soon_threadsafe(run)
        if not concurrent.futures.wait([outcome], self._patience).done and outcome.cancel():
            raise RuntimeError(
                f"the client's asyncio loop did not run for {self._patience:g} s, so nothing was "
                "done: do not block it on a thread that uses the client"
            )
        return outcome.result()


class Client(_client.Client):
    """Lets threads use its plain methods too, as FastAPI runs plain dependencies in a pool."""

    def __init__(self, remote: ClientContext) -> None:
        super().__init__(remote)
        assert isinstance(remote.loop, _AsyncioLoop)
        self._loop = remote.loop
        self._seen: set[type] = set()

    def lookup(self, cls: type[T], key: int | str | UUID) -> T:
        if isinstance(cls, type) and cls in self._seen:  # only the first changes the client
            return super().lookup(cls, key)
        ref: T = self._loop.call(super().lookup, cls, key)
        self._seen.add(cls)
        return ref

    def subscribe(self, topic: str, EventType: type[T] | None = None) -> Subscription[Any]:
        return self._loop.call(_Subscription, self._remote, self._loop, topic, EventType)


class _Subscription(RemoteSubscription[Any]):
    """Can be closed from any thread, and refuses to wait on another loop."""

    def __init__(
        self, remote: ClientContext, loop: _AsyncioLoop, topic: str, event_type: type | None
    ) -> None:
        super().__init__(remote, topic, event_type)
        self._loop = loop

    async def __aenter__(self) -> Self:
        if not self._loop.is_here():
            self._loop.run_on_loop()
        return await super().__aenter__()

    async def __anext__(self) -> Any:
        if self._open and not self._loop.is_here():
            self._loop.run_on_loop()
        return await super().__anext__()

    def close(self) -> None:
        self._loop.call(super().close)
