"""Closes the nurseries and cancel scopes that a turn left open on a task that it only borrowed.

They would cancel other actors' turns, and in the end corrupt trio. Trio has no public way to find
them, so this uses its private attributes, and `Turn` reads one to know when it is needed.
"""

from types import SimpleNamespace
from typing import Any


def close_leftovers(task: Any, status: object, label: str) -> RuntimeError:
    """`status` is the task's `_cancel_status` from before the turn."""
    while task._cancel_status is not status and task._cancel_status.parent is not None:
        scope = task._cancel_status._scope
        scope.cancel()
        if task._child_nurseries and task._child_nurseries[-1].cancel_scope is scope:
            # Should someone still try to leave the nursery, it must not come back to this task.
            nursery = task._child_nurseries.pop()
            nursery._closed = True
            nursery._parent_task = SimpleNamespace(_child_nurseries=[nursery], parent_nursery=None)
        scope.__exit__(None, None, None)
    problem = f"{label} left a nursery or cancel scope open, but a turn has no task of its own"
    return RuntimeError(f"{problem}: hold it in the actor's `run`, or provide it by ek.resource")
