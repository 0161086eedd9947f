"""The fork itself, made on a fresh thread while the caller stands still.

A child has only the thread that forked it. A fresh one has no trio run, no turn and no stack to
return to, so the child can start a loop of its own and can never go on with the parent's code.
Forking on the caller's thread was rejected for lacking all that. In the parent, the thread stays
to reap its child.
"""

import gc
import os
import signal
import sys
import threading
import time
import warnings
from contextlib import suppress
from queue import SimpleQueue
from typing import NoReturn

from einkorn._core.context import ContextSnapshot

from . import _child
from ._child import Closure, Fork, Parent, flush_streams
from ._lifeline import Lifeline
from ._process import Process, Report, close_tracked, code_of


def launch(closure: Closure, index: int, *, tracked: bool) -> Process:
    sys.audit("os.fork")  # here, in the calling turn's context, for `@ek.requires` and replays
    flush_streams()
    if sys.version_info >= (3, 12):
        # The manual says what threads mean for a child. `catch_warnings` is not thread-safe.
        warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning, __name__)
    helper = _Helper(closure, Fork(index, Parent(os.getpid())), tracked)
    helper.start()
    if isinstance(outcome := helper.outcome.get(), BaseException):
        raise outcome
    return outcome


class _Helper(threading.Thread):
    def __init__(self, closure: Closure, fork: Fork, tracked: bool) -> None:
        super().__init__(name="einkorn fork", daemon=True)
        self.outcome: SimpleQueue[Process | BaseException] = SimpleQueue()
        self._closure = closure
        self._fork = fork
        self._tracked = tracked
        self._variables = ContextSnapshot().make()

    def run(self) -> None:
        # Until the child has handlers of its own, a signal would run the parent's.
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            process = self._variables.run(self._make_child)
        except BaseException as error:
            self.outcome.put(error)
            return
        del self._closure  # what it captured need not live as long as the child
        self.outcome.put(process)
        process.reap_when_over()

    def _make_child(self) -> Process:
        report = Report()
        lifeline = Lifeline() if self._tracked else None
        try:
            pid = os.fork()
        except BaseException:
            if lifeline is not None:
                lifeline.close()
            raise
        if pid == 0:
            self._be_the_child(report, lifeline)
        process = Process(pid, report, lifeline)
        if lifeline is None:
            _wait_until_detached(process)
        return process

    def _be_the_child(self, report: Report, lifeline: Lifeline | None) -> NoReturn:
        code = 1
        try:
            gc.freeze()  # the finalizers of the parent's garbage are the parent's to run
            if lifeline is None:
                _child.leave_the_terminal()
            else:
                lifeline.hold()
            pid = os.getpid()
            exit = _child.run(self._closure, self._fork)
            close_tracked()
            flush_streams()
            code = code_of(exit)
            if os.getpid() == pid:  # and not a plain fork that the closure made
                report.write(exit)
        finally:
            os._exit(code)  # the parent's exit handlers and buffers are not the child's


def _wait_until_detached(process: Process) -> None:
    """Wait until a signal to the program's group can no longer reach the child."""
    with suppress(ProcessLookupError, PermissionError):
        while process.poll() is None and os.getsid(process.pid) != process.pid:
            time.sleep(0.0005)
