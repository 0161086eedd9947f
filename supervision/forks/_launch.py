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
    fork, variables = Fork(index, Parent(os.getpid())), ContextSnapshot().make()
    outcomes: SimpleQueue[Process | BaseException] = SimpleQueue()

    def fork_and_reap() -> None:
        nonlocal closure
        # Until the child has handlers of its own, a signal would run the parent's.
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            process = variables.run(_make_child, closure, fork, tracked)
        except BaseException as error:
            outcomes.put(error)
            return
        del closure  # what it captured need not live as long as the child
        outcomes.put(process)
        process.reap_when_over()

    threading.Thread(target=fork_and_reap, name="einkorn fork", daemon=True).start()
    if isinstance(outcome := outcomes.get(), BaseException):
        raise outcome
    return outcome


def _make_child(closure: Closure, fork: Fork, tracked: bool) -> Process:
    report = Report()
    lifeline = Lifeline() if tracked else None
    try:
        pid = os.fork()
    except BaseException:
        if lifeline is not None:
            lifeline.close()
        raise
    if pid == 0:
        _be_the_child(closure, fork, report, lifeline)
    process = Process(pid, report, lifeline)
    if lifeline is None:
        _wait_until_detached(process)
    return process


def _be_the_child(
    closure: Closure, fork: Fork, report: Report, lifeline: Lifeline | None
) -> NoReturn:
    code = 1
    try:
        gc.freeze()  # the finalizers of the parent's garbage are the parent's to run
        if lifeline is None:
            _child.leave_the_terminal()
        else:
            lifeline.hold()
        pid = os.getpid()
        exit = _child.run(closure, fork)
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
