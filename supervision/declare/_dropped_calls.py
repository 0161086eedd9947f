"""Finds the forgotten `await`s of a class's own helpers, any of which may hold a tell."""

from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any
from weakref import WeakSet

from ..analysis._decorators import (
    codes_in,
    find_member,
    is_async_method,
    is_function,
    is_method,
    layers_of,
)
from ..analysis._dropped import find_dropped

_done: WeakSet[type] = WeakSet()


def replace_dropped(cls: type, replace: Callable[[Any], Any]) -> None:
    """Replace each async function that the class's code calls, and then drops, where it is kept.

    It reads the class's methods, and the functions of their modules that they name.
    """
    if cls in _done:
        return
    _done.add(cls)
    methods = (one for base in cls.__mro__ for one in vars(base).values() if is_method(one))
    own = (one for one in methods if not str(getattr(one, "__module__", "")).startswith("einkorn."))
    pending = [layer for method in own for layer in layers_of(method)]
    seen: set[FunctionType] = set()
    while pending:
        if not is_function(function := pending.pop()) or function in seen:
            continue
        seen.add(function)
        names = {name for code in codes_in(function.__code__) for name in code.co_names}
        variables = function.__globals__
        named = [variables[name] for name in names if name in variables]
        pending += [one for one in named if is_function(one) and one.__globals__ is variables]
        modules = [vars(one) for one in named if type(one) is ModuleType]
        places = [variables, *map(vars, cls.__mro__), *modules]
        if any(_is_async(place.get(name)) for place in places for name in names):
            _replace_in(function, cls, replace)


def _replace_in(function: FunctionType, cls: type, replace: Callable[[Any], Any]) -> None:
    for owner, name in find_dropped(function, cls):
        if isinstance(owner, type) and _is_async(callee := find_member(owner, name)):
            setattr(owner, name, replace(callee))
        elif isinstance(owner, dict) and _is_async(callee := owner.get(name)):
            owner[name] = replace(callee)


def _is_async(member: object) -> bool:
    """Return whether it is an async function whose calls einkorn does not already note."""
    if not is_function(member) or member.__globals__.get("__name__", "").startswith("einkorn."):
        return False
    return is_async_method(member)
