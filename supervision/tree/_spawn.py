"""Making new actors."""

from typing import Any

import trio

from einkorn._core.errors import NotDelivered

from ..actors._actor import Actor
from ..actors._runtime import NodeRuntime
from ..actors._starting import wait_until_open
from ..declare._spec import ActorSpec, spec_of
from ..declare._supervisor import NO_ARGUMENTS, Plan, default_grace
from ..turns._move import unbox_arguments
from ..turns._ref import Ref
from ..turns._send import charge
from ..turns._turn import CURRENT, Turn
from ._owners import OwnedChildren, ancestors, find_owner
from ._supervisor import make_actor


def _actor_spec(cls: object, needed_by: str) -> ActorSpec:
    spec = spec_of(cls)
    if isinstance(spec, ActorSpec):
        return spec
    name = getattr(cls, "__name__", repr(cls))
    if spec is not None:
        raise TypeError(f"{name} is a grain, which needs no {needed_by}: use lookup({name}, key)")
    raise TypeError(f"{needed_by} takes a class declared with @ek.actor, and {name} is not")


@trio.lowlevel.enable_ki_protection
async def spawn_on(
    runtime: NodeRuntime,
    cls: object,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    *,
    at_root: bool = False,
) -> Ref:
    spec = _actor_spec(cls, "spawn")
    spawner = CURRENT.get()
    if charge(runtime, spawner):
        await trio.lowlevel.checkpoint()
    if runtime.closing:
        runtime.check_open(spawner)
    if spawner is not None:
        spawner.cell.allow_effect("ek.spawn")
    if (lack := runtime.lacks(spec)) is not None:
        raise NotDelivered(f"nothing was spawned: {lack}")
    runtime.use(spec)
    plan, grace = NO_ARGUMENTS, default_grace(spec)
    if args or kwargs or grace != plan.shutdown:
        args, kwargs = unbox_arguments(args, kwargs)
        plan = Plan(shutdown=grace, args=args, kwargs=kwargs or None)
    child = _place(runtime, spec, plan, None if at_root else spawner)
    try:
        opening = child.start()
        if opening.message.awaited or opening.message.error is not None:
            await wait_until_open(child, opening, spawner)
    except BaseException:
        child.abort()  # nobody will hold its ref
        raise
    return child.ref()


def _place(runtime: NodeRuntime, spec: ActorSpec, plan: Plan, spawner: Turn | None) -> Actor:
    """Beneath its owner if it has one, else beneath the root; and if unowned, in the heap."""
    if spawner is None:
        child = make_actor(runtime, spec, runtime.root, plan)
        runtime.root.adopt(child)
        return child
    beneath = spawner.cell if isinstance(spawner.cell, Actor) else None
    owner = find_owner(beneath, spec.cls)
    if owner is not None and owner.brood is None:
        owner.brood = OwnedChildren(owner)
    parent = runtime.root if owner is None or owner.brood is None else owner.brood
    child = make_actor(runtime, spec, parent, plan)
    parent.adopt(child)
    child.above = owner or next(ancestors(beneath), None)
    if isinstance(parent, OwnedChildren):
        parent.candidates.add(child)
    else:
        runtime.get_collector().adopt(child, spawner)
    return child
