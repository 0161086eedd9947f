"""`@ek.behaviour` checks a class's shape; `@ek.in_state` guards a state machine's messages."""

import enum
import functools
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, Never, get_args

from einkorn._core.codec import annotations_of, resolve_annotation
from einkorn._core.errors import WrongState

from ..analysis._decorators import is_async_method, mark_of
from ._policies import C, F, Policy

if TYPE_CHECKING:
    from ._spec import Spec

Shape = Literal["server", "worker", "event_handler", "state_machine"]

IN_STATE = "__einkorn_in_state__"


class BehaviourPolicy(Policy):
    decorator = "behaviour"
    code = "E_CLUSTER_BEHAVIOUR"

    def __init__(self, shape: Shape) -> None:
        self.shape: Shape = self.choice("shape", shape, get_args(Shape))

    def check_class(self, spec: "Spec") -> None:
        super().check_class(spec)
        starts = {"__init__", "on_start"} if spec.role == "actor" else {"on_activate"}
        if self.shape == "server" and not starts & spec.members.keys():
            wanted = " or ".join(sorted(starts))
            raise self.error(max(starts), f"is missing: the server {spec.name} needs {wanted}")
        if self.shape == "event_handler" and not spec.subscriptions:
            raise self.error("on", f"is missing: the event handler {spec.name} needs an @ek.on")
        if self.shape == "state_machine":
            _state_enum(spec)
        for name in (*spec.hooks, *(hook.name for _, hook in spec.idle_hooks)):
            if mark_of(spec.members[name], IN_STATE):
                raise self.error("in_state", f"is for messages, and {spec.name}.{name} is a hook")


def behaviour(shape: Shape, **unknown: Never) -> Callable[[C], C]:
    """Have the class's shape checked when it is defined."""
    BehaviourPolicy.refuse_unknown(unknown)
    return BehaviourPolicy(shape)


def in_state(*states: enum.Enum) -> Callable[[F], F]:
    """Refuse this message unless `self.state` is one of these."""
    if not states or not all(isinstance(state, enum.Enum) for state in states):
        raise BehaviourPolicy.error("in_state", f"takes one or more enum members, not {states!r}")

    def mark(method: F) -> F:
        if not is_async_method(method):
            raise BehaviourPolicy.error("in_state", f"belongs on an `async def`, not on {method!r}")
        setattr(method, IN_STATE, mark_of(method, IN_STATE, ()) + states)
        return method

    return mark


def guard_by_state(spec: "Spec", name: str, function: Callable[..., Any]) -> Any:
    """Return the function, behind the check that `@ek.in_state` asks for on the method `name`."""
    allowed = mark_of(spec.members[name], IN_STATE, ())
    if not allowed:
        return function
    label, states = f"{spec.name}.{name}", _state_enum(spec)
    if foreign := [state for state in allowed if not isinstance(state, states)]:
        problem = f"on {label} names {foreign[0]!r}, which is no {states.__name__}"
        raise BehaviourPolicy.error("in_state", problem)

    @functools.wraps(function)
    async def guarded(instance: Any, /, *args: object, **kwargs: object) -> object:
        if instance.state not in allowed:
            wanted = " or ".join(state.name for state in allowed)
            present = getattr(instance.state, "name", instance.state)
            raise WrongState(f"{label} needs the state {wanted}, and it is {present}")
        return await function(instance, *args, **kwargs)

    return guarded


def _state_enum(spec: "Spec") -> type[enum.Enum]:
    default = getattr(spec.cls, "state", None)
    candidates: list[object] = [type(default), type(getattr(default, "value", None))]
    for base in spec.cls.__mro__:
        with suppress(KeyError, NameError):
            annotation = annotations_of(base)["state"]
            candidates.append(resolve_annotation(base, annotation, spec.namespace))
    for candidate in candidates:
        if isinstance(candidate, enum.EnumType):
            return candidate  # type: ignore[return-value]
    problem = f"is missing: the state machine {spec.name} needs a field `state` that is an enum"
    raise BehaviourPolicy.error("state", problem)
