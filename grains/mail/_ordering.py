"""Holds an ask back until its sender's earlier tells to that grain have run.

Invariant: only the store knows what is pending, so the receiver looks there, and a held ask is
looked at again after each batch of mail. Two facts spare most asks the look: a sender knows when it
last told a class, and a grain or its class knows when it last found nothing due. A held ask is out
of the mailbox, so a backlog delays only its own sender. Sending the ask through the store as well
was rejected: every ask would then cost two commits.

Whether a tell may ask its sender back is judged from the handler's code. If the cycle shows only
once the tell has begun, that turn is rolled back and runs again, with no attempt used.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import trio

from einkorn._core.errors import EinkornError, NotDelivered, StoreError
from einkorn._core.time import current_calendar
from einkorn.store import Backend, Outrun, built_on_failure
from einkorn.supervision import (
    QUEUED,
    Cell,
    Message,
    awaits_only_once,
    classes_asked_by,
    classes_waiting_for,
)

from .._keys import Key
from ..activation._activation import Activation
from ..activation._table import ActivationTable
from ._delivery import Delivery


class EarlierTells:
    """Names the tells that an ask must follow."""

    __slots__ = ("stream", "told", "last", "has_failed")

    def __init__(self, stream: bytes, told: float) -> None:
        self.stream = stream
        self.told = told  # on this node's clock; they were all on disk by then
        self.last = math.inf  # the sequence of the last, once known; later ones do not count
        self.has_failed = False  # a commit has, while the ask waited for them

    @property
    def is_examined(self) -> bool:
        return self.last < math.inf


class AskOrdering:
    """Keeps asks behind their senders' tells, unless that would close a cycle of waiting turns."""

    def __init__(self, backend: Backend, serve_now: Callable[[Activation], None]) -> None:
        self._backend = backend
        self._serve_now = serve_now

    def may_be_pending(self, grain_class: ActivationTable, told: float) -> bool:
        """Tell whether any grain of the class may have a tell that was on disk by then."""
        is_shared = grain_class.placement.is_shared
        return told >= grain_class.found_no_mail and (
            is_shared or self._backend.backlog().tells > 0
        )

    def follow_tells(
        self, grain_class: ActivationTable, key: Key, ask: Message, stream: bytes, told: float
    ) -> None:
        """Mark the ask as following that stream, unless nothing of it can be pending."""
        if not self.may_be_pending(grain_class, told):
            return
        if (grain := grain_class.find(key)) is None or told >= grain.found_no_mail:
            ask.follows = EarlierTells(stream, told)

    async def keep_order(self, grain: Activation, ask: Message) -> None:
        """Let the first message of the mailbox run next, or hold it back."""
        failure = None
        try:
            must_wait = await self._has_pending(grain, ask.follows)
        except StoreError as error:
            grain.runtime.counters.load_failures += 1
            must_wait, failure = False, error
        if ask.stage != QUEUED or grain.leaving:
            return
        if failure is not None:
            grain.take(ask)
            ask.answer(None, failure)
        elif must_wait and ask.follows is not None:
            grain.hold(ask)
            self._serve_now(grain)
        else:
            ask.follows = None

    async def _has_pending(self, grain: Activation, earlier: EarlierTells) -> bool:
        grain_class, backend = grain.grain_class, self._backend
        if earlier.told < grain.found_no_mail:
            return False
        if grain.inbox is None:
            began = trio.current_time()
            with suppress(StoreError):  # the damage may be in another sender's stream
                if not await backend.due_mail(grain_class.name, grain.id, current_calendar(), 1, 0):
                    grain.note_no_mail(began)
                    return False
        if (ends := await backend.stream_ends(grain_class.name, grain.id, earlier.stream)) is None:
            return False
        first, last = ends
        earlier.last = min(earlier.last, last)
        is_held_by_retry = first.due > current_calendar()
        return first.sequence <= earlier.last and not is_held_by_retry

    def commit_failed(self, grain: Activation, error: EinkornError) -> None:
        """Fail the held asks that meet this a second time, or an outage would use up their time.

        After one failure the tells may well run in the grain's successor, here or on another node.
        A lost race, as for a unique value, is no sign of an outage.
        """
        if isinstance(error, Outrun):
            return
        for ask in list(grain.held_back()):
            if ask.follows is not None and ask.follows.has_failed:
                grain.take(ask)
                ask.answer(None, built_on_failure(error))
            elif ask.follows is not None:
                ask.follows.has_failed = True

    def let_asks_go_first(self, grain: Activation, turn: Message) -> bool:
        """Put first the asks whose senders this turn may call back, and tell whether there are any.

        Once the turn has begun, only rolling it back breaks such a cycle, and that repeats what it
        has done outside its grain. So the asks stop waiting, unless a rollback would be harmless.
        """
        if not turn.handler.suspends or (spec := turn.handler.spec) is None:
            return False
        queued = grain.mailbox.queue if isinstance(turn, Delivery) and grain.mailbox else ()
        asks = [ask for ask in (*grain.held_back(), *queued) if ask.follows and ask.holds_up_a_turn]
        if not (asks := [ask for ask in asks if ask.joins is None]):  # a transaction can give way
            return False
        # A cycle on one node is seen as the turn's only ask is sent, before that has done anything.
        can_roll_back = (
            isinstance(turn, Delivery)
            and not grain.grain_class.placement.is_shared
            and awaits_only_once(spec, turn.handler.name)
            and not grain.may_act_outside(turn)
        )
        asked = classes_asked_by(spec, turn.handler.name)
        risky = {name for name, depth in asked if depth > 1 or not can_roll_back}
        asks = [ask for ask in asks if not risky.isdisjoint(classes_waiting_for(ask))]
        for ask in reversed(asks):
            ask.follows = None
            if grain.held and ask in grain.held:
                grain.withdraw(ask)
                grain.readmit(ask)
            if grain.mailbox is not None and ask.stage == QUEUED:
                grain.mailbox.move_to_front(ask)
        return bool(asks)

    def give_way(self, grain: Activation, asker: Cell | None, newest: Message | None) -> bool:
        """Break a cycle of waiting turns, if it is there only because an ask follows tells.

        The running delivery is rolled back with no attempt used, and runs again after that ask.
        `asker` is the cell whose ask is in the cycle, or None if that is not known; `newest` is an
        ask that is about to join the mailbox.
        """
        if (turn := grain.turn) is None or not isinstance(delivery := turn.message, Delivery):
            return False
        spec = delivery.handler.spec
        is_harmless = spec is not None and awaits_only_once(spec, delivery.handler.name)
        # An ask that closes the cycle itself can be refused, which repeats nothing.
        queued = [*(grain.mailbox or ()), *([newest] if newest is not None and is_harmless else [])]
        stream = delivery.mail.stream
        behind_it = [ask for ask in queued if ask.follows and ask.follows.stream == stream]
        asks = [
            ask
            for ask in (*grain.held_back(), *behind_it)
            if ask.holds_up_a_turn and asker in (None, ask.asker and ask.asker.cell)
        ]
        if not asks:
            return False
        if not is_harmless:
            text = "%s runs again, with any asks that it has made, as its sender was waiting for it"
            grain.runtime.log.warning(text, delivery.label)
        turn.cut(NotDelivered(f"{delivery.label} gave way to an ask that it was waiting for"))
        for ask in asks:
            ask.follows = None
        return True
