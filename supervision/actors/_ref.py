"""The ref of an actor on this node."""

from abc import abstractmethod
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from ..declare._spec import Spec
from ..declare._status import Status
from ..scheduling._schedule import Schedule
from ..turns._message import Message
from ..turns._ref import Handle, Options, Ref, as_ref
from ..turns._runtime import Runtime
from ..turns._send import (
    in_transaction,
    now_or_after_commit,
    ref_class,
    tell_in_memory,
    weigh_message,
)
from ..turns._turn import Turn

if TYPE_CHECKING:
    from ._actor import Actor


class AnyActorRef(Ref):
    """Refers to an actor here or on another node."""

    __slots__ = ()

    @abstractmethod
    def _address(self) -> tuple[str, str, int | str]:
        """Return its class, its node, and which one it is there."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, AnyActorRef):
            return NotImplemented
        return self._address()[1:] == other._address()[1:]

    def __hash__(self) -> int:
        return hash(self._address()[2])


class ActorRef(AnyActorRef):
    __slots__ = ("_actor",)

    _is_local_actor = True
    _runtime: Runtime

    def __init__(self, actor: "Actor", options: Options) -> None:
        self._runtime = actor.runtime
        self._options = options
        self._actor = actor

    def _target(self) -> "Actor":
        actor = self._actor
        if actor.gone:
            raise actor.gone_error()
        return actor

    def _existing_cell(self) -> "Actor":
        return self._actor

    async def _status(self) -> Status:
        return self._actor.status()

    def _attribute(self, name: str) -> Any:
        child = self._actor.child_named(name)
        return super()._attribute(name) if child is None else child.ref()

    def _label(self) -> str:
        return f"{self._spec.name}/{self._actor.serial}"

    def _has_room(self) -> bool:
        return self._target().has_room()

    async def _tell(self, message: Message, sender: Turn | None) -> None:
        await tell_in_memory(self, message, sender)

    async def _remind(self, message: Message, sender: Turn | None, schedule: Schedule) -> str:
        remind = partial(self._actor.remind, message, schedule, self._options.reminder)
        if in_transaction(sender):
            now_or_after_commit(sender, remind, weigh_message(self._runtime.codec, message))
        else:
            timers, name = self._target().timers, self._options.reminder
            if timers is not None and (kept := timers.find_series(message, schedule, name)):
                return kept.message.message_id()
            remind()
        return message.message_id()

    async def _start_task(self, message: Message, sender: Turn) -> None:
        self._actor.start_task(message)

    async def _cancel(self, handle: Handle, sender: Turn | None) -> None:
        now_or_after_commit(sender, partial(self._actor.cancel, handle._uid))

    def _current_spec(self) -> Spec:
        spec = self._runtime.successors.get(self._actor.spec, self._actor.spec)
        ref_class(spec, ActorRef)
        return spec

    def __copy__(self) -> Self:
        return type(self)(self._actor, self._options)

    def _address(self) -> tuple[str, str, int]:
        actor = self._actor
        return actor.spec.name, actor.origin, actor.serial

    def __repr__(self) -> str:
        return f"<actor {self._actor.subject}>"


def remote_actor(ref: object, needed_by: str) -> Ref | None:
    """Return the ref, if it is that of an actor in another process."""
    target = as_ref(ref, needed_by)
    return None if target._durable or target._is_local_actor else target


def actor_of(ref: object, needed_by: str) -> "Actor":
    """Return the actor of a local ref, or raise `TypeError`."""
    target = as_ref(ref, needed_by)
    if not isinstance(target, ActorRef):
        raise TypeError(f"{needed_by} is for actors; {target!r} is a grain, which never ends")
    return target._actor
