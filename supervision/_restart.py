"""Whether and when an actor starts again. Pure: no clock, no trio."""

from dataclasses import dataclass
from typing import Any, Literal

from einkorn._core.exits import CLEAN_REASONS, StopReason

Restart = Literal["permanent", "transient", "temporary"]

DEFAULT_GRACE = 5.0
STABLE_AFTER = 10.0  # an incarnation that lived this long ends a streak of restarts
_FIRST_DELAY = 0.01
_MAX_DELAY_BY_MAIL = 1.0
_MAX_DELAY = 15.0


@dataclass(frozen=True, slots=True)
class Plan:
    """How a parent runs one child."""

    restart: Restart = "transient"
    shutdown: float = DEFAULT_GRACE
    name: str | None = None
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] | None = None


NO_ARGUMENTS = Plan()


def wants_restart(restart: Restart, reason: StopReason) -> bool:
    if restart == "transient":
        return reason not in CLEAN_REASONS
    return restart == "permanent"


def backoff(streak: int, *, by_mail: bool = False) -> float:
    """The pause after `streak` failures in a row: none after the first, then doubling.

    When a message caused the crash, the pause stays short: the good ones behind it are waiting.
    """
    if streak <= 1:
        return 0.0
    ceiling = _MAX_DELAY_BY_MAIL if by_mail else _MAX_DELAY
    return min(ceiling, _FIRST_DELAY * 2.0 ** min(streak - 2, 32))
