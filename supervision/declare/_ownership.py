"""What owners and their children declare: `accept`, `release` and `expose`."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from einkorn._core.codec import is_immutable
from einkorn._core.errors import DeclarationError

from ._policies import F

T = TypeVar("T")

ACCEPTS = "__einkorn_accepts__"
RELEASES = "__einkorn_releases__"


class Rule(NamedTuple):
    """Names the method that is called for the children of one class, and of its subclasses."""

    child: type | str
    method: str

    def names(self, cls: type) -> bool:
        """Match by name, so that a rule holds across a reload and can name its own class."""
        if isinstance(child := self.child, str):
            return cls.__name__ == child
        return (cls.__module__, cls.__qualname__) == (child.__module__, child.__qualname__)


def rule_for(rules: list[Rule], cls: type) -> Rule | None:
    """Return the first rule for the class, or else for the nearest of its bases that has one."""
    return next((rule for base in cls.__mro__ for rule in rules if rule.names(base)), None)


def accept(cls: type | str) -> Callable[[F], F]:
    """Own each actor of that class spawned beneath this one. The method may refuse it."""
    return _marker("accept", ACCEPTS, cls)


def release(cls: type | str) -> Callable[[F], F]:
    """Make owned actors of that class flows: shown to this method once their `run` returns."""
    return _marker("release", RELEASES, cls)


def _marker(decorator: str, mark: str, cls: object) -> Callable[[F], F]:
    role = getattr(getattr(cls, "__einkorn__", None), "role", "actor")
    if not isinstance(cls, type | str) or role == "grain":
        raise DeclarationError(
            f"@ek.{decorator} takes an actor's class, or its name, not {cls!r}", field=decorator
        )

    def decorate(method: F) -> F:
        if not inspect.isfunction(method) or inspect.iscoroutinefunction(inspect.unwrap(method)):
            name = getattr(method, "__name__", decorator)
            problem = "is called directly, even while its actor awaits, so it must be a plain `def`"
            raise DeclarationError(f"@ek.{decorator}: {name} {problem}", field=name)
        setattr(method, mark, (*getattr(method, mark, ()), cls))
        return cast(F, method)

    return decorate


class Exposed:
    """Stands in the class for an `ek.expose()` field; an instance's own value hides it."""

    def __init__(self, default: object) -> None:
        self.default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None or is_immutable(self.default):
            return self.default
        return vars(instance).setdefault(self.name, copy.deepcopy(self.default))


def expose(default: T) -> T:
    """Declare a field that the actor's owner may read, and that its descendants may consume."""
    return cast(T, Exposed(default))
