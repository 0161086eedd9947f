"""Decides which durable objects stay in memory after a turn, as an ephemeral field has them."""

from collections.abc import Collection, Iterable, Mapping
from itertools import chain
from typing import TYPE_CHECKING, Any

from einkorn._core.errors import NotSendable

from ._reachability import is_flat_and_alone, reachable, shared
from ._table import Table

if TYPE_CHECKING:
    from ._state import State

_FEW_KEYS = 256  # which take less time to look through than the smallest durable value


def find_held(
    state: "State", args: Iterable[object], kwargs: Mapping[str, object]
) -> Collection[int]:
    """Return the ids of the turn's durable objects that the grain's ephemeral fields lead to."""
    names, own = state.cell.spec.ephemeral, getattr(state.cell.instance, "__dict__", {})
    slots = map(state.slot, state.touched)
    most = _FEW_KEYS + sum(len(slot) for slot in slots if isinstance(slot, bytes))
    if all(is_flat_and_alone(own, name, most) for name in names):
        return ()

    def look() -> Collection[int]:
        values = chain(state.touched_values(), args, kwargs.values())
        return shared(values, map(own.get, names))

    held = look()
    if held and _swap_mappings_for_tables(state, own, held):
        return look()
    return held


def _swap_mappings_for_tables(state: "State", own: dict[str, Any], held: Collection[int]) -> bool:
    """After `self.table = self.cache = {}`, give the ephemeral field the table itself."""
    swapped, names = False, state.cell.spec.ephemeral
    for field in state.layout.tables:
        table = state.live[field]
        if table._assigned is None or id(mapping := table._assigned.mapping) not in held:
            continue
        if type(mapping) in (dict, Table):
            own |= {name: table for name in names if own.get(name) is mapping}
        if id(mapping) in reachable(map(own.get, names)):
            raise NotSendable(
                f"{state.cell.subject}.{field} was assigned a mapping that an ephemeral field "
                f"holds, through which later changes would not be saved: keep self.{field} there "
                f"instead, or assign a copy, as in `self.{field} = dict(...)`"
            )
        swapped = True
    return swapped


def holds_durable_objects(state: "State | None", instance: object) -> bool:
    """Tell whether the ephemeral fields would be cut off if this state were read anew."""
    if state is None or instance is None:
        return False
    tables = [state.live[name] for name in state.layout.tables]
    values = vars(instance).values()
    return bool(state.touched) or any(value is table for value in values for table in tables)
