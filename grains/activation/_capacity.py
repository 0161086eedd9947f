"""`max_active`: a grain must be admitted to memory, and the longest idle makes room for it.

When no grain is idle a new one waits, unless an admitted grain waits for it: then it is admitted
above the limit, because the two would otherwise wait for each other. Once some have waited a
second, the grains that were admitted first leave after their running turn.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

import trio

from einkorn._core.time import Timer, Timers

from ._lifecycle import Phase
from ._throttle import Throttle

if TYPE_CHECKING:
    from ._activation import Activation
    from ._table import ActivationTable

_PATIENCE = 1.0
_MAX_UNADMITTED = 65_536  # for senders that do not wait; the others are bounded by their tasks
_MOST_RESTING = 8192  # each adds some 3 µs to a full garbage collection, until it is packed
_MOST_LEAVING = 1024  # past this many, more are sent away only every `_WAIT_FOR_LEAVERS`
_WAIT_FOR_LEAVERS = 0.1
_STEP_WHILE_SERVING = 0.001
_STEP_WHILE_CLOSING = 0.01  # few calls are left to notice, and fewer commits are needed


class ActivationLimit:
    """Counts the grains in memory, of all classes, and decides which must leave or be packed."""

    def __init__(self, limit: int, classes: "Iterable[ActivationTable]", timers: Timers) -> None:
        self.limit = limit
        self.taken = 0
        self.freeing = 0  # taken by grains that are on their way out
        self.activations = 0  # admitted or not
        self.waiting: OrderedDict[Activation, None] = OrderedDict()
        self.on_release: Callable[[], object] = lambda: None
        self._classes = classes
        self._timers = timers
        self._patience: Timer | None = None
        self._evicting = False
        self._few_leaving = trio.lowlevel.ParkingLot()

    def count_new(self) -> None:
        self.activations += 1

    def count_leaving(self, activation: "Activation") -> None:
        self.freeing += activation.admitted

    async def send_away(self, departures: Iterator[object], *, is_closing: bool = False) -> None:
        """Run an iterator that has one grain leave for each item, a few at a time.

        Grains that are stuck on their way out slow the others down, but do not stop them.
        """
        throttle = Throttle(_STEP_WHILE_CLOSING if is_closing else _STEP_WHILE_SERVING)
        while len(list(islice(departures, throttle.size))) == throttle.size:
            await throttle.pause()
            if self.freeing > _MOST_LEAVING:
                with trio.move_on_after(_WAIT_FOR_LEAVERS):
                    await self._few_leaving.park()

    def limit_resting(self) -> None:
        """Pack the grains that have been idle longest, while there are too many that are not."""
        tables = [table for table in self._classes if table.resting]
        for _ in range(sum(len(table.resting) for table in tables) - _MOST_RESTING):
            oldest = tables[0] if len(tables) == 1 else min(tables, key=_longest_rest)
            if not oldest.age_oldest():
                return

    def takes_more(self) -> bool:
        return self.activations - self.taken < _MAX_UNADMITTED

    def request(self, activation: "Activation") -> bool:
        """Admit it and return True, or wake it later, once it is admitted."""
        if not activation.admitted:
            self.waiting[activation] = None
            self.make_room()
        if not activation.admitted and _holds_up_a_grain(activation):
            del self.waiting[activation]
            self._admit(activation)
        if self.waiting and self._patience is None:
            self._patience = self._timers.call_later(_PATIENCE, self._lose_patience)
        return activation.admitted

    def _lose_patience(self) -> None:
        self._patience = None
        for waiting in list(self.waiting):
            # Its asker may be an actor that an admitted grain is waiting for.
            if any(message.holds_up_a_turn for message in waiting.mailbox or ()):
                del self.waiting[waiting]
                self._admit(waiting)
        admitted = (a for table in list(self._classes) for a in table.activations() if a.admitted)
        # One that is still activating has served nobody yet, and would only have to begin again.
        willing = (a for a in admitted if a.phase is Phase.ACTIVE and not (a.leaving or a.tasks))
        for activation in list(islice(willing, len(self.waiting))):
            activation.passivate()
        if self.waiting:
            self._patience = self._timers.call_later(_PATIENCE, self._lose_patience)

    def release(self, activation: "Activation | None") -> None:
        """Count out a grain that has left memory. None stands for a packed one."""
        self.activations -= 1
        self.on_release()
        if activation is not None:
            self.waiting.pop(activation, None)
            if not activation.admitted:
                return
            activation.set_admitted(False)
            self.freeing -= activation.leaving
            if self.freeing == _MOST_LEAVING:
                self._few_leaving.unpark_all()
        self.taken -= 1
        self.make_room()

    def make_room(self) -> None:
        """Have idle grains leave until those that wait fit, and admit as many as do."""
        if self._evicting:
            return  # a grain with nothing to finish leaves within `passivate`
        self._evicting = True
        while self.taken - self.freeing + len(self.waiting) > self.limit:
            idle = [(oldest, table) for table in self._classes if (oldest := table.longest_idle())]
            if not idle:
                break
            (_, id), table = min(idle, key=lambda pair: pair[0][0])
            table.passivate_idle(id)
        self._evicting = False
        while self.waiting and self.taken < self.limit:
            self._admit(self.waiting.popitem(last=False)[0])

    def _admit(self, activation: "Activation") -> None:
        self.taken += 1
        self.freeing += activation.leaving
        activation.set_admitted(True)


def _holds_up_a_grain(activation: "Activation") -> bool:
    for message in activation.mailbox or ():
        while message.asker is not None and not message.asker.cell.transactional:
            message = message.asker.message
        if message.holds_up_a_turn:
            return True
    return False


def _longest_rest(table: "ActivationTable") -> float:
    """Return since when the class's first resting grain has rested."""
    return next(iter(table.resting.values()), math.inf)
