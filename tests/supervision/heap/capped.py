"""Hooks that try the cap. `test_cap.py` runs each story here by name, on each kind of Python."""

import bdb
import contextlib
import gc
import itertools
import mmap
import os
import subprocess
import sys
import tempfile
import threading
import time
import types
import warnings
from pathlib import Path

# The heap alone, without the compiled libraries that the rest of einkorn needs.
ROOT = Path(__file__).parents[3]
for package, folder in {"einkorn": "src/einkorn", "einkorn.supervision": "supervision"}.items():
    sys.modules[package] = types.ModuleType(package)
    sys.modules[package].__path__ = [str(ROOT / folder)]

from einkorn.supervision.heap import Heap, managed  # noqa: E402

heap = Heap()


def close(hook):
    """Collect an object with this hook, and return what went wrong."""
    before = len(heap.errors)
    with heap.scope():
        managed(type("Hooked", (), {"on_close": hook}))()
    return heap.errors[before:]


def assert_aborted(hook):
    tracer = sys.gettrace()
    error = close(hook)[0]
    assert "aborted" in error.message, error
    assert sys.gettrace() is tracer and sys.exception() is None and gc.isenabled()
    return error


def spin(self=None):
    while True: pass  # fmt: skip  # noqa: E701


# As text, since Python 3.14 warns of a `continue` in a `finally` when it compiles the file.
CATCH_EVERYTHING = """
def catch_everything(self):
    while True:
        try:
            while True:
                try:
                    spin()
                except BaseException:
                    pass
        except BaseException:
            continue
        finally:
            continue
"""
with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
    exec(CATCH_EVERYTHING, globals(), defined := {})
catch_everything = defined["catch_everything"]


def suppress_everything(self):
    while True:
        with contextlib.suppress(BaseException):
            sum(1 for _ in iter(int, 1))


def recurse(self):
    try:
        recurse(self)
    except BaseException:
        recurse(self)


def churn_the_heap(self):
    while True:
        try:  # noqa: SIM105
            heap.roots["churn"] = [{"a": [1]}, {2}]
        except BaseException:
            pass


def repeat_long_calls(self):
    while True:
        sum(range(300_000))


def stubborn_hooks_are_stopped():
    assert assert_aborted(spin).src == (__file__, spin.__code__.co_firstlineno + 1)
    for hook in [catch_everything, suppress_everything, churn_the_heap, repeat_long_calls] * 10:
        assert_aborted(hook)
    sys.setrecursionlimit(100)  # so that it is reached well within the cap
    assert_aborted(recurse)


def a_hook_is_stopped_on_any_thread_and_no_other_thread_is():
    aborted = []
    thread = threading.Thread(
        target=lambda: aborted.extend(assert_aborted(catch_everything) for _ in range(50))
    )
    sys.setswitchinterval(0.0002)
    thread.start()
    while thread.is_alive():
        pass
    assert len(aborted) == 50


def an_aborted_hook_may_clean_up():
    lock = threading.Lock()

    def in_a_call(self):
        try:
            lock.acquire()
            spin()
        finally:
            lock.release()

    def in_a_loop(self):
        with lock:
            while True:
                pass

    def on_one_line(self):
        with lock:
            while True: pass  # fmt: skip  # noqa: E701

    def in_a_branch(self):
        with lock:
            for number in itertools.count():
                if number < 0:
                    break

    for hook in [in_a_call, in_a_loop, in_a_branch, on_one_line] * 20:
        assert_aborted(hook)
        assert not lock.locked(), hook


def a_sleep_or_a_long_call_is_recorded_when_it_returns():
    for hook in lambda self: time.sleep(0.02), lambda self: sum(range(2_000_000)):
        [error] = close(hook)
        assert "overran" in error.message and error.src[0] == __file__


def an_import_is_not_left_half_done():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "slow.py").write_text("for n in range(100_000):\n    done = n")
        sys.path.append(folder)
        close(lambda self: __import__("slow"))
    assert sys.modules["slow"].done == 99_999


def honest_hooks_are_never_aborted_under_load():
    started, finished = itertools.count(), []
    ballast = [[] for _ in range(300_000)]  # which makes a full garbage collection slow

    @managed
    class Honest:
        def on_close(self):
            litter = [[n] for n in range(20)]
            if next(started) % 500 == 0:  # a storm of page faults
                with mmap.mmap(-1, 8 << 20) as pages:
                    pages[::4096] = bytes(2048)
            ballast.append(litter)
            finished.append(True)

    burn = "import os, sys\nwhile os.getppid() == int(sys.argv[1]): pass"
    command = [sys.executable, "-c", burn, str(os.getpid())]
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # which the rivals inherit
    rivals = [subprocess.Popen(command) for _ in range(2)]
    try:
        for _ in range(100):
            with heap.scope():
                for _ in range(100):
                    Honest()
    finally:
        for rival in rivals:
            rival.kill()
            rival.wait()
    assert len(finished) == 10_000, len(finished)
    assert not [error for error in heap.errors if "aborted" in error.message]


def a_tracer_sees_the_hook_and_the_cap_still_holds():
    lines = set()

    def tracer(frame, event, arg):
        if frame.f_code is spin.__code__:
            lines.add(frame.f_lineno)
        return tracer

    sys.settrace(tracer)
    assert_aborted(catch_everything)
    assert spin.__code__.co_firstlineno + 1 in lines


def a_debugger_lifts_the_cap():
    steps = []

    class Stepper(bdb.Bdb):
        def user_line(self, frame):
            if frame.f_code is hook.__code__:
                steps.append(sum(range(1_000_000)))

    def hook(self):
        for _ in range(5):
            pass

    assert Stepper().runcall(close, hook) == []
    assert len(steps) == 11


def the_cap_holds_when_other_tools_have_every_id():
    if hasattr(sys, "monitoring"):
        for tool in 3, 4:
            sys.monitoring.use_tool_id(tool, "another")
    assert_aborted(catch_everything)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
