"""What a transaction knows of a cluster. `cluster/atomic/` has the other side."""

from typing import Any, Protocol

from einkorn._core.errors import EinkornError
from einkorn.store import Change
from einkorn.supervision import Step, Target

from ._claims import ClaimsByGrain


class Guard(Protocol):
    """Watches over the user's code for a joined call that may have ended a node."""

    async def guard(self, grain: Any, step: Step) -> None:
        """Activate the grain, at whose mailbox's front the call waits."""

    async def run_turn(self, grain: Any, turn: Step) -> None:
        """Run the call's turn, or raise why it must not run."""


class Cluster(Protocol):
    """Is the `transactions` of a placement in a cluster. It is given attempts and joined calls."""

    async def send(self, call: Any, target: Target) -> None:
        """Have another node run a call and answer it, unless its grain turns out to be here."""

    @property
    def has_lost_calls(self) -> bool:
        """Tell whether `guard_for` may have anything to return."""

    def guard_for(self, call: Any) -> Guard | None:
        """Return a guard, if an earlier attempt has lost this call on another node."""

    async def outlast(self, attempt: Any, error: BaseException) -> None:
        """Have the transaction run again, if a call has failed only as the store is away."""

    def watch(self, attempt: Any) -> None:
        """Look for a cycle through other nodes, should the wait that it now begins go on."""


class OtherNodes(Protocol):
    """Stands for the rest of an attempt that is on several nodes."""

    @property
    def joined(self) -> int:
        """Count the grains that it is known to hold there."""

    @property
    def waited(self) -> float:
        """Return the seconds for which it is known to have waited there for other transactions."""

    def claims(self) -> ClaimsByGrain:
        """Return the unique values that its grains are known to have there."""

    async def is_held_up(self) -> bool:
        """Tell whether it waits there for another transaction, or for a node or the store."""

    def stop(self) -> None:
        """End the waits for its calls to them."""


class Branches(OtherNodes, Protocol):
    """Stands for the rest of an attempt whose root is here."""

    changes: list[tuple[int, Change]]  # once prepared, each with its time on the attempt's clock

    async def prepare(self) -> bool:
        """Collect their changes, and tell whether all still had theirs."""

    async def confirm(self) -> bool:
        """Tell, even if cancelled, whether all that they have read was held, and is on disk."""

    def settle(self, failed: EinkornError | None) -> None:
        """Tell them the outcome."""
