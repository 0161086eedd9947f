"""The runtime's own records as bytes: a layout number, and then the fields in their order."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import msgpack

T = TypeVar("T")


def pack_row(layout: int, values: Iterable[object]) -> bytes:
    packed: bytes = msgpack.packb([layout, *values], unicode_errors="surrogatepass")
    return packed


def unpack_row(layout: int, data: bytes, make: Callable[..., T]) -> T:
    """Raises `ValueError` or `TypeError` if the bytes are not such a record."""
    found, *values = msgpack.unpackb(data, unicode_errors="surrogatepass")
    if found != layout:
        raise ValueError(f"its layout is {found!r}, not {layout}")
    return make(*values)
