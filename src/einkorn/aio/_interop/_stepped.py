"""An asyncio loop that trio steps, on trio's thread and by trio's clock.

Invariant: whenever the loop has work, a trio task is ready to step it, or waits for the deadline or
the descriptor that brings it. So a virtual clock and the simulator see all of its timers. A loop on
a thread of its own was rejected: each await would cross twice, in real time and in no set order.
"""

import asyncio
import math
import selectors
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextvars import Context
from functools import partial
from threading import get_ident
from typing import Any

import trio
from trio.lowlevel import Abort, current_task, in_trio_task, reschedule, wait_task_rescheduled

from einkorn._core.time import clock_is_real
from einkorn.supervision import swap_task

_BEFORE_JUMPING = 1.0  # real seconds for which sockets and threads hold a virtual clock back
_TIME_TO_CLOSE = 1.0  # for the tasks that are left when trio ends


class SteppedLoop(asyncio.SelectorEventLoop):
    """Runs from its making until the end of the trio run."""

    # These are `BaseEventLoop`'s.
    _ready: deque[asyncio.Handle]
    _scheduled: list[asyncio.TimerHandle]
    _run_once: Callable[[], None]
    _write_to_self: Callable[[], None]
    _asyncgen_firstiter_hook: Any
    _asyncgen_finalizer_hook: Any

    def __init__(self, count_waiting_for_engine: Callable[[], int]) -> None:
        self._count_waiting_for_engine = count_waiting_for_engine
        self._now = trio.lowlevel.current_clock().current_time
        self.is_virtual = not clock_is_real()
        # Trio's clock is hours ahead on purpose, but programs give asyncio `time.monotonic()`.
        self._ahead = 0.0 if self.is_virtual else self._now() - time.monotonic()
        self._sleeper: trio.lowlevel.Task | None = None
        self._watch, self._watch_until = trio.CancelScope(), math.inf
        self._hold, self._holds_clock = trio.CancelScope(), False
        self._threads = self._unlisted_tasks = 0
        self._poller: Any = selectors.DefaultSelector()
        super().__init__(self._poller)
        self._thread_id: int | None = get_ident()  # it counts as running between steps too
        self._stopping = True  # so that a step never blocks in its poll
        self._clock_resolution = 1e-6  # a nanosecond would be lost in a virtual clock's years
        trio.lowlevel.spawn_system_task(self._run, name="einkorn asyncio", context=Context())

    def time(self) -> float:
        return self._now() - self._ahead

    def call_soon(self, callback: Any, *args: Any, context: Any = None) -> Any:  # type: ignore[override]
        """Take a callback from any thread, as a test may set an event that a handler waits for."""
        if get_ident() != self._thread_id:  # or the loop is closed, which this then says
            hand_over = partial(self.call_soon_threadsafe, callback, *args, context=context)
            # Not before that task's step is over, as asyncio's events and queues have no locks.
            other = asyncio._get_running_loop()
            return hand_over() if other is None else other.call_soon(hand_over)
        if self._sleeper is not None:
            self._wake()
        self._ready.append(handle := asyncio.Handle(callback, args, self, context))
        return handle

    def call_at(self, when: float, callback: Any, *args: Any, context: Any = None) -> Any:  # type: ignore[override]
        if math.isnan(when):  # it would end trio's run, as would what is no number
            raise ValueError("a delay or a deadline must not be NaN")
        if self._sleeper is not None:
            self._wake()
        return super().call_at(when, callback, *args, context=context)

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:  # type: ignore[override]
        future = super().run_in_executor(executor, func, *args)
        if self.is_virtual:
            self._count_threads(+1)
            future.add_done_callback(lambda _: self._count_threads(-1), context=Context())
        return future

    def count_unlisted_tasks(self, change: int) -> None:
        """Note the start or the end of a task that `asyncio.all_tasks` leaves out."""
        self._unlisted_tasks += change

    def _count_threads(self, change: int) -> None:
        """Hold a token of trio's while threads work, by which the simulator and replays wait."""
        self._threads += change
        limiter = trio.to_thread.current_default_thread_limiter()
        holds_one = self in limiter.statistics().borrowers
        if self._threads and not holds_one and limiter.available_tokens:
            limiter.acquire_on_behalf_of_nowait(self)
        elif holds_one and not self._threads:
            limiter.release_on_behalf_of(self)

    def _wake(self) -> None:
        is_safe = in_trio_task() or asyncio._get_running_loop() is self
        if is_safe and get_ident() == self._thread_id and self._sleeper is not None:
            reschedule(self._sleeper)
            self._sleeper = None
        else:  # a finalizer may have interrupted trio's own bookkeeping
            self._write_to_self()

    # On trio.

    async def _run(self) -> None:
        try:
            await self._step_until(self.create_future())
        finally:
            ending = asyncio.Task(self._end_all_tasks(), loop=self)  # a factory may be eager
            ending.add_done_callback(id)  # which wakes the task that waits for it
            with trio.move_on_after(_TIME_TO_CLOSE, shield=True):
                await self._step_until(ending)
            self._thread_id = None
            self.close()

    async def _end_all_tasks(self) -> None:
        if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        await self.shutdown_asyncgens()

    async def _step_until(self, end: asyncio.Future[None]) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._step_on_events)
            if self.is_virtual:
                nursery.start_soon(self._hold_clock)
            self._step()
            while not end.done():
                if self._ready:
                    await trio.lowlevel.checkpoint()
                else:
                    self._sleeper = current_task()
                    await wait_task_rescheduled(self._stop_sleeping)
                self._step()
            nursery.cancel_scope.cancel()

    def _stop_sleeping(self, _: object) -> Abort:
        self._sleeper = None
        return Abort.SUCCEEDED

    async def _step_on_events(self) -> None:
        """Step for each descriptor that is ready, and each timer that is due."""
        while True:
            with trio.CancelScope(deadline=self._watch_until) as self._watch:
                await trio.lowlevel.wait_readable(self._poller.fileno())
            self._step()
            if self._ready and self._sleeper is not None:
                self._wake()

    async def _hold_clock(self) -> None:
        """Keep a virtual clock from jumping past deadlines while the outside may yet answer."""
        from trio.testing import wait_all_tasks_blocked

        while True:
            with trio.CancelScope() as self._hold:
                if self._holds_clock:
                    await wait_all_tasks_blocked(_BEFORE_JUMPING)  # no clock jumps during this
                await trio.sleep_forever()

    def _step(self) -> None:
        """Run the callbacks that are ready, with trio out of sight as under `asyncio.run`."""
        task, outer, hooks = swap_task(None), asyncio._get_running_loop(), sys.get_asyncgen_hooks()
        sys.set_asyncgen_hooks(self._asyncgen_firstiter_hook, self._asyncgen_finalizer_hook)
        asyncio._set_running_loop(self)
        outer_task = None if outer is None else self._swap_asyncio_task(None)
        try:
            self._run_once()
        except SystemExit:
            pass  # its task has it too, and hands it to whoever awaits that
        except KeyboardInterrupt:
            if threading.current_thread() is threading.main_thread():
                signal.raise_signal(signal.SIGINT)  # trio now gives it to the program
        finally:
            if outer_task is not None:
                self._swap_asyncio_task(outer_task)
            asyncio._set_running_loop(outer)
            sys.set_asyncgen_hooks(*hooks)
            swap_task(task)
        due = self._scheduled[0].when() + self._ahead if self._scheduled else math.inf
        if due != self._watch_until:
            self._watch_until = self._watch.deadline = due
        if self.is_virtual:
            self._note_outside_waits()

    def _swap_asyncio_task(self, task: object) -> object:
        """Hide a task that runs trio, as in a notebook: from Python 3.14 a thread has only one."""
        if sys.version_info >= (3, 14):
            return asyncio.tasks._swap_current_task(self, task)
        return None

    def _note_outside_waits(self) -> None:
        held = self._holds_clock
        self._holds_clock = self._threads > 0 or self._may_await_a_socket()
        if held or self._holds_clock:
            self._hold.cancel()

    def _may_await_a_socket(self) -> bool:
        """Tell whether any task could. A pool's idle connections must not slow down every jump."""
        if len(self._poller.get_map()) <= 1:  # its own pipe
            return False
        if self._ready:
            return True
        tasks = self._unlisted_tasks + len(asyncio.all_tasks(self))
        return tasks > self._count_waiting_for_engine()
