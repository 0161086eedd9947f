"""Fields that are never stored, and that `reconstruct` builds."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._spec import Spec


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
    """A field that is not stored: `reconstruct` builds it after each load and each rollback."""
    return Ephemeral()


def rebuild_ephemeral(spec: "Spec", instance: Any) -> None:
    for name in spec.ephemeral:
        vars(instance).pop(name, None)
    if callable(spec.members.get("reconstruct")):
        instance.reconstruct()
