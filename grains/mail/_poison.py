"""Finding the message that kills the process, which leaves no exception to go by.

Invariant: mail that an earlier host left is flagged in the store while it is about to run, so a
flagged row that the next host inherits was there when the process died. One that was there often
runs alone, and only a death while alone can park it. Flagging every first delivery would cost all
mail a second commit.
"""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from einkorn._core.time import Timer, Timers
from einkorn.store import StoredMail

if TYPE_CHECKING:
    from .._class import GrainClass

_Receiver = tuple["GrainClass", int]

_TIME_TO_STEP_UP = 1.0


# A task's `deaths` is a plain count. A message's is 0 until it is first flagged, and then 1, plus
# twice the deaths counted so far, plus 1 while it is flagged. It cannot go back to 0, because the
# store forgets that a row was inherited as soon as it is rewritten.


def is_watched(mail: StoredMail) -> bool:
    return mail.kind != "task" and (mail.inherited or mail.deaths > 0)


def deaths_of(mail: StoredMail) -> int:
    if mail.kind == "task" or not mail.deaths:
        return mail.deaths
    counted, flagged = divmod(mail.deaths - 1, 2)
    return counted + (flagged and mail.inherited)


def set_flag(mail: StoredMail, flagged: bool) -> None:
    mail.deaths, mail.inherited = 1 + 2 * deaths_of(mail) + flagged, False


class IsolationLock:
    """Suspects run one at a time, so that each dies alone. Their grains serve calls meanwhile."""

    def __init__(self, clock: Timers, call_up: Callable[["GrainClass", int], None]) -> None:
        self.waiting: OrderedDict[_Receiver, None] = OrderedDict()
        self._clock = clock
        self._call_up = call_up
        self._holder: _Receiver | None = None
        self._timer: Timer | None = None

    @property
    def held(self) -> bool:
        return self._holder is not None

    def take(self, receiver: _Receiver, seconds: float) -> bool:
        if self._holder not in (None, receiver):
            return False
        self._clock.cancel(self._timer)
        self._holder = receiver
        self._timer = self._clock.call_later(seconds, partial(self.leave, receiver))
        return True

    def wait(self, receiver: _Receiver) -> None:
        self.waiting[receiver] = None
        self._call_next()

    def leave(self, receiver: _Receiver) -> None:
        if self._holder == receiver:
            self._clock.cancel(self._timer)
            self._holder = None
            self._call_next()

    def _call_next(self) -> None:
        if self._holder is None and self.waiting:
            receiver = self.waiting.popitem(last=False)[0]
            self.take(receiver, _TIME_TO_STEP_UP)
            self._call_up(*receiver)
