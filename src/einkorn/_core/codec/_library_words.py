"""Reads a word from the command line as a scalar from a library, or as a subclass of a scalar."""

import re
import sys
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from pathlib import Path, PurePath
from typing import Any

from ._libraries import adapter_for
from ._subclasses import SCALAR_BASES, base_of

Reader = Callable[[str], object]

_LONGEST_EXPONENT = 10_000


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _range(cls: Any, text: str) -> object:
    numbers = text.removeprefix("range(").removesuffix(")").split(",")
    return range(*map(int, numbers))


def _fraction(cls: Any, text: str) -> object:
    if "e" in text.lower() and abs(Decimal(text).adjusted()) > _LONGEST_EXPONENT:
        raise ValueError("its exponent is too large")  # which Fraction would multiply out
    return cls(text)


def _numpy_scalar(cls: Any, text: str) -> object:
    is_truth = cls is sys.modules["numpy"].bool_
    return cls({"true": True, "false": False}[text.lower()] if is_truth else text)


def _construct(cls: Any, text: str) -> object:
    return cls(text)


def _validate(hint: Any, text: str) -> object:
    """Pydantic's own error would repeat the text, which may be a secret."""
    pydantic = sys.modules["pydantic"]
    try:
        return pydantic.TypeAdapter(hint).validate_python(text)
    except pydantic.ValidationError as error:
        raise ValueError(error.errors()[0]["msg"]) from None


# By the start of an adapter's name.
_READERS: dict[str, Callable[[Any, str], object]] = {
    "builtins.bytearray": lambda cls, text: bytearray(_bytes(text)),
    "builtins.range": _range,
    "fractions.": _fraction,
    "numpy.generic": _numpy_scalar,
    "re.": lambda cls, text: re.compile(text),
    **dict.fromkeys(("builtins.complex", "ipaddress.", "pathlib.", "zoneinfo."), _construct),
}


def reader_for(hint: object, cls: Any) -> Reader | None:
    """Return what makes an instance of text, or None if the class is of another kind."""
    if cls in (Path, PurePath):
        return partial(_construct, cls)
    base = base_of(cls)
    if base is not None and base in SCALAR_BASES:
        plain = _bytes if base is bytes else base
        return lambda text: cls(plain(text))
    adapter = adapter_for(base or cls)
    name = adapter.name if adapter else f"{cls.__module__}."
    if name.startswith(("pydantic.networks.", "pydantic.types.")):
        return partial(_validate, hint)
    read = next((read for start, read in _READERS.items() if name.startswith(start)), None)
    return partial(read, cls) if adapter and read else None
