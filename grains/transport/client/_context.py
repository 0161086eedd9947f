"""`ClientContext`: what the refs of one client share, as those of a system share its `Runtime`."""

import itertools
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

import trio

from einkorn._core.codec import Codec
from einkorn._core.errors import EinkornError, SystemClosed, TooLarge
from einkorn._core.failures import ErrorInfo
from einkorn._core.forking import refuse_in_forks
from einkorn._core.log import Log
from einkorn._core.random import unique_id
from einkorn.supervision import (
    CURRENT,
    Options,
    Runtime,
    Spec,
    Subscription,
    Turn,
    current_home,
    encode_event,
    spend,
)

from .. import _frames as frames
from .._frames import MAX_SUBSCRIPTIONS, Ask, Request
from ._caller import Caller
from ._calls import Answer, Call, Destination

if TYPE_CHECKING:
    from ._refs import RemoteDirectory

# Makes a call in a span. It gets the class, the method, whether the call is one-way, and what
# performs it given a traceparent.
Traced = Callable[[Spec, str, bool, Callable[[str | None], Awaitable[Any]]], Awaitable[Any]]


class ClientContext:
    directory: "RemoteDirectory"
    hooks = None  # only a host has turns
    traced: Traced | None = None

    def __init__(self, caller: Caller, call_timeout: float) -> None:
        self.link = caller.link
        self._dispatcher = caller.dispatcher
        self.home = current_home()
        self.codec = Codec(caller.limits)
        self.options = Options(call_timeout)
        self.reductions = 0
        self.event_classes: dict[type, type] = {}
        self.successors: dict[object, object] = {}  # only a host reloads
        self._id = unique_id()
        self._ids = itertools.count(1)
        self._tells = 0  # in memory, and not yet known to be queued
        self._all_told = trio.lowlevel.ParkingLot()
        self._log = Log()
        refuse_in_forks(self)

    @property
    def as_runtime(self) -> Runtime:
        """It has the members that composing a message, and a subscription, use."""
        return cast(Runtime, self)

    @property
    def closing(self) -> bool:
        return self.link.closed

    def new_id(self) -> str:
        return f"{self._id}-{next(self._ids)}"

    def admits(self, sender: Turn | None) -> bool:
        return not self.link.closed

    def check_process(self) -> None:
        """It raises only in a fork."""

    def check_open(self, sender: Turn | None = None) -> None:
        if self.link.closed:
            raise SystemClosed("the client is closed, so the call was not sent")

    async def request(
        self, name: str, text: str, value: bytes, timeout: float, to: Destination = None
    ) -> Any:
        """It is never resent."""
        call = Call(
            f"{name} {text}", Request(name=name, text=text, value=value), to, resendable=False
        )
        return await self.spend_and_perform(call, timeout)

    async def spend_and_perform(self, call: Call, timeout: float) -> Any:
        await spend(self.as_runtime, CURRENT.get())
        return await self.perform(call, timeout)

    async def perform(self, call: Call, timeout: float) -> Any:
        if (sender := CURRENT.get()) is not None:
            await _reach_outside(sender)
        self.check_open()
        return call.read(self.codec, await call.perform(self._dispatcher, timeout))

    def has_room(self) -> bool:
        return self._dispatcher.waiting < frames.MAX_CALLS

    def tell_now(self, label: str, frame: Ask, to: Destination, timeout: float) -> None:
        """At most once, and with no task waiting for it."""
        call = _Unawaited(label, frame, to, resendable=False)
        call.on_end = self._told
        self._tells += 1
        call.start(self._dispatcher, timeout)

    def _told(self, call: Call, outcome: Answer | EinkornError) -> None:
        self._tells -= 1
        if not self._tells:
            self._all_told.unpark_all()
        try:
            if isinstance(outcome, EinkornError):
                raise outcome
            call.read(self.codec, outcome)
        except Exception as error:
            self._log.warning("a tell of %s failed: %s", call.label, ErrorInfo.of(error))

    async def finish_tells(self) -> None:
        """Wait until those of `tell_now` have been queued, or have failed."""
        while self._tells:
            await self._all_told.park()


class _Unawaited(Call):
    on_end: Callable[[Call, Answer | EinkornError], None]

    def end(self, outcome: Answer | EinkornError) -> None:
        self.disarm()
        self.on_end(self, outcome)


async def _reach_outside(sender: Turn) -> None:
    """To a handler of another system, a client's call is an outside effect."""
    sender.cell.allow_effect("a call through ek.connect")
    if sender.transaction is not None:
        sender.transaction.note_ask()
        await sender.cell.committed()


T = TypeVar("T")


@trio.lowlevel.enable_ki_protection
async def publish_through(remote: ClientContext, topic: str, event: object) -> None:
    value = encode_event(remote.as_runtime, topic, event)
    await remote.request("publish", topic, value, remote.options.timeout)


class RemoteSubscription(Subscription[T]):
    def __init__(self, remote: ClientContext, topic: str, event_type: type[T] | None) -> None:
        super().__init__(remote.as_runtime, topic, event_type)
        self._remote = remote
        self._number = 0

    @trio.lowlevel.enable_ki_protection
    async def __aenter__(self) -> Self:
        await trio.lowlevel.checkpoint()
        if self._entered:
            raise RuntimeError("each client.subscribe(...) can be entered only once")
        link = self._remote.link
        if len(link.subscribers) >= MAX_SUBSCRIPTIONS:
            raise TooLarge(f"a client has at most {MAX_SUBSCRIPTIONS:,} subscriptions")
        frame = Request(name="subscribe", text=self._topic)
        call = Call(f"subscribe {self._topic}", frame, resendable=True)
        call.number = self._number = next(link.calls.numbers)
        link.subscribers[call.number] = self
        self._entered = self._open = True
        try:
            self._remote.check_open()
            await call.perform(link.calls, self._remote.options.timeout)
        except BaseException:
            self.close()
            raise
        return self

    def close(self) -> None:
        self._open = False
        self._remote.link.unsubscribe(self._number)
        self._arrival.unpark_all()
