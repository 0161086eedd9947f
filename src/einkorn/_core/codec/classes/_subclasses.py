"""Stores instances of a user's subclass of a scalar, such as `class Sku(str)`, a URL or a secret.

One is stored as a record with no fields: what it would be as an instance of its base, and then its
attributes. As with any record, the class's own `__new__` and `__init__` do not run again.
"""

from collections.abc import Callable
from decimal import Decimal
from enum import Enum
from types import BuiltinFunctionType
from typing import Any

from einkorn._core.errors import SchemaError

from ..libraries._lookup import adapter_for
from ._records import Record, State

BASE_VALUE = "=value"

# Each gives an instance of the base itself, whatever methods the subclass has replaced.
SCALAR_BASES: dict[type, Callable[[Any], object]] = {
    str: str.__str__,
    int: int.__int__,
    float: float.__float__,
    bytes: bytes.__bytes__,
    Decimal: Decimal,
}


def base_of(cls: type) -> type | None:
    """Return the scalar, URL or secret that a class extends, if it can be stored as a subclass."""
    if issubclass(cls, Enum) or cls in SCALAR_BASES or adapter_for(cls):
        return None
    for base in cls.__mro__:
        if base in SCALAR_BASES or ((adapter := adapter_for(base)) and adapter.inner):
            return base
        if isinstance(vars(base).get("__new__"), BuiltinFunctionType):
            break  # it is written in C, and may hold state that cannot be seen
    return None


class Subclass(Record):
    def __init__(self, cls: Any, name: str) -> None:
        super().__init__(cls, name, {})
        base: Any = base_of(cls)
        self._base, adapter = base, adapter_for(base)
        self._inner = adapter.inner if adapter else None
        self._not_attributes |= {self._inner} if self._inner else set()

    def read(self, instance: Any) -> State:
        if self._inner is None:
            plain = SCALAR_BASES[self._base](instance)
        else:
            plain = object.__new__(self._base)
            vars(plain)[self._inner] = vars(instance)[self._inner]
        return self._add_attributes(instance, {BASE_VALUE: plain})

    def build(self, state: State) -> Any:
        plain = state.get(BASE_VALUE)
        if self._inner is None and type(plain) is self._base:
            instance = self._base.__new__(self.cls, plain)
        elif self._inner in getattr(plain, "__dict__", ()):
            instance = object.__new__(self.cls)
            vars(instance).update(vars(plain))
        else:
            raise SchemaError(
                f"the stored {self.name} is no {self._base.__name__}, which "
                f"{self.cls.__qualname__} now is; keep the old class under that name to read it"
            )
        return self._put_attributes(instance, state)

    def keeps(self, key: str) -> bool:
        return key == BASE_VALUE or super().keeps(key)
