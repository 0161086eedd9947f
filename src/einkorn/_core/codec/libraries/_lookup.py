"""The types of libraries that are values, found by an instance's class or by a stored name.

Encoding imports nothing: a class that has an instance has been imported. Decoding imports the
library of a type that it meets, but only one of those that these adapters name.
"""

from . import _dates as _date_types
from . import _numpy as _numpy_types
from . import _pydantic as _pydantic_types
from . import _standard as _standard_types
from ._adapter import Adapter

_BY_NAME = {
    adapter.name: adapter
    for adapter in (
        *_standard_types.ADAPTERS,
        *_pydantic_types.ADAPTERS,
        *_date_types.ADAPTERS,
        _numpy_types.ARRAY,
        _numpy_types.SCALAR,
    )
}
_BY_SHORT_NAME = {name.rpartition(".")[2]: adapter for name, adapter in _BY_NAME.items()}
_by_class: dict[type, Adapter] = {}


def adapter_for(cls: type) -> Adapter | None:
    """Return the adapter of exactly this class, if it has one."""
    if cls not in _by_class:
        adapter = _BY_SHORT_NAME.get(cls.__name__)
        if cls.__module__ == "numpy" and _numpy_types.SCALAR.loaded_class() in cls.__mro__:
            adapter = _numpy_types.SCALAR
        elif adapter is None or adapter.loaded_class() is not cls:
            return None
        _by_class[cls] = adapter
    return _by_class[cls]


def adapter_named(name: bytes) -> Adapter:
    adapter = _BY_NAME.get(name.decode())
    if adapter is None:
        raise ValueError(f"unknown type {name[:100]!r}")
    return adapter
