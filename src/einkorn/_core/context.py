"""The context variables that a turn starts from: a snapshot of the program's own.

Invariant: no turn sees what another has set or changed. Sharing one `Context` would leak what is
set; a plain copy of it would still share what is changed in place, as `decimal`'s settings are.
"""

import decimal
from collections.abc import Callable
from contextvars import Context, ContextVar, copy_context
from operator import attrgetter
from typing import Any

_CHANGED_IN_PLACE = (decimal.Context, list, dict, set)
_decimal_settings = attrgetter("prec", "rounding", "Emin", "Emax", "capitals", "clamp", "traps")
_TRAPS = [decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow]
_UNTOUCHED = decimal.Context(28, decimal.ROUND_HALF_EVEN, -999_999, 999_999, 1, 0, traps=_TRAPS)


def snapshot_context() -> Callable[[], Context]:
    """Note the current context variables. The result makes a new context of them at each call."""
    base = Context()
    mutable: list[tuple[ContextVar[Any], Any]] = []
    for variable, value in copy_context().items():
        if variable.name.startswith("einkorn.") or _is_default_arithmetic(value):
            continue
        if type(value) in _CHANGED_IN_PLACE:
            mutable.append((variable, value.copy()))
        else:
            base.run(variable.set, value)

    def with_copies() -> Context:
        context = base.copy()
        for variable, value in mutable:
            context.run(variable.set, value.copy())
        return context

    return with_copies if mutable else base.copy


def _is_default_arithmetic(value: object) -> bool:
    """Tell whether it is a `decimal` context that the program has not set up.

    Turns then need no copy of it, and follow `decimal.DefaultContext` as a new thread does.
    """
    if type(value) is not decimal.Context:
        return False
    return _decimal_settings(value) == _decimal_settings(_UNTOUCHED)
