"""An actor's ref as a value: its class, its node and its number there."""

from functools import partial
from typing import Any

from ..actors import _lifecycle as lifecycle
from ..actors._actor import Actor
from ..actors._ref import ActorRef, AnyActorRef
from ..actors._runtime import NodeRuntime
from ..declare._spec import ActorSpec, declared
from ..declare._supervisor import NO_ARGUMENTS
from ..turns._ref import Ref
from ._supervisor import make_actor

ACTOR_REF_CODE = 0


def teach_codec_actor_refs(runtime: NodeRuntime) -> None:
    runtime.codec.extend(
        ACTOR_REF_CODE, AnyActorRef, partial(_export, runtime), partial(_find, runtime)
    )


def _export(runtime: NodeRuntime, ref: AnyActorRef) -> list[object]:
    if isinstance(ref, ActorRef):
        actor = ref._actor
        if actor.origin == actor.runtime.id:
            actor.runtime.exports.add(actor)
        if not runtime.codec.only_looking:
            actor.runtime.collector.keep(actor)
    return list(ref._address())


def _find(runtime: NodeRuntime, address: list[Any]) -> Ref:
    name, origin, serial = address
    if not isinstance(origin, str) or not isinstance(serial, int | str):
        raise TypeError("this is no address of an actor")
    if origin != runtime.id and runtime.find_remote_actor is not None:
        return runtime.find_remote_actor(name, origin, serial)
    actor = exported_actor(runtime, serial) if origin == runtime.id else None
    return ended_actor(runtime, name, origin, serial) if actor is None else actor.ref()


def exported_actor(runtime: NodeRuntime, serial: int | str) -> Actor | None:
    """Find an actor by its number or, for a supervisor's child, by a path: "12/pool/worker"."""
    if isinstance(serial, int):
        return runtime.exports.actors.get(serial)
    top, *names = serial.split("/")
    actor = runtime.exports.actors.get(int(top))
    for name in names:
        actor = actor and actor.child_named(name)
    return actor


def ended_actor(runtime: NodeRuntime, name: str, origin: str, serial: int | str) -> Ref:
    """Return the ref of a stand-in for an actor that its ref has outlived."""
    ended = make_actor(runtime, known_actor_spec(name), runtime.root, NO_ARGUMENTS)
    number = serial if isinstance(serial, int) else 0
    exit = runtime.exports.exits.get(number) if origin == runtime.id else None
    lifecycle.end_as(ended, origin, number, exit)
    return ended.ref()


def known_actor_spec(name: str) -> ActorSpec:
    """Return the class of that name, or one with no messages if this process has none."""
    known = declared("actor", name) or declared("supervisor", name)
    spec = known[-1] if known else ActorSpec(type(name, (), {}))
    assert isinstance(spec, ActorSpec)
    return spec
