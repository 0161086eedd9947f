"""Describes, copies and sorts exceptions without trusting their code."""

import errno
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from types import MemberDescriptorType, TracebackType
from typing import Any, Generic, Self, TypeVar

import trio

from .text import shorten

T = TypeVar("T")
E = TypeVar("E", bound=BaseException)

MAX_TEXT = 2_000
_MAX_TRACEBACK = 16_000
_UNWINDING = (KeyboardInterrupt, SystemExit, trio.Cancelled)
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_MAX_CAUSES = 16

OnExit = Callable[[SystemExit], object]


@dataclass(frozen=True, slots=True)
class ErrorInfo:
    """Keeps an exception as text alone, since its frames would keep their locals alive."""

    type: str
    text: str
    traceback: str = field(repr=False)

    @classmethod
    def of(cls, error: BaseException) -> Self:
        frames = _past_runtime(built_in(error, "__traceback__"))
        try:
            formatted = "".join(traceback.format_exception(type(error), error, frames))
        except BaseException as failure:
            raise_if_unwinding(failure)
            formatted = "".join(traceback.format_tb(frames))
        text = shorten(text_of(error), MAX_TEXT)
        return cls(type(error).__name__, text, shorten(formatted, _MAX_TRACEBACK))

    def __str__(self) -> str:
        return f"{self.type}: {self.text}" if self.text else self.type


def _past_runtime(first: TracebackType | None) -> TracebackType | None:
    """Skip the frames that led to the user's code, unless there is nothing else."""
    entry = first
    while entry and str(entry.tb_frame.f_globals.get("__name__")).startswith("einkorn."):
        entry = entry.tb_next
    return entry or first


def built_in(error: BaseException, name: str, owner: type = BaseException) -> Any:
    """Return an attribute as Python keeps it, whatever the exception's class has put over it."""
    return vars(owner)[name].__get__(error)


def raise_if_unwinding(error: BaseException, on_exit: OnExit | None = None) -> None:
    """Raise again what `except BaseException` has caught on its way out of a user's code.

    That is an exit, a cancellation, or one of einkorn's own signals. Anything else, such as an
    `asyncio.CancelledError`, is only that code's failure. So is a `sys.exit` that `on_exit` takes
    charge of: raised in one of the runtime's tasks, it would end the node with no shutdown.
    """
    if isinstance(error, Exception):
        return
    for leaf in leaves(error):
        own = str(type(leaf).__module__).startswith("einkorn.") and not isinstance(leaf, Exception)
        if on_exit is not None and isinstance(leaf, SystemExit):
            on_exit(leaf)
        elif own or isinstance(leaf, _UNWINDING):
            raise error


def is_passing(error: BaseException) -> bool:
    """Say whether the state of the process caused an error, and not the data."""
    for _ in range(_MAX_CAUSES):
        if (error := built_in(error, "__cause__")) is None:
            break
        if isinstance(error, SystemExit):
            return True
        if isinstance(error, OSError) and built_in(error, "errno", OSError) in _SHORTAGES:
            return True
    return False


def call_outside_turn(
    what: str, on_exit: OnExit | None, function: Callable[..., T], *args: object
) -> T:
    """Call a user's function in such a way that `except Exception` is guard enough."""
    try:
        return function(*args)
    except Exception:
        raise
    except BaseException as error:
        raise_if_unwinding(error, on_exit)
        problem = f"{what} raised {ErrorInfo.of(error)}, which is not an Exception"
        raise RuntimeError(problem) from error


def unless_it_fails(on_exit: OnExit | None, function: Callable[..., T], *args: object) -> T | None:
    """Call what may run a user's code, and return None if it fails."""
    try:
        return function(*args)
    except BaseException as error:
        raise_if_unwinding(error, on_exit)
        return None


def text_of(error: BaseException) -> str:
    try:
        return str.__str__(str(error))  # `__str__` may return a subclass, which cannot be sent
    except BaseException as failure:
        raise_if_unwinding(failure)
        return f"<str() of this {type(error).__name__} failed>"


def members_of(group: BaseExceptionGroup[Any]) -> tuple[BaseException, ...]:
    members: tuple[BaseException, ...] = built_in(group, "exceptions", BaseExceptionGroup)
    return members


def leaves(error: BaseException) -> Iterator[BaseException]:
    """Yield the exception itself, or all that a group holds."""
    waiting = [error]  # no recursion: groups may nest deeper than the stack
    while waiting:
        if isinstance(error := waiting.pop(), BaseExceptionGroup):
            waiting += reversed(members_of(error))
        else:
            yield error


def clone(error: E) -> E:
    """Copy an exception for another task to raise: raising one twice mixes the tracebacks."""
    try:
        twin = type(error).__new__(type(error), *error.args)
        object.__setattr__(twin, "args", error.args)
        twin.__dict__.update(error.__dict__)
        if hasattr(error, "__notes__"):
            twin.__dict__["__notes__"] = list(error.__notes__)
    except Exception:
        return error
    chain = {name: built_in(error, name) for name in ("__cause__", "__context__")}
    for name, value in (chain | native_attributes(error)).items():
        with suppress(Exception):  # it is read-only
            object.__setattr__(twin, name, value)
    BaseException.with_traceback(twin, built_in(error, "__traceback__"))
    return twin


def native_attributes(error: BaseException) -> dict[str, object]:
    """Return the attributes that are set outside `__dict__`: in slots, or by a class in C."""
    found = {}
    for base in reversed(type(error).__mro__):
        for name, member in vars(base).items():
            if isinstance(member, MemberDescriptorType):
                with suppress(AttributeError, TypeError):  # an empty slot, or another class's
                    # A member of a class that is written in C reads as None while it is empty.
                    if (value := member.__get__(error)) is not None or "__slots__" in vars(base):
                        found[name] = value
    return found


def chain_after(earlier: BaseException | None, error: BaseException) -> BaseException:
    """Return `error` with `earlier` behind its own context, as if one task had raised both."""
    known = _contexts_of(earlier)
    if known and (own := [one for key, one in _contexts_of(error).items() if key not in known]):
        set_context(own[-1], earlier)
    return error


def set_context(error: BaseException, context: BaseException | None) -> None:
    object.__setattr__(error, "__context__", context)  # it may be frozen


def _contexts_of(error: BaseException | None) -> dict[int, BaseException]:
    contexts: dict[int, BaseException] = {}
    while error is not None and id(error) not in contexts:
        contexts[id(error)] = error
        error = built_in(error, "__context__")
    return contexts


class Outcome(Generic[T]):
    """Holds the result or the error of a call, for its caller to take."""

    __slots__ = ("error",)

    result: T
    error: BaseException | None

    def outcome(self) -> T:
        """Return the result, or raise the error."""
        if self.error is None:
            return self.result
        try:
            raise self.error
        finally:
            self.error = None  # or this, the error and its traceback would form a cycle
