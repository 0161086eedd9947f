"""Defines `ek.Log` as a declaration, and outside a system. `_bound.py` has it inside one."""

from copy import deepcopy
from typing import TYPE_CHECKING, Generic, NoReturn, TypeVar

from einkorn._core.errors import DeclarationError
from einkorn.supervision import (
    Ref,
    spec_of,
)

from ..state._fields import STATE, LogField
from ._follower import Follower
from ._layout import Page, bounds

T = TypeVar("T")

_LARGEST_OFFSET = 2**63 - 1


class Log(LogField, Generic[T]):
    """An append-only field of a grain, which is never loaded as a whole, and can be followed.

    `keep` is how many of the newest entries stay. Outside a system it holds them in memory.
    """

    _einkorn_remedy = "an ek.Log can only be a grain's field; use `await log.read()`, or the ref"

    def __init__(self, keep: int | None = None) -> None:
        if keep is not None and (type(keep) is not int or keep < 1):
            problem = f"keep of ek.Log must be a count of 1 or more, or None, not {keep!r}"
            raise DeclarationError(problem, field="keep")
        self.keep = keep
        self._start = 0
        self._entries: list[T] = []

    def append(self, item: T) -> int:
        """Add an entry that commits with the turn, and return its offset."""
        self._entries.append(deepcopy(item))
        if self.keep is not None:
            self.trim(max(0, self.end - self.keep))
        return self.end - 1

    @property
    def end(self) -> int:
        """Return the offset that the next entry gets."""
        return self._start + len(self._entries)

    def trim(self, before: int) -> None:
        """Drop the entries below an offset."""
        count = max(0, min(check_offset(before, "before", least=0), self.end) - self._start)
        del self._entries[:count]
        self._start += count

    async def write(self, item: T) -> None:
        """Add an entry from a task. It is on disk before the task counts as done."""
        self.append(item)

    async def read(self, start: int = 0, stop: int | None = None) -> list[T]:
        """Return the items from one offset up to another. A negative one counts from the end."""
        until = None if stop is None else check_offset(stop, "stop")
        return await self._items(check_offset(start, "start"), until)

    async def last(self, n: int) -> list[T]:
        """Return the newest items, oldest first: `n` of them, or all that are kept."""
        return await self._items(-n, None) if check_offset(n, "n", least=0) else []

    def follow(self, start: int = 0) -> Follower[T]:
        """Yield each offset and item from there on, and then each new one once it has committed."""
        raise RuntimeError("only the Log of a grain in a system can be followed, through its ref")

    async def _items(self, start: int, stop: int | None) -> list[T]:
        first, last = bounds((self._start, self.end), start, stop)
        if first < min(self._start, last):
            raise Page(b"", self._start, self.end, first, []).lagged("this Log")
        return [deepcopy(self._entries[offset - self._start]) for offset in range(first, last)]

    def __repr__(self) -> str:
        return f"ek.Log(keep={self.keep})"

    def __bool__(self) -> NoReturn:
        raise TypeError("a Log is never loaded, so it has no truth value: test `log.end`")

    # As the attribute of a class.

    def _named(self, name: str) -> "Log[T]":
        field = Log[T](self.keep)
        field._name = name
        return field

    def _through(self, ref: Ref, first_name: str) -> "Log[T]":
        from ._bound import RefLog

        return RefLog(ref, self, first_name)

    if not TYPE_CHECKING:

        def __get__(self, instance, owner=None):
            if instance is None or not self._name:
                return self
            if (state := vars(instance).get(STATE)) is None:
                return vars(instance).setdefault(self._name, Log(self.keep))
            own = {} if state.cell.logs is None else state.cell.logs.fields
            if self not in own:
                from ._bound import OwnLog

                own[self] = OwnLog(state.cell, spec_of(type(instance)), self)
            return own[self]

        def __set__(self, instance, value):
            label = f"{type(instance).__name__}.{self._name}"
            raise AttributeError(f"{label} is a Log, and cannot be assigned: use append or trim")


def check_offset(value: object, what: str, least: int = -_LARGEST_OFFSET) -> int:
    if isinstance(value, bool) or not isinstance(value, int):
        raise TypeError(f"{what} must be a whole number, not {value!r}")
    if least == 0 and value < 0:
        raise ValueError(f"{what} must be 0 or more, not {value}")
    return max(least, min(int(value), _LARGEST_OFFSET))
