"""Gives each turn its context variables, from a snapshot of the program's own.

Invariant: no turn sees what another has set or changed. Sharing one `Context` would leak what is
set; a plain copy of it would still share what is changed in place, as `decimal`'s settings are.
"""

import copy
import decimal
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Container
from contextvars import Context, ContextVar, copy_context
from operator import attrgetter
from typing import Any

_FLAT = (decimal.Context, set, bytearray, Counter)
_SEQUENCES = (list, deque)
_MAPPINGS = (dict, defaultdict, OrderedDict)
_RECORD_MARKS = ("__dataclass_fields__", "__attrs_attrs__", "__pydantic_fields__")
_decimal_settings = attrgetter("prec", "rounding", "Emin", "Emax", "capitals", "clamp", "traps")
_TRAPS = [decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow]
_UNTOUCHED = decimal.Context(28, decimal.ROUND_HALF_EVEN, -999_999, 999_999, 1, 0, traps=_TRAPS)


class ContextSnapshot:
    """Keeps the current context variables, of which `make` gives a new context at each call."""

    make: Callable[[], Context]

    def __init__(self, leave_out: Container[ContextVar[Any]] = ()) -> None:
        self._values = {
            variable: _copy_data(value, {})
            for variable, value in copy_context().items()
            if not (variable.name.startswith("einkorn.") or _is_default_arithmetic(value))
        }
        self.leave_out(leave_out)

    def leave_out(self, variables: Container[ContextVar[Any]]) -> None:
        """Have later contexts lack these variables."""
        self._values = {var: value for var, value in self._values.items() if var not in variables}
        base, mutable = Context(), []
        for variable, value in self._values.items():
            base.run(variable.set, value)
            if _copy_data(value, {}) is not value:
                mutable.append((variable, value))

        def with_copies() -> Context:
            context = base.copy()
            for variable, value in mutable:
                context.run(variable.set, _copy_data(value, {}))
            return context

        self.make = with_copies if mutable else base.copy


def _copy_data(value: Any, copies: dict[int, Any]) -> Any:
    """Copy containers and records at any depth. Anything else, such as a connection, is shared."""
    cls = type(value)
    if id(value) in copies:
        return copies[id(value)]
    if cls in _FLAT:
        return value.copy()
    if cls in _SEQUENCES:
        twin = copies[id(value)] = value.copy()
        twin.clear()
        twin.extend([_copy_data(item, copies) for item in value])
    elif cls in _MAPPINGS:
        twin = copies[id(value)] = value.copy()
        for key, item in value.items():
            twin[key] = _copy_data(item, copies)
    elif any(hasattr(cls, mark) for mark in _RECORD_MARKS):
        twin = copies[id(value)] = copy.copy(value)
        fields = getattr(twin, "__dict__", {})
        fields |= {name: _copy_data(item, copies) for name, item in fields.items()}
    else:
        return value
    return twin


def _is_default_arithmetic(value: object) -> bool:
    """Tell whether it is a `decimal` context that the program has not set up.

    Turns then need no copy of it, and follow `decimal.DefaultContext` as a new thread does.
    """
    if type(value) is not decimal.Context:
        return False
    return _decimal_settings(value) == _decimal_settings(_UNTOUCHED)
