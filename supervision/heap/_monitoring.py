"""Watching hooks through `sys.monitoring`, on Python 3.12 and later.

Its events are for the whole process, and switching them makes Python instrument code afresh. So
they go on at a collection's first hook and off at its end, not around each hook.
"""

import sys
import threading
from typing import Any

from ._budget import Abort, Budget, is_shielded

_monitoring: Any = getattr(sys, "monitoring", None)
_UNASSIGNED_TOOLS = (4, 3)

_tool: int | None = None
_collections: set[int] = set()  # the threads that want events
_budgets: dict[int, Budget] = {}  # of the running hooks, by thread


class Watch:
    def __init__(self, budget: Budget) -> None:
        self._budget = budget

    def __enter__(self) -> None:
        _budgets[threading.get_ident()] = self._budget

    def __exit__(self, *exception: object) -> None:
        del _budgets[threading.get_ident()]


def start() -> bool:
    """Switch the events on, unless this Python has none, or other tools hold all the ids."""
    if _monitoring is None or not _claim_tool():
        return False
    _collections.add(threading.get_ident())
    _switch()
    return True


def stop() -> None:
    _collections.discard(threading.get_ident())
    _switch()


def _switch() -> None:
    # It looks again instead of taking a lock, which a fork might inherit while it is held.
    events = _monitoring.events
    wanted = None
    while wanted != bool(_collections):
        wanted = bool(_collections)
        _monitoring.set_events(_tool, events.LINE | events.JUMP if wanted else 0)


def _claim_tool() -> bool:
    global _tool
    for tool in _UNASSIGNED_TOOLS:
        if _tool is None:
            try:
                _monitoring.use_tool_id(tool, "einkorn")
            except ValueError:
                continue
            # JUMP is for a loop that stays on one line.
            _monitoring.register_callback(tool, _monitoring.events.LINE, _step)
            _monitoring.register_callback(tool, _monitoring.events.JUMP, _step)
            _tool = tool
    return _tool is not None


def _step(*event: object) -> object:
    frame = sys._getframe(1)
    if is_shielded(frame):
        return _monitoring.DISABLE
    budget = _budgets.get(threading.get_ident())
    if budget is not None and budget.is_spent(frame):
        raise Abort
    return None
