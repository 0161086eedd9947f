"""Samples the last five minutes, so that the charts are full when the page opens."""

from collections import deque
from typing import Any

import trio

from einkorn._core.time import current_calendar
from einkorn._system import System

from ._meter import Calls, Meter, Method, merged, quantile

SAMPLES = 300
RECENT = 10  # samples, over which the tables average
_MOST_METHODS = 50


class History:
    def __init__(self, system: System, meter: Meter) -> None:
        self.samples: deque[dict[str, float | None]] = deque(maxlen=SAMPLES)
        self._system = system
        self._meter = meter
        self._recent: deque[tuple[float, dict[Method, Calls]]] = deque(maxlen=RECENT)
        self._sampled_at = trio.current_time()
        self._commits = system.statistics().commits

    def sample(self) -> None:
        now, statistics = trio.current_time(), self._system.statistics()
        seconds, self._sampled_at = now - self._sampled_at, now
        commits, self._commits = statistics.commits - self._commits, statistics.commits
        fresh, everything = self._meter.take_fresh(), Calls()
        self._recent.append((seconds, fresh))
        for calls in fresh.values():
            everything.add(calls)
        self.samples.append(
            {
                "time": round(current_calendar(), 1),
                **_rates(everything, seconds),
                "commits": round(commits / seconds, 1),
                "backlog": statistics.backlog,
                "parked": statistics.parked,
            }
        )

    @property
    def recent_seconds(self) -> float:
        return sum(seconds for seconds, _ in self._recent)

    def methods(self) -> list[dict[str, Any]]:
        """Return the methods that were called most of late."""
        recent = merged([fresh for _, fresh in self._recent])
        ranked = sorted(recent.items(), key=lambda item: (-item[1].outcomes.total(), item[0]))
        return [
            {"spec": spec, "method": method, **_rates(calls, self.recent_seconds)}
            for (spec, method), calls in ranked[:_MOST_METHODS]
        ]


def _rates(calls: Calls, seconds: float) -> dict[str, float | None]:
    outcomes = calls.outcomes
    median, slowest = quantile(calls.buckets, 0.5), quantile(calls.buckets, 0.99)
    return {
        "calls": round(outcomes.total() / seconds, 1),
        "refused": round(outcomes["refused"] / seconds, 1),
        "failed": round((outcomes.total() - outcomes["ok"] - outcomes["refused"]) / seconds, 1),
        "p50": median and round(median, 6),
        "p99": slowest and round(slowest, 6),
    }
