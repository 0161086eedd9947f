"""What the system can do to any ref, wherever it leads."""

import trio

from einkorn.supervision import CURRENT, ActorRef, Inspection, Ref, inspect_cell, lift_quarantine

from ._looking import inspect_grain
from ._ref import GrainRef, as_grain_ref
from ._system_messages import clear_marks


async def inspect(ref: Ref) -> Inspection:
    if await ref._is_far():
        seen: Inspection = await ref._perform("inspect")
        return seen
    if isinstance(ref, ActorRef):
        return inspect_cell(ref._actor)
    grain = as_grain_ref(ref, "system.inspect")
    return await inspect_grain(grain._kind, grain._key)


async def clear_quarantine(ref: Ref) -> bool:
    if isinstance(ref, GrainRef):
        return await clear_marks(ref)
    if not isinstance(ref, ActorRef):
        return bool(await ref._perform("clear_quarantine"))
    await trio.lowlevel.checkpoint()
    return await lift_quarantine(ref._actor, CURRENT.get())


def touch(ref: GrainRef, when: float) -> None:
    kind, grain = ref._kind, ref._existing_cell()
    if grain is not None:
        grain.touch(when)
    elif not kind.placement.is_here(ref._key):
        kind.placement.request_later(ref, "touch", when - trio.current_time())
