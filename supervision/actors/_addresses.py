"""An actor's ref as a value: its class, its node and its number there."""

from functools import partial
from typing import Any

from einkorn._core.exits import StopReason

from ..declare._actor_spec import ActorSpec
from ..declare._spec import declared
from ..tree._restart import NO_ARGUMENTS
from ..tree._supervisor import make_actor
from ..turns._ref import Ref
from ..turns._runtime import Host
from ._actor import Actor
from ._ref import ActorRef, AnyActorRef

ACTOR_REF_CODE = 0


def teach_codec_actor_refs(host: Host) -> None:
    host.codec.extend(ACTOR_REF_CODE, AnyActorRef, partial(_export, host), partial(_find, host))


def _export(host: Host, ref: AnyActorRef) -> list[object]:
    if isinstance(ref, ActorRef):
        actor = ref._actor
        if actor.origin == actor.host.id:
            actor.host.exports.add(actor)
        if actor.host.keeper is not None and not host.codec.only_looking:
            actor.host.keeper.keep(actor)
    return list(ref._address())


def _find(host: Host, address: list[Any]) -> Ref:
    name, origin, serial = address
    if not isinstance(origin, str) or not isinstance(serial, int | str):
        raise TypeError("this is no address of an actor")
    if origin != host.id and host.far_actor is not None:
        return host.far_actor(name, origin, serial)
    actor = exported_actor(host, serial) if origin == host.id else None
    return ended_actor(host, name, origin, serial) if actor is None else actor.ref()


def exported_actor(host: Host, serial: int | str) -> Actor | None:
    """Another process knows a supervisor's child by the way to it, as "12/pool/worker"."""
    if isinstance(serial, int):
        return host.exports.actors.get(serial)
    top, *names = serial.split("/")
    actor = host.exports.actors.get(int(top))
    for name in names:
        actor = actor and actor.child_named(name)
    return actor


def ended_actor(host: Host, name: str, origin: str, serial: int | str) -> Ref:
    """A stand-in for one that its ref has outlived."""
    ended = make_actor(host, known_actor_spec(name), host.root, NO_ARGUMENTS)
    ended.foreign_origin, ended.serial = origin, serial if isinstance(serial, int) else 0
    if origin == host.id:
        ended.final_exit = host.exports.exits.get(ended.serial)
    ended.dismiss(StopReason.shutdown)
    return ended.ref()


def known_actor_spec(name: str) -> ActorSpec:
    """The class of that name, or one with no messages if this process has none."""
    known = declared("actor", name) or declared("supervisor", name)
    spec = known[-1] if known else ActorSpec(type(name, (), {}))
    assert isinstance(spec, ActorSpec)
    return spec
