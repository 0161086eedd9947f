"""Watching hooks through `sys.monitoring`, on Python 3.12 and later.

Its events are for the whole process, and switching them makes Python instrument code afresh. So
they go on at a collection's first hook and off at its end, not around each hook.
"""

import sys
import threading
from collections.abc import Callable
from functools import partial
from types import CodeType, FrameType
from typing import Any

from ._budget import Abort, Budget, is_shielded

_monitoring: Any = getattr(sys, "monitoring", None)
_UNASSIGNED_TOOLS = (4, 3)

_tool: int | None = None
_collections: set[int] = set()  # the threads that want events
_watches: dict[int, "Watch"] = {}  # of the running hooks, by thread


class Watch:
    """Watches a hook through `sys.monitoring`.

    Python may look for the wrong handler if a JUMP event raises, and so skip a `finally`. So the
    first abort, which allows for cleanup, waits for the instruction that is jumped to.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._abort_is_due = False
        self._stepped: CodeType | None = None

    def __enter__(self) -> None:
        _watches[threading.get_ident()] = self

    def __exit__(self, *exception: object) -> None:
        del _watches[threading.get_ident()]
        if self._stepped is not None:
            _monitoring.set_local_events(_tool, self._stepped, 0)

    def on_line(self, frame: FrameType) -> None:
        self.on_instruction(frame)
        if self._budget.is_spent(frame):
            raise Abort

    def on_jump(self, frame: FrameType) -> None:
        first = self._budget.aborted_at is None
        if self._budget.is_spent(frame):
            if not first:
                raise Abort
            self._abort_is_due, self._stepped = True, frame.f_code
            _monitoring.set_local_events(_tool, frame.f_code, _monitoring.events.INSTRUCTION)

    def on_instruction(self, frame: FrameType) -> None:
        if self._abort_is_due:
            self._abort_is_due = False
            raise Abort


def start() -> bool:
    """Switch the events on, unless this Python has none, or other tools hold all the ids."""
    if _monitoring is None or not _claim_tool():
        return False
    _collections.add(threading.get_ident())
    _switch()
    return True


def stop() -> None:
    if threading.get_ident() in _collections:
        _collections.remove(threading.get_ident())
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
            _register_callbacks(tool)
            _tool = tool
    return _tool is not None


def _register_callbacks(tool: int) -> None:
    events = _monitoring.events
    for event, method in (
        (events.LINE, Watch.on_line),
        (events.JUMP, Watch.on_jump),  # for a loop that stays on one line
        (events.INSTRUCTION, Watch.on_instruction),
    ):
        _monitoring.register_callback(tool, event, partial(_dispatch, method))


def _dispatch(method: Callable[[Watch, FrameType], None], *event: object) -> object:
    frame = sys._getframe(1)
    if is_shielded(frame):
        return _monitoring.DISABLE
    if (watch := _watches.get(threading.get_ident())) is not None:
        method(watch, frame)
    return None
