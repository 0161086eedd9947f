"""Running `on_close` under a cap that it cannot catch its way out of.

Invariant: once the cleanup time is over, every line of the hook raises, those of its `except` and
`finally` blocks too, so control can only move outwards. Rejected: signals and asynchronous
exceptions, which arrive once and can be caught, and of which the first need the main thread.

The abort waits while the hook is in an import, or in einkorn's or trio's code. A hook that switches
off `sys.settrace` or `sys.monitoring` escapes it. From Python 3.12, a drop that runs any hook
switches monitoring on and off for the whole process, after which each function is prepared afresh.
"""

import gc
import resource
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dis import opmap
from functools import partial
from itertools import takewhile
from math import inf
from time import perf_counter, thread_time
from traceback import walk_stack
from types import CodeType, CoroutineType, FrameType, GeneratorType
from typing import Any

from ._errors import Source, describe, package_of, source_of

CAP = 0.002
_CAP_WHEN_TRACED = 0.05  # a coverage tool's work, such as reading a new file, counts as the hook's
_CLEANUP = 0.0005
_READING_EVERY = 0.0001  # by the wall clock, which is far cheaper to read
_LONGEST_LEAP = 0.0005

_DEBUGGERS = ("bdb", "pdb", "pydevd", "_pydevd", "debugpy")
_IMPORTERS = ("importlib._bootstrap", "_frozen_importlib")

_monitoring: Any = getattr(sys, "monitoring", None)
_UNASSIGNED_TOOLS = (4, 3)

_tool: int | None = None
_collections: set[int] = set()  # the threads that want events
_watches: dict[int, "Watch"] = {}  # of the running hooks, by thread

_HEADROOM = 12
# `while True: pass` on one line, which makes no line events.
_JUMP_TO_ITSELF = bytes([opmap["JUMP_BACKWARD"], 1])


def run_capped(hook: Callable[[object], object], instance: object) -> list[tuple[str, Source]]:
    """Run a hook, and return what went wrong. Call `stop_monitoring` after the last hook."""
    watcher = Watch if _start_monitoring() else Tracer
    collecting = gc.isenabled()
    gc.disable()  # or the hook would pay for the whole program's garbage, and run finalizers
    try:
        budget = Budget()
        [error] = _call(hook, instance, nullcontext() if budget.limit == inf else watcher(budget))
        return _faults(budget, error, source_of(hook))
    finally:
        if collecting:
            gc.enable()


def _call(
    hook: Callable[[object], object], instance: object, watching: AbstractContextManager[None]
) -> Iterator[BaseException | None]:
    """Call the hook in a generator, whose own `sys.exception()` an abort may leave set."""
    try:
        with watching:
            result = hook(instance)
        if isinstance(result, CoroutineType | GeneratorType):
            result.close()
            raise TypeError("on_close must be a plain method, with no async and no yield")
    except BaseException as error:
        yield error
    else:
        yield None


def _faults(budget: "Budget", error: BaseException | None, src: Source) -> list[tuple[str, Source]]:
    faults = []
    if budget.aborted_at is not None:
        message = f"on_close was aborted: it used up its {budget.limit * 1000:g} ms"
        faults.append((message, budget.aborted_at))
    elif (took := budget.overrun()) is not None:
        message = (
            f"on_close overran its {budget.limit * 1000:g} ms: it took {took * 1000:.1f} ms, "
            "in a wait or a call that could not be stopped"
        )
        faults.append((message, src))
    if error is not None and not isinstance(error, Abort):
        faults.append(describe(error, src))
    return faults


class Abort(BaseException):
    """Unwinds a hook whose time is up."""


def _is_shielded(frame: FrameType) -> bool:
    """Return whether it is the runtime's own frame, which an abort would leave broken."""
    return package_of(frame) in ("einkorn", "trio")


class Budget:
    """Says how much time one run of `on_close` has left.

    Invariant: a hook is aborted only for processor time that it was seen to use step by step.
    Rejected: the wall clock, by which one short hook in 200 passes 2 ms on a loaded machine; and
    the thread's plain CPU time, which page faults, interrupts and a busy hypervisor inflate in
    single leaps.
    """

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
    return list(takewhile(lambda module: module != __name__, modules))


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


class Watch:
    """Watches a hook through `sys.monitoring`, on Python 3.12 and later.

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


def _start_monitoring() -> bool:
    """Switch the events on, unless this Python has none, or other tools hold all the ids.

    They are for the whole process, and switching them makes Python instrument code afresh. So they
    go on at a collection's first hook and off at its end, not around each hook.
    """
    if _monitoring is None or not _claim_tool():
        return False
    _collections.add(threading.get_ident())
    _switch()
    return True


def stop_monitoring() -> None:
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
            events, register = _monitoring.events, partial(_monitoring.register_callback, tool)
            register(events.LINE, partial(_dispatch, Watch.on_line))
            register(events.JUMP, partial(_dispatch, Watch.on_jump))  # for a loop on one line
            register(events.INSTRUCTION, partial(_dispatch, Watch.on_instruction))
            _tool = tool
    return _tool is not None


def _dispatch(method: Callable[[Watch, FrameType], None], *event: object) -> object:
    frame = sys._getframe(1)
    if _is_shielded(frame):
        return _monitoring.DISABLE
    if (watch := _watches.get(threading.get_ident())) is not None:
        method(watch, frame)
    return None


class Tracer:
    """Watches a hook through `sys.settrace`, where there is no `sys.monitoring`.

    It passes every event on to the tracer that it displaces, so that coverage sees the hook.
    """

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
        if theirs is None and _is_shielded(frame):
            return None
        if _JUMP_TO_ITSELF in frame.f_code.co_code:
            frame.f_trace_opcodes = True
        return partial(self._step, theirs, not _is_shielded(frame))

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
    """Switches tracing on again as it is finalized. It is put in a frame's `f_trace`.

    Python switches tracing off when a trace function raises, and then drops the frame's `f_trace`.
    """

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
