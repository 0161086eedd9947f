"""Stores a `defaultdict`'s factory as the name of a class. No stored bytes name a function."""

from ..classes._catalogue import BUILT_IN
from ..classes._shapes import Handle
from ..libraries._lookup import adapter_for, adapter_named
from ..names._names import Names, ShapeFinder

_BUILT_IN = {cls.__name__.encode(): cls for cls in BUILT_IN}


def write_factory(factory: object, names: ShapeFinder) -> bytes:
    if factory is None:
        return b""
    if isinstance(factory, type):
        if factory in BUILT_IN:
            return b"B" + factory.__name__.encode()
        if (adapter := adapter_for(factory)) and adapter.loaded_class() is factory:
            return b"L" + adapter.name.encode()
        if (shape := names.for_class(factory)) and not isinstance(shape, Handle):
            return b"C" + bytes(shape.head.data)
    name = getattr(factory, "__qualname__", type(factory).__qualname__)
    raise ValueError(
        f"its default_factory is {name}; use a built-in type such as list, or a class that an "
        "annotation names, or else a plain dict with setdefault()"
    )


def read_factory(payload: bytes, names: Names) -> type | None:
    kind, name = payload[:1], payload[1:]
    if not payload:
        return None
    if kind == b"B":
        return _BUILT_IN[name]
    if kind == b"L":
        return adapter_named(name).import_class()  # type: ignore[no-any-return]
    if kind == b"C":
        return names.for_name(name).cls
    raise ValueError(f"unknown kind of factory {kind!r}")
