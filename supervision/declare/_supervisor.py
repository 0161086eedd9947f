"""`@ek.supervisor` and `ek.child`: a supervisor's declaration, checked before anything starts."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Never, TypeVar, cast, get_args, overload

from einkorn._core.clock import Duration
from einkorn._core.codec import signature_of
from einkorn._core.errors import InvalidKey
from einkorn.store import MAX_NAME_BYTES, check_name

from ..tree._restart import DEFAULT_GRACE, Plan, Restart, Strategy
from ._actor_spec import ActorSpec
from ._policies import C, Policy
from ._spec import spec_of

T = TypeVar("T")


@dataclass(frozen=True)
class SupervisorPolicy(Policy):
    decorator = "supervisor"
    code = "E_CLUSTER_SUPERVISOR"
    strategy: Strategy = "one_for_one"
    max_restarts: int | None = None
    window: float = 60.0
    restart_pledge_violations: bool = False


@dataclass(frozen=True)
class _ChildRules(Policy):
    decorator = "child"
    code = SupervisorPolicy.code
    args: None
    kwargs: None
    restart: None
    shutdown: None
    start: None


@dataclass(frozen=True)
class ChildSpec:
    only_in = "supervisor"
    spec: ActorSpec
    plan: Plan
    start: bool

    def named(self, name: str) -> "ChildSpec":
        return replace(self, plan=replace(self.plan, name=name))


class SupervisorSpec(ActorSpec):
    role = "supervisor"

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


def default_grace(spec: ActorSpec) -> float:
    """A supervisor gets as long as its children take, since each of them has a limit."""
    return math.inf if isinstance(spec, SupervisorSpec) else DEFAULT_GRACE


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
    grace = (
        default_grace(spec) if shutdown is None else rules.duration("shutdown", shutdown, zero=True)
    )
    restart = rules.choice("restart", restart, get_args(Restart))
    plan = Plan(restart, grace, None, tuple(args), dict(kwargs or {}))
    return cast(T, ChildSpec(spec, plan, rules.choice("start", start, (True, False))))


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
    rules = SupervisorPolicy
    rules.refuse_unknown(unknown)
    policy = rules(
        rules.choice("strategy", strategy, get_args(Strategy)),
        None if max_restarts is None else rules.count("max_restarts", max_restarts, least=0),
        rules.duration("window", window),
        rules.choice("restart_pledge_violations", restart_pledge_violations, (True, False)),
    )
    if restart_pledge_violations:
        risk = "a child that broke its pledge will run again, and may break it again"
        warnings.warn(f"restart_pledge_violations=True: {risk}", stacklevel=2)

    def declare(cls: C) -> C:
        SupervisorSpec(cls, policy).publish()
        return cls

    return declare


def child_spec(spec: object, name: str) -> ActorSpec | None:
    """The class of a supervisor's declared child."""
    declared = spec.children.get(name) if isinstance(spec, SupervisorSpec) else None
    return None if declared is None else declared.spec
