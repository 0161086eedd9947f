"""The places of a transaction that has given way, as its root knows them.

Invariant: a place is kept only while a rerun is on its way to it. A message that waits to run again
can leave in many ways, none of which knows of transactions. So the places look at it now and then.
"""

from collections.abc import Iterable

import trio

from einkorn._core.time import Timer
from einkorn.supervision import Actor, Message, asks_behind

from ..activation._activation import Activation
from ._actors import PlacesAtActor, places_at
from ._attempt import Attempt
from ._rule import Age, time_to_come_back
from ._waiting import WaitingCalls, waiting_at

_PAUSE = 0.02  # between two looks


class Places:
    """Keeps and frees one transaction's places on this node. Those on other nodes follow these."""

    def __init__(self, age: Age) -> None:
        self.freed = trio.Event()  # a new one for each time that they are kept
        self.freed.set()
        self._age = age
        self._cells: dict[Activation | Actor, None] = {}  # it has waited for, in any of its runs
        self._kept_for: tuple[Activation, Message] | None = None
        self._timer: Timer | None = None
        self._until = self._allowed = self._too_short = 0.0

    @property
    def are_kept(self) -> bool:
        return self._kept_for is not None

    def keep(self, root: Activation, message: Message, ran_for: float) -> None:
        """Have the cells that it has waited for await its rerun."""
        if not self.are_kept:
            self.freed = trio.Event()
            self._timer = root.runtime.timers.call_later(_PAUSE, self._look)
        self._kept_for = root, message
        self._allowed = time_to_come_back(max(ran_for, self._too_short))
        self._until = root.runtime.now() + self._allowed
        self._set(self._cells, self._until)

    def add(self, cells: Iterable[Activation | Actor]) -> None:
        """Keep these as well."""
        self._cells |= (new := dict.fromkeys(cells))
        self._set(new, self._until)

    def free(self) -> None:
        if self._kept_for is not None:
            self._set(self._cells, None)
            self._kept_for[0].runtime.timers.cancel(self._timer)
            self._kept_for = self._timer = None
            self.freed.set()

    def _set(self, cells: Iterable[Activation | Actor], until: float | None) -> None:
        assert self._kept_for is not None
        for cell in cells:
            if isinstance(cell, Actor):
                places_at(cell).keep_place(self._age[1:], until, self._kept_for[0])
            else:
                waiting_at(cell).keep_place(self._age, until)

    def _look(self) -> None:
        assert self._kept_for is not None
        root, message = self._kept_for
        if not message.is_to_run:
            self.free()
        elif root.runtime.now() >= self._until:
            self._too_short = self._allowed
            self.free()
        else:
            self._timer = root.runtime.timers.call_later(_PAUSE, self._look)
            let_through(asks_behind([message, *_asks_of(root)]))


def let_through(asks: Iterable[Message]) -> None:
    """Keep places from holding back asks that a transaction waits for, as it may be a rerun."""
    for ask in asks:
        cell = ask.target if ask.joins is None and ask.is_queued else None
        if isinstance(cell, Actor) and isinstance(cell.precedence, PlacesAtActor):
            cell.precedence.let_through(ask)
        elif isinstance(cell, Activation) and isinstance(cell.waiters, WaitingCalls):
            is_idle = cell.turn is None and cell.holder is None
            if is_idle:
                cell.waiters.let_through(ask)


def _asks_of(root: Activation) -> list[Message]:
    """Return what the rerun waits for, or else what the turn before it does."""
    if isinstance(root.holder, Attempt):
        return root.holder.asks()
    return list((root.turn and root.turn.asks) or ())
