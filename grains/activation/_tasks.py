"""The tasks that run beside one grain's turns, and the changes that they make to its objects."""

from collections.abc import Callable

from einkorn.supervision import Turn

from ..state._contents import Changed
from ..state._edit import Edit
from ..state._holding import TaskChanges
from ..state._state import State


class RunningTasks(dict[str, Turn]):
    """Holds a grain's tasks, by the ids of their messages, for as long as it has any."""

    def __init__(self) -> None:
        super().__init__()
        self.changes: TaskChanges | None = None  # if they may hold durable objects

    def begin(self, uid: str, task: Turn, *, may_hold_objects: bool) -> None:
        self[uid] = task
        if may_hold_objects and self.changes is None:
            self.changes = TaskChanges()

    def end(self, uid: str) -> None:
        del self[uid]
        if self.changes is not None:
            self.changes.forget(uid)

    def interrupt(self) -> None:
        for task in self.values():
            task.interrupt()

    def take_changes(
        self, state: State | None, edit_of: Callable[[Changed], Edit | None]
    ) -> tuple[Changed, Edit | None]:
        """Keep what they have changed, and return the slots for the caller to commit."""
        if state is None or self.changes is None:
            return {}, None
        try:
            slots, held = state.prepare((), {})
            edit = edit_of(slots)
        except Exception:  # the turn will meet that itself
            self.changes.before_turn(state, are_committed=False)
            return {}, None
        state.keep(slots, held)
        self.changes.before_turn(state, are_committed=True)
        return slots, edit

    def cut_off(self, state: State | None, *, may_have_run: bool) -> None:
        """Note that the objects which they hold of this state are the grain's no more."""
        if self.changes is not None and state is not None:
            self.changes.cut_off(state, list(self), may_have_run)

    def have_lost_changes(self, state: State | None, uid: str) -> bool:
        """Tell whether a task that has ended may have made a change that cannot be saved."""
        return state is not None and self.changes is not None and self.changes.are_lost(state, uid)
