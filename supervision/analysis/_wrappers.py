"""Reads from a decorator's wrapper which function it wraps, and what it passes to it."""

import inspect
from collections.abc import Iterable, Iterator
from types import FunctionType

from ._bytecode import Call, Reading, Starred, Variable, parameters_of, read_code
from ._decorators import closure_of


def find_wrapped(wrapper: FunctionType, enclosed: Iterable[object]) -> object:
    """Return the function to which the wrapper passes `self`, and whose result it uses, or None."""
    if (reading := read_code(wrapper.__code__)) is None:
        return None
    is_async = wrapper.__code__.co_flags & inspect.CO_COROUTINE
    results = reading.awaited | reading.returned if is_async else reading.returned
    results = results.union(*(reading.assigned.get(term, ()) for term in results))
    for inner in enclosed:
        if not results.isdisjoint(_calls_with_self(wrapper, reading, inner)):
            return inner
    return None


def count_leading(wrapper: FunctionType, inner: object) -> int:
    """Return how many arguments the wrapper passes ahead of its `*args`; if in doubt, only self."""
    reading, varargs = read_code(wrapper.__code__), _varargs_of(wrapper)
    if reading is None or varargs is None or varargs in reading.assigned:
        return 1
    calls = (call.arguments for call in _calls_with_self(wrapper, reading, inner))
    counts = {given.index(Starred(varargs)) for given in calls if Starred(varargs) in given}
    return max(1, *counts) if len(counts) == 1 else 1


def self_of(function: FunctionType) -> Variable | None:
    """Return the parameter that holds `self`: the first one, or else `*args`."""
    code = function.__code__
    if code.co_argcount:
        return Variable(code.co_varnames[0])
    return _varargs_of(function)


def _varargs_of(function: FunctionType) -> Variable | None:
    """Return a function's `*args`, if it has that."""
    code = function.__code__
    if not code.co_flags & inspect.CO_VARARGS:
        return None
    return Variable(parameters_of(code)[code.co_argcount + code.co_kwonlyargcount])


def _calls_with_self(wrapper: FunctionType, reading: Reading, inner: object) -> Iterator[Call]:
    """Yield the calls in which a wrapper passes its `self` on to a function of its closure."""
    names = {Variable(name) for name, value in closure_of(wrapper).items() if value is inner}
    if (own := self_of(wrapper)) is not None:
        for call in reading.calls:
            if call.callee in names and call.arguments[:1] in ((own,), (Starred(own),)):
                yield call
