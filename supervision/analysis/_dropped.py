"""Finds the async functions that a class's code calls, and whose coroutines it then drops.

Invariant: a call is found only if nothing can await it. Its value is that of a bare statement, or
goes to a variable that is never read, perhaps inside a comprehension.
"""

import sys
from collections.abc import Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any

from ._bytecode import (
    Attribute,
    Call,
    Comprehension,
    Constant,
    Either,
    Global,
    Reading,
    Term,
    Variable,
    read_code,
    self_of,
)
from ._decorators import closure_of

_NOT_THE_USERS = {"einkorn", "trio", *sys.stdlib_module_names}


def find_dropped(function: FunctionType, cls: type) -> Iterator[tuple[Any, str]]:
    """Yield the class, or a module's variables, that has each such callee, with its name there."""
    if (reading := read_code(function.__code__)) is None:
        return
    unread = (v for v in reading.assigned if type(v) is Variable and v not in reading.reused)
    dropped = reading.dropped.union(*(reading.assigned[variable] for variable in unread))
    for term in dropped - reading.reused:
        for call in _calls_in(term, reading):
            if (place := _place_of(call.callee, function, cls)) is not None:
                yield place


def _calls_in(term: Term, reading: Reading) -> Iterator[Call]:
    parts: Any = ()
    match term:
        case Call(Constant(code)):
            parts = reading.results.get(code, ())
        case Call():
            yield term
        case Either(terms):
            parts = terms
        case Comprehension(element):
            parts = [element]
    for part in parts:
        yield from _calls_in(part, reading)


def _place_of(callee: Term, function: FunctionType, cls: type) -> tuple[Any, str] | None:
    variables: Mapping[str, Any] = function.__globals__
    match callee:
        case Global(name):
            return variables, name
        case Attribute(of, name) if of == self_of(function):
            return cls, name
        case Attribute(Call(Global("super"), ()), name):
            after: Any = closure_of(function).get("__class__")
            later = cls.__mro__[cls.__mro__.index(after) + 1 :] if after in cls.__mro__ else ()
            return next(((base, name) for base in later if name in vars(base)), None)
        case Attribute(Global(owner), name):
            if any(variables.get(owner) is base for base in cls.__mro__):
                return variables[owner], name
            if type(module := variables.get(owner)) is ModuleType:
                is_users = module.__name__.partition(".")[0] not in _NOT_THE_USERS
                return (vars(module), name) if is_users else None
    return None
