"""Fields that are never stored: the system provides them, or `reconstruct` builds them."""

import inspect
from collections.abc import Mapping
from types import NoneType, UnionType
from typing import Annotated, Any, Final, Union, get_args, get_origin

from einkorn._core.codec import annotations_of, resolve_annotation, signature_of
from einkorn._core.errors import DeclarationError, NotProvided

WITHHELD = "_einkorn_withheld"  # in the __dict__ of a replay's instance: raises when called


class Consumed:
    """Stands in the class for an `ek.consume()` field; an instance's own value hides it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.owner = owner
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        if (refuse := getattr(instance, "__dict__", {}).get(WITHHELD)) is not None:
            refuse(f"the consumed field {self._label}")
        raise AttributeError(f"{self._label} is only provided inside a system; assign it yourself")

    @property
    def _label(self) -> str:
        return f"{self.owner.__name__}.{self.name}"

    def annotation(self) -> object:
        try:
            return annotations_of(self.owner)[self.name]
        except KeyError:
            problem = f"{self._label} needs an annotation, which says what to provide"
            raise DeclarationError(problem, field=self.name) from None

    def choose(self, provided: Mapping[Any, object], namespace: dict[str, Any]) -> object:
        """Return what was provided under the field's type, or else under a subclass of it."""
        named = {key.__name__: key for key in provided if isinstance(key, type)}
        keys = list(provided)  # an annotation need not be hashable
        try:
            wanted = resolve_annotation(self.owner, self.annotation(), named | namespace)
            while wanted not in keys and (inner := _unwrapped(wanted)) is not None:
                wanted = resolve_annotation(self.owner, inner, named | namespace)
        except NameError as error:
            raise NotProvided(f"the type of {self._label} is unknown: {error}") from None
        for key in (wanted, get_origin(wanted)):
            if key in provided:
                return provided[key]
        fitting = [key for key in provided if wanted in getattr(key, "__mro__", ())]
        if len({id(provided[key]) for key in fitting}) == 1:  # a reload adds keys for one value
            return provided[fitting[0]]
        name = getattr(wanted, "__name__", wanted)
        problem = "several provided types fit" if fitting else "nothing provides"
        hint = f"pass provide={{{name}: ...}} to ek.open_system, or expose it in an ancestor"
        raise NotProvided(f"{problem} {self._label}: {hint}")


def consumed_parameters(cls: Any) -> dict[str, Consumed]:
    """Return the consumed fields that dataclasses or attrs made parameters of `__init__`."""
    if not inspect.isfunction(cls.__init__):
        return {}
    defaults = {name: p.default for name, p in signature_of(cls.__init__).parameters.items()}
    return {name: d for name, d in defaults.items() if type(d) is Consumed and hasattr(d, "name")}


def _unwrapped(annotation: object) -> object:
    """Return the `T` of `Annotated[T, ...]`, `Final[T]` or `T | None`; otherwise None."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated or origin is Final:
        return arguments[0]
    others = [argument for argument in arguments if argument is not NoneType]
    return others[0] if origin in (Union, UnionType) and len(others) == 1 else None


def consume() -> Any:
    """Declare a field that `open_system(provide=...)` supplies, chosen by its annotation."""
    return Consumed()


class Ephemeral:
    """Stands in the class for an `ek.ephemeral()` field; an instance's own value hides it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        label = f"{type(instance).__name__}.{self.name}"
        raise AttributeError(f"{label} is ephemeral, and reconstruct has not assigned it")


def ephemeral() -> Any:
    """Declare a field that is not stored: `reconstruct` builds it after each load and rollback."""
    return Ephemeral()
