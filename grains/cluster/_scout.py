"""Keeps a recent roster. Others' hints only make it look sooner; the store has the last word."""

import math
from collections.abc import Awaitable, Callable

import trio

from einkorn._core.errors import StoreError
from einkorn._core.time import following_clock
from einkorn.store import Roster, RosterReader

_SOONEST, _SOON = 0.005, 0.1


class RosterWatcher:
    def __init__(self, roster_reader: RosterReader) -> None:
        self.roster_reader = roster_reader
        self.tick = roster_reader.tick
        self.roster = Roster()
        self.trouble: StoreError | None = None  # of the latest look
        self.begun = 0  # looks
        self.seen = 0  # the look that the roster is from
        self._ended = 0
        self._eager_pause = _SOONEST
        self._wait = trio.CancelScope()
        self._rest = trio.CancelScope()  # after a failure; hints do not end it
        self._nudged = False
        self._next_look = math.inf
        self._looked = trio.lowlevel.ParkingLot()

    def nudge(self) -> None:
        """Something has changed: look now."""
        self._nudged = True
        self._wait.cancel()

    def look_within(self, seconds: float) -> None:
        self._next_look = min(self._next_look, trio.current_time() + seconds)
        self._wait.deadline = self._next_look

    def look_soon(self) -> None:
        """A call waits for a change. The longer none comes, the less often this makes it look."""
        self.look_within(self._eager_pause)

    async def look(self) -> Roster:
        """One that begins after this call. It raises the store's error."""
        wanted = self.begun + 1
        self.nudge()
        self._rest.cancel()
        while self._ended < wanted:
            await self._looked.park()
        if self.trouble is not None:
            raise StoreError(str(self.trouble))
        return self.roster

    @trio.lowlevel.enable_ki_protection
    async def run(self, on_roster: Callable[[Roster], Awaitable[object]]) -> None:
        with following_clock() as set_calendar:
            while True:
                self.begun += 1
                self._nudged, self._next_look, self._rest = False, math.inf, trio.CancelScope()
                try:
                    asked = trio.current_time()
                    roster = await self.roster_reader.roster()
                    set_calendar(roster.time, asked)
                    self._take(roster)
                    await on_roster(roster)
                except StoreError as error:
                    self.trouble = error
                self._ended = self.begun
                self._looked.unpark_all()
                await self._pause()

    def _take(self, roster: Roster) -> None:
        same = roster == self.roster
        self._eager_pause = min(2 * self._eager_pause, _SOON) if same else _SOONEST
        self.roster, self.trouble, self.seen = roster, None, self.begun

    async def _pause(self) -> None:
        if self.trouble is not None:
            with self._rest:
                await trio.sleep(_SOON)
        if not self._nudged:
            self.look_within(self.tick)
            with trio.CancelScope(deadline=self._next_look) as self._wait:
                await trio.sleep_forever()
