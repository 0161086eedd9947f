"""Writes values as bytes that sort as the values do. Scans and indexes share this one order.

Invariant: equal values have equal keys, and no key begins with another. So the keys of several
fields can be joined, and inverting the bytes reverses the order. A key's first byte is its *kind*:
values of different kinds are never equal, and sort by their kinds. Indexes store these bytes.
"""

import dataclasses
import math
import struct
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, timedelta
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, ROUND_FLOOR, Context, Decimal
from enum import Enum
from ipaddress import IPv4Address, IPv6Address
from numbers import Real
from pathlib import PurePosixPath
from typing import Any
from uuid import UUID

from einkorn._core.codec import Codec

NONE, NAN, NUMBER, TEXT, BYTES, MEMBER, DATE, NAIVE, AWARE, CLOCK, ZONED_CLOCK = (
    bytes([kind]) for kind in range(1, 12)
)
DURATION, UNIQUE_ID, PATH, ADDRESS, TUPLE, LIST, RECORD, UNORDERED = (
    bytes([kind]) for kind in range(12, 20)
)

# A naive time and an aware one cannot be compared.
UNLIKE = {NAIVE: AWARE, AWARE: NAIVE, CLOCK: ZONED_CLOCK, ZONED_CLOCK: CLOCK}

# A Decimal with more digits, or a larger exponent, is exact only among Decimals: its ratio would
# take quadratic time to find, and `1E+999999999` is short only as text.
_MOST_DIGITS = 5000
_FLOOR = Context(_MOST_DIGITS, ROUND_FLOOR, -_MOST_DIGITS, MAX_EMAX, traps=[])
_EXACT = Context(MAX_PREC, Emin=MIN_EMIN, Emax=MAX_EMAX, traps=[])
# How a magnitude stands to the float that is nearest to it.
_BELOW, _VAST, _SAME, _ABOVE = b"\1", b"\2", b"\3", b"\4"
_NEGATIVE, _ZERO, _POSITIVE = NUMBER + b"\0", NUMBER + b"\1", NUMBER + b"\2"
_FLOATS_ARE_EXACT = 2**53
_INVERSE = bytes(range(255, -1, -1))
_MICROSECOND = timedelta(microseconds=1)
_pack_float = struct.Struct(">d").pack


def sort_key(value: Any, codec: Codec) -> bytes:
    """Return the key of a value. The codec writes those that have no order, such as dicts."""
    if (write := _BY_CLASS.get(type(value))) is not None:
        return write(value)
    if isinstance(value, Enum) and not isinstance(value, str | bytes | Real):
        return MEMBER + sort_key(value.value, codec)
    if type(value).__module__ == "numpy" and not getattr(value, "shape", True):
        value = value.item()
    for cls, write in _BY_CLASS.items():
        if isinstance(value, cls):
            return write(value)
    if isinstance(value, tuple | list):
        return (TUPLE if isinstance(value, tuple) else LIST) + _sequence(value, codec)
    if (compared := _fields_in_order(type(value))) is not None:
        return RECORD + _sequence((getattr(value, name, None) for name in compared), codec)
    return UNORDERED + _ended(codec.canonical(value))


def has_order(cls: type) -> bool:
    """Tell whether the keys of a class's instances are in an order that means something."""
    is_known = issubclass(cls, (*_BY_CLASS, Enum, tuple, list)) or cls.__module__ == "numpy"
    return is_known or _fields_in_order(cls) is not None


def describe_comparing(cls: Any) -> list[object]:
    """Describe what a value class says of which of its fields make its keys, and in what order."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    ignored = [field.name for field in fields if not field.compare]
    ignored += [field.name for field in getattr(cls, "__attrs_attrs__", ()) if not field.eq]
    return [_fields_in_order(cls), sorted(ignored)]


def _fields_in_order(cls: Any) -> list[str] | None:
    """List the fields by which dataclasses or attrs have been asked to order a class."""
    if getattr(getattr(cls, "__dataclass_params__", None), "order", False):
        return [field.name for field in dataclasses.fields(cls) if field.compare]
    written_in = getattr(cls.__lt__, "__globals__", {}).get("__name__")
    if hasattr(cls, "__attrs_attrs__") and written_in == "attr._make":
        return [field.name for field in cls.__attrs_attrs__ if field.order]
    return None


def kind_of_time(value: object) -> bytes:
    """Return the kind of a datetime or a time, and nothing for any other value."""
    return _moment(value)[:1] if isinstance(value, datetime | time) else b""


def grain_sort_key(key: int | str) -> bytes:
    """Return the key of a grain's own key, by which ties go: ids first, and then names."""
    return _text(key) if isinstance(key, str) else _number(key)


def inverted(key: bytes) -> bytes:
    """Return bytes that sort the other way round."""
    return key.translate(_INVERSE)


def text_prefix(key: bytes) -> bytes:
    """Given the key of text or of bytes, return how the keys of all that starts with it begin."""
    return key[:-2]


def _ended(data: bytes) -> bytes:
    return data.replace(b"\0", b"\0\xff") + b"\0\0"


def _text(text: str) -> bytes:
    return TEXT + str.encode(text, "utf-8", "surrogatepass").replace(b"\0", b"\0\xff") + b"\0\0"


def _sequence(items: Iterable[object], codec: Codec) -> bytes:
    return b"".join(sort_key(item, codec) for item in items) + b"\0"


def _number(number: Any) -> bytes:
    """Write the sign, the nearest float, and only then whatever that float leaves open."""
    if type(number) is int and 0 < number <= _FLOATS_ARE_EXACT:
        return _POSITIVE + _pack_float(number) + _SAME
    size: Any
    if isinstance(number, Decimal):
        if number.is_nan():
            return NAN
        size = number.copy_abs()
    elif number != number:
        return NAN
    else:
        size = abs(number)
    if not size:
        return _ZERO
    if type(size) is float or (type(size) is int and size <= _FLOATS_ARE_EXACT):
        magnitude = _pack_float(size) + _SAME
    else:
        magnitude = _magnitude(size)
    return _POSITIVE + magnitude if number > 0 else _NEGATIVE + inverted(magnitude)


def _magnitude(size: Any) -> bytes:
    try:
        near = float(size)
    except OverflowError:
        near = math.inf
    other = Decimal.from_float(near) if isinstance(size, Decimal) else near
    if size == other:
        return _pack_float(near) + _SAME
    head, rest = _pack_float(near) + (_BELOW if size < other else _ABOVE), b"\0"
    if isinstance(size, Decimal):
        if size.adjusted() > _MOST_DIGITS:
            return _pack_float(near) + _VAST + _digits(size)
        if (short := _FLOOR.plus(size)) != size:
            size, rest = short, b"\1" + _digits(size)
    return head + _ratio(*size.as_integer_ratio()) + rest


def _digits(size: Decimal) -> bytes:
    digits = _EXACT.normalize(size).as_tuple().digits
    return (size.adjusted() + 2**63).to_bytes(8) + _ended(bytes(digits))


def _ratio(numerator: int, denominator: int) -> bytes:
    """Write a continued fraction. Its terms sort up and down by turns, and the last is infinite."""
    terms = []
    while denominator:
        whole, rest = divmod(numerator, denominator)
        numerator, denominator = denominator, rest
        length = (whole.bit_length() + 7) // 8
        prefix = length.to_bytes() if length < 0xFE else b"\xfe" + length.to_bytes(8)
        terms.append(prefix + whole.to_bytes(length))
    terms.append(b"\xff")
    terms[1::2] = map(inverted, terms[1::2])
    return b"".join(terms)


def _moment(at: datetime | time) -> bytes:
    """Write the instant of an aware one. `astimezone` would overflow on the first and last days."""
    days = at.toordinal() if not isinstance(at, time) else 1
    seconds = (((days + 1) * 24 + at.hour) * 60 + at.minute) * 60 + at.second
    micros = seconds * 1_000_000 + at.microsecond
    if (offset := at.utcoffset()) is None:
        return (CLOCK if isinstance(at, time) else NAIVE) + micros.to_bytes(8)
    instant = micros - offset // _MICROSECOND
    return (ZONED_CLOCK if isinstance(at, time) else AWARE) + instant.to_bytes(8)


def _address(address: IPv4Address | IPv6Address) -> bytes:
    return ADDRESS + bytes([address.version]) + address.packed + _text(str(address))


# A subclass comes before its base.
_BY_CLASS: dict[type, Callable[[Any], bytes]] = {
    type(None): lambda _: NONE,
    str: _text,
    **dict.fromkeys((bool, int, float, Decimal, Real), _number),
    **dict.fromkeys((bytes, bytearray), lambda data: BYTES + _ended(bytes(data))),
    **dict.fromkeys((datetime, time), _moment),
    date: lambda day: DATE + day.toordinal().to_bytes(3),
    timedelta: lambda span: DURATION + (span // _MICROSECOND + 2**71).to_bytes(9),
    UUID: lambda id: UNIQUE_ID + id.bytes,
    PurePosixPath: lambda path: PATH + b"".join(map(_text, str(path).split("/"))) + b"\0",
    **dict.fromkeys((IPv4Address, IPv6Address), _address),
}
