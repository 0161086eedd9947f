"""Runs a system's trio loop on a thread, with a queue by which other threads reach it.

Invariant: what is posted is taken in the order of posting, and each job is handed back once,
unless its caller has left. So a cancellation takes effect before whatever its caller does next.

The loop empties the queue after each poll, and hands answers back before the next, so a batch
costs one wake-up each way. `trio.from_thread` was rejected: it needs a task and two wake-ups for
each call, and three rounds of a busy loop where this needs one.
"""

import threading
import types
from abc import abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Generator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from contextvars import copy_context
from typing import Any, Protocol, TypeVar

import trio

from einkorn._core.codec import Codec
from einkorn._core.context import ContextSnapshot
from einkorn._core.errors import OutcomeUnknown, SystemClosed
from einkorn._core.forking import refuse_in_forks
from einkorn._system import Statistics, System
from einkorn.supervision import CURRENT, FOREIGN_CALLER, Workers, closed_error, current_loop, stop

from ._pacing import Pacer

T = TypeVar("T")
Opener = AbstractAsyncContextManager[Any, None]

_LAST_ANSWERS = 1.0  # how long jobs may outlast the system


class Waiter(Protocol):
    """Stands for the loop or threads in which the callers of jobs wait."""

    def hand_back(self, jobs: "list[Job]") -> None:
        """Wake the callers of these jobs. It is called on another thread than theirs."""


class Job:
    __slots__ = (
        *("function", "args", "kwargs", "context", "waiter", "signal", "on_done"),
        *("scope", "abandoned", "result", "error"),
    )
    on_done: "Callable[[Job], None]"

    def __init__(
        self,
        function: Callable[..., Any],
        args: Any,
        kwargs: dict[str, Any],
        caller: object,
        waiter: Waiter,
        signal: Any,
    ) -> None:
        self.function, self.args, self.kwargs = function, args, kwargs
        self.waiter, self.signal = waiter, signal
        self.context = copy_context()  # so that a trace follows the call
        self.context.run(_be_outside_any_turn, caller)
        self.scope: trio.CancelScope | None = None
        self.abandoned = False
        self.result: Any = None
        self.error: BaseException | None = None

    async def serve(self, scope: trio.CancelScope) -> bool:
        if self.abandoned:
            return False
        self.scope = scope
        try:
            self.result = await self._run()
        except trio.Cancelled:
            self.error = OutcomeUnknown("the system or client closed while the call was under way")
        except BaseException as error:
            self.error = error
        self.scope = self.args = None
        self.on_done(self)
        return False

    @types.coroutine
    def _run(self) -> Generator[Any, Any, Any]:
        """Run the function with each step in the caller's context, as tasks are shared."""
        run = self.context.run
        coroutine = run(self.function, *self.args, **self.kwargs).__await__()
        step, value = coroutine.send, None
        while True:
            try:
                request = run(step, value)
            except StopIteration as stop:
                return stop.value
            try:
                step, value = coroutine.send, (yield request)
            except BaseException as thrown:
                step, value = coroutine.throw, thrown

    def cancel(self) -> None:
        if self.scope is not None:
            self.scope.cancel()

    def outcome(self) -> Any:
        if self.error is None:
            return self.result
        try:
            raise self.error
        finally:
            self.error = None  # or job, error and traceback would form a cycle


def _be_outside_any_turn(caller: object) -> None:
    FOREIGN_CALLER.set(caller)
    if CURRENT.get() is not None:  # a handler's worker thread has its context
        CURRENT.set(None)


class Bridge(trio.abc.Instrument):
    """Runs a system or client, and is the `ThreadPortal` of its loop."""

    def __init__(self, opener: Opener, clock: trio.abc.Clock | None = None) -> None:
        self.inner: Any = None  # the system or client
        self.opened: Future[None] = Future()  # or failed to
        self.ended: Future[None] = Future()
        self.error: BaseException | None = None  # what it ended with
        self.pacer = Pacer()
        self.before_end: set[Callable[[], object]] = set()  # for the loop, before it ends
        self._opener, self._clock = opener, clock
        self._inbox: deque[Job | Callable[[], object]] = deque()
        self._finished: dict[Waiter, list[Job]] = {}
        self._asleep = False
        self._closed = False
        self._token: trio.lowlevel.TrioToken | None = None
        self._opening = trio.CancelScope()
        self._leave = trio.Event()
        self._thread = threading.Thread(target=self._run, name="einkorn", daemon=True)
        self._seen: set[type] = set()
        refuse_in_forks(self)

    # From other threads.

    def check_unused(self) -> None:
        if self._thread.ident is not None:
            raise RuntimeError("each open_system(...) or connect(...) can be entered only once")

    def start(self) -> None:
        self.check_unused()
        self._context = ContextSnapshot().make()  # turns start from the opener's, as on trio
        self._thread.start()

    def post(self, item: Job | Callable[[], object]) -> None:
        """Queue a job, or a function that cannot fail. A `nudge` must follow."""
        self._inbox.append(item)
        if self._closed:
            self._refuse_the_rest()

    def nudge(self) -> None:
        self.pacer.end_pause()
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

    def leave(self) -> None:
        self.soon(lambda: self._leave.set() if self.opened.done() else self._opening.cancel())

    def cut_short(self) -> None:
        """Stop waiting for the turns that still run, as a second Ctrl-C does."""
        if isinstance(system := self.inner, System):
            self.soon(lambda: system._runtime.interrupt(KeyboardInterrupt()))

    def run(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        """Run an async function on the loop, and block this thread until it has returned."""
        if threading.get_ident() == self._thread.ident and not self._closed:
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
        self.pacer.end_pause()
        return job.outcome()

    def run_sync(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        if threading.get_ident() == self._thread.ident and not self._closed:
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

    def lookup(self, cls: type, key: Any) -> Any:
        """Return a grain's ref. Only a class's first lookup changes the system, and crosses."""
        if isinstance(cls, type) and cls in self._seen:
            return self.inner.lookup(cls, key)
        ref = self.run_sync(self.inner.lookup, cls, key)
        self._seen.add(cls)
        return ref

    def statistics(self) -> Statistics:
        system: System = self.inner
        try:
            return self.run_sync(system.statistics)
        except SystemClosed:
            return system.statistics()  # the loop has ended, and the counts are final

    def raise_its_error(self) -> None:
        """Raise what the loop ended with, if anything. It must have ended."""
        self._thread.join()
        if self.error is not None:
            try:
                raise self.error
            finally:
                self.error = None  # or bridge, error and traceback would form a cycle

    def _wake(self) -> None:
        assert self._token is not None
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(int)

    def _refuse_the_rest(self) -> None:
        with suppress(IndexError):
            while True:
                if isinstance(job := self._inbox.popleft(), Job):
                    job.error = closed_error()
                    job.error.__cause__ = self.error
                    job.waiter.hand_back([job])

    # On the trio thread.

    def _run(self) -> None:
        try:
            self._context.run(lambda: trio.run(self._main, clock=self._clock))
        except BaseException as error:
            self.error = error
        self._closed = True
        self._hand_back()
        self._refuse_the_rest()
        if not self.opened.done():
            self.opened.set_result(None)
        self.ended.set_result(None)

    async def _main(self) -> None:
        self.loop = current_loop()
        self.loop.portal = self
        self._token = trio.lowlevel.current_trio_token()
        async with trio.open_nursery() as nursery:
            self._workers = Workers(nursery.start_soon)
            trio.lowlevel.add_instrument(self)
            try:
                await self._keep_open()
            except BaseException as error:
                self.error = error
            while self.before_end:
                self.before_end.pop()()
            self._closed = True
            self._workers.close()
            with trio.move_on_after(_LAST_ANSWERS):
                await self._workers.wait_until_idle()
            nursery.cancel_scope.cancel()

    async def _keep_open(self) -> None:
        with self._opening:
            async with self._opener as inner:
                await trio.lowlevel.checkpoint_if_cancelled()
                self.inner = inner
                self.opened.set_result(None)
                await self._leave.wait()

    def after_io_wait(self, timeout: float) -> None:
        self._asleep = False
        self.pacer.after_io_wait(timeout)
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
        if answered := bool(self._finished):
            self.pacer.prepare_pause()
            self._hand_back()
        self.pacer.pause_if_due(timeout, answered=answered)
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
