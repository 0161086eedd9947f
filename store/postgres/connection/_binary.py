"""Parameters and results in PostgreSQL's binary format, for the few types that the store uses."""

import struct
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from psycopg.pq.abc import PGresult

Row = tuple[Any, ...]

_BOOL, _BYTEA, _BIGINT, _INT, _TEXT, _FLOAT, _VOID = 16, 17, 20, 23, 25, 701, 2278
_ARRAY_OF = {_BYTEA: 1001, _BIGINT: 1016, _TEXT: 1009, _FLOAT: 1022}
_NULL = b"\xff\xff\xff\xff"
_ID_OFFSET = 2**63
_FEW = 16  # numbers, which are quicker to pack one by one

_SIZED = {code: struct.Struct(f"!i{code}").pack for code in "qd"}
_size = struct.Struct("!i").pack
_float = struct.Struct("!d")
_array_header = struct.Struct("!iiiii").pack


class Encoded(NamedTuple):
    oid: int
    data: bytes | None


Parameter = Encoded | bool | int | float | bytes | str | None


def signed(u64: int) -> int:
    """Turn an id into a bigint, keeping the order. Named ids are those from 0 up."""
    return u64 - _ID_OFFSET


def unsigned(bigint: int) -> int:
    return bigint + _ID_OFFSET


def clamped(number: int) -> int:
    """Fit a sequence or a limit into a bigint, as a caller's may be past what any row has."""
    return max(-1, min(number, 2**63 - 1))


def utf8(text: str) -> bytes:
    """Encode a name, since `text` can hold no NUL, and sorts by the database's locale."""
    return text.encode(errors="surrogatepass")


def ints(values: Sequence[int | None]) -> Encoded:
    return _numbers(_BIGINT, "q", values)


def floats(values: Sequence[float | None]) -> Encoded:
    return _numbers(_FLOAT, "d", values)


def _numbers(oid: int, code: str, values: Sequence[float | None]) -> Encoded:
    """Make an array of numbers of 8 bytes. Many are packed at once, unless one is null."""
    if len(values) > _FEW:
        with suppress(struct.error):
            halves = array("I", struct.pack(f"!{len(values)}{code}", *values))
            words = array("I", _size(8)) * (3 * len(values))
            words[1::3], words[2::3] = halves[::2], halves[1::2]  # each number follows its size
            return _array(oid, len(values), [words.tobytes()])
    pack = _SIZED[code]
    return _array(oid, len(values), [_NULL if n is None else pack(8, n) for n in values])


def blobs(values: Sequence[bytes | None], oid: int = _BYTEA) -> Encoded:
    return _array(oid, len(values), [_NULL if b is None else _size(len(b)) + b for b in values])


def texts(values: Sequence[str | None]) -> Encoded:
    return blobs([None if text is None else text.encode() for text in values], _TEXT)


Column = Callable[[Sequence[Any]], Encoded]


def columns(rows: Sequence[Row], types: Sequence[Column]) -> list[Encoded]:
    """Make an array for each column, which `unnest` turns into rows again, padded with nulls."""
    transposed = zip(*rows, strict=True) if rows else [()] * len(types)
    nulls = (None,) * len(rows)
    return [
        column(() if values == nulls else values)
        for column, values in zip(types, transposed, strict=True)
    ]


def placeholders(parameters: Sequence[object]) -> str:
    return _placeholders(len(parameters))


@cache
def _placeholders(count: int) -> str:
    return ", ".join(f"${n + 1}" for n in range(count))


def _array(oid: int, count: int, parts: list[bytes]) -> Encoded:
    return Encoded(_ARRAY_OF[oid], b"".join([_array_header(1, 1, oid, count, 1), *parts]))


def encode(value: Parameter) -> Encoded:
    match value:
        case Encoded():
            return value
        case bool():
            return Encoded(_BOOL, bytes([value]))
        case int():
            return Encoded(_BIGINT, value.to_bytes(8, signed=True))
        case float():
            return Encoded(_FLOAT, _float.pack(value))
        case bytes():
            return Encoded(_BYTEA, value)
        case str():
            return Encoded(_TEXT, value.encode())
    return Encoded(0, None)


def _integer(data: bytes) -> int:
    return int.from_bytes(data, signed=True)


_DECODERS: dict[int, Callable[[bytes], object]] = {
    _BOOL: lambda data: data == b"\1",
    _BYTEA: bytes,
    _BIGINT: _integer,
    _INT: _integer,
    _TEXT: bytes.decode,
    _FLOAT: lambda data: _float.unpack(data)[0],
    _VOID: lambda data: None,
}


def rows_of(result: PGresult) -> list[Row]:
    decoders = [(n, _DECODERS[result.ftype(n)]) for n in range(result.nfields)]
    value = result.get_value
    return [
        tuple([None if (v := value(row, n)) is None else decode(v) for n, decode in decoders])
        for row in range(result.ntuples)
    ]
