"""The decorators that say how a class and its methods run, checked when it is defined."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Never, TypeVar, get_args

from einkorn._core.errors import DeclarationError, TooLarge
from einkorn._core.time import Duration, seconds

if TYPE_CHECKING:
    from ._spec import Spec

C = TypeVar("C", bound=type)

Overflow = Literal["block_sender", "reject", "drop_oldest", "drop_newest"]
MailboxLevel = Literal["none", "summary"]
StateLevel = Literal["none", "redacted", "full"]
MessageLevel = Literal["none", "type_only", "redacted", "full"]
Reset = Literal["on_stop", "on_restart", "on_deactivate", "generation", "manual"]
Boundary = Literal["message", "idle", "supervised_restart", "forbidden"]
Migration = Callable[[dict[str, Any]], dict[str, Any]]

_POLICIES = "__einkorn_policies__"
F = TypeVar("F", bound=Callable[..., Any])

ATOMIC = "__einkorn_atomic__"
RAISES = "__einkorn_raises__"
RETRY = "__einkorn_retry__"
WORKFLOW = "__einkorn_workflow__"
ON = "__einkorn_on__"
ON_IDLE = "__einkorn_on_idle__"
MAX_TOPIC_BYTES = 1024


class Policy:
    """Holds the checked arguments of one decorator. Calling it on a class attaches it."""

    decorator: ClassVar[str]
    code: ClassVar[str]
    roles: ClassVar[Collection[str]] = ("actor", "grain")
    inherited: ClassVar[bool] = True
    stacks: ClassVar[bool] = False  # it may be given again, and then takes in the earlier one

    def __call__(self, cls: C) -> C:
        if not isinstance(cls, type):
            raise self.error(None, f"belongs on a class, not on {cls!r}")
        own: dict[type, Policy] = vars(cls).get(_POLICIES, {})
        if type(self) in own and not self.stacks:
            raise self.error(None, f"is given twice on {cls.__name__}")
        setattr(cls, _POLICIES, {**own, type(self): self})
        _refresh(cls)
        return cls

    def check_class(self, spec: "Spec") -> None:
        """Raise `DeclarationError` if the policy does not fit the class."""
        if spec.role not in self.roles:
            fitting = " and ".join(f"{role}s" for role in self.roles)
            raise self.error(None, f"is for {fitting}, but {spec.name} is an @ek.{spec.role}")

    @classmethod
    def error(cls, field: str | None, problem: str) -> DeclarationError:
        subject = f"@ek.{cls.decorator}" if field is None else f"@ek.{cls.decorator}: {field}"
        return DeclarationError(f"{subject} {problem}", cls.code, field)

    @classmethod
    def field_names(cls) -> Iterable[str]:
        return inspect.signature(cls).parameters

    @classmethod
    def refuse_unknown(cls, unknown: Mapping[str, object]) -> None:
        for name in unknown:
            known = ", ".join(cls.field_names())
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
    """Have a class that is already declared look again, since decorators stack in any order."""
    if (spec := vars(cls).get("__einkorn__")) is not None:
        spec.read_policies()


def policies_of(cls: type) -> dict[type, Any]:
    """Return the class's own policies, over those that it inherits."""
    found: dict[type, Policy] = {}
    for base in reversed(cls.__mro__):
        own = vars(base).get(_POLICIES, {})
        found.update({kind: one for kind, one in own.items() if base is cls or one.inherited})
    return found


class MailboxPolicy(Policy):
    decorator = "mailbox"
    code = "E_CLUSTER_MAILBOX"

    def __init__(self, capacity: int = 1024, overflow: Overflow = "block_sender") -> None:
        self.capacity = self.count("capacity", capacity)
        self.overflow: Overflow = self.choice("overflow", overflow, get_args(Overflow))


def mailbox(
    capacity: int = 1024, overflow: Overflow = "block_sender", **unknown: Never
) -> Callable[[C], C]:
    """Bound the messages that may wait, and say what happens to one more."""
    MailboxPolicy.refuse_unknown(unknown)
    return MailboxPolicy(capacity, overflow)


class ReductionsPolicy(Policy):
    decorator = "reductions"
    code = "E_CLUSTER_REDUCTIONS"

    def __init__(self, limit: int = 128, yield_at: Callable[["Spec"], None] | None = None) -> None:
        self.limit = self.count("limit", limit)
        self.yield_at = yield_at  # puts the places to yield at into a class's code


class RequiresPolicy(Policy):
    decorator = "requires"
    code = "E_CLUSTER_REQUIRES"

    def __init__(self, capabilities: Collection[str] = ()) -> None:
        for one in capabilities:
            if not isinstance(one, str) or not one:
                raise self.wrong("capabilities", one, "names")
        self.capabilities = frozenset(capabilities)


class ArenaPolicy(Policy):
    decorator = "arena"
    code = "E_CLUSTER_ARENA"

    def __init__(
        self, max_bytes: int | None = None, reset: Reset = "on_stop", reason: str | None = None
    ) -> None:
        self.max_bytes = None if max_bytes is None else self.count("max_bytes", max_bytes)
        self.reset: Reset = self.choice("reset", reset, get_args(Reset))
        if not isinstance(reason, str | None):
            raise self.wrong("reason", reason, "text")
        if reset == "manual" and not (reason and reason.strip()):
            raise self.error("reason", "is needed with reset='manual': say why it is reset by hand")


def arena(
    max_bytes: int | None = None,
    reset: Reset = "on_stop",
    reason: str | None = None,
    **unknown: Never,
) -> Callable[[C], C]:
    """Bound a grain's stored bytes or an actor's declared fields."""
    ArenaPolicy.refuse_unknown(unknown)
    return ArenaPolicy(max_bytes, reset, reason)


class ReloadPolicy(Policy):
    decorator = "reloadable"
    code = "E_CLUSTER_RELOAD"

    def __init__(self, boundary: Boundary = "message", migrate: Migration | None = None) -> None:
        if migrate is not None and (not callable(migrate) or inspect.iscoroutinefunction(migrate)):
            wanted = "a plain function of the attributes"
            raise self.error("migrate", f"must be {wanted}, not {migrate!r}")
        self.boundary: Boundary = self.choice("boundary", boundary, get_args(Boundary))
        self.migrate: Migration | None = migrate

    def check_class(self, spec: "Spec") -> None:
        super().check_class(spec)
        if self.migrate is not None and spec.role == "grain":
            raise self.error("migrate", "is for actors; a grain has @ek.persist(migrate=...)")


def reloadable(
    boundary: Boundary = "message", migrate: Migration | None = None, **unknown: Never
) -> Callable[[C], C]:
    """Say when `system.reload` may swap this class's code, and how its attributes carry over."""
    ReloadPolicy.refuse_unknown(unknown)
    return ReloadPolicy(boundary, migrate)


class ObservePolicy(Policy):
    decorator = "observe"
    code = "E_CLUSTER_OBSERVE"

    def __init__(
        self, mailbox: str = "summary", state: str = "none", current_message: str = "type_only"
    ) -> None:
        self.mailbox: MailboxLevel = self.choice("mailbox", mailbox, get_args(MailboxLevel))
        self.state: StateLevel = self.choice("state", state, get_args(StateLevel))
        levels = get_args(MessageLevel)
        self.current_message: MessageLevel = self.choice("current_message", current_message, levels)


def observe(
    mailbox: MailboxLevel = "summary",
    state: StateLevel = "none",
    current_message: MessageLevel = "type_only",
    **unknown: Never,
) -> Callable[[C], C]:
    """Say what `system.inspect` and listings of tombstones may show of this class."""
    ObservePolicy.refuse_unknown(unknown)
    return ObservePolicy(mailbox, state, current_message)


class TombstonePolicy(Policy):
    decorator = "tombstone"
    code = "E_CLUSTER_TOMBSTONE"

    def __init__(
        self,
        enabled: bool = True,
        digest_includes: Collection[str] = ("payload",),
        retention_window: Duration = 60,
        deadly_threshold: int = 3,
        quarantine: bool = False,
        replay: bool = True,
    ) -> None:
        self.enabled: bool = self.choice("enabled", enabled, (True, False))
        if not isinstance(parts := digest_includes, tuple | list | set | frozenset):
            raise self.error("digest_includes", f"must be a tuple of names, not {parts!r}")
        if quarantine is True and not enabled:
            raise self.error("quarantine", "counts tombstones, so it needs enabled=True")
        known = ("payload", "state")
        self.digest_includes = {self.choice("digest_includes", part, known) for part in parts}
        self.retention_window = self.duration("retention_window", retention_window)
        self.deadly_threshold = self.count("deadly_threshold", deadly_threshold)
        self.quarantine: bool = self.choice("quarantine", quarantine, (True, False))
        self.replay: bool = self.choice("replay", replay, (True, False))


def tombstone(
    enabled: bool = True,
    digest_includes: Collection[str] = ("payload",),
    retention_window: Duration = 60,
    deadly_threshold: int = 3,
    quarantine: bool = False,
    replay: bool = True,
    **unknown: Never,
) -> Callable[[C], C]:
    """Say what a crash records, when its pattern counts as deadly, and whether that quarantines."""
    TombstonePolicy.refuse_unknown(unknown)
    return TombstonePolicy(
        enabled, digest_includes, retention_window, deadly_threshold, quarantine, replay
    )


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
