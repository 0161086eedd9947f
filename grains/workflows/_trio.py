"""What a run needs of trio."""

import math
import sys
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import trio

from einkorn._core.errors import Interrupted
from einkorn._core.failures import leaves
from einkorn.supervision import is_cancelled_beyond_shields, let_a_lone_error_out, scopes_around

from ._sequencer import Step, Timeout


class PutAway(BaseException):
    """Unwinds a workflow that has stopped here, even where it is shielded."""


class OnTrio:
    """Is the `Library` of a run whose class is declared with `@ek.grain`."""

    settling_steps = 6

    def drive(self, body: Generator[Any, Any, None]) -> Generator[Any, Any, None]:
        self._root = trio.lowlevel.current_task()
        return body

    async def timeouts(self) -> list[Timeout]:
        now, scopes = trio.current_time(), scopes_around(trio.lowlevel.current_task())
        timed = ((scope, scope.deadline) for scope in scopes if scope.deadline < math.inf)
        return [
            Timeout(scope, when, when - now, partial(_shorten, scope), partial(_lift, scope))
            for scope, when in timed
        ]

    def timers(self, waiting: list[Step]) -> dict[float, float]:
        now, tasks = trio.current_time(), [self._root]
        for task in tasks:  # which grow
            tasks += (child for nursery in task.child_nurseries for child in nursery.child_tasks)
        times = (scope.deadline for task in tasks for scope in scopes_around(task))
        return {when: when - now for when in times if now < when < math.inf}

    def cancellation_test(self) -> Callable[[BaseException], bool]:
        return has_cancelled

    def cancellations(self) -> int:
        return 0

    def interrupt(self, halted: list[Step]) -> Step:
        """Choose the body's own step, or else the first. Its nurseries cancel the other tasks."""
        step = next((step for step in halted if step.task is self._root), halted[0])
        task: Any = step.task
        while task is not None:
            for nursery in task.child_nurseries:
                let_a_lone_error_out(nursery)
            task = None if task is self._root else task.parent_nursery
            task = task and task.parent_task
        return step

    def interruption(self) -> Interrupted:
        return Interrupted()

    async def beside_interruption(self) -> BaseException:
        """Cancel a shielded task whose nursery waits for it, or that would raise a group."""
        if is_cancelled_beyond_shields(trio.lowlevel.current_task()):
            with trio.move_on_after(0):
                try:
                    await trio.sleep_forever()
                except trio.Cancelled as cancelled:
                    return cancelled
        return Interrupted()

    def shield_for_clean_up(self) -> trio.CancelScope:
        handled = sys.exception()
        return trio.CancelScope(shield=handled is not None and has_cancelled(handled))

    def unwinding(self) -> BaseException:
        return PutAway()


def has_cancelled(error: BaseException) -> bool:
    return any(isinstance(leaf, trio.Cancelled) for leaf in leaves(error))


def _shorten(scope: trio.CancelScope, left: float) -> None:
    scope.deadline = min(scope.deadline, trio.current_time() + left)


def _lift(scope: trio.CancelScope) -> None:
    scope.deadline = math.inf
