"""`ek.status` and `system.inspect`: snapshots of an actor, a grain or a supervisor."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, get_args

import trio

from einkorn._core.exits import Exit, StopReason

from ..declare._spec import Spec
from ..tree._restart import Restart, Strategy
from ..turns._ref import as_ref
from ..turns._threads import from_any_loop
from ._views import reveal_mailbox, reveal_message, reveal_state, stack_of

if TYPE_CHECKING:
    from ..turns._cell import Cell

Lifecycle = Literal["configured", "running", "stopped", "failed", "quarantined"]
TaskState = Literal["ready", "running", "blocked", "budget_exhausted", "completed", "cancelled"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Status:
    """It holds none of the user's state."""

    name: str
    restart: Restart
    incarnation: int = 0
    lifecycle: Lifecycle
    task_state: TaskState | None = None
    last_exit: Exit | None = None
    restarts: int = 0  # of a supervisor: those that it has carried out
    mailbox_len: int = 0
    mailbox_capacity: int
    reduction_limit: int
    reductions_remaining: int
    yields: int = 0
    schedule_reason: Literal["none", "message", "reduction_yield"] = "none"
    arena_max_bytes: int | None = None
    # The rest is for supervisors.
    state: Literal["running", "stopped", "failed"] | None = None
    strategy: Strategy | None = None
    children: "tuple[Status, ...]" = ()
    counts: dict[Lifecycle, int] = field(default_factory=dict)
    max_restarts: int | None = None
    restarts_remaining: int | None = None
    exhausted: bool = False
    failure: tuple[str, StopReason] | None = None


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
