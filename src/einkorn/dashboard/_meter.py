"""Counts calls and their latency by class and method. Never by key: keys have no limit."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from time import perf_counter

from einkorn.supervision import Observer, Turn, TurnTiming

# The upper ends of the buckets, in seconds, from 10 µs to 70 s. One more bucket holds the rest.
BOUNDS = [float(f"{step}e{power}") for power in range(-5, 2) for step in (1, 1.5, 2.5, 3.5, 5, 7)]

Method = tuple[str, str]  # the names of a class and of its method


@dataclass(slots=True)
class Calls:
    outcomes: Counter[str] = field(default_factory=Counter)
    buckets: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS) + 1))
    seconds: float = 0.0

    def add(self, other: "Calls") -> None:
        self.outcomes.update(other.outcomes)
        self.buckets = [a + b for a, b in zip(self.buckets, other.buckets, strict=True)]
        self.seconds += other.seconds


def quantile(buckets: Sequence[int], share: float) -> float | None:
    """An estimate, which takes the calls in a bucket to be spread evenly."""
    rank = share * sum(buckets)
    for low, high, count in zip([0, *BOUNDS], [*BOUNDS, BOUNDS[-1]], buckets, strict=True):
        if count and rank <= count:
            return low + (high - low) * rank / count
        rank -= count
    return None


class Meter(Observer):
    def __init__(self) -> None:
        self._fresh: dict[Method, Calls] = {}
        self._totals: dict[Method, Calls] = {}
        self._tasks: set[Turn] = set()

    def began(self, turn: Turn, trip: TurnTiming) -> None:
        if turn.cell.turn is not turn:
            self._tasks.add(turn)

    def over(self, turn: Turn, trip: TurnTiming) -> None:
        """Hooks and tasks are no calls, and count only when they crash."""
        is_call = turn.ref is not None and turn.handler.spec is not None
        if turn in self._tasks:
            self._tasks.remove(turn)
            is_call = False
        if not is_call and trip.outcome != "crashed":
            return
        spec = turn.cell.spec
        method = spec.name, "*" if spec.observe.current_message == "none" else turn.handler.name
        if (calls := self._fresh.get(method)) is None:
            calls = self._fresh[method] = Calls()
        calls.outcomes[trip.outcome] += 1
        if is_call and trip.began is not None:
            took = perf_counter() - (trip.sent or trip.began)
            calls.buckets[bisect_left(BOUNDS, took)] += 1
            calls.seconds += took

    def take_fresh(self) -> dict[Method, Calls]:
        """The calls since this was last called."""
        fresh, self._fresh = self._fresh, {}
        _merge(self._totals, fresh)
        return fresh

    def totals(self) -> dict[Method, Calls]:
        return merged([self._totals, self._fresh])


def merged(parts: Sequence[dict[Method, Calls]]) -> dict[Method, Calls]:
    whole: dict[Method, Calls] = {}
    for part in parts:
        _merge(whole, part)
    return whole


def _merge(whole: dict[Method, Calls], part: dict[Method, Calls]) -> None:
    for method, calls in part.items():
        whole.setdefault(method, Calls()).add(calls)
