"""Packs the runtime's own records: a layout number, and then the fields in their order.

What is read is held against its *shape* at once. A field of the wrong type would otherwise fail
far from here, perhaps in a task whose end is the node's, and again after each restart.
"""

from collections.abc import Callable, Iterable
from types import GenericAlias, UnionType
from typing import Any

import msgpack

Number = float | int

# Those that a `datetime` can show, in seconds since the epoch.
_EARLIEST, _LATEST = -62_135_596_800, 253_402_300_799


def pack_row(layout: int, values: Iterable[object]) -> bytes:
    packed: bytes = msgpack.packb([layout, *values], unicode_errors="surrogatepass")
    return packed


def unpack_row(
    layout: int, data: bytes, shapes: tuple[Any, ...], fits: Callable[[Any, Any], bool] = isinstance
) -> list[Any]:
    """Return a record's fields. Raises `ValueError` or `TypeError` if it is no such record.

    Shapes with parts need `has_shape` for `fits`, which is too slow for every message.
    """
    values: list[Any]
    found, *values = msgpack.unpackb(data, unicode_errors="surrogatepass")
    if found != layout:
        raise ValueError(f"its layout is {found!r:.40}, not {layout}")
    if len(values) != len(shapes) or not all(map(fits, values, shapes)):
        raise ValueError("it has the wrong fields")
    return values


def unpack_shaped(data: bytes, shape: Any) -> Any:
    """Return what the bytes hold, or raise `ValueError` if it has another shape."""
    if not has_shape(value := msgpack.unpackb(data, unicode_errors="surrogatepass"), shape):
        raise ValueError("it has the wrong fields")
    return value


def has_shape(value: Any, shape: Any) -> bool:
    """Say whether a value fits an annotation, in which `tuple[A, B]` means a list of those two."""
    if type(shape) is UnionType:
        return any(has_shape(value, option) for option in shape.__args__)
    if type(shape) is not GenericAlias:
        return isinstance(value, shape)
    origin, parts = shape.__origin__, shape.__args__
    if origin is dict:
        return type(value) is dict and all(all(map(has_shape, e, parts)) for e in value.items())
    if type(value) is not list:
        return False
    if origin is list:
        parts *= len(value)
    return len(value) == len(parts) and all(map(has_shape, value, parts))


def is_moment(seconds: float) -> bool:
    return _EARLIEST <= seconds <= _LATEST
