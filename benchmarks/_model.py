"""What a group of benchmarks is made of."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]

Result = float | Mapping[str, float]


@dataclass(frozen=True)
class Trial:
    """One measurement, in a process of its own."""

    folder: Path  # empty, and on a real disk
    seconds: float


@dataclass(frozen=True)
class Workload:
    """One figure. A name such as `ask:casty` is the workload `ask`, as a peer does it."""

    name: str
    title: str
    unit: str
    measure: Callable[[Trial], Awaitable[Result] | Result]  # an async one runs on trio
    sync_delay_ms: float = 0
    once: bool = False  # it takes so long that it runs in the first round only
    # Its key, if `measure` returns several figures. Workloads with one `measure` share a trial.
    figure: str | None = None

    @property
    def task(self) -> str:
        return self.name.partition(":")[0]

    @property
    def peer(self) -> str:
        return self.name.partition(":")[2]


@dataclass(frozen=True)
class Target:
    """A bound on a workload's figure, or on its ratio to another's. With none, it only informs.

    Of several others, the one that makes the bound hardest to meet counts.
    """

    workload: str
    over: str | tuple[str, ...] = ()
    at_least: float | None = None
    under: float | None = None
    at_most: float | None = None

    @property
    def others(self) -> tuple[str, ...]:
        return (self.over,) if isinstance(self.over, str) else self.over

    @property
    def bound(self) -> str:
        limits = {"at least": self.at_least, "under": self.under, "at most": self.at_most}
        return ", ".join(f"{words} {n:,g}" for words, n in limits.items() if n is not None)

    def is_met_by(self, value: float) -> bool:
        return (
            (self.at_least is None or value >= self.at_least)
            and (self.under is None or value < self.under)
            and (self.at_most is None or value <= self.at_most)
        )


def check(what: str, found: object, expected: object) -> None:
    """A figure counts only if the work behind it was really done."""
    if found != expected:
        raise AssertionError(f"{what}: expected {expected!r}, found {found!r}")
