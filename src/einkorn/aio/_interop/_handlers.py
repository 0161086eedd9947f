"""Runs the handlers of asyncio classes. All else about their turns is as on trio.

Invariant: from the moment that a grain's handler ends, the tasks that it leaves behind can do
nothing as the grain, and each send that they had begun is part of its commit or is withdrawn.
"""

import asyncio
import inspect
import types
from collections.abc import Generator
from contextvars import Context, copy_context
from typing import Any

import sniffio
import trio

from einkorn import supervision
from einkorn.supervision import Turn, swap_task

from ._proxy import Call
from ._side import AsyncioSide, current_side
from ._task import CLEAN_UP, AsyncioTask

Steps = Generator[Any, Any, None]

_CANCELLATIONS = 5  # one each second, for a handler that swallows them
_SENDS = {
    inspect.unwrap(getattr(supervision, name))
    for name in ("tell", "tell_after", "tell_at", "tell_every", "start_task", "cancel", "publish")
}


class _AsyncioRunner:
    def call(self, turn: Turn, handler: Steps, context: Context) -> None:
        """Call a handler that cannot suspend. It needs no task, but may use the running loop."""
        outer, library = asyncio._get_running_loop(), sniffio.thread_local.name
        asyncio._set_running_loop((side := current_side()).loop)
        task = swap_task(None)
        sniffio.thread_local.name = "asyncio"
        try:
            context.run(next, handler, None)
        finally:
            swap_task(task)
            sniffio.thread_local.name = library
            asyncio._set_running_loop(outer)
            if turn.end_handler(set):
                _silence_forgotten_calls(side)
            if turn in side.under_way and _sends_of(side, turn):  # an eager task has begun them
                _withdraw_calls(side, turn)
                problem = "never awaited a task that sends, so it was rolled back"
                raise RuntimeError(f"{turn.label} {problem}")

    @types.coroutine
    def run(self, turn: Turn, handler: Steps) -> Steps:
        """Run any handler as an asyncio task, and wait for that on trio."""
        side = current_side()
        work: Any = _handle(side, turn, handler)
        task: AsyncioTask[None] = AsyncioTask(
            side.loop, work, copy_context(), turn.message.handler.name
        )
        try:
            yield from task.wait()  # type: ignore[misc]
            if turn in side.under_way:
                yield from _finish_sends(side, turn)
        except trio.Cancelled as cancelled:
            yield from _unwind(side, turn, task)
            try:
                if task.is_done:
                    task.outcome()
            except asyncio.CancelledError as error:
                cancelled.__traceback__ = error.__traceback__  # which shows where it waited
            raise
        task.outcome()

    def cancellation(self) -> BaseException:
        return asyncio.CancelledError()


ASYNCIO_RUNNER = _AsyncioRunner()


@types.coroutine
def _handle(side: AsyncioSide, turn: Turn, handler: Steps) -> Steps:
    """Await the handler step by step, each of which is counted and paced as one on trio is."""
    thrown, has_begun, cell, pace = None, False, turn.cell, turn.cell.runtime.pace
    try:
        while True:
            if thrown is None and not (turn.message.is_task or pace.may_go_on(turn.steps, cell)):
                try:
                    yield from pace.wait_to_go_on(asyncio.Event, cell)
                except BaseException as error:  # as if it had come just before the task woke
                    thrown = error
            if not has_begun and turn.ends_unbegun():
                return
            has_begun = True
            turn.count_step()
            request = handler.send(None) if thrown is None else handler.throw(thrown)
            try:
                thrown = yield request
            except BaseException as error:
                thrown = error
    except StopIteration:
        pass
    except BaseException:
        _withdraw_calls(side, turn)
        raise
    finally:
        thrown = None
        if turn.end_handler(_being_cancelled):
            _silence_forgotten_calls(side)
    turn.fix_outcome()


def _being_cancelled() -> set[object]:
    return {task.get_coro() for task in asyncio.all_tasks() if task.cancelling()}


def _silence_forgotten_calls(side: AsyncioSide) -> None:
    """Keep asyncio from logging the tasks whose calls a turn has closed, as its crash says all."""
    for task in asyncio.all_tasks(side.loop):
        if inspect.iscoroutine(call := task.get_coro()) and call.cr_frame is None:
            task.add_done_callback(lambda ended: ended.cancelled() or ended.exception())


async def _finish_sends(side: AsyncioSide, turn: Turn) -> None:
    """Wait for the sends that the turn's tasks have begun, and for calls that are unwinding.

    Their other asks need not end with it.
    """
    calls = side.under_way.get(turn, {}).items()
    unwinding = [call for call, task in calls if call.is_cancelled or (task and task.cancelling())]
    for call in (*_sends_of(side, turn), *unwinding):
        await call.wait()


def _sends_of(side: AsyncioSide, turn: Turn) -> list[Call]:
    calls = side.under_way.get(turn, ())
    return [call for call in calls if inspect.unwrap(call.function) in _SENDS]


def _withdraw_calls(side: AsyncioSide, turn: Turn) -> None:
    for call in side.under_way.get(turn, ()):
        call.cancel(RuntimeError(f"{turn.label} failed while this call of its task was under way"))


async def _unwind(side: AsyncioSide, turn: Turn, task: AsyncioTask[None]) -> None:
    """Wait for a handler that is being cut short, and for the sends of its tasks."""
    await task.wait_for_clean_up(_CANCELLATIONS)
    if turn.end_handler(set):
        _silence_forgotten_calls(side)
    _withdraw_calls(side, turn)
    with trio.CancelScope(shield=True):
        await _finish_sends(side, turn)
    if not task.is_done:
        text = "%s has ignored its cancellation for %g s; its turn is over, and its task runs on"
        turn.cell.runtime.log.warning(text, turn.label, CLEAN_UP)
