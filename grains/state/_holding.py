"""Decides which durable objects stay in memory after a turn, as an ephemeral field has them."""

from collections.abc import Collection, Iterable, Mapping
from itertools import chain
from typing import TYPE_CHECKING, Any

from einkorn._core.errors import NotSendable

from ._reachability import holds_any, is_flat_and_alone, reachable, shared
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


_Snapshot = dict[int, tuple[object, bytes | None]]  # by id


class TaskChanges:
    """Notices when a task's change to a held object is lost, so that the task can fail.

    Such changes commit as the next turn begins, or as the task ends. A rollback or a reload *cuts
    off* the objects: the grain decodes its fields anew, and the task keeps the old ones. So it must
    fail if they change afterwards, or changed while it could run beside a turn that rolled back.
    """

    def __init__(self) -> None:
        self._before_turn: _Snapshot = {}
        self._are_committed = True
        self._cut_off: dict[str, _Snapshot | None] = {}  # by task; None if a change is lost

    def before_turn(self, state: "State", are_committed: bool) -> None:
        """Note the held objects as a turn finds them, and whether their changes are committed."""
        self._before_turn = _snapshot(state, list(state.touched_values()))
        self._are_committed = are_committed

    def cut_off(self, state: "State", tasks: list[str], may_have_run: bool) -> None:
        """Note that the state is about to forget. Tasks may have run since `before_turn`."""
        before, self._before_turn = self._before_turn, {}
        now = _snapshot(state, [*(value for value, _ in before.values()), *held_values(state)])
        is_changed = any(id not in before or before[id][1] != now[id][1] for id in now)
        is_lost = not self._are_committed or (may_have_run and is_changed)
        for task in tasks if now else ():
            # Only the first counts, as the task's `self` never leads to the new objects.
            self._cut_off.setdefault(task, None if is_lost else now)

    def are_lost(self, state: "State", task: str) -> bool:
        """Tell whether a task that has ended may have made a change that cannot be saved."""
        then = self._cut_off.get(task, {})
        return then is None or any(state.bytes_of(value) != data for value, data in then.values())

    def forget(self, task: str) -> None:
        self._cut_off.pop(task, None)


def held_values(state: "State") -> list[object]:
    """Return the values in memory, or table entries, that an ephemeral field leads into."""
    own = getattr(state.cell.instance, "__dict__", {})
    ids = reachable(map(own.get, state.cell.spec.ephemeral)) if state.touched else {}
    return [value for value in state.touched_values() if ids and holds_any(value, ids)]


def _snapshot(state: "State", values: list[object]) -> _Snapshot:
    return {id(value): (value, state.bytes_of(value)) for value in values}
