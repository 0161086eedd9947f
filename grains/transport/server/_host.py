"""The serving process as its sessions see it: which calls it takes, and which it sends back."""

import math
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from typing import Any

import trio

from einkorn._core.errors import NotDelivered, SystemClosed
from einkorn._core.failures import leaves
from einkorn.supervision import Handle, Message, Ref, as_ref, check_topic

from ..._class import GrainClass
from ..._registry import Registry
from .._connection import Connection
from .._frames import Ask, CallFrame, Elsewhere, Request
from .._requests import REQUESTS

Admin = Callable[[str, dict[str, Any]], Awaitable[object]]

_MOST_RESENDS = 100_000


class Host:
    """Serves calls as the only host of its store. `ClusterHost` serves them as one of several."""

    def __init__(self, registry: Registry, admin: Admin) -> None:
        self.registry = registry
        self.runtime = registry.runtime
        self.resends = RecentResends()
        self._admin = admin

    def opened(self, connection: Connection) -> None:
        """Note that a caller has shaken hands."""

    def closed(self, connection: Connection) -> None:
        """Note that a connection has ended, with or without a handshake."""

    def check_admits(self, peer: str | None, chain: bytes) -> None:
        """Raise `SystemClosed` for a call that a host which is shutting down does not take."""
        self.runtime.check_open()

    def hosted_class(self, name: str, defined_as: str) -> GrainClass:
        """Return the class that a frame names, or raise if it is not hosted here."""
        if not (grain_class := self.registry.class_named(name, defined_as)).hosted:
            raise NotDelivered(f"nothing hosts {name}: the host must import and host it")
        return grain_class

    def is_first_attempt(self, frame: Ask, message: Message) -> bool:
        """Tell, with no look in the store, that no resend has overtaken this first attempt."""
        return frame.id not in self.resends  # a resend can have gone to no other host

    def redirect(self, frame: CallFrame, error: BaseException) -> Elsewhere | None:
        """Return the frame that sends a call back, if another host would not fail it so."""
        if self.runtime.closing and all(isinstance(e, SystemClosed) for e in leaves(error)):
            return Elsewhere(frame.number, False, None)
        return None

    async def serve(self, request: Request) -> object:
        """Carry out a request, and return its result as plain data."""
        runtime = self.runtime
        if request.name == "admin":
            return await self._admin(request.text, runtime.codec.decode(request.value))
        if request.name == "publish":
            runtime.check_open()
            check_topic(request.text)
            runtime.bus.deliver(request.text, request.value)
            return None
        if (grain_class := REQUESTS.get(request.name)) is None:
            raise ValueError(f"the host knows no request {request.name!r}")
        subject, *arguments = runtime.codec.decode(request.value)
        ref = subject._ref if isinstance(subject, Handle) else as_ref(subject, "a request")
        await self._check_request(ref, grain_class.only_reads)
        return grain_class.flatten(await grain_class.run(subject, *arguments))

    async def _check_request(self, ref: Ref, only_reads: bool) -> None:
        if only_reads:
            self.runtime.check_readable()
        else:
            self.runtime.check_open()


class RecentResends:
    """Holds the ids of the calls that have come as a second attempt.

    It may claim to hold an id that it never had, which only costs a look in the store.
    """

    def __init__(self) -> None:
        self._until: OrderedDict[str, float] = OrderedDict()
        self._all_until = -math.inf

    def note(self, id: str, seconds: float) -> None:
        now = trio.current_time()
        self._until[id] = max(now + seconds, self._until.get(id, now))
        while len(self._until) > _MOST_RESENDS or next(iter(self._until.values())) < now:
            self._all_until = max(self._all_until, self._until.popitem(last=False)[1])

    def __contains__(self, id: str) -> bool:
        return id in self._until or trio.current_time() <= self._all_until
