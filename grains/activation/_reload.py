"""Hot reload of a grain class. An activation takes up the new code before its next turn."""

from typing import TYPE_CHECKING

import trio

from einkorn._core.errors import NotProvided, SchemaError
from einkorn.store import adoption
from einkorn.supervision import keeps_ephemeral, watch_dropped_calls

from ..declare._migration import migrated
from ..state._fields import STATE
from ..state._holding import holds_durable_objects
from ..state._slot_names import SlotNames
from ..state._state import Layout, Slots, State
from ._loading import read_state
from ._phases import Phase

if TYPE_CHECKING:
    from .._class import GrainClass
    from .._registry import Registry
    from ..declare._spec import GrainSpec
    from ._activation import Activation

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
    for count, grain in enumerate(kind.activations(), 1):
        if grain.state is not None:
            slots = names.from_store(_as_stored(grain, grain.state, grain.spec))
            try:
                changed = migrated(grain.subject, new, layout, grain.version, slots)
                State(grain, layout, slots if changed is None else changed)
            except SchemaError as error:
                raise grain.runtime.crash_recorder.abort_migration(
                    grain, _root_cause(error)
                ) from error
        if count % _GRAINS_PER_STEP == 0:
            await trio.lowlevel.checkpoint()


def _as_stored(grain: "Activation", state: State, spec: "GrainSpec") -> Slots:
    return grain.kind.slot_names(spec).to_store(state.stored_slots())


def _root_cause(error: Exception) -> Exception:
    return error.__cause__ if isinstance(error.__cause__, Exception) else error


async def take_up_new_code(grain: "Activation") -> None:
    """In place, with no hooks but `reconstruct`, so its tasks and its seat are kept."""
    try:
        await grain.kind.adopt()  # a lookup has brought code that the store has not seen
    except Exception as error:
        grain.fail_all_mail(error)
        grain.passivate()
        return
    old, new = grain.spec, grain.kind.spec
    grain.outdated, grain.spec = None, new
    keeps = keeps_ephemeral(old, new) and not holds_durable_objects(grain.state, grain.instance)
    try:
        if grain.state is not None:
            grain.state = read_state(grain, _as_stored(grain, grain.state, old))
    except Exception as error:
        grain.spec = old
        grain.runtime.crash_recorder.abort_migration(grain, _root_cause(error))
    else:
        grain.setback = None
        if grain.phase is Phase.ACTIVE and not (keeps and _carry_over(grain)):
            grain.enter(Phase.STALE)
        grain.watch_idleness(grain.phase in (Phase.ACTIVE, Phase.STALE))
    grain.set_marks(tuple(m for m in grain.marks if m.code_version == grain.spec.code_version))


def _carry_over(grain: "Activation") -> bool:
    """Make the new instance with the old one's ephemeral fields."""
    try:
        instance: object = object.__new__(grain.spec.cls)
        grain.provide(instance)
    except (NotProvided, TypeError):  # the class may be abstract
        return False  # the usual way of making one reports it
    kept = {k: v for k, v in vars(grain.instance).items() if k in grain.spec.ephemeral}
    vars(instance).update(kept, **{STATE: grain.state})
    grain.instance = instance
    return True
