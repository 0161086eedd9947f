"""The parent's record of one child.

A pid is signalled and reaped only under the record's lock, so a signal never reaches a stranger
who was given the number since. Whoever first sees that the child is over reaps it. Leaving that to
the child's helper thread was rejected, because a busy event loop can starve a thread for seconds.
"""

import atexit
import marshal
import mmap
import os
import signal
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import astuple

import trio

from einkorn._core.exits import Exited, Faulted, Killed, StopReason
from einkorn._core.failures import ErrorInfo

from ._lifeline import Lifeline, are_armed

ForkExit = Exited | Faulted | Killed

_POLL_SECONDS = 0.01  # where the platform has nothing to wait on
_DYING_SECONDS = 5.0  # only a process that is stuck in the kernel outlasts a SIGKILL

_tracked: set["Process"] = set()
_BYTES = 2**17  # more than any ErrorInfo takes; only the pages that are written cost memory


class Report:
    """Takes a child's exit in shared memory, which unlike a pipe cannot fill and block it."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, _BYTES)

    def write(self, exit: Exited | Faulted) -> None:
        data = marshal.dumps(exit.code if isinstance(exit, Exited) else astuple(exit.error))
        self._memory[1 : 1 + len(data)] = data
        self._memory[0] = True  # last, as the child can be killed at any point

    def take(self) -> Exited | Faulted | None:
        """Read it, once, after the child has ended."""
        with self._memory as memory:
            if not memory[0]:
                return None
            data = marshal.loads(memory[1:])
        return Exited(data) if isinstance(data, int) else Faulted(ErrorInfo(*data))


class Process:
    def __init__(self, pid: int, report: Report, lifeline: Lifeline | None) -> None:
        self.pid = pid
        self.code: int | None = None
        self._exit: ForkExit | None = None
        self._parent = os.getpid()
        self._report = report
        self._lifeline = lifeline
        self._lock = threading.RLock()  # a signal handler may ask while its thread holds it
        self._ended = threading.Event()
        if lifeline is not None:
            _tracked.add(self)

    @trio.lowlevel.enable_ki_protection
    def poll(self) -> ForkExit | None:
        if self._parent != os.getpid() and self._exit is None:
            raise RuntimeError(
                f"fork {self.pid} belongs to process {self._parent}, "
                "and only that process can watch it or kill it"
            )
        if self._exit is None:
            with self._lock:
                self._reap()
        return self._exit

    def _reap(self) -> None:
        if self._ended.is_set():
            return
        try:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
        except ChildProcessError:  # the program ignores SIGCHLD, or called os.wait
            self._end(None)
        else:
            if pid:
                self._end(os.waitstatus_to_exitcode(status))

    def _end(self, code: int | None) -> None:
        reported = self._report.take()
        if code is None:
            code = -signal.SIGKILL if reported is None else code_of(reported)
        self.code = code
        if self._lifeline is not None:
            self._lifeline.close()
            _tracked.discard(self)
        if self.code < 0:
            self._exit = Killed(StopReason.killed)
        else:
            self._exit = reported if isinstance(reported, Faulted) else Exited(self.code)
        self._ended.set()

    def reap_when_over(self) -> None:
        """Reap the child from the helper thread, so that no zombie stays if nobody waits."""
        if hasattr(os, "waitid"):
            with suppress(ChildProcessError):
                os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOWAIT)
        while self.poll() is None:
            time.sleep(_POLL_SECONDS)

    def wait(self) -> ForkExit:
        while (exit := self.poll()) is None:
            self._ended.wait()
        return exit

    async def wait_async(self) -> ForkExit:
        if not trio.lowlevel.in_trio_task():
            return await self._wait_on_asyncio()
        await trio.lowlevel.checkpoint()
        while (exit := self.poll()) is None:
            if (pidfd := self._open_pidfd()) is None:
                await trio.to_thread.run_sync(self._ended.wait, _POLL_SECONDS)
                continue
            try:
                await trio.lowlevel.wait_readable(pidfd)
            finally:
                trio.lowlevel.notify_closing(pidfd)
                os.close(pidfd)
        return exit

    async def _wait_on_asyncio(self) -> ForkExit:
        import asyncio

        while (exit := self.poll()) is None:
            await asyncio.sleep(_POLL_SECONDS)
        return exit

    def _open_pidfd(self) -> int | None:
        """Open a descriptor for one waiter, since trio lets only one task wait on each."""
        with self._lock, suppress(AttributeError, OSError):
            return os.pidfd_open(self.pid) if self._exit is None else None
        return None

    def _send_kill(self) -> None:
        if self.poll() is None:  # which refuses a child, before it can meet an inherited lock
            with self._lock, suppress(ProcessLookupError):
                if self._exit is None:
                    os.kill(self.pid, signal.SIGKILL)


def code_of(exit: Exited | Faulted) -> int:
    return exit.code if isinstance(exit, Exited) else 1


def kill(processes: Iterable[Process]) -> None:
    """Kill them all, and then see them gone."""
    targets = list(processes)
    for process in targets:
        process._send_kill()
    deadline = time.monotonic() + _DYING_SECONDS
    for process in targets:
        if process.poll() is None:
            process._ended.wait(deadline - time.monotonic())


def close_tracked() -> None:
    """Kill the tracked children. The lifelines would too, but then nobody might reap them."""
    if are_armed():
        kill(_tracked)


atexit.register(close_tracked)
os.register_at_fork(after_in_child=_tracked.clear)
