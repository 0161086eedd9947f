"""The functions that run as turns."""

import copy
import dis
import inspect
from collections.abc import Callable, Coroutine
from functools import cached_property
from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.errors import DeclarationError, Refusal, Retry
from einkorn._core.failures import leaves

from ..analysis._decorators import (
    beneath_guard,
    bind,
    find_member,
    is_function,
    layers_of,
    mark_of,
    same_binding,
)
from ..analysis._effects import Survey
from ..analysis._promises import POSSIBLE, Effects
from ._arguments import Parameters
from ._behaviour import guard_by_state
from ._policies import ATOMIC, RAISES

if TYPE_CHECKING:
    from ._spec import Spec

AsyncFunction = Callable[..., Coroutine[Any, Any, Any]]

_NONE = Effects(possible=False)


class Handler:
    """Holds a function that runs as a turn. The runtime's own have no spec."""

    def __init__(
        self, name: str, function: AsyncFunction, spec: "Spec | None" = None, *, suspends: bool
    ) -> None:
        self.name = name
        self.function = function
        self.spec = spec
        self.suspends = suspends
        self.atomic: Any = None  # begins a transaction across grains, for `@ek.atomic`
        self.raises: tuple[type[Exception], ...] = getattr(function, RAISES, ())

    def current(self) -> "Handler":
        """Return the handler to run now, which is another while a test has patched the method."""
        return self

    def effects(self) -> Effects:
        """Return whether a turn of it may act outside the system."""
        return _NONE

    def name_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        """Return the user's arguments by name, which only a `Method` has."""
        return {}

    def refuses(self, error: BaseException) -> bool:
        """Return whether the exception is an answer rather than a crash."""
        answers = (Refusal, Retry, *self.raises)
        if self.spec is not None:
            answers += self.spec.raises
        return isinstance(error, answers) or all(
            isinstance(leaf, answers) for leaf in leaves(error)
        )


class Hook(Handler):
    """Holds a method of the user's, plain or async, that the runtime calls."""

    spec: "Spec"

    def __init__(self, name: str, member: object, spec: "Spec") -> None:
        super().__init__(name, _call_by_name(spec.cls, name), spec, suspends=True)
        self.as_written = member
        self.layers = [layer for layer in layers_of(member) if beneath_guard(layer) is layer]
        self.raises = mark_of(member, RAISES, ())

    def effects(self) -> Effects:
        is_patched = find_member(self.spec.cls, self.name) is not self.as_written
        return POSSIBLE if is_patched else self._effects

    @cached_property
    def _effects(self) -> Effects:
        spec = self.spec
        consumed = [field.name for field in spec.consumed]
        # `reconstruct` may have built an ephemeral field from a consumed one.
        withheld = {*consumed, *spec.ephemeral} if consumed else set()
        fields = {*spec.declared_fields, *spec.ephemeral, *consumed}
        return Survey(spec.cls, spec.members, fields, withheld).effects_of(self.as_written)


class Method(Hook):
    """Holds an `async def` of the user's, which messages can name."""

    def __init__(self, name: str, member: Any, spec: "Spec") -> None:
        super().__init__(name, member, spec)
        self.asker: Any = None  # what a ref has under this name
        self.label = f"{spec.cls.__name__}.{name}"
        self.takes = Parameters(self.label, self.layers)
        if not can_take(self.takes.signature, 1, partial=True):
            raise DeclarationError(f"{self.label} must take self", field=name)
        self.signature, self.parameters = self.takes.signature, self.takes.names
        self.good_shapes = self.takes.good_shapes
        self.place_arguments, self.check_arguments = self.takes.place, self.takes.check
        self.function.__doc__ = member.__doc__
        self.function = guard_by_state(spec, name, self.function)
        self.atomic = mark_of(member, ATOMIC)
        self._by_name: Method | None = None
        if is_function(member := beneath_guard(member)):
            # It is called directly, which is quicker, for as long as the class still has it.
            self._cls, self._by_name = spec.cls, copy.copy(self)
            self.function = guard_by_state(spec, name, member)
            self.suspends = can_suspend(member)

    def current(self) -> Handler:
        if self._by_name is None or getattr(self._cls, self.name, None) is self.as_written:
            return self
        return self._by_name

    def expect_to_suspend(self) -> None:
        """Have it run as if it awaited, as the runtime may do so before its turn ends."""
        self.suspends = True

    def is_bound_as(self, bound: object, instance: object) -> bool:
        """Return whether `bound` came from this method's name on the instance."""
        return same_binding(bound, bind(find_member(self.spec.cls, self.name), instance))

    def name_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments by name, as they are stored and sent."""
        return self.takes.name(args, kwargs)


def _call_by_name(cls: type, name: str) -> AsyncFunction:
    """Return a function that calls whatever the class then has under the name, such as a mock."""

    @trio.lowlevel.disable_ki_protection
    async def call(instance: object, /, *args: object, **kwargs: object) -> object:
        result = bind(find_member(cls, name), instance)(*args, **kwargs)
        return await result if inspect.isawaitable(result) else result

    return call


def can_suspend(function: Any) -> bool:
    """Return whether it has a yield, as every `await`, `async for` and `async with` does."""
    if not is_function(function) or not function.__code__.co_flags & inspect.CO_COROUTINE:
        return True  # a wrapper around the coroutine function
    return dis.opmap["YIELD_VALUE"] in function.__code__.co_code[::2]


def can_take(signature: inspect.Signature, count: int, *, partial: bool = False) -> bool:
    try:
        (signature.bind_partial if partial else signature.bind)(*[None] * count)
    except TypeError:
        return False
    return True


def is_async(function: object) -> bool:
    return callable(function) and (
        inspect.iscoroutinefunction(function)
        or inspect.iscoroutinefunction(inspect.unwrap(function))
    )
