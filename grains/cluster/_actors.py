"""The ref of an actor on another node. Actors never move, so it names the node."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NoReturn, Self

from einkorn._core.errors import NodeGone
from einkorn.supervision import (
    AnyActorRef,
    Handle,
    Message,
    Options,
    Ref,
    Schedule,
    Spec,
    Status,
    Target,
    Turn,
    askers_of,
    child_spec,
    declared,
    ended_actor,
    in_transaction,
    known_actor_spec,
    never_look_into,
    now_or_after_commit,
    spec_of,
    tell_in_memory,
)

from ..transport import REQUESTS, Tell
from ..transport.client import Call, make_request
from ._envoy import Envoy
from ._placement import ClusterPlacements


class FarActorRef(AnyActorRef):
    __slots__ = ("_node", "_origin", "_serial")

    def __init__(self, node: "FarActors", origin: str, serial: int | str, options: Options) -> None:
        self._runtime = node.runtime
        self._options = options
        self._node = node
        self._origin = origin
        self._serial = serial  # or the way to it from a supervisor's, as "12/pool/worker"

    def _address(self) -> tuple[str, str, int | str]:
        return self._spec.name, self._origin, self._serial

    def _target(self) -> Target:
        return Envoy(self._node.router, self)

    def _existing_cell(self) -> None:
        return None

    def _label(self) -> str:
        return f"{self._spec.name}/{self._serial}"

    def _has_room(self) -> bool:
        return self._target().has_room()

    def _attribute(self, name: str) -> Any:
        if (spec := child_spec(self._spec, name)) is None:
            return super()._attribute(name)
        return self._node.ref(spec, self._origin, f"{self._serial}/{name}")

    async def _is_far(self) -> bool:
        return True

    async def _perform(self, verb: str, *arguments: object) -> Any:
        try:
            return await make_request(self._node.call, self, self._origin, verb, self, *arguments)
        except NodeGone:  # and its actors with it
            ended = ended_actor(self._node.runtime, *self._address())
        return await REQUESTS[verb].run(ended, *arguments)

    async def _status(self) -> Status:
        status: Status = await self._perform("status")
        return status

    async def _tell(self, message: Message, sender: Turn | None) -> None:
        await tell_in_memory(self, message, sender)

    async def _remind(self, message: Message, sender: Turn | None, schedule: Schedule) -> str:
        value = self._runtime.codec.encode(message.arguments(), "the message")
        name, spec = message.handler.name, self._spec
        frame = Tell(
            type=spec.name,
            key=self._serial,
            origin=self._origin,
            defined_as=spec.defined_as,
            method=name,
            id=message.message_id(),
            trace=message.trace,
            propagated=message.packed_variables(),
            reminder=self._options.reminder,
            first=schedule.first,
            period=schedule.period,
            value=value,
        )
        call = Call(f"{self._label()}.{name}", frame, self._origin, resendable=False)
        send = partial(self._node.call, call, self._options.timeout)
        return str(await self._send(sender, send, len(value)) or message.message_id())

    async def _cancel(self, handle: Handle, sender: Turn | None) -> None:
        await self._send(sender, partial(self._cancel_now, handle))

    async def _cancel_now(self, handle: Handle) -> None:
        try:
            await make_request(self._node.call, self, self._origin, "cancel", handle)
        except NodeGone:
            return

    async def _send(
        self, sender: Turn | None, send: Callable[[], Awaitable[object]], weight: int = 0
    ) -> object:
        """Return the other node's answer, or None if the send waits for a commit."""
        if not in_transaction(sender):
            return await send()
        now_or_after_commit(
            sender, partial(self._node.cluster.background.add, self._origin, send), weight
        )
        return None

    async def _start_task(self, message: Message, sender: Turn) -> NoReturn:
        raise TypeError(f"ek.start_task takes a method of self, not one of {self!r}")

    def _current_spec(self) -> Spec:
        return self._spec

    def __copy__(self) -> Self:
        return type(self)(self._node, self._origin, self._serial, self._options)

    def __repr__(self) -> str:
        return f"<actor {self._label()}>"


class FarActors:
    def __init__(self, cluster: ClusterPlacements, is_in_sight: Callable[[Spec], bool]) -> None:
        self.cluster = cluster
        self.runtime, self.router, self.call = cluster.runtime, cluster.router, cluster.call
        self._is_in_sight = is_in_sight
        self._classes: dict[Spec, type[FarActorRef]] = {}

    def find(self, name: str, origin: str, serial: int | str) -> Ref:
        namesakes = declared("actor", name) + declared("supervisor", name)
        if len(namesakes) > 1:  # as for grains, the one that this node's own code means by it
            namesakes = [spec for spec in namesakes if self._is_in_sight(spec)]
        return self.ref(namesakes[-1] if namesakes else known_actor_spec(name), origin, serial)

    def ref(self, spec: Spec, origin: str, serial: int | str) -> FarActorRef:
        if (cls := self._classes.get(spec)) is None:
            members = {"__slots__": (), "__module__": "einkorn", "_spec": spec, **askers_of(spec)}
            cls = type(f"{spec.name}Ref", (FarActorRef,), members)
            if spec_of(spec.cls) is spec:  # and not a stand-in
                self.runtime.use(spec)
                self._classes[spec] = cls
        return cls(self, origin, serial, self.runtime.options)


never_look_into(FarActorRef)
