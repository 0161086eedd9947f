"""Makes the attributes of a grain class lead to its state."""

import re
from collections.abc import Collection, Mapping
from copy import copy, deepcopy
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar, cast

from einkorn._core.codec import Codec, Place
from einkorn._core.errors import TooLarge
from einkorn.supervision import CURRENT, Consumed, Ref

from ._table import Table

if TYPE_CHECKING:
    from ._state import State

T = TypeVar("T")

STATE = "_einkorn_state"  # the key of an instance's state in its __dict__
PAGE_OVERHEAD = 128  # bytes that a page of a Log needs beside its one entry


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

    def __init__(self, default: object) -> None:
        self.default = default


def field(default: T) -> T:
    """Give a durable field its default. It is the same as a bare one, but linters let it be."""
    return cast(T, Default(default))


class Durable:
    """Stands in the class for a stored field. Outside a system it is a plain attribute."""

    __slots__ = ("name", "default", "native", "table", "path", "place")

    def __init__(self, name: str, default: object, native: bool, place: Place) -> None:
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
                own[self.name] = deepcopy(self.default)
            return own[self.name]
        turn = CURRENT.get()
        if turn is None or turn is not state.cell.turn or turn.is_over:
            state.check_turn(self.name)
        live = state.live
        return live[self.name] if self.name in live else state.read(self.name)

    def __set__(self, instance: object, value: object) -> None:
        state: State | None = instance.__dict__.get(STATE)
        if state is None:
            instance.__dict__[self.name] = value
            return
        state.check_turn(self.name)
        if self.table:
            state.assign_table(self.name, value)
        else:
            state.live[self.name] = value
            state.touched[self.name] = True

    def __delete__(self, instance: object) -> None:
        label = f"{type(instance).__name__}.{self.name}"
        raise AttributeError(f"{label} is durable: assign to it, or use ek.delete_self()")


class LogField:
    """Is as much of `ek.Log` as declaring and migrating a class need. A Log has no slot."""

    keep: int | None
    _name = ""

    def _named(self, name: str) -> "LogField":
        """Return what stands in the class for the field of that name."""
        raise NotImplementedError

    def _through(self, ref: Ref, first_name: str) -> object:
        """Return the field as a ref to its grain shows it."""
        raise NotImplementedError


def encode_log_entry(codec: Codec, name: str, item: object) -> bytes:
    """Encode an entry as a message is, since clients read it too."""
    data = codec.encode(item, f"an entry of self.{name}")
    if len(data) > (most := codec.limits.max_bytes - PAGE_OVERHEAD):
        limit = f"{most:,}, which is max_bytes less {PAGE_OVERHEAD}"
        raise TooLarge(f"an entry of self.{name} has {len(data):,} bytes, and may have {limit}")
    return data


def guard_attributes(cls: Any, fields: Mapping[str, Durable], others: Collection[str]) -> None:
    """Make a grain class refuse an assignment to any other name, which would be lost silently."""
    assign = getattr(cls.__setattr__, "unguarded", cls.__setattr__)
    # Going on to `Durable.__set__` would double the cost of the usual assignment.
    direct = {n for n, field in fields.items() if not field.table and assign is object.__setattr__}

    def __setattr__(instance: object, name: str, value: object) -> None:
        state: State | None = instance.__dict__.get(STATE) if name in direct else None
        turn = CURRENT.get()
        if state is not None and turn is not None and turn is state.cell.turn and not turn.is_over:
            state.live[name] = value
            state.touched[name] = True
        elif name in fields or name in others:
            assign(instance, name, value)
        else:
            problem = f"{type(instance).__name__} has no field {name!r}, so it would be lost"
            hint = f"declare `{name}: <type> = <default>` or `= ek.ephemeral()`"
            raise AttributeError(f"{problem}: {hint}", name=name, obj=instance)

    __setattr__.unguarded = assign  # type: ignore[attr-defined]
    cls.__setattr__ = __setattr__


def _get_state(instance: Any) -> dict[str, Any]:
    """Return the attributes, with the durable fields in place of the link to the store."""
    own = dict(vars(instance))
    if (state := own.pop(STATE, None)) is not None:
        for name in state.layout.fields:
            value = getattr(instance, name)
            own[name] = copy(value) if isinstance(value, Table) else value
    return own


def _deep_copy(instance: Any, memo: dict[int, Any]) -> Any:
    """Copy all but the consumed fields, which belong to the system."""
    cls = type(instance)
    memo[id(instance)] = result = object.__new__(cls)
    consumed = {
        name for base in cls.__mro__ for name, m in vars(base).items() if isinstance(m, Consumed)
    }
    for name, value in _get_state(instance).items():
        vars(result)[name] = value if name in consumed else deepcopy(value, memo)
    return result


def make_copyable(cls: Any) -> None:
    """Make a copy of a grain a plain object outside the system, unless the class has its own."""
    if cls.__getstate__ is object.__getstate__:
        cls.__getstate__ = _get_state
        if not hasattr(cls, "__deepcopy__"):
            cls.__deepcopy__ = _deep_copy
