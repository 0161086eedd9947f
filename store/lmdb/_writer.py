"""The thread that commits, and how the loop waits for it.

The loop is never held for a slow disk, and the thread is never starved by a busy loop. A busy
trio loop drops and retakes the GIL so often that a waiting thread may not get it for seconds, and
py-lmdb gives it up at every put. So the loop really blocks, for a bounded time, whenever the
thread needs the GIL: during the puts, and for an instant now and then during the sync.

Committing on the loop was rejected, though it saves two wake-ups: one stalled sync would stop
every actor. So was `trio.to_thread`, which never finished beside a busy loop.

The loop blocks up to 5 ms at a stretch while the thread writes records, up to 1 ms for the syncs if
recent ones were quicker than that, and otherwise for 0.1 ms in every 2 ms. A lone caller on an idle
loop waits for a quick disk in its own stack, and lets the loop run after each millisecond.
"""

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from queue import SimpleQueue
from time import perf_counter
from typing import Any, Generic, TypeVar

import trio

T = TypeVar("T")
Work = Callable[[Callable[[], None]], T]  # calls its argument when only the sync is left to do

PUTS_WAIT = 0.005  # the longest that the loop blocks at a stretch for the puts
QUICK_SYNC = 0.001  # and for a sync, if the recent ones took less than this
POLL = 0.002  # how long the loop runs between pauses
INSTANT = 0.0001  # long enough for a thread to wake and take the GIL
SLOW_STREAK = 3  # slow syncs in a row, after which the loop no longer blocks for one


class Job(Generic[T]):
    """Holds one piece of work for the thread, and then its result or its error."""

    __slots__ = ("work", "result", "error", "sync_began", "done", "wake", "_syncing", "_finished")
    result: T

    def __init__(self, work: Work[T]) -> None:
        self.work = work
        self.error: BaseException | None = None
        self.sync_began = 0.0
        self.done = False
        self.wake: Callable[[], None] | None = None
        # Held from the start and released by the thread: far cheaper than `threading.Event`.
        self._syncing = threading.Lock()
        self._finished = threading.Lock()
        self._syncing.acquire()
        self._finished.acquire()

    def on_sync(self) -> None:
        if not self.sync_began:
            self.sync_began = perf_counter()
            self._syncing.release()

    def finish(self) -> None:
        self.done = True
        self._finished.release()
        if self.wake is not None:
            self.wake()

    def block_for_puts(self, seconds: float) -> None:
        if not self.sync_began:
            self._syncing.acquire(True, seconds)

    def block(self, seconds: float) -> None:
        if not self.done and seconds > 0:
            self._finished.acquire(True, seconds)


class WriterThread:
    """Runs jobs one at a time, in order."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Job[Any]] = SimpleQueue()
        self._slow_syncs = 0
        self._stopped = False
        self._thread = threading.Thread(target=self._serve, name="einkorn-writer", daemon=True)
        self._thread.start()

    @property
    def is_quick(self) -> bool:
        """Say whether the loop still blocks for a sync, as recent ones took little time."""
        return self._slow_syncs < SLOW_STREAK

    def start(self, work: Work[T]) -> Job[T]:
        """Hand work to the thread, and block for as long as that is worth it."""
        job = Job(work)
        self._jobs.put(job)
        if self.is_quick:
            job.block(QUICK_SYNC)  # a small commit ends in this, for one wake-up instead of two
            if not job.done:
                job.block_for_puts(PUTS_WAIT - QUICK_SYNC)
                job.block(job.sync_began + QUICK_SYNC - perf_counter())
        else:
            job.block_for_puts(PUTS_WAIT)
        return job

    @trio.lowlevel.enable_ki_protection
    async def stop(self) -> None:
        """Finish the jobs that were given, and end the thread."""
        await wait_for(self.start(lambda on_sync: setattr(self, "_stopped", True)))
        self._thread.join()

    def _serve(self) -> None:
        while not self._stopped:
            self._do(self._jobs.get())

    def _do(self, job: Job[T]) -> None:
        try:
            job.result = job.work(job.on_sync)
        except BaseException as error:
            job.error = error
        job.on_sync()
        is_slow = perf_counter() - job.sync_began > QUICK_SYNC
        self._slow_syncs = self._slow_syncs + 1 if is_slow else 0
        job.finish()


@trio.lowlevel.enable_ki_protection
async def wait_for(job: Job[T]) -> None:
    """Let the loop run until the job is done. Cancellation and Ctrl-C come at the next checkpoint.

    Ctrl-C passes through a shield, so the timed waiting is left to a task that never gets one.
    """
    if job.done:
        return
    task, token = trio.lowlevel.current_task(), trio.lowlevel.current_trio_token()
    pacing = trio.CancelScope(shield=True)

    def resume() -> None:
        if not pacing.cancel_called:
            pacing.cancel()
            trio.lowlevel.reschedule(task)

    def wake() -> None:
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(resume)

    job.wake = wake
    # If the job has just finished without seeing `wake`, this task notices at once.
    trio.lowlevel.spawn_system_task(_pace, job, pacing, resume, context=Context())
    await trio.lowlevel.wait_task_rescheduled(lambda _: trio.lowlevel.Abort.FAILED)


async def _pace(job: Job[T], pacing: trio.CancelScope, resume: Callable[[], None]) -> None:
    with pacing:
        while not job.done:
            if _clock_stands_still():
                await trio.lowlevel.checkpoint()
                job.block(INSTANT)
            else:
                began = perf_counter()
                await trio.sleep(POLL)
                # A clock that jumps skips the sleep. Making up for it keeps it near real time.
                job.block(max(INSTANT, began + POLL - perf_counter()))
            job.block_for_puts(POLL)
        resume()


def _clock_stands_still() -> bool:
    """Say whether this is a `MockClock` that only a test moves, so that a sleep might never end."""
    clock = trio.lowlevel.current_clock()
    return getattr(clock, "rate", 1) == 0 and getattr(clock, "autojump_threshold", 0) == math.inf
