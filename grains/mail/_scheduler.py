"""Finds the grains that have durable mail due, and wakes each for one round of it.

It holds ids, never mail, and a bounded window of them for each class, so neither memory nor
start-up depends on the backlog. A commit only prompts it to look in the store; a fresh message
and one found after a restart take the same path.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import trio

from einkorn._core.errors import EinkornError
from einkorn._core.time import Timer, current_calendar
from einkorn.store import AT_ONCE, Change, StoredMail
from einkorn.supervision import Turn

from ._inbox import Inbox
from ._poison import IsolationLock
from ._unhosted import UnhostedMail

if TYPE_CHECKING:
    from .._class import GrainClass
    from .._registry import Registry
    from ..activation._activation import Activation
    from ._outbox import Outbox

_WINDOW = 1024
_WIDEST = 16 * _WINDOW
_STANDSTILL = 0.1  # a full window in which no round ends for this long is widened
_ROWS_IN_MEMORY = 16_384  # shared out among a class's rounds
_PAGE_SIZES = (8, 256)
_PAUSE_AFTER_TROUBLE = 0.5
_CALENDAR_RECHECK = 1.0
_FIRST_PAUSE = 0.002


class MailScheduler:
    def __init__(self, registry: "Registry") -> None:
        self.stopped = True  # until the system is open
        self._registry = registry
        self._runtime = registry.runtime
        self._serving: dict[GrainClass, set[int]] = {}
        self._timers: dict[GrainClass, Timer] = {}
        self._to_poll: dict[GrainClass, None] = {}
        self._polling = False
        self._widths: dict[GrainClass, int] = {}
        self._standstills: dict[GrainClass, Timer] = {}
        self._pauses: dict[
            tuple[GrainClass, int], float
        ] = {}  # of those whose last round had trouble
        self.tasks: dict[Turn, StoredMail] = {}  # those that are running on this node
        self.recalling: set[Outbox] = set()  # those whose cancels are on their way to the disk
        self.series_being_set: dict[tuple[str, int | str, str], trio.Event] = {}
        self.excused: tuple[type[Exception], ...] = ()  # injected faults, which park nothing
        self.floor = IsolationLock(self._runtime.clock, self._let_go)
        self.unhosted = UnhostedMail(self._runtime, registry.backend, self._is_hosted)

    async def begin(self) -> None:
        """Take up the mail that the last host left."""
        await self._registry.adopt_classes()
        self.stopped = False
        for name in await self._registry.backend.mail_types():
            self.poke_named(name)
        await self.unhosted.look()

    def _is_hosted(self, name: str) -> bool:
        kinds = self._registry.kinds.values()
        here = any(kind.hosted and name in (kind.name, *kind.spec.former_names) for kind in kinds)
        return here or self._registry.placements.is_offered(name)

    def poke_named(self, name: str) -> None:
        try:
            self.poke(self._registry.kind_named(name))
        except EinkornError as error:
            self._runtime.log.warning("stored mail waits for a lookup of its class: %s", error)

    def stop(self) -> None:
        self.stopped = True

    def serve_now(self, grain: "Activation") -> None:
        """Begin a round for a grain that holds an ask back, whoever else has mail waiting."""
        serving = self._serving.setdefault(grain.kind, set())
        if grain.id not in serving:
            serving.add(grain.id)
            grain.begin_round(Inbox(grain, _page_size(len(serving))))

    def poke(self, kind: "GrainClass") -> None:
        if kind.hosted and not self.stopped and kind.placement.has_shards:
            self._to_poll[kind] = None
            if not self._polling:
                self._polling = True
                self._runtime.workers.schedule(self)

    async def serve(self, scope: trio.CancelScope) -> bool:
        while self._to_poll and not self.stopped:
            kind = next(iter(self._to_poll))
            del self._to_poll[kind]
            try:
                await self._poll(kind)
            except EinkornError as error:
                self._runtime.log.error("the mail of %s cannot be read: %s", kind.name, error)
                self._runtime.clock.call_later(2 * _PAUSE_AFTER_TROUBLE, partial(self.poke, kind))
        self._polling = False
        return False

    async def _poll(self, kind: "GrainClass") -> None:
        serving = self._serving.setdefault(kind, set())
        if len(serving) < _WINDOW:
            self._widths[kind] = _WINDOW
        if (room := self._widths[kind] - len(serving)) <= 0:
            self._watch_for_standstill(kind)
            return
        await kind.adopt()
        backend = self._registry.backend
        ids, later = await backend.due_receivers(kind.name, current_calendar(), serving, room)
        if self.stopped:
            return
        found = len(ids)
        ids = [id for id in ids if id not in serving and kind.placement.is_here(id)]
        serving.update(ids)
        page_size = _page_size(len(serving))
        for id in ids:
            grain = kind.active.get(id) or kind.new_activation(id)
            grain.begin_round(Inbox(grain, page_size))
        self._runtime.clock.cancel(self._timers.pop(kind, None))
        if later is not None:
            self._look_again_at(kind, later)
        if found == room:
            self._watch_for_standstill(kind)

    def _watch_for_standstill(self, kind: "GrainClass") -> None:
        """Slow receivers must not keep the mail of the others waiting."""

        def widen() -> None:
            del self._standstills[kind]
            self._widths[kind] += _WINDOW
            self.poke(kind)

        if kind not in self._standstills and self._widths[kind] < _WIDEST:
            self._standstills[kind] = self._runtime.clock.call_later(_STANDSTILL, widen)

    def _look_again_at(self, kind: "GrainClass", moment: float) -> None:
        def look() -> None:
            if current_calendar() < moment:
                self._look_again_at(kind, moment)
            else:
                self.poke(kind)

        self._timers[kind] = self._runtime.clock.call_by_calendar(moment, look, _CALENDAR_RECHECK)

    def round_over(self, kind: "GrainClass", id: int, inbox: Inbox, *, troubled: bool) -> None:
        receiver = kind, id
        self.floor.leave(receiver)
        pause = self._pauses.pop(receiver, _FIRST_PAUSE)
        if troubled:
            if len(self._pauses) >= _WIDEST:
                self._pauses.clear()
            self._pauses[receiver] = min(4 * pause, _PAUSE_AFTER_TROUBLE)
            self._runtime.clock.call_later(pause, partial(self._let_go, kind, id))
        elif inbox.wants_floor:
            self.floor.wait(receiver)
        else:
            self._let_go(kind, id)

    def _let_go(self, kind: "GrainClass", id: int) -> None:
        self._serving[kind].discard(id)
        if (grain := kind.active.get(id)) is not None and grain.held:
            self.serve_now(grain)
        if self._standstills:
            self._runtime.clock.cancel(self._standstills.pop(kind, None))
        self.poke(kind)

    def _may_stay_the_host(self, kind: "GrainClass", id: int) -> bool:
        return not self.stopped and kind.placement.may_own(id)

    def hand_back(self, kind: "GrainClass", task: StoredMail) -> None:
        """A task was cut short through no fault of its own: make it due again, uncounted."""

        def settle(failed: EinkornError | None) -> None:
            if failed is None:
                self.poke(kind)
            elif self._may_stay_the_host(kind, task.id):  # else the next one takes it up
                again = partial(self.hand_back, kind, task)
                self._runtime.clock.call_later(_PAUSE_AFTER_TROUBLE, again)

        change = Change(rewrite=(replace(task, due=AT_ONCE),))
        self._runtime.committer.submit(object(), change, len(task.body), settle)


def _page_size(rounds: int) -> int:
    smallest, largest = _PAGE_SIZES
    return max(smallest, min(largest, _ROWS_IN_MEMORY // (rounds or 1)))
