"""Takes away from a value all that `==` ignores.

Equality is Python's, but that every NaN is the same and an aware time is its instant. Where it
cannot be known, as for a class with an `__eq__` of its own, everything counts: a repeat that is
refused is seen, and a new call that is taken for a repeat is not.

A field that has its default is left out, so that a value is the same after its class gains one.

Arrays are equal by shape and elements, a `Counter` or an `OrderedDict` only to another of its kind,
and instances of a class with `encode=` by what that returns.
"""

import dataclasses
from collections import Counter, OrderedDict, deque
from collections.abc import Iterator
from datetime import time, timedelta
from decimal import Decimal
from typing import Any

from ..classes._records import ATTRIBUTE, FIELDS_SET, PRIVATE, State, is_model
from ..classes._shapes import SCALAR_BASES
from ..format import _wire
from ..format._leaves import Real
from ..format._numbers import simplest_decimal, simplest_float, simplest_number

_MICROSECOND = timedelta(microseconds=1)
_DAY = timedelta(days=1)
_BASES = SCALAR_BASES | {tuple: lambda value: tuple(tuple.__iter__(value))}
_BASE_BY_EQ = {id(base.__eq__): base for base in _BASES}

_CONTAINERS = (list, tuple, set, frozenset, dict, deque, Counter, OrderedDict)
_MARKING_NO_DEFAULT = ("dataclasses", "attr._make", "pydantic_core._pydantic_core")

# What the code of `__eq__` is called when dataclasses, attrs or pydantic wrote it.
_COMPARING_FIELDS = frozenset(
    ["__create_fn__.<locals>.__eq__", "__eq__", "BaseModel.__eq__", "RootModel.__eq__"]
)


def simplest_scalar(value: Any) -> Any:
    """Return what stands for all that equal a built-in scalar: a scalar, or an instant's leaf."""
    kind = type(value)
    if kind is float:
        return simplest_float(value)
    if kind is bool:
        return int(value)
    if kind is Decimal:
        return simplest_decimal(value)
    if kind is int:
        return value if value in _wire.SMALL_INTS else simplest_number(value)
    if kind is not Real.datetime and kind is not time:
        return value
    offset = value.utcoffset()
    if offset is None:
        return value.replace(tzinfo=None, fold=0)
    # Not by astimezone(), which overflows on the first and the last day.
    clock = timedelta(0, value.second, value.microsecond, 0, value.minute, value.hour) - offset
    code, days = (_wire.TIME, 0) if kind is time else (_wire.DATETIME, value.toordinal())
    return _wire.extension(code, b"@%d" % ((days * _DAY + clock) // _MICROSECOND))


def as_its_base(value: object) -> object | None:
    """Return the plain scalar or tuple that an instance compares as, such as an IntEnum's int."""
    kind = type(value)
    base = _BASE_BY_EQ.get(id(kind.__eq__))
    return _BASES[base](value) if base and issubclass(kind, base) else None


def compared_state(value: Any, state: State, stored_names: dict[str, str]) -> State:
    """Return the part of a record's state that its class compares, in the order of its keys."""
    cls, state = type(value), dict(state)
    state.pop(FIELDS_SET, None)
    code = getattr(cls.__eq__, "__code__", None)
    if code is None or code.co_qualname not in _COMPARING_FIELDS:
        return dict(sorted(state.items()))
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        if not field.compare:
            state.pop(stored_names.get(field.name, field.name), None)
    for attribute in getattr(cls, "__attrs_attrs__", ()):
        if not attribute.eq:
            state.pop(stored_names.get(attribute.name, attribute.name), None)
    return {key: state[key] for key in sorted(state) if not key.startswith(ATTRIBUTE)}


def fixed_defaults(cls: Any) -> Iterator[tuple[str, object]]:
    """Yield each field whose default is the same for every instance, with that default."""
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        # In a pydantic dataclass, the default may be pydantic's description of the field.
        own: Any = field.default if type(field.default).__module__ == "pydantic.fields" else field
        yield from _fixed(field.name, own.default, own.default_factory)
    for field in getattr(cls, "__attrs_attrs__", ()):
        yield from _fixed(field.name, field.default, getattr(field.default, "factory", None))
    if is_model(cls):
        private = {PRIVATE + name: field for name, field in cls.__private_attributes__.items()}
        for name, field in (cls.model_fields | private).items():
            yield from _fixed(name, field.default, field.default_factory)


def _fixed(name: str, default: object, factory: Any) -> Iterator[tuple[str, object]]:
    if any(factory is container for container in _CONTAINERS):
        yield name, factory()
    elif not type(default).__module__.startswith(_MARKING_NO_DEFAULT):
        yield name, default
