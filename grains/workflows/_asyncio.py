"""What a run needs of asyncio.

asyncio keeps no list of the timeouts and task groups that a task is in. So they are looked for in
the frames of its coroutines, while those are suspended. One that is not found is only left alone.
"""

import asyncio
import gc
import types
import weakref
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import trio

from einkorn._core import errors
from einkorn._core.drivers import in_trio_task
from einkorn.supervision import CURRENT, STANDS_IN_FOR

from ._sequencer import Step, Timeout
from ._trio import has_cancelled

_WITH_TIMERS = (asyncio.wait_for.__code__, vars(asyncio.tasks)["_wait"].__code__)
# By the waiters of those, whose own timers cannot be moved. Cancelled, one lets go of its waiter.
_NEW_TIMERS: WeakKeyDictionary[object, asyncio.TimerHandle] = WeakKeyDictionary()


class Interrupted(errors.Interrupted, asyncio.CancelledError):
    """Is a cancellation too, so that whatever the body is waiting in ends its own tasks."""


class OnAsyncio:
    """Is the `Library` of a run whose class is declared with `@ek.aio.grain`."""

    settling_steps = 12
    _is_interrupting = False

    @types.coroutine
    def drive(self, body: Generator[Any, Any, None]) -> Generator[Any, Any, None]:
        """Await the body, which gets `Interrupted` for the cancellation that `interrupt` causes."""
        root, thrown = asyncio.current_task(), None
        assert root is not None
        # The task's context leads back to the run, which would then wait for the collector.
        self._root, self._loop, self._body = weakref.ref(root), root.get_loop(), body
        try:
            while True:
                request = body.send(None) if thrown is None else body.throw(thrown)
                self._turn = CURRENT.get()
                try:
                    thrown = yield request
                except BaseException as error:
                    thrown = error
                if self._is_interrupting and isinstance(thrown, asyncio.CancelledError):
                    self._is_interrupting, thrown = False, Interrupted()
                    root.uncancel()
        except StopIteration:
            pass
        finally:
            thrown = None

    async def timeouts(self) -> list[Timeout]:
        if in_trio_task():  # it stands in for a task that reads or writes, which must suspend first
            await trio.lowlevel.cancel_shielded_checkpoint()
            return self._timeouts_around(STANDS_IN_FOR.get() or self._root())
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        found: asyncio.Future[list[Timeout]] = loop.create_future()

        def look() -> None:
            if not found.done():
                found.set_result(self._timeouts_around(task))

        loop.call_soon(look)
        return await found

    def _timeouts_around(self, task: object) -> list[Timeout]:
        coroutines = self._body, *(one.get_coro() for one in _tasks_down_to(task, self._root()))
        return [one for each in coroutines for one in _timeouts_in(each, self._loop)]

    def timers(self, waiting: list[Step]) -> dict[float, float]:
        if all(step.task is self._root() for step in waiting):
            return {}  # the search takes as long as the loop has timers
        loop = self._loop
        running = (timer for timer in getattr(loop, "_scheduled", ()) if not timer.cancelled())
        own = (timer.when() for timer in running if timer._context.get(CURRENT) is self._turn)
        return {when: when - loop.time() for when in own}

    def cancellation_test(self) -> Callable[[BaseException], bool]:
        if in_trio_task():  # it stands in for a task that reads or writes
            return has_cancelled
        task = asyncio.current_task()
        assert task is not None
        before = task.cancelling()
        return lambda error: (
            isinstance(error, asyncio.CancelledError) and task.cancelling() > before
        )

    def cancellations(self) -> int:
        task = None if in_trio_task() else asyncio.current_task()
        return 0 if task is None else task.cancelling()

    def interrupt(self, halted: list[Step]) -> Step | None:
        for link in _chain(self._body):
            for group in _held_by(link, asyncio.TaskGroup):
                group._is_base_error = _leaves_no_group
        root = self._root()
        step = next((step for step in halted if step.task is root), None)
        if step is None and root is not None:
            self._is_interrupting = True
            root.cancel()
        return step

    def interruption(self) -> Interrupted:
        return Interrupted()

    async def beside_interruption(self) -> BaseException:
        return Interrupted()

    def shield_for_clean_up(self) -> AbstractContextManager[None]:
        return nullcontext()  # a cancellation is raised only once

    def unwinding(self) -> BaseException:
        return asyncio.CancelledError()


def _leaves_no_group(error: BaseException) -> bool:
    return isinstance(error, SystemExit | KeyboardInterrupt | Interrupted)


def _chain(link: Any) -> Iterator[Any]:
    """Yield a coroutine, what it awaits, and so on."""
    while isinstance(link, types.CoroutineType | types.GeneratorType):
        yield link
        link = link.cr_await if isinstance(link, types.CoroutineType) else link.gi_yieldfrom


def _held_by(link: Any, cls: type) -> list[Any]:
    """Return the instances that a coroutine has in its variables, or is in the block of."""
    parts = gc.get_referents(link)
    owners = (part.__self__ if type(part) is types.MethodType else part for part in parts)
    return list(dict.fromkeys(owner for owner in owners if type(owner) is cls))


def _tasks_down_to(task: Any, root: object) -> list[Any]:
    """List the tasks below the root that wait for this one, from the outermost, and then itself."""
    futures = [] if task is root else [task]
    for future in futures:  # which grow
        for callback, _ in future._callbacks or ():
            for part in _parts_of(callback):
                woken = vars(part)["_parent_task"] if isinstance(part, asyncio.TaskGroup) else part
                if isinstance(woken, asyncio.Future) and woken is not root and woken not in futures:
                    futures.append(woken)
    return [future for future in reversed(futures) if isinstance(future, asyncio.Task)]


def _parts_of(callback: Any) -> list[Any]:
    """Return what a callback is bound to: as a method, as a `partial` or as a closure."""
    if isinstance(callback, partial):
        return [*callback.args]
    cells = getattr(callback, "__closure__", None) or ()
    return [getattr(callback, "__self__", None), *gc.get_referents(*cells)]


def _timeouts_in(coroutine: Any, loop: asyncio.AbstractEventLoop) -> Iterator[Timeout]:
    seen = set()
    for link in _chain(coroutine):
        for timeout in _held_by(link, asyncio.Timeout):
            is_entered = timeout._state.value in ("active", "expiring")
            if is_entered and timeout.when() is not None and timeout not in seen:
                seen.add(timeout)
                left = 0.0 if timeout.expired() else timeout.when() - loop.time()
                move = partial(_move, timeout, loop)
                yield Timeout(timeout, timeout.when(), left, move, partial(move, None))
        if getattr(link, "cr_code", None) in _WITH_TIMERS:
            own = link.cr_frame.f_locals  # from Python 3.12 on, `wait_for` has none
            if (timer := own.get("timeout_handle")) is not None:
                timer = _NEW_TIMERS.get(waiter := own["waiter"], timer)
                left = timer.when() - loop.time()
                # There is nothing to lift, as an interruption ends the wait.
                yield Timeout(waiter, timer.when(), left, partial(_release, waiter, timer), bool)


def _move(timeout: Any, loop: asyncio.AbstractEventLoop, left: float | None) -> None:
    """Shorten a timeout to that many seconds from now, or lift it."""
    if in_trio_task():  # `reschedule` needs its loop to be running
        loop.call_soon(_move, timeout, loop, left)
    elif timeout._state.value == "active" and timeout.when() is not None:
        timeout.reschedule(None if left is None else min(timeout.when(), loop.time() + left))


def _release(waiter: asyncio.Future[None], old: asyncio.TimerHandle, left: float) -> None:
    def release() -> None:
        if not waiter.done():
            waiter.set_result(None)

    timer = (loop := waiter.get_loop()).call_at(min(old.when(), loop.time() + left), release)
    old.cancel()
    _NEW_TIMERS[waiter] = timer
    waiter.add_done_callback(lambda _: timer.cancel())
