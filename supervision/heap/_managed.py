"""`@managed`: a class whose instances live in a heap.

An instance's `__dict__` is a tracked dict that carries its node. So `vars()` shows only the user's
attributes, and what writes to `__dict__` itself, as `cached_property` does, makes edges too.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from einkorn._core.errors import DeclarationError

from ._containers import TrackedDict
from ._errors import collected
from ._scope import current_scope
from ._values import MANAGED_MARK, attributes_of, read

T = TypeVar("T")

_MISSING = object()


def managed(cls: type[T]) -> type[T]:
    """Let a heap own the instances of this class, and call `on_close` as it collects each."""
    _check(cls)
    target: Any = cls
    if not hasattr(cls, MANAGED_MARK):
        target.__new__ = staticmethod(_joining(target.__new__))
        target.__getattribute__ = _reading(target.__getattribute__)
    if target.__setattr__ is not object.__setattr__ and "__init__" in vars(cls):
        target.__init__ = _tracking_init(target.__init__)
    target.__setattr__ = _writing(target.__setattr__, "set")
    target.__delattr__ = _writing(target.__delattr__, "delete")
    setattr(cls, MANAGED_MARK, True)
    return cls


def _check(cls: object) -> None:
    if not isinstance(cls, type):
        raise DeclarationError(f"@managed goes on a class, not on {cls!r}")
    name = cls.__qualname__
    if issubclass(cls, list | dict | set | tuple | frozenset):
        raise DeclarationError(f"{name} is a container; keep one in an attribute instead")
    if not cls.__dictoffset__ or any(vars(base).get("__slots__") for base in cls.__mro__):
        raise DeclarationError(f"{name} has __slots__, which the heap cannot track; remove them")
    hook = getattr(cls, "on_close", None)
    suspends = inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction
    if hook is not None and (not callable(hook) or any(test(hook) for test in suspends)):
        raise DeclarationError(
            f"{name}.on_close must be a plain method, with no async and no yield", field="on_close"
        )


def _joining(make: Callable[..., Any]) -> Callable[..., Any]:
    def __new__(cls: Any, /, *arguments: Any, **keywords: Any) -> Any:
        scope = current_scope()
        if scope is None:
            raise RuntimeError(
                f"a managed {cls.__qualname__} cannot be made outside a scope, where nothing would "
                "keep it alive; make it in a handler, or inside `with heap.scope():`"
            )
        instance = make(cls) if make is object.__new__ else make(cls, *arguments, **keywords)
        early = attributes_of(instance)
        if isinstance(instance, cls) and not isinstance(early, TrackedDict):
            node = scope.heap._new_managed(instance)
            scope.hold(node)
            object.__setattr__(instance, "__dict__", TrackedDict(node))
            if early:
                attributes_of(instance).update(early)
        if (arguments or keywords) and make is object.__new__ and cls.__init__ is object.__init__:
            raise TypeError(f"{cls.__qualname__}() takes no arguments")
        return instance

    return __new__


def _reading(get: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    def __getattribute__(self: Any, name: str) -> Any:
        node = getattr(attributes_of(self), "_node", None)
        if node is None or name == "__class__":  # in its own __new__; and isinstance() asks
            return get(self, name)
        if node.closed:
            raise collected(node.cls, f"read .{name}")
        return read(node, get(self, name))

    return __getattribute__


def _writing(change: Callable[..., None], action: str) -> Callable[..., None]:
    """Let the class make the change in its own way, then see what became of the attribute."""

    def write(self: Any, name: str, /, *value: Any) -> None:
        attributes = attributes_of(self)
        if not isinstance(attributes, TrackedDict):
            return change(self, name, *value)
        if attributes._node.closed:
            raise collected(type(self), f"{action} .{name}")
        if name == "__dict__":
            raise AttributeError("the __dict__ of a managed object cannot be replaced; update it")
        old = dict.get(attributes, name, _MISSING)
        try:
            return change(self, name, *value)
        finally:
            _account_for(attributes, name, old)

    return write


def _account_for(attributes: TrackedDict, name: str, old: object) -> None:
    new = dict.get(attributes, name, _MISSING)
    if new is old:
        return
    if new is _MISSING:
        attributes._forget(name)
        return
    # Undone first, so that a refusal leaves the attribute as it was.
    if old is _MISSING:
        dict.__delitem__(attributes, name)
    else:
        dict.__setitem__(attributes, name, old)
    attributes[name] = new


def _tracking_init(init: Callable[..., None]) -> Callable[..., None]:
    """Track what `__init__` set with `object.__setattr__`, as a frozen dataclass does."""

    @wraps(init)
    def __init__(self: Any, /, *arguments: Any, **keywords: Any) -> None:
        init(self, *arguments, **keywords)
        attributes = attributes_of(self)
        attributes.update(dict.items(attributes))

    return __init__
