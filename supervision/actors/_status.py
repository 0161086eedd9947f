"""Fills in what the status of an actor and that of a grain have in common."""

from dataclasses import replace

from ..declare._spec import Spec
from ..declare._status import Lifecycle, Status, TaskState
from ..declare._supervisor import Restart
from ..turns._cell import Cell


def resting_status(spec: Spec, name: str, restart: Restart, lifecycle: Lifecycle) -> Status:
    """Return the status of a cell that is not in memory, or has never worked."""
    return Status(
        name=name,
        restart=restart,
        lifecycle=lifecycle,
        mailbox_capacity=spec.mailbox.capacity,
        reduction_limit=spec.reductions,
        reductions_remaining=spec.reductions,
        arena_max_bytes=spec.arena.max_bytes,
    )


def cell_status(cell: Cell, name: str, restart: Restart, lifecycle: Lifecycle) -> Status:
    """Return what the turn loop knows; the caller adds the history."""
    working = cell.scheduled or cell.turn is not None
    return replace(
        resting_status(cell.spec, name, restart, lifecycle),
        task_state=_task_state(cell),
        mailbox_len=0 if cell.mailbox is None else len(cell.mailbox.queue),
        reductions_remaining=0 if cell.yielded else max(0, cell.reductions),
        yields=cell.yields,
        schedule_reason="reduction_yield" if cell.yielded else "message" if working else "none",
    )


def _task_state(cell: Cell) -> TaskState | None:
    if cell.turn is not None:
        return "blocked" if cell.turn.asks else "running"
    if cell.yielded:
        return "budget_exhausted"
    return "ready" if cell.scheduled else None
