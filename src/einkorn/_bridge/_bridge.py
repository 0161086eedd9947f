"""Defines the main task of a trio run, with a queue by which callers outside trio reach it.

Invariant: what is posted is taken in the order of posting, and each job is handed back once,
unless its caller has left. So a cancellation takes effect before whatever its caller does next.

The loop empties the queue after each poll, and hands answers back before the next, so a batch
costs one wake-up each way. `trio.from_thread` was rejected: it needs a task and two wake-ups for
each call, and three rounds of a busy loop where this needs one.
"""

import threading
from abc import abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import Context
from typing import Any, TypeVar

import trio

from einkorn._core.codec import Codec
from einkorn._core.forking import refuse_in_forks
from einkorn._system import System
from einkorn.supervision import Workers, closed_error, current_loop, stop

from ._job import Job, Waiter

T = TypeVar("T")
OnEnd = Callable[[BaseException | None], None]

_LAST_ANSWERS = 1.0  # how long jobs may outlast the last system


class Bridge(trio.abc.Instrument):
    """Keeps a trio run going while it holds a system or client, and is its `ThreadPortal`."""

    def __init__(self) -> None:
        self.ended: Future[None] = Future()
        self.before_end: set[Callable[[], object]] = set()  # for the loop, before it ends
        self._inbox: deque[Job | Callable[[], object]] = deque()
        self._finished: dict[Waiter, list[Job]] = {}
        self._asleep = False
        self._closed = False
        self._held: set[OnEnd] = set()
        self._last_has_ended = trio.Event()
        self._error: BaseException | None = None  # what it ended with
        self._token: trio.lowlevel.TrioToken | None = None
        self._thread: threading.Thread | None = None  # if it has one of its own
        refuse_in_forks(self)

    # From outside trio.

    @property
    def is_ending(self) -> bool:
        return self._closed or self._last_has_ended.is_set()

    def hold(
        self, function: Callable[[], Awaitable[object]], on_end: OnEnd, context: Context
    ) -> None:
        """Run a function as a task. The run ends with the last, whose `on_end` waits for that."""
        self._held.add(on_end)
        self.soon(lambda: context.run(self._nursery.start_soon, self._hold, function, on_end))

    def start_thread(self, clock: trio.abc.Clock | None = None) -> None:
        """Do the run on a thread of its own."""
        self._thread = threading.Thread(None, self._run, "einkorn", (clock,), daemon=True)
        self._thread.start()

    def join(self) -> None:
        """Wait for its thread, if it has one. The run must be at its end."""
        if self._thread is not None:
            self._thread.join()

    def post(self, item: Job | Callable[[], object]) -> None:
        """Queue a job, or a function that cannot fail. A `nudge` must follow."""
        self._inbox.append(item)
        if self._closed:
            self._refuse_the_rest()

    def nudge(self) -> None:
        if self._asleep and self._inbox:
            self._asleep = False
            self._wake()

    def soon(self, function: Callable[[], object]) -> None:
        self.post(function)
        self.nudge()

    def start_soon(self, function: Callable[[], Any]) -> None:
        """Run an async function whose outcome nobody wants."""
        self.post(Job(function, (), {}, None, _THREADS, threading.Semaphore(0)))
        self.nudge()

    def abandon(self, job: Job) -> None:
        job.abandoned = True
        self.soon(job.cancel)
        self.soon(lambda: self._stop_unclaimed_actor(job))

    def run(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        """Run an async function on the loop, and block this thread until it has returned."""
        if threading.get_ident() == self.loop.thread and not self._closed:
            raise RuntimeError(
                "a handler cannot block on the system that runs it: use await ref.method(...), "
                "ek.tell, ek.lookup and ek.spawn"
            )
        signal = threading.Lock()
        signal.acquire()
        job = Job(function, args, kwargs, threading.current_thread(), _THREADS, signal)
        try:
            self.post(job)
            self.nudge()
            signal.acquire()
        except BaseException:
            self.abandon(job)
            raise
        return job.outcome()

    def block_on(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.run(function, args, {})

    def run_sync(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        if threading.get_ident() == self.loop.thread and not self._closed:
            return function(*args, **kwargs)
        result: T = self.run(_call, (function, args, kwargs), {})
        return result

    def run_on_loop_now(
        self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]
    ) -> Any:
        return self.run_sync(function, *args, **kwargs)

    @abstractmethod
    def run_on_loop(
        self, codec: Codec, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]
    ) -> Awaitable[Any]:
        """Take a call that is awaited on another thread, or refuse it."""

    def _wake(self) -> None:
        assert self._token is not None
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(int)

    def _refuse_the_rest(self) -> None:
        with suppress(IndexError):
            while True:
                if isinstance(job := self._inbox.popleft(), Job):
                    job.error = closed_error()
                    job.error.__cause__ = self._error
                    job.waiter.hand_back([job])

    # On trio's thread.

    def _run(self, clock: trio.abc.Clock | None) -> None:
        try:
            trio.run(self.serve, clock=clock)
        except BaseException as error:
            self.end(error)
        else:
            self.end(None)

    async def serve(self) -> None:
        """Be the main task of the run, after which `end` must be called."""
        self.loop = current_loop()
        self.loop.portal = self
        self._token = trio.lowlevel.current_trio_token()
        async with trio.open_nursery() as self._nursery:
            self._workers = Workers(self._nursery.start_soon)
            trio.lowlevel.add_instrument(self)
            await self._last_has_ended.wait()
            while self.before_end:
                self.before_end.pop()()
            self._closed = True
            self._workers.close()
            with trio.move_on_after(_LAST_ANSWERS):
                await self._workers.wait_until_idle()
            self._nursery.cancel_scope.cancel()

    async def _hold(self, function: Callable[[], Awaitable[object]], on_end: OnEnd) -> None:
        error = None
        try:
            await function()
        except BaseException as raised:
            error = raised
        if len(self._held) > 1:
            self._held.remove(on_end)
            on_end(error)
        else:
            self._error = error
            self._last_has_ended.set()

    def end(self, error: BaseException | None) -> None:
        """Answer all who still wait, now that the run is over."""
        self._error = error or self._error
        self._closed = True
        self._hand_back()
        self._refuse_the_rest()
        self.ended.set_result(None)
        while self._held:
            self._held.pop()(self._error)
        self._error = None  # or bridge, error and traceback would form a cycle

    def after_io_wait(self, timeout: float) -> None:
        self._asleep = False
        if self._closed:
            return
        for _ in range(len(self._inbox)):
            if isinstance(item := self._inbox.popleft(), Job):
                item.on_done = self._finish
                self._workers.schedule(item)
            else:
                item()

    def _finish(self, job: Job) -> None:
        if job.abandoned:
            self._stop_unclaimed_actor(job)
        else:
            self._finished.setdefault(job.waiter, []).append(job)

    def _stop_unclaimed_actor(self, job: Job) -> None:
        """Stop an actor whose spawn succeeded just as its caller gave up."""
        is_spawn = getattr(job.function, "__func__", job.function) is System.spawn
        if is_spawn and job.result is not None:
            ref, job.result = job.result, None
            self.start_soon(lambda: stop(ref))

    def before_io_wait(self, timeout: float) -> None:
        if self._finished:
            self._hand_back()
        if timeout > 0:
            self._asleep = True  # first, so that either this sees the post, or its nudge sees this
            if self._inbox:
                self._wake()

    def _hand_back(self) -> None:
        finished, self._finished = self._finished, {}
        for waiter, jobs in finished.items():
            waiter.hand_back(jobs)


async def _call(function: Callable[..., T], args: Any, kwargs: dict[str, Any]) -> T:
    return function(*args, **kwargs)


class _ThreadWaiter:
    def hand_back(self, jobs: list[Job]) -> None:
        for job in jobs:
            job.signal.release()


_THREADS = _ThreadWaiter()
