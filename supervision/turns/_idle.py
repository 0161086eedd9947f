"""When a cell's `@ek.on_idle` methods are due."""

from typing import TYPE_CHECKING

import trio

from einkorn._core.time import Timer

from ..declare._handlers import Handler

if TYPE_CHECKING:
    from ._cell import Cell


class IdleWatch:
    """One timer for all of a cell's idle hooks. A message does not move it: it finds out late."""

    __slots__ = ("_cell", "_quiet_since", "_last_run", "_timer", "due")

    def __init__(self, cell: "Cell") -> None:
        self._cell = cell
        self._quiet_since = trio.current_time()
        self._last_run: dict[Handler, float] = {}
        self._timer: Timer | None = None
        self.due: Handler | None = None

    def message_handled(self) -> None:
        self._quiet_since = trio.current_time()
        self.due = None

    def hook_ran(self, hook: Handler) -> None:
        self._last_run[hook] = trio.current_time()
        self.due = None

    def arm(self) -> None:
        when, _ = self._next()
        if self._timer is None or when < self._timer[0]:
            self.disarm()
            self._timer = self._cell.runtime.clock.call_at(when, self._fire)

    def disarm(self) -> None:
        self._cell.runtime.clock.cancel(self._timer)
        self._timer = None

    def _next(self) -> tuple[float, Handler]:
        since = self._quiet_since
        times = [
            (max(since, self._last_run.get(hook, since)) + period, hook)
            for period, hook in self._cell.spec.idle_hooks
        ]
        return min(times, key=lambda pair: pair[0])

    def _fire(self) -> None:
        self._timer = None
        if not self._cell.ready or self._cell.runtime.closing:
            return  # it is armed again when the cell next rests
        when, hook = self._next()
        if when > trio.current_time():
            self.arm()
        else:
            self.due = hook
            self._cell.wake()
