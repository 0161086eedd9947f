"""Watching a hook through `sys.settrace`, where there is no `sys.monitoring`.

Python switches tracing off when a trace function raises, and then drops the frame's `f_trace`. So
before raising we put there an object whose finalizer switches tracing on again.
"""

import sys
from dis import opmap
from functools import partial
from types import FrameType
from typing import Any

from ._budget import Abort, Budget, is_shielded

_HEADROOM = 12
# `while True: pass` on one line, which makes no line events.
_JUMP_TO_ITSELF = bytes([opmap["JUMP_BACKWARD"], 1])


class Tracer:
    """Passes every event on to the tracer that it displaces, so that coverage sees the hook."""

    def __init__(self, budget: Budget) -> None:
        self._budget: Budget | None = budget
        self._displaced: Any = sys.gettrace()

    def __enter__(self) -> None:
        sys.settrace(self)

    def __exit__(self, *exception: object) -> None:
        self._budget = None  # a generator's frame may keep our function
        if sys.gettrace() in (self, None):  # or else the hook has started a debugger
            sys.settrace(self._displaced)

    def __call__(self, frame: FrameType, event: str, arg: object) -> Any:
        if frame.f_code is Tracer.__exit__.__code__:
            return None  # the displaced tracer sees this end, in place of that of `__enter__`
        try:
            _descend(_HEADROOM)
        except RecursionError:  # better now than later, with no room left to switch on again
            frame.f_trace = _Rearm(self, frame, None)
            raise
        theirs = self._pass_on(self._displaced, frame, event, arg)
        if theirs is None and is_shielded(frame):
            return None
        if _JUMP_TO_ITSELF in frame.f_code.co_code:
            frame.f_trace_opcodes = True
        return partial(self._step, theirs, not is_shielded(frame))

    def _step(self, theirs: Any, watched: bool, frame: FrameType, event: str, arg: object) -> Any:
        step = frame.f_trace
        if theirs is not None and event != "opcode":
            step = partial(self._step, self._pass_on(theirs, frame, event, arg) or theirs, watched)
        if watched and _is_step(frame, event) and self._budget and self._budget.is_spent(frame):
            frame.f_trace = _Rearm(self, frame, step)
            raise Abort
        return step

    def _pass_on(self, theirs: Any, frame: FrameType, event: str, arg: object) -> Any:
        if theirs is None:
            return None
        result = theirs(frame, event, arg)
        if self._budget and sys.gettrace() is not self:  # coverage puts itself back when called
            sys.settrace(self)
        return result


class _Rearm:
    def __init__(self, tracer: Tracer, frame: FrameType, step: Any) -> None:
        self._tracer, self._frame, self._step = tracer, frame, step

    def __call__(self, frame: FrameType, event: str, arg: object) -> None:
        """Do nothing: this only makes it a trace function, which is dropped before any event."""

    def __del__(self) -> None:
        sys.settrace(self._tracer)
        self._frame.f_trace = self._step


def _is_step(frame: FrameType, event: str) -> bool:
    if event == "opcode":
        return frame.f_code.co_code.startswith(_JUMP_TO_ITSELF, frame.f_lasti)
    return event == "line"


def _descend(levels: int) -> None:
    if levels:
        _descend(levels - 1)
