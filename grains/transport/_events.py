"""The bus of another process."""

from typing import Self, TypeVar

import trio

from einkorn._core.errors import TooLarge
from einkorn.supervision import Subscription, encode_event

from ._calls import Call
from ._frames import MAX_SUBSCRIPTIONS, Request
from ._remote import Remote

T = TypeVar("T")


@trio.lowlevel.enable_ki_protection
async def publish_through(remote: Remote, topic: str, event: object) -> None:
    value = encode_event(remote.as_runtime, topic, event)
    await remote.request("publish", topic, value, remote.options.timeout)


class RemoteSubscription(Subscription[T]):
    def __init__(self, remote: Remote, topic: str, event_type: type[T] | None) -> None:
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
        fields = ("subscribe", self._topic, b"")
        call = Call(f"subscribe {self._topic}", Request, fields, resendable=True)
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
