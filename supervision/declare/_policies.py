"""Policies: decorators that say how a class runs. Each is checked when the class is defined."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Never, TypeVar, get_args

from einkorn._core.clock import Duration, seconds
from einkorn._core.errors import DeclarationError, TooLarge

if TYPE_CHECKING:
    from ._spec import Spec

C = TypeVar("C", bound=type)
F = TypeVar("F", bound=Callable[..., Any])

Overflow = Literal["block_sender", "reject", "drop_oldest", "drop_newest"]
YieldAt = Literal["loop_backedge"] | None

_POLICIES = "__einkorn_policies__"
RAISES = "__einkorn_raises__"
RETRY = "__einkorn_retry__"
ON = "__einkorn_on__"
MAX_TOPIC_BYTES = 1024
ON_IDLE = "__einkorn_on_idle__"


@dataclass(frozen=True)
class Policy:
    """The checked arguments of one decorator. Calling it on a class attaches it."""

    decorator: ClassVar[str]
    code: ClassVar[str]
    roles: ClassVar[Collection[str]] = ("actor", "grain")
    inherited: ClassVar[bool] = True

    def __call__(self, cls: C) -> C:
        if not isinstance(cls, type):
            raise self.error(None, f"belongs on a class, not on {cls!r}")
        own: dict[type, Policy] = vars(cls).get(_POLICIES, {})
        if type(self) in own:
            raise self.error(None, f"is given twice on {cls.__name__}")
        setattr(cls, _POLICIES, {**own, type(self): self})
        _refresh(cls)
        return cls

    def check_class(self, spec: "Spec") -> None:
        if spec.role not in self.roles:
            fitting = " and ".join(f"{role}s" for role in self.roles)
            raise self.error(None, f"is for {fitting}, but {spec.name} is an @ek.{spec.role}")

    @classmethod
    def error(cls, field: str | None, problem: str) -> DeclarationError:
        subject = f"@ek.{cls.decorator}" if field is None else f"@ek.{cls.decorator}: {field}"
        return DeclarationError(f"{subject} {problem}", cls.code, field)

    @classmethod
    def refuse_unknown(cls, unknown: Mapping[str, object]) -> None:
        for name in unknown:
            known = ", ".join(field.name for field in fields(cls))
            raise cls.error(name, f"is not one of its fields ({known})")

    @classmethod
    def count(cls, field: str, value: object, least: int = 1) -> int:
        if isinstance(value, bool) or not isinstance(value, int) or value < least:
            raise cls.wrong(field, value, f"a whole number from {least} up")
        return value

    @classmethod
    def duration(cls, field: str, value: object, *, zero: bool = False) -> float:
        try:
            return seconds(value, field, zero=zero)
        except (TypeError, ValueError):
            least = "zero or more" if zero else "more than zero"
            raise cls.wrong(field, value, f"{least} seconds, or a timedelta") from None

    @classmethod
    def choice(cls, field: str, value: Any, choices: Collection[object]) -> Any:
        if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
            raise cls.wrong(field, value, f"one of {', '.join(map(repr, choices))}")
        return value

    @classmethod
    def wrong(cls, field: str, value: object, wanted: str) -> DeclarationError:
        hint = f"; write @ek.{cls.decorator}(...) with brackets" if callable(value) else ""
        return cls.error(field, f"must be {wanted}, not {value!r}{hint}")


def _refresh(cls: type) -> None:
    """Decorators stack in any order, so a class that is already declared looks again."""
    if (spec := vars(cls).get("__einkorn__")) is not None:
        spec.read_policies()


def policies_of(cls: type) -> dict[type, Any]:
    """The class's own policies, over those that it inherits."""
    found: dict[type, Policy] = {}
    for base in reversed(cls.__mro__):
        own = vars(base).get(_POLICIES, {})
        found.update({kind: one for kind, one in own.items() if base is cls or one.inherited})
    return found


@dataclass(frozen=True)
class MailboxPolicy(Policy):
    decorator = "mailbox"
    code = "E_CLUSTER_MAILBOX"
    capacity: int = 1024
    overflow: Overflow = "block_sender"


def mailbox(
    capacity: int = 1024, overflow: Overflow = "block_sender", **unknown: Never
) -> Callable[[C], C]:
    """Bound the messages that may wait, and say what happens to one more."""
    policy = MailboxPolicy
    policy.refuse_unknown(unknown)
    return policy(
        policy.count("capacity", capacity), policy.choice("overflow", overflow, get_args(Overflow))
    )


@dataclass(frozen=True)
class ReductionsPolicy(Policy):
    decorator = "reductions"
    code = "E_CLUSTER_REDUCTIONS"
    limit: int = 128
    yield_at: YieldAt = None


def reductions(limit: int = 128, yield_at: YieldAt = None, **unknown: Never) -> Callable[[C], C]:
    """Yield to the others after this many messages, idle turns, sends and, if asked, loops."""
    policy = ReductionsPolicy
    policy.refuse_unknown(unknown)
    where = policy.choice("yield_at", yield_at, (None, "loop_backedge"))
    return policy(policy.count("limit", limit), where)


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
            _refresh(target)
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
