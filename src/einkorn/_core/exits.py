"""Says how an actor ended, in a small record that keeps nothing of the actor alive."""

from dataclasses import dataclass
from enum import StrEnum

from .failures import ErrorInfo


class StopReason(StrEnum):
    """Says why an actor stopped. All but the first two leave a tombstone."""

    normal = "normal"
    shutdown = "shutdown"
    abnormal = "abnormal"
    killed = "killed"
    pledge_violated = "pledge_violated"
    migration_aborted = "migration_aborted"

    @classmethod
    def _missing_(cls, value: object) -> None:
        raise ValueError(f"{value!r} is no stop reason; choose from {', '.join(cls)}")


CLEAN_REASONS = (StopReason.normal, StopReason.shutdown)


@dataclass(frozen=True, slots=True)
class Exited:
    """The actor called `ek.terminate(code)`."""

    code: int = 0

    @property
    def reason(self) -> StopReason:
        return StopReason.normal if self.code == 0 else StopReason.abnormal


@dataclass(frozen=True, slots=True)
class Abandoned:
    """The actor called `ek.abandon()`."""

    @property
    def reason(self) -> StopReason:
        return StopReason.normal


@dataclass(frozen=True, slots=True)
class Killed:
    """The actor was stopped from outside, for the reason given."""

    reason: StopReason


@dataclass(frozen=True, slots=True)
class Faulted:
    """A handler raised."""

    error: ErrorInfo
    reason: StopReason = StopReason.abnormal


@dataclass(frozen=True, slots=True)
class StartupFailed:
    """`__init__` or `on_start` raised."""

    error: ErrorInfo
    reason: StopReason = StopReason.abnormal


Exit = Exited | Abandoned | Killed | Faulted | StartupFailed
