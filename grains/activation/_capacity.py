"""`max_active`: a grain needs a seat to be in memory, and the longest idle gives up its own.

When no grain is idle a newcomer waits, unless a seated grain waits for it: that one gets an extra
seat, because the two would otherwise wait for each other. Once newcomers have waited a second, the
grains that have sat longest leave after their running turn.
"""

from collections import OrderedDict
from collections.abc import Iterable
from itertools import islice
from typing import TYPE_CHECKING

from einkorn._core.time import Timer, Timers

from ._phases import Phase

if TYPE_CHECKING:
    from .._class import GrainClass
    from ._activation import Activation

_PATIENCE = 1.0
_MAX_NEWCOMERS = 65_536  # for senders that do not wait; the others are bounded by their tasks


class ActivationLimit:
    def __init__(self, limit: int, kinds: "Iterable[GrainClass]", clock: Timers) -> None:
        self.limit = limit
        self.taken = 0
        self.freeing = 0  # taken by grains that are on their way out
        self.activations = 0  # seated or not
        self.waiting: OrderedDict[Activation, None] = OrderedDict()
        self._kinds = kinds
        self._clock = clock
        self._patience: Timer | None = None
        self._evicting = False

    def takes_newcomers(self) -> bool:
        return self.activations - self.taken < _MAX_NEWCOMERS

    def request(self, activation: "Activation") -> bool:
        """Seat it and return True, or wake it later, once it is seated."""
        if not activation.seated:
            self.waiting[activation] = None
            self.make_room()
        if not activation.seated and _holds_up_a_grain(activation):
            del self.waiting[activation]
            self._seat(activation)
        if self.waiting and self._patience is None:
            self._patience = self._clock.call_later(_PATIENCE, self._lose_patience)
        return activation.seated

    def _lose_patience(self) -> None:
        self._patience = None
        for newcomer in list(self.waiting):
            # Its asker may be an actor that a seated grain is waiting for.
            if any(message.holds_up_a_turn for message in newcomer.mailbox or ()):
                del self.waiting[newcomer]
                self._seat(newcomer)
        seated = (a for kind in list(self._kinds) for a in kind.activations() if a.seated)
        # One that is still activating has served nobody yet, and would only have to begin again.
        willing = (a for a in seated if a.phase is Phase.ACTIVE and not (a.leaving or a.tasks))
        for activation in list(islice(willing, len(self.waiting))):
            activation.passivate()
        if self.waiting:
            self._patience = self._clock.call_later(_PATIENCE, self._lose_patience)

    def release(self, activation: "Activation") -> None:
        self.activations -= 1
        self.waiting.pop(activation, None)
        if activation.seated:
            activation.seated = False
            self.taken -= 1
            self.freeing -= activation.leaving
            self.make_room()

    def make_room(self) -> None:
        if self._evicting:
            return  # a grain with nothing to finish leaves within `passivate`
        self._evicting = True
        while self.taken - self.freeing + len(self.waiting) > self.limit:
            idle = [next(iter(kind.resting.items())) for kind in self._kinds if kind.resting]
            if not idle:
                break
            min(idle, key=lambda pair: pair[1])[0].passivate()
        self._evicting = False
        while self.waiting and self.taken < self.limit:
            self._seat(self.waiting.popitem(last=False)[0])

    def _seat(self, activation: "Activation") -> None:
        self.taken += 1
        self.freeing += activation.leaving
        activation.seated = True
        activation.wake()


def _holds_up_a_grain(activation: "Activation") -> bool:
    for message in activation.mailbox or ():
        while message.asker is not None and not message.asker.cell.transactional:
            message = message.asker.message
        if message.holds_up_a_turn:
            return True
    return False
