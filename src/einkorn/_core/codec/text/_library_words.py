"""Reads a word from the command line as a scalar from a library, or as a subclass of a scalar."""

import math
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, timedelta
from decimal import Decimal
from functools import partial
from pathlib import Path, PurePath
from typing import Any

from ..classes._subclasses import SCALAR_BASES, base_of
from ..libraries._adapter import construct
from ..libraries._lookup import adapter_for
from ._times import read_date, read_datetime, read_seconds

Reader = Callable[[str], object]

_LONGEST_EXPONENT = 10_000


def read_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _range(cls: Any, text: str) -> object:
    numbers = text.removeprefix("range(").removesuffix(")").split(",")
    return range(*map(int, numbers))


def _fraction(cls: Any, text: str) -> object:
    if "e" in text.lower() and abs(Decimal(text).adjusted()) > _LONGEST_EXPONENT:
        raise ValueError("its exponent is too large")  # which Fraction would multiply out
    return cls(text)


def _numpy_scalar(cls: Any, text: str) -> object:
    numpy = sys.modules["numpy"]
    if cls is numpy.bool_:
        return cls({"true": True, "false": False}[text.lower()])
    if cls is numpy.timedelta64:
        return cls(timedelta(seconds=read_seconds(text)))
    if cls is numpy.datetime64:  # which would take 20260301 for a year
        with suppress(ValueError):
            return cls(read_date(text))
        moment = read_datetime(text)
        return cls(moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment)
    with numpy.errstate(over="ignore"):
        return _finite(cls(text), text) if issubclass(cls, numpy.inexact) else cls(text)


def _finite(number: Any, text: str) -> object:
    if abs(number) == math.inf and "inf" not in text.lower():
        raise OverflowError("it is too large")
    return number


def _validate(hint: Any, text: str) -> object:
    """Have pydantic read the text. Its own error would repeat that, and it may be a secret."""
    pydantic = sys.modules["pydantic"]
    # Pydantic would take 20260301 for a Unix time.
    name = getattr(hint, "__name__", "")
    read: Reader = read_datetime if name.endswith("Datetime") else str
    given = read_date(text) if name.endswith("Date") else read(text)
    try:
        return pydantic.TypeAdapter(hint).validate_python(given)
    except pydantic.ValidationError as error:
        raise ValueError(error.errors()[0]["msg"]) from None


# By the start of an adapter's name.
_READERS: dict[str, Callable[[Any, str], object]] = {
    "builtins.bytearray": lambda cls, text: bytearray(read_bytes(text)),
    "builtins.range": _range,
    "fractions.": _fraction,
    "numpy.generic": _numpy_scalar,
    "re.": lambda cls, text: re.compile(text),
    "builtins.complex": lambda cls, text: _finite(cls(text), text),
    **dict.fromkeys(("ipaddress.", "pathlib.", "zoneinfo."), construct),
}


def reader_for(hint: object, cls: Any) -> Reader | None:
    """Return what makes an instance of text, or None if the class is of another kind."""
    if cls in (Path, PurePath):
        return partial(construct, cls)
    base = base_of(cls)
    if base is not None and base in SCALAR_BASES:
        if base is float:
            return lambda text: cls(_finite(float(text), text))
        plain = read_bytes if base is bytes else base
        return lambda text: cls(plain(text))
    adapter = adapter_for(base or cls)
    name = adapter.name if adapter else f"{cls.__module__}."
    if name.startswith(("pydantic.networks.", "pydantic.types.")):
        return partial(_validate, hint)
    read = next((read for start, read in _READERS.items() if name.startswith(start)), None)
    return partial(read, cls) if adapter and read else None
