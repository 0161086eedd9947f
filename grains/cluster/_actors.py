"""How a node reaches the actors of other nodes. Actors never move, so a ref names the node."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from einkorn._core.errors import NodeGone
from einkorn.supervision import (
    AnyActorRef,
    Handle,
    Message,
    Schedule,
    Spec,
    Turn,
    askers_of,
    declared,
    ended_actor,
    in_transaction,
    known_actor_spec,
    now_or_after_commit,
    spec_of,
    tell_in_memory,
)

from .._keys import Key
from ..transport import REQUESTS
from ..transport.client import Dispatcher, RemoteRef, remote_ref_class
from ._notices import Send
from ._placement import ClusterPlacements
from ._target import RemoteTarget


class _NodeActorRef(AnyActorRef, RemoteRef):
    """A ref to another node's actor, which the codec encodes and compares as a local actor's."""

    __slots__ = ()
    _route: "RemoteActors"

    def _address(self) -> tuple[str, str, int | str]:
        return self._spec.name, str(self._origin), self._key

    def _target(self) -> RemoteTarget:
        return RemoteTarget(self._route.runtime, self._route.cluster.router, self)

    async def _tell(self, message: Message, sender: Turn | None) -> None:
        await tell_in_memory(self, message, sender)

    async def _remind(self, message: Message, sender: Turn | None, schedule: Schedule) -> str:
        frame = self._tell_frame(message, b"", schedule)
        send = partial(self._route.cluster.call, self._call(frame), self._options.timeout)
        return str(await self._send(sender, send, len(frame.value)) or message.message_id())

    async def _cancel(self, handle: Handle, sender: Turn | None) -> None:
        async def send() -> None:
            with suppress(NodeGone):
                await self._request(self._route.cluster.call, "cancel", handle)

        await self._send(sender, send, 0)

    async def _perform(self, name: str, *arguments: object) -> Any:
        try:
            return await self._request(self._route.cluster.call, name, self, *arguments)
        except NodeGone:  # and its actors with it
            ended = ended_actor(self._route.runtime, *self._address())
        return await REQUESTS[name].run(ended, *arguments)

    async def _send(self, sender: Turn | None, send: Send, size: int) -> object:
        """Return the other node's answer, or None if the send waits for a commit."""
        if not in_transaction(sender):
            return await send()
        background = self._route.cluster.background
        now_or_after_commit(sender, partial(background.add, self._origin, send), size)
        return None


class RemoteActors:
    """The `Route` of a node's refs to the actors of other nodes."""

    def __init__(self, cluster: ClusterPlacements, is_in_sight: Callable[[Spec], bool]) -> None:
        self.runtime = cluster.runtime
        self.dispatcher: Dispatcher = cluster.router
        self.cluster = cluster
        self._is_in_sight = is_in_sight
        self._classes: dict[Spec, type[RemoteRef]] = {}

    def find(self, name: str, origin: str, serial: int | str) -> RemoteRef:
        """Make the ref for an address that has come in a value."""
        namesakes = declared("actor", name) + declared("supervisor", name)
        if len(namesakes) > 1:  # as for grains, the one that this node's own code means by it
            namesakes = [spec for spec in namesakes if self._is_in_sight(spec)]
        return self.ref(namesakes[-1] if namesakes else known_actor_spec(name), serial, origin)

    def ref(self, spec: Spec, key: Key, origin: str | None) -> RemoteRef:
        if (cls := self._classes.get(spec)) is None:
            cls = remote_ref_class(spec, _NodeActorRef, askers_of(spec))
            if spec_of(spec.cls) is spec:  # and not a stand-in
                self.runtime.use(spec)
                self._classes[spec] = cls
        return cls(self, key, origin, self.runtime.options)
