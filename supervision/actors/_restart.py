"""Whether, with whom and when an actor starts again. Pure: no clock, no trio."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import TypeVar

from einkorn._core.exits import StopReason

from ..declare._supervisor import Restart, Strategy

T = TypeVar("T")

STABLE_AFTER = 10.0  # an incarnation that lived this long ends a streak of restarts
_FIRST_DELAY = 0.01
_MAX_DELAY_BY_MAIL = 1.0
_MAX_DELAY = 15.0

# Which children start again after each kind of exit.
_RESTARTED: dict[StopReason, tuple[Restart, ...]] = {
    StopReason.normal: ("permanent",),
    StopReason.shutdown: ("permanent",),
    StopReason.abnormal: ("permanent", "transient"),
    StopReason.killed: ("permanent", "transient"),
    StopReason.migration_aborted: ("permanent", "transient"),
    StopReason.pledge_violated: (),
}


def wants_restart(
    restart: Restart, reason: StopReason, *, forgive_violations: bool = False
) -> bool:
    if forgive_violations and reason is StopReason.pledge_violated:
        reason = StopReason.abnormal
    return restart in _RESTARTED[reason]


def restart_group(strategy: Strategy, children: Iterable[T], culprit: T) -> Sequence[T]:
    """Return those that restart together, in the order of their start."""
    if strategy == "one_for_one":
        return [culprit]
    everyone = list(children)
    return everyone if strategy == "one_for_all" else everyone[everyone.index(culprit) :]


def backoff(streak: int, *, by_mail: bool = False) -> float:
    """Return the pause after `streak` failures in a row: none after the first, then doubling.

    When a message caused the crash, the pause stays short: the good ones behind it are waiting.
    """
    if streak <= 1:
        return 0.0
    ceiling = _MAX_DELAY_BY_MAIL if by_mail else _MAX_DELAY
    return min(ceiling, _FIRST_DELAY * 2.0 ** min(streak - 2, 32))


class RestartBudget:
    """Allows at most `limit` restarts in any `window` seconds; None is no limit."""

    def __init__(self, limit: int | None, window: float) -> None:
        self.limit = limit
        self.spent = 0
        self._window = window
        self._times: deque[float] = deque(maxlen=limit or 0)

    def remaining(self, now: float) -> int | None:
        if self.limit is None:
            return None
        return self.limit - sum(now - time <= self._window for time in self._times)

    def spend(self, now: float) -> bool:
        if self.remaining(now) == 0:
            return False
        self.spent += 1
        self._times.append(now)
        return True
