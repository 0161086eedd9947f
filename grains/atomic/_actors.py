"""Keeps a transaction's place at an actor whose turn it has given way to.

No transaction holds an actor, and a rerun may ask it several times. So the place lasts until the
transaction ends, or its time is up. Meanwhile the actor serves what the rerun waits for, at any
remove, or the place could itself hold the rerun up.
"""

from functools import partial

import trio

from einkorn.supervision import Actor, Message, Step, asks_behind

from ..activation._activation import Activation
from ._attempt import Attempt

_PAUSE = 0.01  # between two looks, as nothing tells an actor who waits for its askers


class PlacesAtActor:
    """Holds back the turns of one actor that could close the same cycle again."""

    def __init__(self, actor: Actor) -> None:
        self._actor = actor
        # By transaction: the root's grain, if that is on this node, and the end of the place.
        self._places: dict[object, tuple[Activation | None, float]] = {}
        self._let_through: dict[Message, None] = {}

    def let_through(self, ask: Message) -> None:
        """Serve an ask that a transaction waits for, perhaps by way of other nodes."""
        self._let_through[ask] = None

    def keep_place(self, who: object, until: float | None, root: Activation | None = None) -> None:
        """Hold back the actor's mail for a rerun until that time or, given None, no longer."""
        self._places.pop(who, None)
        if until is not None:
            self._places[who] = root, until
        self._actor.defer_to(self if self._places else None)

    def next_step(self) -> Step | None:
        actor, mailbox = self._actor, self._actor.mailbox
        assert mailbox is not None
        if (ask := self._wanted_ask()) is not None:
            if ask in mailbox.queue:  # else it waits for room
                sender = ask.sender_name()  # whose messages stay in order
                mailbox.move_to_front(next(m for m in mailbox.queue if m.sender_name() == sender))
            return None
        now = actor.runtime.now()
        self._places = {who: place for who, place in self._places.items() if place[1] > now}
        if not self._places:
            actor.defer_to(None)
            return None
        return partial(trio.sleep, _PAUSE) if mailbox.first().handler.suspends else None

    def _wanted_ask(self) -> Message | None:
        for who, (root, _) in self._places.items():
            if root and isinstance(rerun := root.holder, Attempt) and rerun.age[1:] == who:
                for ask in asks_behind(rerun.asks()):
                    if ask.target is self._actor and ask.is_queued:
                        return ask
        self._let_through = {ask: None for ask in self._let_through if ask.is_queued}
        return next(iter(self._let_through), None)


def places_at(actor: Actor) -> PlacesAtActor:
    places = actor.precedence
    return places if isinstance(places, PlacesAtActor) else PlacesAtActor(actor)
