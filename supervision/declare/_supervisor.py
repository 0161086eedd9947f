"""`@ek.supervisor` and `ek.child`: a supervisor's declaration, checked before anything starts."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Never, TypeVar, cast, get_args, overload

from einkorn._core.codec import signature_of
from einkorn._core.errors import InvalidKey
from einkorn._core.time import Duration
from einkorn.store import MAX_NAME_BYTES, check_name

from ._policies import C, Policy
from ._spec import DEFAULT_GRACE, ActorSpec, spec_of

T = TypeVar("T")

Restart = Literal["permanent", "transient", "temporary"]
Strategy = Literal["one_for_one", "one_for_all", "rest_for_one"]


class SupervisorPolicy(Policy):
    decorator = "supervisor"
    code = "E_CLUSTER_SUPERVISOR"

    def __init__(
        self,
        strategy: str,
        max_restarts: int | None,
        window: Duration,
        restart_pledge_violations: bool,
    ) -> None:
        self.strategy: Strategy = self.choice("strategy", strategy, get_args(Strategy))
        limit, forgive = max_restarts, restart_pledge_violations
        self.max_restarts = None if limit is None else self.count("max_restarts", limit, least=0)
        self.window = self.duration("window", window)
        self.restart_pledge_violations: bool = self.choice(
            "restart_pledge_violations", forgive, (True, False)
        )


class _ChildRules(Policy):
    decorator = "child"
    code = SupervisorPolicy.code

    @classmethod
    def field_names(cls) -> Iterable[str]:
        return "args", "kwargs", "restart", "shutdown", "start"


class ChildOptions(NamedTuple):
    """Says how a parent runs one child."""

    restart: Restart = "transient"
    shutdown: float = DEFAULT_GRACE
    name: str | None = None
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] | None = None


NO_ARGUMENTS = ChildOptions()


class ChildSpec:
    """Stands in a supervisor's class for an `ek.child(...)`."""

    only_in = "supervisor"

    def __init__(self, spec: ActorSpec, options: ChildOptions, start: bool) -> None:
        self.spec, self.options, self.start = spec, options, start

    def named(self, name: str) -> "ChildSpec":
        return ChildSpec(self.spec, self.options._replace(name=name), self.start)


class SupervisorSpec(ActorSpec):
    role = "supervisor"
    grace = math.inf  # as long as its children take, since each of them has a limit

    def __init__(self, cls: type, policy: SupervisorPolicy) -> None:
        super().__init__(cls)
        self.policy = policy
        self.children = {n: m.named(n) for n, m in self.members.items() if isinstance(m, ChildSpec)}
        for name in self.children:
            check_child_name(name)


def check_child_name(name: object) -> None:
    if not isinstance(name, str) or not name or name.startswith("_"):
        raise _ChildRules.error(str(name), "is no name for a child: use text with no leading _")
    try:
        check_name(name)  # it travels in frames, as a grain's name does
    except InvalidKey:
        rule = f"must be at most {MAX_NAME_BYTES:,} bytes of UTF-8, with no lone surrogate"
        raise _ChildRules.error("name", rule) from None


def child(
    cls: Callable[..., T],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    restart: Restart = "permanent",
    shutdown: Duration | None = None,
    start: bool = True,
    **unknown: Never,
) -> T:
    """Declare a supervisor's child. Through the supervisor's ref, the attribute is its ref."""
    rules = _ChildRules
    rules.refuse_unknown(unknown)
    spec = spec_of(cls)
    if not isinstance(spec, ActorSpec):
        name = getattr(cls, "__name__", cls)
        raise rules.error("cls", f"must be declared @ek.actor or @ek.supervisor; {name} is not")
    if not isinstance(args, tuple | list):
        raise rules.error("args", f"must be a tuple, as in args=({args!r},)")
    if not isinstance(kwargs, Mapping | None):
        raise rules.error("kwargs", f"must be a dict, not {kwargs!r}")
    try:
        signature_of(cls).bind(*args, **kwargs or {})
    except TypeError as error:
        raise rules.error("args", f"do not fit {spec.name}: {error}") from None
    except ValueError:
        pass  # a base class written in C, with no signature
    grace = spec.grace if shutdown is None else rules.duration("shutdown", shutdown, zero=True)
    restart = rules.choice("restart", restart, get_args(Restart))
    options = ChildOptions(restart, grace, None, tuple(args), dict(kwargs or {}))
    return cast(T, ChildSpec(spec, options, rules.choice("start", start, (True, False))))


@overload
def supervisor(strategy: C, /) -> C: ...
@overload
def supervisor(
    strategy: Strategy = "one_for_one",
    max_restarts: int | None = None,
    window: Duration = 60,
    restart_pledge_violations: bool = False,
) -> Callable[[C], C]: ...
def supervisor(
    strategy: Any = "one_for_one",
    max_restarts: int | None = None,
    window: Duration = 60,
    restart_pledge_violations: bool = False,
    **unknown: Never,
) -> Any:
    """Declare an actor that starts, restarts and stops the children named in its body."""
    if isinstance(strategy, type):
        return supervisor()(strategy)
    SupervisorPolicy.refuse_unknown(unknown)
    policy = SupervisorPolicy(strategy, max_restarts, window, restart_pledge_violations)
    if restart_pledge_violations:
        risk = "a child that broke its pledge will run again, and may break it again"
        warnings.warn(f"restart_pledge_violations=True: {risk}", stacklevel=2)

    def declare(cls: C) -> C:
        SupervisorSpec(cls, policy).publish()
        return cls

    return declare


def child_spec(spec: object, name: str) -> ActorSpec | None:
    """Return the class of a supervisor's declared child."""
    declared = spec.children.get(name) if isinstance(spec, SupervisorSpec) else None
    return None if declared is None else declared.spec
