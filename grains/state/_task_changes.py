"""Notices when a task's change to a held object is lost, so that the task can fail.

A task reaches durable objects through its ephemeral fields, outside any turn. Its changes are
committed as the next turn begins, or as it ends. A rollback or a reload *cuts off* those objects,
as the grain decodes its fields anew while the task keeps the old ones. So the task must fail if
they change afterwards, or changed during a turn that was rolled back and that it could run beside.
"""

from ._reachability import holds_any, reachable
from ._state import State

_Snapshot = dict[int, tuple[object, bytes | None]]  # by id


class TaskChanges:
    """Watches the held objects of one grain, for as long as it has tasks."""

    def __init__(self) -> None:
        self._before_turn: _Snapshot = {}
        self._are_committed = True
        self._cut_off: dict[str, _Snapshot | None] = {}  # by task; None if a change is lost

    def before_turn(self, state: State, are_committed: bool) -> None:
        """Note the held objects as a turn finds them, and whether their changes are committed."""
        self._before_turn = _snapshot(state, list(state.touched_values()))
        self._are_committed = are_committed

    def cut_off(self, state: State, tasks: list[str], may_have_run: bool) -> None:
        """Note that the state is about to forget. Tasks may have run since `before_turn`."""
        before, self._before_turn = self._before_turn, {}
        now = _snapshot(state, [*(value for value, _ in before.values()), *held_values(state)])
        is_changed = any(id not in before or before[id][1] != now[id][1] for id in now)
        is_lost = not self._are_committed or (may_have_run and is_changed)
        for task in tasks if now else ():
            # Only the first counts, as the task's `self` never leads to the new objects.
            self._cut_off.setdefault(task, None if is_lost else now)

    def are_lost(self, state: State, task: str) -> bool:
        """Tell whether a task that has ended may have made a change that cannot be saved."""
        then = self._cut_off.get(task, {})
        return then is None or any(state.bytes_of(value) != data for value, data in then.values())

    def forget(self, task: str) -> None:
        self._cut_off.pop(task, None)


def held_values(state: State) -> list[object]:
    """Return the values in memory, or table entries, that an ephemeral field leads into."""
    own = getattr(state.cell.instance, "__dict__", {})
    ids = reachable(map(own.get, state.cell.spec.ephemeral)) if state.touched else {}
    return [value for value in state.touched_values() if ids and holds_any(value, ids)]


def _snapshot(state: State, values: list[object]) -> _Snapshot:
    return {id(value): (value, state.bytes_of(value)) for value in values}
