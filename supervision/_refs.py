"""Refs: the handles that callers hold. Each declared class gets a ref class with its messages.

Everything of a ref's own begins with an underscore, which no message does.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self, TypeVar, cast

from einkorn._core.clock import Duration, seconds

from ._spec import Spec, is_async

if TYPE_CHECKING:
    from ._cell import Cell
    from ._host import Host
    from ._status import Status
    from ._turn import Turn

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Options:
    timeout: float


class Ref(ABC):
    """A target for messages."""

    __slots__ = ("_host", "_options")

    _spec: ClassVar[Spec]
    _durable: ClassVar[bool] = False
    _host: "Host"
    _options: Options

    @abstractmethod
    def _cell(self) -> "Cell":
        """Where its mail goes now. Never waits."""

    @abstractmethod
    def _existing_cell(self) -> "Cell | None":
        """Its cell, if it has one; this makes none."""

    @abstractmethod
    async def _status(self) -> "Status": ...

    @abstractmethod
    def _label(self) -> str:
        """As "Account/alice"."""

    @abstractmethod
    def _has_room(self) -> bool: ...

    @abstractmethod
    async def _tell(self, message: "Turn", sender: "Turn | None") -> None: ...

    @abstractmethod
    def __copy__(self) -> Self: ...

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"{self!r} belongs to a running system, and cannot be pickled")

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return self._attribute(name)

    def _attribute(self, name: str) -> "Ref":
        """What is not a message can only be a supervisor's child."""
        raise AttributeError(self._why_not(name), name=name, obj=self)

    def _why_not(self, name: str) -> str:
        spec = self._spec
        if name not in spec.members:
            return f"{spec.name} has no message {name!r}"
        if name in spec.hooks:
            what = "a hook"
        elif name.startswith("_"):
            what = "private"
        elif callable(spec.members[name]) and not is_async(spec.members[name]):
            what = "not an `async def` method"
        else:
            what = "not a method"
        return f"{spec.name}.{name} is {what}: a ref reaches only public `async def` methods"


def as_ref(value: object, needed_by: str) -> Ref:
    if not isinstance(value, Ref):
        hint = "; a handler's own is ek.ref(self)" if hasattr(value, "__einkorn__") else ""
        kind = type(value).__name__
        raise TypeError(f"{needed_by} takes a ref from lookup or spawn, not a {kind}{hint}")
    return value


def options(ref: T, *, timeout: Duration | None = None) -> T:
    """A ref to the same target whose calls have another deadline."""
    twin = copy.copy(as_ref(ref, "ek.options"))
    if timeout is not None:
        twin._options = replace(twin._options, timeout=seconds(timeout, "timeout", zero=True))
    return cast(T, twin)
