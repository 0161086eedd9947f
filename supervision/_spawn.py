"""`@ek.actor`, and making actors: new ones, and stand-ins for those that a stored ref outlived."""

from functools import partial
from typing import Any, TypeVar

import trio

from einkorn._core.errors import DeclarationError, OutcomeUnknown
from einkorn._core.exits import StopReason

from ._actor import Actor
from ._actor_ref import ActorRef
from ._host import Host
from ._refs import Ref
from ._restart import NO_ARGUMENTS, Plan
from ._send import spend, wait_for_answer
from ._spec import Spec, declared, is_async, spec_of
from ._turn import CURRENT

C = TypeVar("C", bound=type)

_ACTOR_REF_CODE = 0


class ActorSpec(Spec):
    role = "actor"
    hook_arguments = {"on_start": (), "on_stop": ("exit",), "run": ()}

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        if "run" in self.hooks and not is_async(self.members["run"]):
            raise DeclarationError(f"{self.name}.run must be an `async def`", field="run")
        for name, member in self.members.items():
            if getattr(type(member), "grains_only", False):
                problem = f"{self.name}.{name}: an actor's state is ordinary attributes"
                raise DeclarationError(f"{problem}, and this field is for grains", field=name)


def actor(cls: C) -> C:
    """Declare an actor: state in memory, one message at a time, restarted after a crash."""
    ActorSpec(cls).publish()
    return cls


def actor_spec(cls: object, needed_by: str) -> ActorSpec:
    spec = spec_of(cls)
    if isinstance(spec, ActorSpec):
        return spec
    name = getattr(cls, "__name__", repr(cls))
    if spec is not None:
        raise TypeError(f"{name} is a grain, which needs no {needed_by}: use lookup({name}, key)")
    raise TypeError(f"{needed_by} takes a class declared with @ek.actor, and {name} is not")


@trio.lowlevel.enable_ki_protection
async def spawn_on(host: Host, cls: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Ref:
    spec = actor_spec(cls, "spawn")
    spawner = CURRENT.get()
    await spend(host, spawner)
    host.check_open(spawner)
    host.use(spec)
    plan = Plan(args=args, kwargs=kwargs or None) if args or kwargs else NO_ARGUMENTS
    child = Actor(host, spec, host.root, plan)
    host.root.children[child] = None
    opening = child.start()
    try:
        if opening.awaited:
            await wait_for_answer(opening, spawner, host.options.timeout)
        if opening.expired:
            late = f"within call_timeout={host.options.timeout:g} s, so it is being stopped"
            raise OutcomeUnknown(f"{child.subject} did not start {late}")
        opening.outcome()
    except BaseException:
        child.abort()  # nobody will hold its ref
        raise
    return child.ref()


def teach_codec_actor_refs(host: Host) -> None:
    host.codec.extend(_ACTOR_REF_CODE, ActorRef, partial(_export, host), partial(_find, host))


def _export(host: Host, ref: ActorRef) -> list[object]:
    actor = ref._actor
    if actor.origin == host.id:
        host.exported[actor.serial] = actor
    return [actor.spec.name, actor.origin, actor.serial]


def _find(host: Host, address: list[Any]) -> Ref:
    name, origin, serial = address
    if origin == host.id and (actor := host.exported.get(serial)) is not None:
        return actor.ref()
    known = declared("actor", name)
    spec = known[-1] if known else ActorSpec(type(name, (), {}))
    ended = Actor(host, spec, host.root, NO_ARGUMENTS)
    ended.origin, ended.serial = str(origin), int(serial)
    ended.dismiss(StopReason.shutdown)
    return ended.ref()
