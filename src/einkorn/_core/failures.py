"""Exceptions as data: describing, copying and sorting them without trusting their code."""

import traceback
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from types import MemberDescriptorType, TracebackType
from typing import Self, TypeVar

from .text import shorten

E = TypeVar("E", bound=BaseException)

_MAX_TEXT = 2_000
_MAX_TRACEBACK = 16_000


@dataclass(frozen=True, slots=True)
class ErrorInfo:
    """What is kept of an exception: text alone, since frames would keep their locals alive."""

    type: str
    text: str
    traceback: str = field(repr=False)

    @classmethod
    def of(cls, error: BaseException) -> Self:
        frames = _past_runtime(error.__traceback__)
        try:
            formatted = "".join(traceback.format_exception(type(error), error, frames))
        except Exception:
            formatted = "".join(traceback.format_tb(frames))
        text = shorten(text_of(error), _MAX_TEXT)
        return cls(type(error).__name__, text, shorten(formatted, _MAX_TRACEBACK))

    def __str__(self) -> str:
        return f"{self.type}: {self.text}" if self.text else self.type


def _past_runtime(first: TracebackType | None) -> TracebackType | None:
    """Skip the frames that led to the user's code, unless there is nothing else."""
    entry = first
    while entry and entry.tb_frame.f_globals.get("__name__", "").startswith("einkorn."):
        entry = entry.tb_next
    return entry or first


def text_of(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return f"<str() of this {type(error).__name__} failed>"


def leaves(error: BaseException) -> Iterator[BaseException]:
    """The exception itself, or all that a group holds."""
    waiting = [error]  # no recursion: groups may nest deeper than the stack
    while waiting:
        if isinstance(error := waiting.pop(), BaseExceptionGroup):
            waiting += reversed(error.exceptions)
        else:
            yield error


def clone(error: E) -> E:
    """A twin for another task to raise: raising one object twice mixes the tracebacks."""
    try:
        twin = type(error).__new__(type(error), *error.args)
        object.__setattr__(twin, "args", error.args)
        twin.__dict__.update(error.__dict__)
        if hasattr(error, "__notes__"):
            twin.__dict__["__notes__"] = list(error.__notes__)
    except Exception:
        return error
    for name in ("__cause__", "__context__", *native_attributes(type(error))):
        with suppress(AttributeError):
            if (value := getattr(error, name)) is not None:
                object.__setattr__(twin, name, value)
    return twin.with_traceback(error.__traceback__)


def native_attributes(cls: type) -> Iterator[str]:
    """Those that live outside `__dict__`, such as an OSError's filename."""
    for base in cls.__mro__:
        yield from (k for k, v in vars(base).items() if isinstance(v, MemberDescriptorType))
