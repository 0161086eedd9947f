"""Turns a caller's mistakes into clear errors."""

from contextlib import AbstractAsyncContextManager
from typing import NoReturn, TypeVar

T = TypeVar("T")

_THE_WAY = "enter it with `async with ... as system:`"


def count(value: object, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int):
        raise TypeError(f"{what} must be a whole number, not {value!r}")
    if value < least:
        raise ValueError(f"{what} must be {least} or more, not {value}")
    return value


class AsyncBlock(AbstractAsyncContextManager[T, None]):
    def __await__(self) -> NoReturn:
        raise TypeError(f"open_system and connect give a block, not a coroutine: {_THE_WAY}")

    def __enter__(self) -> NoReturn:
        raise TypeError(f"this block is async: {_THE_WAY}, or use ek.blocking for a plain `with`")

    def __exit__(self, *_: object) -> None:
        """Do nothing: `with` looks for this before it calls `__enter__`."""
