"""The way from one process to the database. This one is instant, and never fails."""

from collections.abc import Callable
from typing import Literal, TypeVar

T = TypeVar("T")

# A "look" is at the roster or a heartbeat; "arrange" changes who owns what.
Operation = Literal["commit", "read", "look", "arrange"]


class DatabaseLink:
    breaks = 0  # how often contact has been lost
    just_broke = False

    async def perform(self, operation: Operation, action: Callable[[], T]) -> T:
        """Have the database do something. Only a commit's failure is ever `OutcomeUnknown`."""
        return action()
