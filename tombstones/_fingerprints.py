"""The two hashes that tell one crash from another: of the code, and of the input.

The code's hash covers the bytecode and defaults of methods, inherited and decorated ones too, and
the names and immutable defaults of attributes. It leaves out mutable defaults, the arguments of
policies, and functions outside the class.
"""

import dis
import hashlib
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cached_property
from types import CodeType, FunctionType
from typing import Any

_CONSTANTS = (bool, int, float, complex, str, bytes, type(None), type(...), slice, range)
_VALUES = (Decimal, date, time, timedelta)
_PADDING = ("NOP", "EXTENDED_ARG")  # these come and go with lines and docstrings


def input_digest(secret: bytes, parts: Iterable[bytes]) -> str:
    """Hash with a key, so that a reader of the tombstone cannot test guesses at the payload."""
    digest = hashlib.blake2b(key=secret, digest_size=12)
    for part in parts:
        digest.update(len(part).to_bytes(8, "big") + part)
    return digest.hexdigest()


def code_version(members: Mapping[str, object]) -> str:
    """Hash what a class's members do, and not their file, lines, comments or docstrings."""
    digest = hashlib.blake2b(digest_size=6)
    for name, member in sorted(members.items()):
        if name.startswith("__") and not isinstance(member, FunctionType):
            continue
        for word in (name, *_describe(member, ())):
            digest.update(word.encode(errors="surrogatepass") + b"\0")
    return digest.hexdigest()


def _describe(value: object, within: tuple[FunctionType, ...]) -> Iterator[str]:
    """Yield only what cannot change while the process runs, so that every process agrees."""
    if isinstance(value, Enum):
        yield f"{type(value).__name__}.{value.name}"
    elif type(value) in _CONSTANTS or type(value) in _VALUES:
        yield hex(value) if type(value) is int else repr(value)
    elif isinstance(value, tuple):
        yield f"({len(value)}"
        for item in value:
            yield from _describe(item, within)
    elif isinstance(value, frozenset):
        yield from sorted(" ".join(_describe(item, within)) for item in value)
    elif isinstance(value, CodeType):
        yield from _describe_code(value)
    elif isinstance(value, FunctionType):
        if value not in within:
            yield from _describe(_parts_of(value), (*within, value))
    elif (inner := _wrapped_by(value)) is not None:
        yield from _describe(inner, within)


def _parts_of(function: FunctionType) -> tuple[object, ...]:
    """Return a function's code and defaults, and the functions that it wraps or encloses."""
    enclosed = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the cell is empty
            enclosed += [cell.cell_contents] if isinstance(cell.cell_contents, FunctionType) else []
    keywords = tuple(sorted((function.__kwdefaults__ or {}).items()))
    return function.__code__, function.__defaults__, keywords, _wrapped_by(function), *enclosed


def _wrapped_by(value: object) -> object:
    if isinstance(value, property):
        return value.fget, value.fset, value.fdel
    if isinstance(value, cached_property):
        return value.func
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    return getattr(value, "__dict__", {}).get("__wrapped__")


def _describe_code(code: CodeType) -> Iterator[str]:
    """Describe the code, with places counted in steps so that padding moves none."""
    yield from code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    bytecode: Any = dis.Bytecode(code)
    steps = [step for step in bytecode if step.opname not in _PADDING]
    offsets = [step.offset for step in steps]
    for step in steps:
        yield step.opname
        if step.opcode in dis.hasjrel:
            yield str(bisect_left(offsets, step.argval))
        else:  # dis does not look up the names of keyword arguments
            value = code.co_consts[step.arg] if step.opcode in dis.hasconst else step.argval
            yield from _describe(value, ())
    for entry in bytecode.exception_entries:
        start, end, target = (bisect_left(offsets, offset) for offset in entry[:3])
        if start < end:
            yield f"try {start} {end} {target}"
