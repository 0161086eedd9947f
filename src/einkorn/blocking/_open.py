"""Opens a system or client for a `with` block, with methods that block the calling thread."""

import atexit
import inspect
import math
import os
import sys
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager
from datetime import datetime
from typing import TYPE_CHECKING, Any, Generic, NoReturn, ParamSpec, Self, TypeVar, cast, overload

import trio

from einkorn import _system, supervision
from einkorn._bridge import (
    Bridge,
    EventBuffer,
    Opener,
    Session,
    opened_in_sight_of,
    with_parameters_of,
)
from einkorn._core.checks import check_real_threads
from einkorn._core.errors import SystemClosed
from einkorn._core.time import Duration, seconds
from einkorn._system import Statistics, _client
from einkorn._system._records import ParkedMail, Quarantine, Tombstones
from einkorn._system.data import _reader
from einkorn.supervision import Ref, closed_error

from ._data import DataReads, Reader
from ._facade import Facade, guarded_ref, immediate, waiting

if TYPE_CHECKING:
    from einkorn.grains.workflows import StepInfo

T = TypeVar("T")
P = ParamSpec("P")


class BlockingBridge(Bridge):
    """Serves threads, and refuses the refs that they await."""

    def run_on_loop(self, *_: Any, **__: Any) -> NoReturn:
        if self.ended.done():
            raise closed_error()
        raise RuntimeError(
            "this ref is from ek.blocking, and cannot be awaited, so nothing was sent. Use "
            "system.call(ref.method, ...), or open the system with ek.aio for asyncio"
        )


class Block(AbstractContextManager[T, None]):
    """Runs a system or client on a thread of its own, for as long as the block lasts."""

    def __init__(
        self,
        opener: Opener,
        facade: Callable[[Session], T],
        bridge: Bridge | None = None,
        clock: trio.abc.Clock | None = None,
    ) -> None:
        self._session = Session(opener)
        self._facade = facade
        self._bridge = bridge or BlockingBridge()
        self._clock = clock
        self._pid = os.getpid()

    def __enter__(self) -> T:
        check_real_threads()
        self._session.start(self._bridge)
        self._bridge.start_thread(self._clock)
        try:
            self._session.opened.result()
        except BaseException:
            self._close()
            raise
        if self._session.inner is None:
            self._close()  # which raises the reason
        atexit.register(self._close)  # for a block that is entered at start-up and never left
        return self._facade(self._session)

    def __exit__(self, *_: object) -> None:
        atexit.unregister(self._close)
        self._close()

    def _close(self) -> None:
        if os.getpid() != self._pid:
            return  # a fork, which has no such thread
        self._session.leave()
        try:
            self._session.ended.result()
        except KeyboardInterrupt:  # whoever presses Ctrl-C now does not want to wait
            self._session.cut_short()
            self._session.ended.result()
            raise
        self._session.raise_its_error()


class Client(DataReads):
    """Reaches another process's grains with blocking calls. `ek.blocking.connect` gives it."""

    def erase(self, ref: object) -> None:
        """Remove all that the store holds of a grain, its names and history too, for good."""
        self._bridge.run(self._inner.erase, (ref,), {})

    def bind(self, name: str, ref: object) -> None:
        """Give a grain one more name, which only an erasure frees."""
        self._bridge.run(self._inner.bind, (name, ref), {})

    def delete(self, ref: object) -> None:
        """Remove a grain's state, after the mail ahead of this call. Its names stay bound."""
        self._bridge.run(self._inner.delete, (ref,), {})

    def steps(self, task: "supervision.Task[Any]") -> "list[StepInfo]":
        """List a workflow's stored steps, in the order in which they began."""
        steps: list[StepInfo] = self._bridge.run(self._inner.steps, (task,), {})
        return steps

    def restore(self, ref: object, when: datetime | int, if_number: int | None = None) -> None:
        """Put a grain's fields back as of a time or a revision, and make that a new revision."""
        self._bridge.run(self._inner.restore, (ref, when, if_number), {})

    def call(self, method: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Ask, as in `call(ref.deposit, 5)`; or run a function, as in `call(ek.status, ref)`."""
        if inspect.iscoroutine(method):
            method.close()
            raise TypeError("call takes the method and its arguments: call(ref.method, 1, 2)")
        if not supervision.is_async(method):
            raise TypeError(f"call takes a ref's method, or ek.status or the like, not {method!r}")
        _check_owner(method, self._bridge)
        return cast(T, guarded_ref(self._bridge.run(method, args, kwargs)))

    def tell(
        self, method: Callable[P, Awaitable[object]], /, *args: P.args, **kwargs: P.kwargs
    ) -> None:
        """Send a tell as `ek.tell` does. To a grain, it returns once the message is on disk."""
        _check_owner(method, self._bridge)
        self._bridge.run(supervision.tell, (method, *args), kwargs)

    def publish(self, topic: str, event: object) -> None:
        """Hand an event to the topic's present subscribers."""
        self._bridge.run(self._inner.publish, (topic, event), {})

    @overload
    def subscribe(self, topic: str, EventType: None = None) -> "Subscription[Any]": ...
    @overload
    def subscribe(self, topic: str, EventType: type[T]) -> "Subscription[T]": ...
    def subscribe(self, topic: str, EventType: type[T] | None = None) -> "Subscription[T]":
        """Subscribe to a topic's events, or to those of one type, for a `with` block."""
        subscription = self._bridge.run_sync(self._inner.subscribe, topic, EventType)
        return Subscription(EventBuffer(subscription, self._bridge), self._bridge)


class _Tombstones(Facade):
    list = waiting(Tombstones.list)
    classify = immediate(Tombstones.classify)


class _Parked(Facade):
    list = waiting(ParkedMail.list)
    retry = waiting(ParkedMail.retry)
    drop = waiting(ParkedMail.drop)


class _Quarantine(Facade):
    list = waiting(Quarantine.list)
    clear = waiting(Quarantine.clear)
    configure = immediate(Quarantine.configure)


class System(Client):
    """Offers `ek.System` without the awaits. `ek.blocking.open_system` gives it."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._node, self._runtime = self._inner._node, self._inner._runtime  # for ek.testing
        self.tombstones = _Tombstones(session, self._inner.tombstones)
        self.parked = _Parked(session, self._inner.parked)
        self.quarantine = _Quarantine(session, self._inner.quarantine)

    passivate_idle = waiting(_system.System.passivate_idle)
    reload = waiting(_system.System.reload)
    inspect = waiting(_system.System.inspect)
    touch = immediate(_system.System.touch)

    def spawn(self, cls: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Start an actor, and return its ref once `__init__` and `on_start` are done."""
        return cast(T, guarded_ref(self._bridge.run(self._inner.spawn, (cls, *args), kwargs)))

    def statistics(self) -> Statistics:
        return self._session.statistics()


class Subscription(AbstractContextManager["Subscription[T]", None], Generic[T]):
    """Yields the events of one topic, from entering the block until leaving it."""

    def __init__(self, events: EventBuffer, bridge: Bridge) -> None:
        self._events = events
        self._bridge = bridge

    def __enter__(self) -> Self:
        self._bridge.run(self._events.enter, (), {})
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the subscription, and the loop of whoever waits for an event, from any thread."""
        self._events.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        try:
            return self.receive()
        except trio.EndOfChannel:
            raise StopIteration from None

    def receive(self, timeout: Duration | None = None) -> T:
        """Return the next event. Raises `TimeoutError`, or `trio.EndOfChannel` at the end."""
        limit = None if timeout is None else seconds(timeout, "timeout", zero=True)
        while (event := self._events.take()) is EventBuffer.NOTHING:
            if self._events.over:
                raise trio.EndOfChannel
            try:
                self._bridge.run(self._fill, (limit,), {})
            except SystemClosed:
                self._events.end()
        return cast(T, event)

    async def _fill(self, limit: float | None) -> None:
        with trio.move_on_after(math.inf if limit is None else limit) as waiting:
            await self._events.fill()
        if waiting.cancelled_caught and not self._events.ready:
            raise TimeoutError(f"no event came within {limit:g} s")


def _check_owner(method: object, bridge: Bridge) -> None:
    """Refuse another system's ref, with better advice than to write `system.call`."""
    ref = getattr(method, "__self__", None)
    if isinstance(ref, Ref) and (loop := ref._runtime.loop) is not bridge.loop:
        if loop.thread is None:
            raise closed_error()
        raise RuntimeError(
            f"{ref!r} belongs to another system or client, so nothing was sent. Send it through "
            "that one, or look it up in this one"
        )


@with_parameters_of(_system.open_system)
def open_system(*args: Any, **kwargs: Any) -> AbstractContextManager[System, None]:
    """Open a system as `ek.open_system` does, for a plain `with` and any number of threads."""
    caller = sys._getframe(1)
    names = caller.f_globals, caller.f_locals
    opener = opened_in_sight_of(*names, _system.open_system, args, kwargs)
    return Block(opener, System)


@with_parameters_of(_client.connect)
def connect(*args: Any, **kwargs: Any) -> AbstractContextManager[Client, None]:
    """Connect as `ek.connect` does, for a plain `with` and any number of threads."""
    return Block(_client.connect(*args, **kwargs), Client)


def open_reader(store: str | os.PathLike[str]) -> AbstractContextManager[Reader, None]:
    """Open a store as `ek.open_reader` does, for a plain `with` and any number of threads."""
    return Block(_reader.open_reader(store), Reader)
