"""`copy.copy` and `copy.deepcopy` of a grain, which give a plain object outside the system."""

from copy import copy, deepcopy
from typing import Any

from einkorn.supervision import Consumed

from ._fields import STATE
from ._table import Table


def _get_state(instance: Any) -> dict[str, Any]:
    """Return the attributes, with the durable fields in place of the link to the store."""
    own = dict(vars(instance))
    if (state := own.pop(STATE, None)) is not None:
        for name in state.layout.fields:
            value = getattr(instance, name)
            own[name] = copy(value) if isinstance(value, Table) else value
    return own


def _deep_copy(instance: Any, memo: dict[int, Any]) -> Any:
    """Copy all but the consumed fields, which belong to the system."""
    cls = type(instance)
    memo[id(instance)] = result = object.__new__(cls)
    consumed = {
        name for base in cls.__mro__ for name, m in vars(base).items() if isinstance(m, Consumed)
    }
    for name, value in _get_state(instance).items():
        vars(result)[name] = value if name in consumed else deepcopy(value, memo)
    return result


def make_copyable(cls: Any) -> None:
    """Give a grain class the two methods, unless it has its own."""
    if cls.__getstate__ is object.__getstate__:
        cls.__getstate__ = _get_state
        if not hasattr(cls, "__deepcopy__"):
            cls.__deepcopy__ = _deep_copy
