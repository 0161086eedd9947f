"""`ek.status` and `system.inspect`: snapshots of an actor, a grain or a supervisor."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, get_args

import trio

from ..crashes._describe import reveal_mailbox, reveal_message, reveal_state, stack_of
from ..declare._spec import Spec
from ..declare._status import Lifecycle, Status, TaskState
from ..declare._supervisor import Restart
from ..turns._ref import as_ref, from_any_loop

if TYPE_CHECKING:
    from ..turns._cell import Cell


@dataclass(frozen=True, slots=True)
class Inspection:
    """Plain data. What the class's `@ek.observe` hides is None."""

    status: Status
    mailbox: dict[str, int] | None = None  # how many messages wait, by method
    state: dict[str, Any] | None = None
    current_message: dict[str, Any] | None = None
    turn_age: float | None = None
    stack: str | None = None


def resting_status(spec: Spec, name: str, restart: Restart, lifecycle: Lifecycle) -> Status:
    return Status(
        name=name,
        restart=restart,
        lifecycle=lifecycle,
        mailbox_capacity=spec.mailbox.capacity,
        reduction_limit=spec.reductions,
        reductions_remaining=spec.reductions,
        arena_max_bytes=spec.arena.max_bytes,
    )


def cell_status(cell: "Cell", name: str, restart: Restart, lifecycle: Lifecycle) -> Status:
    """What the turn loop knows; the caller adds the history."""
    working = cell.scheduled or cell.turn is not None
    return replace(
        resting_status(cell.spec, name, restart, lifecycle),
        task_state=_task_state(cell),
        mailbox_len=0 if cell.mailbox is None else len(cell.mailbox.queue),
        reductions_remaining=0 if cell.yielded else max(0, cell.reductions),
        yields=cell.yields,
        schedule_reason="reduction_yield" if cell.yielded else "message" if working else "none",
    )


def _task_state(cell: "Cell") -> TaskState | None:
    if cell.turn is not None:
        return "blocked" if cell.turn.asks else "running"
    if cell.yielded:
        return "budget_exhausted"
    return "ready" if cell.scheduled else None


def count_by_lifecycle(children: tuple[Status, ...]) -> dict[Lifecycle, int]:
    return {one: sum(c.lifecycle == one for c in children) for one in get_args(Lifecycle)}


def inspect_cell(cell: "Cell") -> Inspection:
    turn = cell.turn
    message = reveal_message(turn)
    age = None if turn is None or turn.began is None else trio.current_time() - turn.began
    stack = None if message is None else stack_of(turn)
    return Inspection(cell.status(), reveal_mailbox(cell), reveal_state(cell), message, age, stack)


@from_any_loop
async def status(ref: object) -> Status:
    """A snapshot. It does not queue behind mail, and activates no grain."""
    target = as_ref(ref, "ek.status")
    await trio.lowlevel.checkpoint_if_cancelled()
    snapshot = await target._status()
    await trio.lowlevel.cancel_shielded_checkpoint()
    return snapshot
