"""Finds the adapter of a library's type, by an instance's class or by a stored name.

Encoding imports nothing: a class that has an instance has been imported. Decoding imports the
library of a type that it meets, but only one of those that these adapters name.
"""

from uuid import UUID

from ..format._leaves import loaded
from . import _dates, _numpy, _pydantic, _standard
from ._adapter import Adapter

_ADAPTERS = (*_standard.ADAPTERS, *_pydantic.ADAPTERS, *_dates.ADAPTERS, *_numpy.ADAPTERS)
_BY_NAME = {adapter.name: adapter for adapter in _ADAPTERS}
_BY_SHORT_NAME = {name.rpartition(".")[2]: adapter for name, adapter in _BY_NAME.items()}
_by_class: dict[type, Adapter] = {}


def adapter_for(cls: type) -> Adapter | None:
    """Return the adapter of exactly this class, if it has one."""
    if cls not in _by_class:
        adapter, scalar = _BY_SHORT_NAME.get(cls.__name__), _BY_NAME["numpy.generic"]
        if cls.__module__ == "numpy" and scalar.loaded_class() in cls.__mro__:
            adapter = scalar
        elif adapter is None or adapter.loaded_class() is not cls:
            return None
        _by_class[cls] = adapter
    return _by_class[cls]


def plain_equal(value: object) -> object | None:
    """Return the standard library's value that a library's own subclass stands for, if any."""
    if isinstance(value, UUID) and type(value) is loaded("asyncpg.pgproto.pgproto", "UUID"):
        return UUID(bytes=value.bytes)
    return _dates.unfrozen(value)


def adapter_called(bare_name: str) -> Adapter | None:
    """Return the adapter of the class that a shape calls so, if it has one."""
    return _BY_SHORT_NAME.get(bare_name)


def adapter_named(name: bytes) -> Adapter:
    adapter = _BY_NAME.get(name.decode())
    if adapter is None:
        raise ValueError(f"unknown type {name[:100]!r}")
    return adapter
