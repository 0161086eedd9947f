"""Finds the adapter of a library's type, by an instance's class or by a stored name.

Encoding imports nothing: a class that has an instance has been imported. Decoding imports the
library of a type that it meets, but only one of those that these adapters name.
"""

from functools import cache

from ._adapter import Adapter

_by_class: dict[type, Adapter] = {}


@cache
def _adapters() -> dict[str, Adapter]:
    """Load the adapters, which most programs never need, and return them by name."""
    from . import _dates, _numpy, _pydantic, _standard

    modules = _standard, _pydantic, _dates, _numpy
    return {adapter.name: adapter for module in modules for adapter in module.ADAPTERS}


@cache
def _by_short_name() -> dict[str, Adapter]:
    return {name.rpartition(".")[2]: adapter for name, adapter in _adapters().items()}


def adapter_for(cls: type) -> Adapter | None:
    """Return the adapter of exactly this class, if it has one."""
    if cls not in _by_class:
        adapter, scalar = _by_short_name().get(cls.__name__), _adapters()["numpy.generic"]
        if cls.__module__ == "numpy" and scalar.loaded_class() in cls.__mro__:
            adapter = scalar
        elif adapter is None or adapter.loaded_class() is not cls:
            return None
        _by_class[cls] = adapter
    return _by_class[cls]


def adapter_named(name: bytes) -> Adapter:
    adapter = _adapters().get(name.decode())
    if adapter is None:
        raise ValueError(f"unknown type {name[:100]!r}")
    return adapter
