"""Publishing and subscribing. A slow subscriber loses events, and is told so."""

from collections import deque
from contextlib import AbstractAsyncContextManager
from typing import Generic, Self, TypeVar

import trio

from einkorn._core import codec
from einkorn._core.drivers import ParkingLot, checkpoint
from einkorn._core.errors import Lagged, SchemaError

from .analysis._promises import safe_to_await
from .declare._policies import check_topic
from .turns._bus import Publication
from .turns._runtime import CallerContext, Runtime
from .turns._send import now_or_after_commit, spend
from .turns._threads import from_any_task
from .turns._turn import CURRENT, current_turn
from .turns._unawaited import must_be_awaited

T = TypeVar("T")

MAX_WAITING_EVENTS = 1024
MAX_WAITING_BYTES = 64 * 2**20


def make_known(runtime: CallerContext, cls: type) -> None:
    """Teach the codec an event's class, which need not appear in any handler's annotations."""
    if cls not in runtime.event_classes:
        carrier = type("Event", (), {"__annotations__": {"event": cls}})
        codec.declare(carrier)
        runtime.codec.learn(carrier)
        runtime.event_classes[cls] = carrier


def encode_event(runtime: CallerContext, topic: str, event: object) -> bytes:
    check_topic(topic)
    make_known(runtime, type(event))
    return runtime.codec.encode(event, "event")


@trio.lowlevel.enable_ki_protection
async def publish_on(runtime: Runtime, topic: str, event: object) -> None:
    if (sender := CURRENT.get()) is not None and sender.workflow:  # or each resume would repeat it
        name = f"system.publish {topic}"
        await sender.workflow.read(name, event, lambda: publish_on(runtime, topic, event))
        return
    await spend(runtime, sender)
    runtime.check_open(sender)
    data = encode_event(runtime, topic, event)
    now_or_after_commit(sender, Publication(runtime.bus, topic, data), len(data))


@safe_to_await
@must_be_awaited
@from_any_task
async def publish(topic: str, event: object) -> None:
    """Hand an event to the topic's present subscribers; from a grain, after its commit."""
    await publish_on(current_turn("ek.publish", "system.publish").cell.runtime, topic, event)


class Subscription(AbstractAsyncContextManager["Subscription[T]", None], Generic[T]):
    """Gives the events of one topic, from entering the block until leaving it."""

    def __init__(self, runtime: CallerContext, topic: str, event_type: type[T] | None) -> None:
        check_topic(topic)
        if not isinstance(event_type, type | None):
            raise TypeError(f"the type of the events must be a class, not {event_type!r}")
        if event_type is not None:
            make_known(runtime, event_type)
        self._runtime = runtime
        self._topic = topic
        self._event_type = event_type
        self._waiting: deque[bytes | None] = deque()  # None is a gap
        self._bytes = 0
        self._entered = False
        self._open = False
        self._arrival = ParkingLot()

    async def __aenter__(self) -> Self:
        await checkpoint()
        self._runtime.check_open(CURRENT.get())
        if self._entered:
            raise RuntimeError("each system.subscribe(...) can be entered only once")
        self._entered = self._open = True
        self._runtime.bus.add(self._topic, self)
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
        self._waiting.clear()

    def _hear(self, data: bytes) -> None:
        if len(self._waiting) >= MAX_WAITING_EVENTS or self._bytes >= MAX_WAITING_BYTES:
            self._miss()
            return
        self._waiting.append(data)
        self._bytes += len(data)
        self._arrival.unpark_all()

    def _miss(self) -> None:
        if not self._waiting or self._waiting[-1] is not None:
            self._waiting.append(None)
            self._arrival.unpark_all()

    def close(self) -> None:
        self._open = False
        self._runtime.bus.remove(self._topic, self)
        self._arrival.unpark_all()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        if not self._entered:
            raise RuntimeError("a subscription begins with `async with system.subscribe(...)`")
        # One yield for each event would let a publisher that seldom yields outrun any reader.
        await spend(self._runtime, None)
        while not (found := self._take()):
            if not self._open:
                raise StopAsyncIteration
            await self._arrival.park()
        return found[0]

    def _take(self) -> tuple[T] | None:
        """Take the next event of the wanted type, if one has come."""
        wanted = self._event_type
        while self._waiting:
            if (data := self._waiting.popleft()) is None:
                raise Lagged(f"events of the topic {self._topic!r} were lost at this point")
            self._bytes -= len(data)
            try:
                event: T = self._runtime.codec.decode(data)
            except SchemaError:
                # Guess whether an unreadable event was asked for, as any other can be skipped.
                if wanted is None or wanted.__name__.encode() in data:
                    raise
                continue
            if wanted is None or isinstance(event, wanted):
                return (event,)
        return None

    async def receive(self) -> T:
        """Wait for the next event. Raises `trio.EndOfChannel` once the subscription has ended."""
        try:
            return await self.__anext__()
        except StopAsyncIteration:
            raise trio.EndOfChannel from None
