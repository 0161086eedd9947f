"""What a group of benchmarks is made of."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Trial:
    """One measurement of one workload, in a process of its own."""

    folder: Path  # empty, and on a real disk
    seconds: float


@dataclass(frozen=True)
class Workload:
    name: str
    title: str
    unit: str
    measure: Callable[[Trial], Awaitable[float]]
    sync_delay_ms: float = 0
    once: bool = False  # filling its store takes so long that it runs in the first round only


@dataclass(frozen=True)
class Target:
    """A bound on a workload's figure, or on its ratio to another's. With none, it only informs."""

    workload: str
    over: str | None = None
    at_least: float | None = None
    under: float | None = None


def check(what: str, found: object, expected: object) -> None:
    """A figure counts only if the work behind it was really done."""
    if found != expected:
        raise AssertionError(f"{what}: expected {expected!r}, found {found!r}")
