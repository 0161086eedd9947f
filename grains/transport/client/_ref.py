"""The ref of a grain or an actor in another process, for clients and nodes alike."""

from collections.abc import Awaitable, Callable
from typing import Any, NoReturn, Protocol, Self

from einkorn.supervision import (
    CallerContext,
    Message,
    Options,
    Ref,
    Schedule,
    Spec,
    Status,
    Turn,
    child_spec,
    spec_of,
)

from ..._keys import Key, subject_of
from ...classes._ref import GrainRef
from .. import _frames as frames
from .._frames import Ask, Tell
from ._calls import Call, Destination, Dispatcher, ToGrain, make_request


class Route(Protocol):
    """What the remote refs of one client or node share."""

    dispatcher: Dispatcher

    @property
    def runtime(self) -> CallerContext: ...

    def ref(self, spec: Spec, key: Key, origin: str | None) -> "RemoteRef": ...


class RemoteRef(Ref):
    """Knows its receiver's address and makes its calls. A subclass sends them."""

    __einkorn_opaque__ = True  # the heap does not look into it
    __slots__ = ("_route", "_key", "_origin")

    def __init__(self, route: Route, key: Key, origin: str | None, options: Options) -> None:
        self._runtime = route.runtime
        self._options = options
        self._route = route
        self._key = key  # of an actor: its serial, or the way from a supervisor's, as "12/pool/a"
        self._origin = origin  # of an actor: its node

    def _tell_frame(self, message: Message, stream: bytes, schedule: Schedule | None) -> Tell:
        return Tell(
            type=self._spec.name,
            key=self._key,
            origin=self._origin,
            defined_as=self._spec.defined_as,
            method=message.handler.name,
            id=message.message_id(),
            idempotency_key=self._options.idempotency_key,
            trace=message.trace,
            propagated=message.packed_variables(),
            stream=stream,
            reminder=self._options.reminder if schedule else None,
            first=schedule.first if schedule else None,
            period=schedule.period if schedule else None,
            value=self._runtime.codec.encode(message.arguments(), "the message"),
        )

    def _call(self, frame: Ask | Tell) -> Call:
        to = self._destination(needs_owner=type(frame) is Ask)
        return Call(self, frame, to, resendable=self._durable)

    def _request(
        self, send: Callable[[Call, float], Awaitable[Any]], name: str, *about: object
    ) -> Awaitable[Any]:
        return make_request(send, self, self._destination(), name, *about)

    def _destination(self, *, needs_owner: bool = True) -> Destination:
        spec = self._spec
        return self._origin or ToGrain(spec.name, self._key, spec.defined_as, needs_owner)

    def _as_value(self) -> list[object]:
        """Return its address, as the host's own refs are encoded."""
        name = self._spec.name
        return [name, self._key] if self._durable else [name, self._origin, self._key]

    def _has_room(self) -> bool:
        return self._route.dispatcher.waiting < frames.MAX_CALLS

    async def _status(self) -> Status:
        status: Status = await self._perform("status")
        return status

    async def _start_task(self, message: Message, sender: Turn) -> NoReturn:
        raise TypeError(f"ek.start_task takes a method of self, not one of {self!r}")

    async def _is_remote(self) -> bool:
        return True

    def _existing_cell(self) -> None:
        return None

    def _once(self, message: Message) -> None:
        """Leave the check of an idempotency key to the host."""

    def _current_spec(self) -> Spec:
        return self._spec

    def _label(self) -> str:
        name = self._spec.name
        return subject_of(name, self._key) if self._durable else f"{name}/{self._key}"

    def _attribute(self, name: str) -> Any:
        if (spec := child_spec(self._spec, name)) is None:
            return super()._attribute(name)
        return self._route.ref(spec, f"{self._key}/{name}", self._origin)

    def _why_not(self, name: str) -> str:
        if spec_of(self._spec.cls) is None:
            return f"this process has no class {self._spec.name}: import it to call {name!r}"
        return super()._why_not(name)

    def __copy__(self) -> Self:
        return type(self)(self._route, self._key, self._origin, self._options)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, GrainRef):
            return self._as_value() == [other._class.name, other._key]
        if not isinstance(other, RemoteRef):
            return NotImplemented
        return self._as_value() == other._as_value()

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        if self._durable:
            return f"<grain {self._spec.name} {self._key!r}>"
        return f"<actor {self._label()}>"


def remote_ref_class(spec: Spec, base: type[RemoteRef], askers: dict[str, Any]) -> type[RemoteRef]:
    """Make the class of the refs to a declared class. The codec tells them apart by `base`."""
    members = {"__slots__": (), "__module__": "einkorn", "_spec": spec, **askers}
    return type(f"{spec.name}Ref", (base,), members)
