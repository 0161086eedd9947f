"""How the calls of transactions wait for a grain.

A call that cannot have its grain at once puts a ticket in the grain's mailbox. So it is loaded,
follows its sender's tells and moves to a successor as any ask does, and takes its turn with the
grain's own mail. Invariant: among transactions the oldest goes first, so a grain's holder is older
than all that wait for it, or is being rolled back.

A transaction that gives way to an ordinary turn has its *place* kept at the grains that it was
waiting for. Else their next turns would close the same cycle again, for as long as they had mail.
"""

import heapq
import itertools
from functools import partial

import trio

from einkorn.supervision import Message, Step

from ..activation._activation import Activation
from ._nodes import Guard
from ._rule import Age
from ._runs import new_age, runs_of

_serials = itertools.count()


def age_of(message: Message) -> Age:
    """Return the age of a ticket's transaction, or of the one that a message begins."""
    return message.age if isinstance(message, Ticket) else runs_of(message).age


def begins_transaction(message: Message) -> bool:
    return message.handler.atomic is not None and message.handler.suspends


def age_to_go_behind(ask: Message | None) -> Age | None:
    """Return an age that covers the transactions which must end before that ask has run."""
    if ask is None:
        return None
    grain = ask.target.local_cell
    if ask.joins is None and grain and ask in grain.held_back():  # for tells, which may begin some
        return new_age(grain.runtime.id)
    return age_of(ask) if ask.joins is not None or begins_transaction(ask) else None


class Ticket(Message):
    """Stands in a mailbox for a joined call. It never runs: its answer is the grain."""

    may_be_shed = False
    has_met_another = False  # it found another transaction at the grain, or waiting for that

    def __init__(self, call: Message, age: Age, guard: Guard | None) -> None:
        super().__init__(call.handler, call.args, call.kwargs, call.ref, call.sender, awaited=True)
        self.joins, self.age, self.target = call.joins, age, call.target
        self.asker, self.chain, self.follows = call.asker, call.chain, call.follows
        if call.trace is not None:  # for an `on_activate` that it waits for
            self.trace = call.trace
        if guard is not None:
            self.once = guard  # which `on_activate` runs under

    def withdraw(self) -> None:
        """Take it back, unless it is between two mailboxes: the next then drops it."""
        if not isinstance(self.target, Activation) or self.target.has_queued(self):
            super().withdraw()


class WaitingCalls:
    """Keeps the tickets of one grain by age, and the places of those that are to come."""

    __slots__ = ("_grain", "_heap", "_places", "_favoured")

    def __init__(self, grain: Activation) -> None:
        self._grain = grain
        self._heap: list[tuple[Age, int, Ticket]] = []
        self._places: dict[object, float] = {}  # by the part of an age that never changes
        self._favoured: dict[Message, None] = {}

    def __bool__(self) -> bool:
        return self.oldest() is not None or bool(self._places or self._favoured)

    def add(self, ticket: Ticket) -> None:
        if (oldest := self.oldest()) and oldest.joins.attempt is not ticket.joins.attempt:
            (oldest if ticket.age < oldest.age else ticket).has_met_another = True
        heapq.heappush(self._heap, (ticket.age, next(_serials), ticket))
        if self._places:
            self._grain.announce_change()

    def keep_place(self, age: Age, until: float | None) -> None:
        """Hold back the grain's own mail for a rerun until that time or, given None, no longer."""
        self._places.pop(age[1:], None)
        if until is not None:
            self._places[age[1:]] = until
        self._grain.announce_change()

    def favour(self, ask: Message) -> None:
        self._favoured[ask] = None
        self._grain.announce_change()

    def let_through(self, ask: Message) -> None:
        """Have an ask go first, if nothing but a place holds it back."""
        if self._places and not self._favoured and self.oldest() is None:
            self.favour(ask)

    def put_urgent_first(self) -> bool:
        if not (self._favoured or self._places):
            return False
        self._forget_the_past()
        if (mailbox := self._grain.mailbox) is None:
            return False
        first = next((ask for ask in self._favoured if ask in mailbox.queue), None)
        if self._places and not self._favoured:
            first = self.oldest()
            if first is None and not (own := mailbox.first()).handler.suspends:
                return own.follows is None  # it asks nobody, and so can close no cycle
        if first is None or first not in mailbox.queue:  # it waits for its sender's tells
            return False
        mailbox.move_to_front(first)
        if first.follows is None:  # so it is about to have its turn
            self._favoured.pop(first, None)
            if first.joins is not None:
                self._places.pop(age_of(first)[1:], None)
        return True

    def _forget_the_past(self) -> None:
        """Drop the asks that have gone, and the places whose rerun has not come in time."""
        now, here = self._grain.runtime.now(), (oldest := self.oldest()) and oldest.age[1:]
        self._places = {who: end for who, end in self._places.items() if end > now or who == here}
        self._favoured = {ask: None for ask in self._favoured if self._grain.has_queued(ask)}

    def next_step(self) -> Step | None:
        """Follow a `put_urgent_first` that found nothing. A favoured ask then needs stored mail."""
        if self._favoured or not self._places or self.oldest() is not None:
            return None
        return partial(self._wait, min(self._places.values()))

    async def _wait(self, deadline: float) -> None:
        with trio.move_on_at(deadline):
            await self._grain.until_changed()

    def oldest(self) -> Ticket | None:
        heap = self._heap
        while heap and not heap[0][2].awaited:
            heapq.heappop(heap)
        return heap[0][2] if heap else None

    def put_oldest_first(self) -> None:
        """Let the oldest ticket go before a younger transaction, but never before other mail."""
        mailbox, oldest = self._grain.mailbox, self.oldest()
        if mailbox is None or oldest is None or oldest not in mailbox.queue:
            return
        first = mailbox.first()
        if first.joins is not None or (begins_transaction(first) and oldest.age < age_of(first)):
            mailbox.move_to_front(oldest)


def oldest_ticket(grain: Activation) -> Ticket | None:
    return grain.waiters.oldest() if isinstance(grain.waiters, WaitingCalls) else None


def note_taken(grain: Activation, attempt: object) -> None:
    """Tell the oldest ticket that a transaction has gone before it. The others know of one."""
    if (oldest := oldest_ticket(grain)) and oldest.joins.attempt is not attempt:
        oldest.has_met_another = True


def favour(ask: Message) -> None:
    """Have an ask that a transaction has given way to go first, unless its age settles that."""
    if ask.joins is None and isinstance(ask.target, Activation):
        waiting_at(ask.target).favour(ask)


def waiting_at(grain: Activation) -> WaitingCalls:
    if not isinstance(waiters := grain.waiters, WaitingCalls):
        grain.add_waiters(waiters := WaitingCalls(grain))
    return waiters
