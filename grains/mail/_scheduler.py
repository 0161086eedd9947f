"""Finds the grains that have durable mail due, and wakes each for one batch of it.

It holds ids, never mail, and a bounded window of them for each class, so neither memory nor
start-up depends on the backlog. A commit only prompts it to look in the store; a fresh message
and one found after a restart take the same path.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import trio

from einkorn._core.errors import EinkornError
from einkorn._core.time import Timer, current_calendar
from einkorn.store import Backend
from einkorn.supervision import Runtime

from ..activation._activation import Activation
from ..activation._table import ActivationTable
from ..activation._throttle import Throttle
from ._inbox import Inbox
from ._ordering import AskOrdering
from ._parking import Parking
from ._poison import IsolationLock
from ._signals import NEVER
from ._tasks import Tasks
from ._unhosted import UnhostedMail

_WINDOW = 1024
_WIDEST = 16 * _WINDOW
_STANDSTILL = 0.1  # a full window in which no batch ends for this long is widened
_ROWS_IN_MEMORY = 16_384  # shared out among a class's batches
_PAGE_SIZES = (8, 256)
_PAUSE_AFTER_TROUBLE = 0.5
_CALENDAR_RECHECK = 1.0
_FIRST_PAUSE = 0.002
_STEP = 0.003  # seconds of the loop's, for the receivers that one look at a backlog wakes
_LEAST_PER_STEP = 8


class _Window:
    """Holds the ids of one class's grains that are running a batch, or pausing after one."""

    def __init__(self) -> None:
        self.serving: set[int] = set()
        self.is_new = True
        self.width = _WINDOW
        self.throttle = Throttle(_STEP, _LEAST_PER_STEP)
        self.fresh = 0  # commits with mail since the last look; they are as fast as the node is
        self.next_due: Timer | None = None
        self.standstill: Timer | None = None


class MailScheduler:
    """Delivers the stored mail of one system, and owns the parts that its batches share."""

    def __init__(
        self,
        runtime: Runtime,
        backend: Backend,
        idempotency_window: float,
        is_hosted: Callable[[str], bool],
    ) -> None:
        self.stopped = True  # until the system is open
        self.backend = backend
        self.idempotency_window = idempotency_window
        self.parking = Parking()
        self.tasks = Tasks(self.poll_soon, lambda: self.stopped)
        self.isolation = IsolationLock(runtime.timers, self._let_go)
        self.ask_order = AskOrdering(backend, self._serve_now)
        self.unhosted = UnhostedMail(runtime, backend, is_hosted)
        self._runtime = runtime
        self._windows: defaultdict[ActivationTable, _Window] = defaultdict(_Window)
        self._to_poll: dict[ActivationTable, None] = {}
        self._polling = False
        self._pauses: dict[tuple[ActivationTable, int], float] = {}  # after troubled batches
        self._after_cuts: dict[tuple[ActivationTable, int], Timer] = {}  # those that may end early

    def start(self) -> None:
        self.stopped = False

    def stop(self) -> None:
        self.stopped = True

    def note_new_mail(self, grain_class: ActivationTable) -> None:
        if not grain_class.hosted and not grain_class.placement.is_shared:
            self.unhosted.notice(grain_class.name)
            return
        if grain_class.hosted:
            self._windows[grain_class].fresh += 1
        if grain_class not in self._to_poll:
            self.poll_soon(grain_class)

    def poll_soon(self, grain_class: ActivationTable) -> None:
        """Look soon for the mail of a class."""
        if grain_class.hosted and not self.stopped and grain_class.placement.has_shards:
            self._to_poll[grain_class] = None
            if not self._polling:
                self._polling = True
                self._runtime.workers.schedule(self)

    async def serve(self, scope: trio.CancelScope) -> bool:
        while self._to_poll and not self.stopped:
            grain_class = next(iter(self._to_poll))
            del self._to_poll[grain_class]
            try:
                await self._poll(grain_class)
            except EinkornError as error:
                name, again = grain_class.name, partial(self.poll_soon, grain_class)
                self._runtime.log.error("the mail of %s cannot be read: %s", name, error)
                self._runtime.timers.call_later(2 * _PAUSE_AFTER_TROUBLE, again)
        self._polling = False
        return False

    async def _poll(self, grain_class: ActivationTable) -> None:
        window = self._windows[grain_class]
        if len(serving := window.serving) < _WINDOW:
            window.width = _WINDOW
        if (room := window.width - len(serving)) <= 0:
            self._watch_for_standstill(grain_class, window)
            return
        await grain_class.adopt()
        if window.is_new and grain_class.spec.workflows:
            window.is_new = False
            grain_class.registry.workflows.sweep()  # a kill may have kept a run's end from others
        most, window.fresh = min(room, window.throttle.size + window.fresh), 0
        found, later = await self.backend.due_receivers(
            grain_class.name, current_calendar(), serving, most
        )
        if self.stopped:
            return
        ids = [id for id in found if id not in serving and grain_class.placement.is_here(id)]
        serving.update(ids)
        page_size = _page_size(len(serving))
        for id in ids:
            grain = grain_class.find(id) or grain_class.new_activation(id)
            grain.begin_batch(Inbox(self, grain, page_size))
        self._runtime.timers.cancel(window.next_due)
        if later is not None and later < NEVER:
            self._look_again_at(grain_class, later)
        if len(found) == room:
            self._watch_for_standstill(grain_class, window)
        elif len(found) == most:
            if len(ids) < most:  # the next look must see past those that are being handed over
                window.fresh += room
            self.poll_soon(grain_class)
            await window.throttle.pause()

    def _serve_now(self, grain: Activation) -> None:
        """Begin a batch for a grain that holds an ask back, whoever else has mail waiting."""
        serving = self._windows[grain.grain_class].serving
        if grain.id not in serving:
            serving.add(grain.id)
            grain.begin_batch(Inbox(self, grain, _page_size(len(serving))))

    def _watch_for_standstill(self, grain_class: ActivationTable, window: _Window) -> None:
        """Widen a window that stays full, as slow receivers must not keep the others waiting."""

        def widen() -> None:
            window.standstill = None
            window.width += _WINDOW
            self.poll_soon(grain_class)

        if window.standstill is None and window.width < _WIDEST:
            window.standstill = self._runtime.timers.call_later(_STANDSTILL, widen)

    def _look_again_at(self, grain_class: ActivationTable, moment: float) -> None:
        def look() -> None:
            if current_calendar() < moment:
                self._look_again_at(grain_class, moment)
            else:
                self.poll_soon(grain_class)

        timer = self._runtime.timers.call_by_calendar(moment, look, _CALENDAR_RECHECK)
        self._windows[grain_class].next_due = timer

    def end_batch(
        self, grain_class: ActivationTable, id: int, troubled: bool, was_cut: bool, wants_lock: bool
    ) -> None:
        """Let a grain have its next batch: now, after a pause, or once it may run alone."""
        receiver = grain_class, id
        self.isolation.leave(receiver)
        pause = self._pauses.pop(receiver, _FIRST_PAUSE)
        if troubled or was_cut:
            if len(self._pauses) >= _WIDEST:
                self._pauses.clear()
            self._pauses[receiver] = min(4 * pause, _PAUSE_AFTER_TROUBLE)
            timer = self._runtime.timers.call_later(pause, partial(self._let_go, grain_class, id))
            if not troubled:
                self._after_cuts[receiver] = timer
        elif wants_lock:
            self.isolation.wait(receiver)
        else:
            self._let_go(grain_class, id)

    def resume_after_cuts(self) -> bool:
        """End the pauses of deliveries that gave way, once all is quiet; tell if there were any."""
        paused = list(self._after_cuts.items())
        for receiver, timer in paused:
            self._runtime.timers.cancel(timer)
            self._let_go(*receiver)
        return bool(paused)

    def _let_go(self, grain_class: ActivationTable, id: int) -> None:
        if self._after_cuts:
            self._after_cuts.pop((grain_class, id), None)
        window = self._windows[grain_class]
        window.serving.discard(id)
        if (grain := grain_class.find(id)) is not None and grain.held:
            self._serve_now(grain)
        if window.standstill is not None:
            self._runtime.timers.cancel(window.standstill)
            window.standstill = None
        self.poll_soon(grain_class)


def _page_size(batches: int) -> int:
    smallest, largest = _PAGE_SIZES
    return max(smallest, min(largest, _ROWS_IN_MEMORY // (batches or 1)))
