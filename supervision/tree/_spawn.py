"""Making new actors."""

from typing import Any

import trio

from einkorn._core.errors import NotDelivered

from ..actors import _lifecycle as lifecycle
from ..actors._actor import Actor
from ..actors._runtime import NodeRuntime
from ..declare._ownership import rule_for
from ..declare._spec import ActorSpec, spec_of
from ..declare._supervisor import NO_ARGUMENTS, ChildOptions
from ..turns._move import unbox_arguments
from ..turns._ref import Ref
from ..turns._send import charge
from ..turns._turn import CURRENT, Turn
from ._owners import OwnedChildren
from ._supervisor import make_actor


@trio.lowlevel.enable_ki_protection
async def spawn_on(
    runtime: NodeRuntime,
    cls: object,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    *,
    at_root: bool = False,
) -> Ref:
    """Start an actor, and return its ref once it is running."""
    if not isinstance(spec := spec_of(cls), ActorSpec):
        raise _not_an_actor(cls)
    spawner = CURRENT.get()
    if charge(runtime, spawner):
        await trio.lowlevel.checkpoint()
    if runtime.closing:
        runtime.check_open(spawner)
    if spawner is not None:
        spawner.cell.allow_effect("ek.spawn")
    if spec.requires and (lack := runtime.lacks(spec)) is not None:
        raise NotDelivered(f"nothing was spawned: {lack}")
    runtime.use(spec)
    options = NO_ARGUMENTS
    if args or kwargs or spec.grace != options.shutdown:
        args, kwargs = unbox_arguments(args, kwargs)
        options = ChildOptions(shutdown=spec.grace, args=args, kwargs=kwargs or None)
    if spawner is None or at_root:
        child = make_actor(runtime, spec, runtime.root, options)
        runtime.root.adopt(child)
    else:
        child = _make_beneath(spawner, runtime, spec, options)
    try:
        turn = lifecycle.start(child)
        if turn.message.awaited or turn.message.error is not None:
            await lifecycle.wait_until_started(child, turn, spawner)
    except BaseException:
        child.abort()  # nobody will hold its ref
        raise
    return child.ref()


def _make_beneath(
    spawner: Turn, runtime: NodeRuntime, spec: ActorSpec, options: ChildOptions
) -> Actor:
    """Make an actor beneath its owner, or else beneath the root and in the heap."""
    nearest, parent = None, runtime.root
    for ancestor in spawner.cell.and_ancestors() if isinstance(spawner.cell, Actor) else ():
        nearest = nearest or ancestor
        if rule_for(ancestor.spec.accepts, spec.cls):
            parent = ancestor.owned_children or ancestor.become_owner(OwnedChildren(ancestor))
            break
    child = make_actor(runtime, spec, parent, options)
    parent.adopt(child)
    if not child.owned:
        child.place_beneath(nearest)
        runtime.get_collector().adopt(child, spawner)
    return child


def _not_an_actor(cls: object) -> TypeError:
    name = getattr(cls, "__name__", repr(cls))
    if spec_of(cls) is not None:
        return TypeError(f"{name} is a grain, which needs no spawn: use lookup({name}, key)")
    return TypeError(f"spawn takes a class declared with @ek.actor, and {name} is not")
