"""`ek.status` and `system.inspect`: snapshots of an actor, a grain or a supervisor."""

from dataclasses import dataclass
from typing import Any

import trio

from ..analysis._promises import safe_to_await
from ..crashes._describe import describe_mailbox, describe_message, describe_state, stack_of
from ..declare._status import Status
from ..turns._cell import Cell
from ..turns._ref import as_ref, from_any_loop


@dataclass(frozen=True, slots=True)
class Inspection:
    """Describes a cell as plain data. What the class's `@ek.observe` hides is None."""

    status: Status
    mailbox: dict[str, int] | None = None  # how many messages wait, by method
    state: dict[str, Any] | None = None
    current_message: dict[str, Any] | None = None
    turn_age: float | None = None
    stack: str | None = None


def inspect_cell(cell: Cell) -> Inspection:
    turn = cell.turn
    message = describe_message(turn)
    age = None if turn is None or turn.began is None else trio.current_time() - turn.began
    stack = None if message is None else stack_of(turn)
    return Inspection(
        cell.status(), describe_mailbox(cell), describe_state(cell), message, age, stack
    )


@safe_to_await
@from_any_loop
async def status(ref: object) -> Status:
    """Take a snapshot. It does not queue behind mail, and activates no grain."""
    target = as_ref(ref, "ek.status")
    await trio.lowlevel.checkpoint_if_cancelled()
    snapshot = await target._status()
    await trio.lowlevel.cancel_shielded_checkpoint()
    return snapshot
