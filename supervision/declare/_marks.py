"""The decorators that mark a method: `@ek.raises`, `@ek.on_idle` and `@ek.on`."""

from collections.abc import Callable
from typing import Any, TypeVar

from einkorn._core.errors import DeclarationError, TooLarge
from einkorn._core.time import Duration

from ._policies import Policy, refresh

F = TypeVar("F", bound=Callable[..., Any])

RAISES = "__einkorn_raises__"
RETRY = "__einkorn_retry__"
ON = "__einkorn_on__"
ON_IDLE = "__einkorn_on_idle__"
MAX_TOPIC_BYTES = 1024


def raises(*errors: type[Exception]) -> Callable[[F], F]:
    """Make these exceptions answers, not crashes, for one method or a whole class."""
    if not errors:
        raise DeclarationError("@ek.raises needs at least one exception class", field="raises")
    for error in errors:
        if not (isinstance(error, type) and issubclass(error, Exception)):
            problem = f"@ek.raises takes subclasses of Exception, not {error!r}"
            raise DeclarationError(problem, field="raises")

    def mark(target: F) -> F:
        setattr(target, RAISES, getattr(target, RAISES, ()) + errors)
        if isinstance(target, type):
            refresh(target)
        return target

    return mark


def on_idle(seconds: Duration) -> Callable[[F], F]:
    """Run this method as a turn each time the mailbox has been empty that long."""
    period = _IdlePolicy.duration("seconds", seconds)

    def mark(method: F) -> F:
        if isinstance(method, type) or not callable(method):
            raise _IdlePolicy.error(None, f"belongs on a method, not on {method!r}")
        setattr(method, ON_IDLE, period)
        return method

    return mark


def check_topic(topic: object) -> None:
    if not isinstance(topic, str):
        raise TypeError(f"a topic must be text, not {topic!r}")
    if not topic:
        raise ValueError("a topic cannot be empty")
    if (size := len(topic.encode())) > MAX_TOPIC_BYTES:
        raise TooLarge(f"a topic has at most {MAX_TOPIC_BYTES:,} bytes, and this one has {size:,}")


def on(topic: str) -> Callable[[F], F]:
    """Have an actor's method told each event of this topic."""
    try:
        check_topic(topic)
    except (TypeError, ValueError, TooLarge) as error:
        raise DeclarationError(f"@ek.on: {error}", field="topic") from None

    def mark(method: F) -> F:
        setattr(method, ON, (*getattr(method, ON, ()), topic))
        return method

    return mark


class _IdlePolicy(Policy):
    decorator = "on_idle"
    code = "E_DECLARATION"
