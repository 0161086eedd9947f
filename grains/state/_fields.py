"""How a grain's attributes are declared, and what stands in the class for each."""

import copy
import re
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar, cast

from einkorn._core.codec import Place
from einkorn.supervision import CURRENT

from ._table import Table

if TYPE_CHECKING:
    from ._state import State

T = TypeVar("T")

STATE = "_einkorn_state"  # the key of an instance's state in its __dict__


class _Native:
    def __repr__(self) -> str:
        return "ek.u64"


_NATIVE = _Native()

u64: TypeAlias = Annotated[int, _NATIVE]


def is_u64(annotation: object) -> bool:
    if isinstance(annotation, str):
        return re.fullmatch(r"(\w+\.)*u64", annotation) is not None
    return _NATIVE in getattr(annotation, "__metadata__", ())


class Default:
    only_in = "grain"

    def __init__(self, value: object) -> None:
        self.value = value


def field(default: T) -> T:
    """A durable field's default. The same as writing it bare, but linters let it be."""
    return cast(T, Default(default))


class Durable:
    """Stands in the class for a stored field. Outside a system it is a plain attribute."""

    __slots__ = ("name", "default", "native", "table", "path", "place")

    def __init__(
        self, name: str, default: object, native: bool, place: Place | None = None
    ) -> None:
        self.name = name
        self.default = default
        self.native = native
        self.table = isinstance(default, Table)
        self.path = f"self.{name}"  # for errors
        self.place = place

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self.default
        own = instance.__dict__
        state: State | None = own.get(STATE)
        if state is None:
            if self.name not in own:
                own[self.name] = copy.deepcopy(self.default)
            return own[self.name]
        turn = CURRENT.get()
        if turn is None or turn is not state.cell.turn:
            state.check_turn(self.name)
        try:
            return state.live[self.name]
        except KeyError:
            pass
        return state.read(self.name)

    def __set__(self, instance: object, value: object) -> None:
        state: State | None = instance.__dict__.get(STATE)
        if state is None:
            instance.__dict__[self.name] = value
            return
        turn = CURRENT.get()
        if turn is None or turn is not state.cell.turn:
            state.check_turn(self.name)
        if self.table:
            state.live[self.name]._replace_with(value)
        else:
            state.live[self.name] = value
            state.touched[self.name] = True

    def __delete__(self, instance: object) -> None:
        label = f"{type(instance).__name__}.{self.name}"
        raise AttributeError(f"{label} is durable: assign to it, or use ek.delete_self()")
