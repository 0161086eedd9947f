"""The functions that run as turns, and how a message's arguments fit them."""

import dis
import inspect
import itertools
from collections.abc import Callable, Coroutine
from types import FunctionType
from typing import TYPE_CHECKING, Any

from einkorn._core.errors import DeclarationError, Refusal, Retry
from einkorn._core.failures import leaves

from ._behaviour import guard_by_state
from ._policies import RAISES

if TYPE_CHECKING:
    from ._spec import Spec

AsyncFunction = Callable[..., Coroutine[Any, Any, Any]]

_MAX_CALL_SHAPES = 256
_KEYWORD = "**"  # before a name in `**kwargs` that would pass for a positional argument's


class Handler:
    """A function that runs as a turn. The runtime's own have no spec."""

    def __init__(
        self, name: str, function: AsyncFunction, spec: "Spec | None" = None, *, suspends: bool
    ) -> None:
        self.name = name
        self.function = function
        self.spec = spec
        self.suspends = suspends

    def name_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        """Only a message has arguments of the user's."""
        return {}

    def refuses(self, error: BaseException) -> bool:
        """Whether the exception is an answer rather than a crash."""
        answers = (Refusal, Retry, *getattr(self.function, RAISES, ()))
        if self.spec is not None:
            answers += self.spec.raises
        if isinstance(error, answers):
            return True
        return all(isinstance(leaf, answers) for leaf in leaves(error))


class Method(Handler):
    """An `async def` of the user's, which messages can name."""

    def __init__(self, name: str, function: FunctionType, spec: "Spec") -> None:
        super().__init__(name, guard_by_state(spec, function), spec, suspends=can_suspend(function))
        self.as_written = function
        self.asker: Any = None  # what a ref has under this name
        self.label = f"{spec.cls.__name__}.{name}"
        # A decorator may add or take arguments, so only the outermost signature is sure.
        self.signature = inspect.signature(function, follow_wrapped=False)
        if not can_take(self.signature, 1, partial=True):
            raise DeclarationError(f"{self.label} must take self", field=name)
        parameters = list(inspect.signature(function).parameters.values())[1:]
        self.parameters = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
        self._positional_only = {p.name for p in parameters if p.kind == p.POSITIONAL_ONLY}
        self._takes_any_keyword = any(p.kind == p.VAR_KEYWORD for p in parameters)
        self.good_shapes: set[object] = set()

    def name_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        """Those past the named parameters go by their position, as "3", "4" and so on."""
        names = self.parameters
        if len(args) > len(names):
            names = [*names, *map(str, range(len(names), len(args)))]
        if kwargs and self._takes_any_keyword:
            kwargs = {self._escaped(name): value for name, value in kwargs.items()}
        return dict(zip(names, args, strict=False), **kwargs)

    def _escaped(self, name: str) -> str:
        misleads = name in self._positional_only or name.isdigit() or name.startswith(_KEYWORD)
        return _KEYWORD + name if misleads else name

    def place_arguments(self, named: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The reverse, for a method that may have changed since. `TypeError` if they do not fit."""
        if type(named) is not dict:
            raise TypeError(f"the arguments of {self.label} are not by name")
        if len(named) in self.good_shapes and list(named) == self.parameters[: len(named)]:
            return tuple(named.values()), {}
        kwargs, args = dict(named), []
        for name in itertools.chain(
            self.parameters, map(str, itertools.count(len(self.parameters)))
        ):
            if name not in kwargs:
                break
            args.append(kwargs.pop(name))
        if kwargs:
            kwargs = {str.removeprefix(name, _KEYWORD): value for name, value in kwargs.items()}
        self.check_arguments(tuple(args), kwargs)
        return tuple(args), kwargs

    def check_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Wrong arguments are the caller's mistake, and must not crash the receiver."""
        shape = (len(args), *kwargs) if kwargs else len(args)
        if shape in self.good_shapes:
            return
        try:
            self.signature.bind(None, *args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{self.label}(): {error}") from None
        if len(self.good_shapes) < _MAX_CALL_SHAPES:
            self.good_shapes.add(shape)


def can_suspend(function: FunctionType) -> bool:
    """Every `await`, `async for` and `async with` compiles to a yield."""
    if not function.__code__.co_flags & inspect.CO_COROUTINE:
        return True  # a plain wrapper around the coroutine function
    return any(step.opname == "YIELD_VALUE" for step in dis.get_instructions(function))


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
