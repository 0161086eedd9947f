"""What the turn loop needs from trio's private attributes, for want of a public way.

No other file reads them. `check_trio` tries them out when a system opens.
"""

from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import closing
from contextvars import Context
from functools import partial
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import sniffio
import trio
from trio.lowlevel import Task, current_task

_REFUSAL = (
    f"einkorn cannot run on trio {trio.__version__}, whose private attributes have changed: "
    "upgrade einkorn, or go back to trio 0.35"
)

try:
    from trio._core._run import GLOBAL_RUN_CONTEXT
except ImportError as error:
    raise ImportError(_REFUSAL) from error

# Stands for the cancel scopes that a task is in: it is another object inside each.
cancel_status_of = attrgetter("_cancel_status")

# Is `current_task`, with no Python frame, and with None for an error.
running_task: Callable[[], Any] = partial(getattr, GLOBAL_RUN_CONTEXT, "task", None)


def check_trio() -> None:
    """Refuse a trio in which they have changed, before a turn finds out halfway through."""
    try:
        if _scopes_behave() and _tasks_can_be_lent():
            return
    except (AttributeError, TypeError) as error:
        raise RuntimeError(_REFUSAL) from error
    raise RuntimeError(_REFUSAL)


def _scopes_behave() -> bool:
    task: Any = current_task()
    outside = cancel_status_of(task)
    with trio.CancelScope(shield=True) as scope:
        inside = cancel_status_of(task)
        nested = inside.parent is outside and inside._scope is scope
        calm = not (inside.effectively_cancelled or was_cancelled(scope))
        scope.cancel()
        cancelled = may_be_cancelled() and was_cancelled(scope)
    rest = isinstance(task._runner.ki_pending, bool) and isinstance(task._child_nurseries, list)
    return nested and calm and cancelled and rest and cancel_status_of(task) is outside


def _tasks_can_be_lent() -> bool:
    """Look at what `swap_task`, `spawn_parked`, `take` and `suspend` rely on."""
    task: Any = current_task()
    abort: Any = object()
    waiting: Any = trio.lowlevel.wait_task_rescheduled(abort)
    giving_way: Any = trio.lowlevel.cancel_shielded_checkpoint()
    with closing(waiting), closing(giving_way):
        requests = waiting.send(None), giving_way.send(None)
    return (
        vars(GLOBAL_RUN_CONTEXT).get("task") is current_task()
        and task._abort_func is task._next_send_fn is task._next_send is None
        and callable(task._attempt_delivery_of_any_pending_cancel)
        and isinstance(task._runner.runq, deque)
        and [getattr(request, "abort_func", None) for request in requests] == [abort, None]
    )


def may_be_cancelled() -> bool:
    """Test what `checkpoint_if_cancelled` does, without the cost of a coroutine."""
    if (task := running_task()) is None:  # a client on asyncio
        return False
    return task._cancel_status.effectively_cancelled or task._runner.ki_pending  # type: ignore[no-any-return]


def is_cancelled() -> bool:
    """Tell whether the current task is. `current_effective_deadline` recurses for each scope."""
    return bool(cancel_status_of(current_task()).effectively_cancelled)


def was_cancelled(scope: Any) -> bool:
    """Return `cancel_called` of a scope that has no deadline, without a look at the clock."""
    return scope._cancel_called  # type: ignore[no-any-return]


def scopes_around(task: Any) -> list[trio.CancelScope]:
    """List the scopes whose cancellation would reach a task, from the outermost."""
    scopes, status = [], task._cancel_status
    while status is not None:
        scopes.append(status._scope)
        status = None if status._scope.shield else status.parent
    return scopes[::-1]


def is_cancelled_beyond_shields(task: Any) -> bool:
    """Tell whether any scope around a task is cancelled, be the task shielded from it or not."""
    status = task._cancel_status
    while status is not None and not status._scope.cancel_called:
        status = status.parent
    return status is not None


def let_a_lone_error_out(nursery: Any) -> None:
    """Have an open nursery raise its only error as it is, and not in a group."""
    nursery._strict_exception_groups = False


def swap_task(task: Task | None) -> Task | None:
    """Make that trio's current task, or have none while asyncio runs; return the former one."""
    state = GLOBAL_RUN_CONTEXT.__dict__
    former: Task | None = state.pop("task", None)
    if task is not None:
        state["task"] = task
    sniffio.thread_local.name = None if task is None else "trio"
    return former


def forget_trio_run() -> None:
    """Let a forked child start a trio run of its own, unless it was forked by a trio task."""
    if not trio.lowlevel.in_trio_task():
        GLOBAL_RUN_CONTEXT.__dict__.clear()


def spawn_parked(function: Callable[[], Awaitable[object]]) -> Task:
    """Start a system task, and run it now, up to its first wait."""
    task: Any = trio.lowlevel.spawn_system_task(function, context=Context())
    task._runner.runq.pop()
    task._next_send_fn = task._next_send = None
    former = swap_task(task)
    request = task.coro.send(None)
    swap_task(former)
    task._abort_func = request.abort_func
    return task  # type: ignore[no-any-return]


def take(task: Any) -> None:
    """Treat a waiting task as running, so that other code can run in its name until `suspend`."""
    task._abort_func = None


def suspend(task: Any, request: Any) -> None:
    """Do for a task what trio does when it yields that request."""
    if (abort := getattr(request, "abort_func", None)) is None:  # it only lets the others run
        trio.lowlevel.reschedule(task)
    else:
        task._abort_func = abort
        task._attempt_delivery_of_any_pending_cancel()


def close_leftovers(task: Any, status: object, label: str) -> RuntimeError:
    """Close the nurseries and cancel scopes that a turn left open on a task that it only borrowed.

    They would cancel other actors' turns, and in the end corrupt trio. `status` is the task's
    cancel status from before the turn; this is needed if it has another afterwards.
    """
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
