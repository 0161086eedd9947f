"""How much time one run of `on_close` has left.

Invariant: a hook is aborted only for processor time that it was seen to use step by step. Rejected:
the wall clock, by which one short hook in 200 passes 2 ms on a loaded machine; and the thread's
plain CPU time, which page faults, interrupts and a busy hypervisor inflate in single leaps.
"""

import resource
import sys
from itertools import takewhile
from math import inf
from time import perf_counter, thread_time
from traceback import walk_stack
from types import FrameType

from ._errors import Source, package_of

CAP = 0.002
_CAP_WHEN_TRACED = 0.05  # a coverage tool's work, such as reading a new file, counts as the hook's
_CLEANUP = 0.0005
_READING_EVERY = 0.0001  # by the wall clock, which is far cheaper to read
_LONGEST_LEAP = 0.0005

_DEBUGGERS = ("bdb", "pdb", "pydevd", "_pydevd", "debugpy")
_IMPORTERS = ("importlib._bootstrap", "_frozen_importlib")


class Abort(BaseException):
    """Unwinds a hook whose time is up."""


def is_shielded(frame: FrameType) -> bool:
    """Return whether it is the runtime's own frame, which an abort would leave broken."""
    return package_of(frame) in ("einkorn", "trio")


class Budget:
    def __init__(self) -> None:
        self.limit = inf if _is_debugging() else _CAP_WHEN_TRACED if _is_traced() else CAP
        self.aborted_at: Source | None = None
        self._cleanup_is_over = False
        self._left = self.limit
        self._waits = _waits()
        self._cpu_at_start = self._cpu = thread_time()
        self._start = perf_counter()
        self._next_reading = self._start + _READING_EVERY

    def is_spent(self, frame: FrameType) -> bool:
        """Say at each step whether to abort: yes once, no during the cleanup, then always yes."""
        if self._cleanup_is_over:
            return True
        now = perf_counter()
        if now < self._next_reading:
            return False
        self._next_reading = now + _READING_EVERY
        before, self._cpu = self._cpu, thread_time()
        self._left -= min(self._cpu - before, _LONGEST_LEAP)
        return self._left <= 0 and self._run_out(frame)

    def _run_out(self, frame: FrameType) -> bool:
        modules = _modules_in_hook(frame)
        if _is_debugging() or any(module.partition(".")[0] in _DEBUGGERS for module in modules):
            self._left = self.limit = inf
            return False
        if any(module.startswith(_IMPORTERS) for module in modules):  # never leave one half done
            self._left = self.limit
            return False
        if self.aborted_at is None:
            self.aborted_at = frame.f_code.co_filename, frame.f_lineno
            self._left = _CLEANUP * self.limit / CAP
        else:
            self._cleanup_is_over = True
        return True

    def overrun(self) -> float | None:
        """Return how long a hook took, if too long. Waiting for a processor is not its fault."""
        took = perf_counter() - self._start
        if took <= self.limit:
            return None
        waited = self._waits is None or _waits() != self._waits
        return took if waited or thread_time() - self._cpu_at_start > self.limit else None


def _waits() -> int | None:
    """Return how often this thread has blocked, where the system says."""
    if sys.platform == "linux":
        return resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw
    return None


def _modules_in_hook(frame: FrameType) -> list[str]:
    """Return the module of each frame from this one out to the hook's own."""
    modules = (str(outer.f_globals.get("__name__")) for outer, _ in walk_stack(frame))
    return list(takewhile(lambda module: module != f"{__package__}._cap", modules))


def _is_debugging() -> bool:
    if sys.version_info >= (3, 12) and sys.monitoring.get_tool(sys.monitoring.DEBUGGER_ID):
        return True
    if (tracer := sys.gettrace()) is None:
        return False
    owners = tracer, *type(getattr(tracer, "__self__", tracer)).__mro__
    return any(str(getattr(owner, "__module__", "")).startswith(_DEBUGGERS) for owner in owners)


def _is_traced() -> bool:
    if sys.version_info >= (3, 12) and sys.monitoring.get_tool(sys.monitoring.COVERAGE_ID):
        return True
    return sys.gettrace() is not None
