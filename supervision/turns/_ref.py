"""Refs: the handles that callers hold. Each declared class gets a ref class with its messages.

Everything of a ref's own begins with an underscore, which no message does.
"""

import copy
import inspect
import weakref
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, replace
from functools import wraps
from types import MethodType
from typing import TYPE_CHECKING, Any, ClassVar, Never, ParamSpec, Self, TypeVar, cast
from uuid import UUID

import trio

from einkorn._core.time import Duration, seconds

from ..analysis._promises import gives_ref
from ..declare._handlers import is_async
from ..declare._spec import Spec
from ..scheduling._schedule import Schedule
from ._message import Message, Target
from ._threads import from_any_task
from ._turn import CURRENT, Turn

if TYPE_CHECKING:
    from ..declare._status import Status
    from ._cell import Cell
    from ._runtime import CallerContext

P = ParamSpec("P")
T = TypeVar("T")

_MAX_OPTION_BYTES = 1024


@dataclass(frozen=True, slots=True)
class Options:
    timeout: float
    idempotency_key: str | None = None
    reminder: str | None = None
    has_own_timeout: bool = False  # and not the system's


class Ref:
    """Leads to an actor or a grain, wherever that is."""

    __slots__ = ("_runtime", "_options")

    _spec: ClassVar[Spec]
    _durable: ClassVar[bool] = False
    _is_local_actor: ClassVar[bool] = False
    _einkorn_remedy = "it is a ref of another client or system; look it up in this one"
    _runtime: "CallerContext"
    _options: Options
    _finder: "weakref.ref[Turn] | None" = None  # the turn of a transaction that looked it up

    @abstractmethod
    def _target(self) -> Target:
        """Return where its mail goes now, without waiting."""

    @abstractmethod
    def _existing_cell(self) -> "Cell | None":
        """Return its cell if it has one, and make none."""

    async def _find_cell(self) -> "Cell | None":
        """Return its cell if it has one, if need be after a look in the store."""
        return self._existing_cell()

    async def _is_remote(self) -> bool:
        """Return whether it leads to another process, which takes requests."""
        return False

    async def _perform(self, name: str, *arguments: object) -> Any:
        raise AssertionError(f"{self!r} is in this process")

    async def _read_log(self, *request: Any) -> Any:
        """Return a page of one of its grain's Logs."""
        return await self._perform("read_log", *request)

    @abstractmethod
    async def _status(self) -> "Status": ...

    @abstractmethod
    def _label(self) -> str:
        """Return its name, as "Account/alice"."""

    @abstractmethod
    def _has_room(self) -> bool: ...

    def _tell_now(self, message: Message, sender: Turn | None) -> None:
        """Queue a tell in memory, given that there is room."""
        self._target().admit(message)

    @abstractmethod
    async def _tell(self, message: Message, sender: Turn | None) -> None: ...

    @abstractmethod
    async def _remind(self, message: Message, sender: Turn | None, schedule: Schedule) -> str:
        """Set a reminder, and return its uid or that of the pending series that it repeats."""

    @abstractmethod
    async def _start_task(self, message: Message, sender: Turn) -> None: ...

    @abstractmethod
    async def _cancel(self, handle: "Handle", sender: Turn | None) -> None: ...

    @abstractmethod
    def _current_spec(self) -> Spec:
        """Return its class as it is now, which a reload may have changed."""

    @abstractmethod
    def __copy__(self) -> Self: ...

    def _once(self, message: Message) -> object:
        """Make the check of an idempotency key, which only a grain has."""
        raise AssertionError(f"{self!r} has no idempotency keys")

    def _follow_tells(self, ask: Message, asker: Turn | None) -> None:
        """Have an ask run after its sender's tells. Only a grain's do not share its mailbox."""

    def _sends_again(self, message: Message, error: BaseException) -> bool:
        """Give a message that is about to fail another attempt, if that could do better."""
        return False

    def _plain(self) -> Self:
        """Return the same ref without the options."""
        twin = copy.copy(self)
        twin._options = self._runtime.options
        return twin

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> Never:
        raise TypeError(f"{self!r} belongs to a running system, and cannot be pickled")

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return self._attribute(name)

    def _attribute(self, name: str) -> Any:
        """Find what the ref's class lacks: a reload's new message, a Log, or one's own method."""
        if not name.startswith("_") and name in (spec := self._current_spec()).methods:
            return MethodType(spec.methods[name].asker, self)
        if (log := self._current_spec().log_through(self, name)) is not None:
            return log
        sender = CURRENT.get() if name.startswith("_") else None
        if sender is not None and name in sender.cell.spec.methods and self._is_own(sender):
            return MethodType(_only_a_target(name), self)
        raise AttributeError(self._why_not(name), name=name, obj=self)

    def _is_own(self, turn: Turn) -> bool:
        """Return whether it leads to the grain or actor that is running the turn."""
        cell = turn.cell
        return self._runtime is cell.runtime and (
            self._existing_cell() is cell or self == cell.ref()
        )

    def _why_not(self, name: str) -> str:
        spec = self._spec
        if name not in spec.members:
            return f"{spec.name} has no message {name!r}"
        if inspect.isasyncgenfunction(spec.members[name]):
            remedy = "to stream, send each item by ek.publish, and subscribe in the caller"
            return f"{spec.name}.{name} yields, but a call has one answer: {remedy}"
        if name in spec.hooks:
            what = "a hook"
        elif name.startswith("_"):
            what = "private"
        elif isinstance(spec.members[name], staticmethod | classmethod):
            what = f"a {type(spec.members[name]).__name__}"
        elif callable(spec.members[name]) and not is_async(spec.members[name]):
            what = "not an `async def` method"
        else:
            what = "not a method"
        return f"{spec.name}.{name} is {what}: a ref reaches only public `async def` methods"


def _only_a_target(name: str) -> Callable[..., Awaitable[Any]]:
    """Stand in for an underscore method on one's own ref, which only a workflow can ask."""

    def target(ref: Ref, /, *args: object, **kwargs: object) -> Awaitable[Any]:
        if (turn := CURRENT.get()) is not None and turn.workflow and ref._is_own(turn):
            return turn.workflow.call_own(ref, turn.cell.spec.methods[name], args, kwargs)
        problem = "is private, so it cannot be asked"
        raise AttributeError(f"{ref._spec.name}.{name} {problem}: use ek.tell, or call self.{name}")

    target.__name__ = name
    return target


def as_ref(value: object, needed_by: str) -> Ref:
    if not isinstance(value, Ref):
        hint = "; a handler's own is ek.ref(self)" if hasattr(value, "__einkorn__") else ""
        kind = type(value).__name__
        raise TypeError(f"{needed_by} takes a ref from lookup or spawn, not a {kind}{hint}")
    value._runtime.check_process()
    return value


@gives_ref
def options(
    ref: T,
    *,
    timeout: Duration | None = None,
    idempotency_key: str | int | UUID | None = None,
    reminder: str | None = None,
) -> T:
    """Return a ref to the same target, with another deadline, a key or a reminder's name."""
    twin = copy.copy(as_ref(ref, "ek.options"))
    chosen = twin._options
    if timeout is not None:
        chosen = replace(
            chosen, timeout=seconds(timeout, "timeout", zero=True), has_own_timeout=True
        )
    if idempotency_key is not None:
        if not twin._durable:
            raise TypeError(f"an idempotency key needs a grain's store, and {twin!r} is an actor")
        as_text = isinstance(idempotency_key, UUID) or type(idempotency_key) is int
        key = str(idempotency_key) if as_text else idempotency_key
        chosen = replace(chosen, idempotency_key=_short_text(key, "idempotency_key"))
    if reminder is not None:
        chosen = replace(chosen, reminder=_short_text(reminder, "reminder"))
    twin._options = chosen
    return cast(T, twin)


def _short_text(value: object, what: str) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{what} must be text, not {value!r}")
    if not 0 < len(value.encode()) <= _MAX_OPTION_BYTES:
        raise ValueError(f"{what} must be 1 to {_MAX_OPTION_BYTES:,} bytes of UTF-8")
    return value


class Handle:
    """Names a reminder or a task. It is a value: it can be compared, sent and stored."""

    __slots__ = ("_ref", "_uid", "_name")

    def __init__(self, ref: Ref, uid: str, name: str | None = None) -> None:
        self._ref = as_ref(ref, "a handle")
        self._uid = str(uid)
        self._name = name

    def __eq__(self, other: object) -> bool:
        return self._uid == other._uid if isinstance(other, Handle) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._uid)

    def __repr__(self) -> str:
        return f"<{type(self).__name__.lower()} {self._uid} of {self._ref._label()}>"


def from_any_loop(
    function: Callable[P, Coroutine[Any, Any, T]],
) -> Callable[P, Coroutine[Any, Any, T]]:
    """Run a function on the loop of its first ref, be that bare, in a handle or with a method."""
    on_trio = from_any_task(function)

    @wraps(function)
    @trio.lowlevel.enable_ki_protection
    async def on_loop(*args: P.args, **kwargs: P.kwargs) -> T:
        ref = _ref_among((*args, *kwargs.values()) if kwargs else args)
        if ref is None:  # as with `self.method`
            return await on_trio(*args, **kwargs)
        if ref._runtime.loop.is_here():
            return await function(*args, **kwargs)
        result: T = await run_on_loop(ref, function, args, kwargs)
        return result

    return on_loop


def _ref_among(values: tuple[object, ...]) -> Ref | None:
    for value in values:
        if isinstance(value, Ref):
            return value
        owner = value.__self__ if isinstance(value, MethodType) else getattr(value, "_ref", None)
        if isinstance(owner, Ref):
            return owner
    return None


def run_on_loop(
    ref: Ref, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Awaitable[Any]:
    """Run a function on the ref's loop, for a caller that is elsewhere."""
    return ref._runtime.loop.run(ref._runtime.codec, function, args, kwargs)
