"""Expires calls and turns. Nearly all end long before that, and never cost a timer of their own."""

import math
from functools import partial
from typing import Protocol

from einkorn._core.time import Timer, Timers


class Expiring(Protocol):
    def expire(self) -> None: ...


class Deadlines:
    """Keeps new calls under one timer, and gives each its own only if it outlasts that."""

    def __init__(self, timers: Timers) -> None:
        self._timers = timers
        self._new: dict[Expiring, float] = {}
        self._earliest = math.inf  # of all that have been new since the timer was set
        self._timer: Timer | None = None
        self._old: dict[Expiring, Timer] = {}

    def add(self, call: Expiring, deadline: float) -> None:
        self._new[call] = deadline
        if deadline < self._earliest:
            self._timers.cancel(self._timer)
            self._earliest, self._timer = deadline, self._timers.call_at(deadline, self._set_timers)

    def remove(self, call: Expiring) -> None:
        if self._new.pop(call, None) is None:
            self._timers.cancel(self._old.pop(call, None))

    def _set_timers(self) -> None:
        new, self._new, self._earliest = self._new, {}, math.inf
        for call, deadline in new.items():
            self._old[call] = self._timers.call_at(deadline, partial(self._expire, call))

    def _expire(self, call: Expiring) -> None:
        del self._old[call]  # first, as it may add itself again with a later deadline
        call.expire()
