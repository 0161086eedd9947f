"""Implements `@ek.retry`, and decides with no I/O what becomes of a message that has failed."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal, Never, TypeVar

from einkorn._core.errors import Retry
from einkorn._core.failures import leaves
from einkorn._core.time import Duration, seconds
from einkorn.supervision import RETRY, Policy, Spec

F = TypeVar("F", bound=Callable[..., Any])

_DEFAULT_ATTEMPTS = 8


class RetryPolicy(Policy):
    decorator = "retry"
    code = "E_CLUSTER_RETRY"
    roles = ("grain",)

    def __init__(
        self, attempts: int | None, backoff: Duration, max_backoff: Duration, on_refusal: str
    ) -> None:
        self.attempts = None if attempts is None else self.count("attempts", attempts)
        self.backoff = self.duration("backoff", backoff, zero=True)
        self.max_backoff = self.duration("max_backoff", max_backoff, zero=True)
        self.on_refusal: str = self.choice("on_refusal", on_refusal, ("park", "drop"))

    def pause_after(self, failures: int) -> float | None:
        """Return the seconds until the next attempt, or None once there is none left."""
        if self.attempts is not None and failures >= self.attempts:
            return None
        return min(self.max_backoff, self.backoff * 2.0 ** min(failures - 1, 64))

    # A first delivery is not counted beforehand, which would cost a commit. Every later one is,
    # and so a message with `deaths` has been delivered once more than that.

    def runs_alone(self, deaths: int) -> bool:
        """Tell whether it must run alone, so that the next death can only be its own fault."""
        return deaths + 1 >= max(2, (self.attempts or _DEFAULT_ATTEMPTS) // 2)

    def time_alone(self, deaths: int) -> float:
        """Return how long it runs alone. That grows, so a slow message can prove its innocence."""
        times = sum(map(self.runs_alone, range(max(0, deaths - 4), deaths)))
        return 4.0**times

    def has_killed_too_often(self, failures: int, deaths: int) -> bool:
        proven = deaths > 0 and self.runs_alone(deaths - 1)
        return proven and self.pause_after(failures + deaths + 1) is None


def retry(
    attempts: int | None = _DEFAULT_ATTEMPTS,
    backoff: Duration = 0.5,
    max_backoff: Duration = 300,
    on_refusal: Literal["park", "drop"] = "park",
    **unknown: Never,
) -> Callable[[F], F]:
    """Set how often a durable message or task is tried, on one method or a whole grain class.

    `on_refusal` says what becomes of another grain's tell that the method refuses.
    """
    RetryPolicy.refuse_unknown(unknown)
    policy = RetryPolicy(attempts, backoff, max_backoff, on_refusal)

    def mark(target: F) -> F:
        if isinstance(target, type):
            return policy(target)
        setattr(target, RETRY, policy)
        return target

    return mark


def retry_policy(spec: Spec, method: str) -> RetryPolicy:
    own = spec.mark_on(method, RETRY)
    policy: RetryPolicy = own or spec.policies.get(RetryPolicy, _DEFAULT)
    return policy


def retries_in(error: BaseException) -> list[Retry]:
    """Return the `Retry` errors in an error, which is a group if it came out of a nursery."""
    return [leaf for leaf in leaves(error) if isinstance(leaf, Retry)]


def pause_asked_by(error: BaseException) -> float | None:
    """Return the longest `after` of an error's retries."""
    pauses = []
    for asking in retries_in(error):
        with suppress(Exception):  # a subclass may have skipped the `__init__` that checks it
            if asking.after is not None:
                pauses.append(seconds(asking.after, "after", zero=True))
    return max(pauses, default=None)


_DEFAULT = RetryPolicy(_DEFAULT_ATTEMPTS, 0.5, 300, "park")
