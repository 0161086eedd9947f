"""Hot reload of a grain class. An activation takes up the new code before its next turn."""

from typing import TYPE_CHECKING

import trio

from einkorn._core.errors import SchemaError
from einkorn.store import adoption
from einkorn.supervision import watch_dropped_calls

from .activation._lifecycle import root_cause
from .declare._migration import migrated
from .state._slot_names import SlotNames
from .state._state import Layout, State

if TYPE_CHECKING:
    from ._class import GrainClass
    from ._registry import Registry
    from .declare._spec import GrainSpec

_GRAINS_PER_STEP = 256


async def reload_grains(registry: "Registry", new: "GrainSpec") -> None:
    async with registry.reloading:
        if new.former_names:  # if two of its names have stored something, this says it best
            adoption({}, await registry.backend.types(), new.name, new.former_names)
        kind = registry.kind_for(new)
        if kind is None or kind.spec is new:
            await registry.shapes.try_out(new, is_busy=False)
            await registry.use(new.cls, "system.reload")[0].adopt()
        else:
            await _swap(registry, kind, new)


async def _swap(registry: "Registry", kind: "GrainClass", new: "GrainSpec") -> None:
    """Whatever can refuse the new class comes before the first change."""
    old, runtime = kind.spec, registry.runtime
    registry.hold_back(kind, new)
    registry.check_successor(kind, new)
    names = await registry.shapes.try_out(new, is_busy=kind.is_busy)
    runtime.codec.learn(new.cls)
    try:
        await _rehearse(kind, new, names)
        await kind.introduce(new)
    except BaseException:
        runtime.codec.learn(old.cls)
        raise
    runtime.used.add(new)
    watch_dropped_calls(new.cls)
    registry.replace(kind, new, is_introduced=True)


async def _rehearse(kind: "GrainClass", new: "GrainSpec", names: SlotNames) -> None:
    """Try the new class on a copy of each active grain's state."""
    layout = Layout(kind.runtime.codec, new.fields)
    for count, grain in enumerate(kind.look_at_all(), 1):
        if grain.state is not None:
            slots = names.from_store(
                kind.slot_names(grain.spec).to_store(grain.state.stored_slots())
            )
            try:
                changed = migrated(grain.subject, new, layout, grain.version, slots)
                State(grain, layout, slots if changed is None else changed)
            except SchemaError as error:
                raise grain.runtime.crash_recorder.abort_migration(
                    grain, root_cause(error)
                ) from error
        if count % _GRAINS_PER_STEP == 0:
            await trio.lowlevel.checkpoint()
