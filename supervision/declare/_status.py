"""The snapshot that `ek.status` returns. It is plain data, so any layer may name it."""

from dataclasses import dataclass, field
from typing import Literal

from einkorn._core.exits import Exit, StopReason

from ._supervisor import Restart, Strategy

Lifecycle = Literal["configured", "running", "stopped", "failed", "quarantined"]
TaskState = Literal["ready", "running", "blocked", "budget_exhausted", "completed", "cancelled"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Status:
    """Describes an actor, a grain or a supervisor at one moment, without the user's state."""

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
