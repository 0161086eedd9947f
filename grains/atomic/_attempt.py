"""One run of a transaction, as far as it is on this node: the grains that it holds, and their undo.

    running -> sealed -> let go      its commit is being made, and nothing can stop it
    running -> stopped               each grain is undone and let go as its running call ends

Invariant: until it is sealed, nothing of it is anywhere but in its members' states and in its log.
It decides nothing about its own end, which is the `Coordinator`'s business.
"""

from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from einkorn._core.errors import Deadlock, EinkornError, NotDelivered, TooLarge
from einkorn._core.failures import clone
from einkorn._core.time import current_calendar
from einkorn.store import built_on_failure, twin_conflict
from einkorn.supervision import (
    Actor,
    Cell,
    Failure,
    Message,
    RolledBack,
    Step,
    asks_behind,
    asks_holding_up,
    check_for_deadlock,
    turns_waiting_for,
)

from ..activation._activation import Activation
from ..activation._gate import Gate
from ..activation._lifecycle import Phase, activate
from ..state._contents import Changed
from ..state._edit import Edit
from ..state._state import Savepoint
from ._claims import ClaimsByGrain, SharedClaims
from ._delays import delayed_by
from ._nodes import OtherNodes
from ._rule import MAX_JOINED, Age, Blocked, choose_to_unblock
from ._threads import follow_threads
from ._waiting import Ticket, note_taken, oldest_ticket

if TYPE_CHECKING:
    from ._turns import AtomicTurn

_BRIEF = 0.01  # seconds; to see whom each shorter transaction delays would slow a busy grain down


class Coordinator(Protocol):
    """Ends a transaction. `run_again` and `fail` must `stop` the attempt."""

    @property
    def root_label(self) -> str:
        """Name the call that began it, as far as that class's `@ek.observe` allows."""

    @property
    def cell(self) -> Cell | None:
        """Return the grain of its root, if that is on this node."""

    def root_id(self) -> str:
        """Return the id of the message that began it."""

    def run_again(
        self, after: Message | None = None, behind: Age | None = None, gives_way: bool = False
    ) -> None:
        """Roll it back. If it gives way to an ask, or to an age, that goes before the rerun.

        `gives_way` stands for an ask on another node.
        """

    def fail(self, failure: Failure) -> None:
        """Roll it back, with this as its outcome."""

    def spoil(self, error: Exception) -> None:
        """Keep it from committing. Unless the root raises another error, it crashes with this."""


class Member:
    """Has what a transaction has done to one grain."""

    __slots__ = ("grain", "is_in_call", "slots", "edit", "is_deleted", "replies", "_savepoint")

    def __init__(self, grain: Activation) -> None:
        self.grain = grain
        self.is_in_call = True
        self.slots: Changed = {}  # that its joined turns have changed
        self.edit: Edit | None = None  # the same, as the grain's observers see it
        self.is_deleted = False
        self.replies: dict[bytes, bytes] | None = None  # of its keyed calls, by digest
        self._savepoint: Savepoint | None = None  # once a joined turn has been kept

    def keep(self, slots: Changed | None, held: Collection[int]) -> None:
        """Keep a joined turn's changes in the state, where the grain's next call sees them."""
        state = self.grain.state
        assert state is not None
        if self._savepoint is None:
            self._savepoint = Savepoint(state)
        if slots is not None:
            state.keep_after(self._savepoint, slots, held)
            self.slots |= slots

    def keep_edit(self, edit: Edit) -> Edit:
        self.edit = edit.merged()
        return self.edit

    def keep_deletion(self) -> None:
        assert self.grain.state is not None
        self.grain.state.roll_back()
        self.keep(None, ())
        self.is_deleted = True

    def keep_reply(self, digest: bytes, body: bytes) -> None:
        self.replies = self.replies or {}
        self.replies[digest] = body

    def undo(self) -> None:
        if self._savepoint is not None and (state := self.grain.state) is not None:
            self.grain.roll_back()
            state.return_to(self._savepoint)


class Attempt:
    """Is the `Holder` of a transaction's grains on this node."""

    __slots__ = (
        *("age", "timeout", "coordinator", "members", "log", "stopped", "is_sealed", "waited"),
        *("acts_outside", "has_asked_outside", "_unsettled", "_tickets", "_waited_until"),
        *("remote", "clock", "is_ending", "actors_in_the_way", "began", "claims", "_is_delayed"),
    )

    def __init__(self, age: Age, began: float, timeout: float, coordinator: Coordinator) -> None:
        follow_threads()
        self.age = age
        self.began = began  # on this node
        self.timeout = timeout
        self.coordinator = coordinator
        self.members: dict[Activation, Member] = {}
        self.log: list[AtomicTurn] = []  # in order, what commits beside the members' slots
        self.stopped: BaseException | None = None  # why it will not commit
        self.is_ending = False  # it wants no more grains, so an older one waits for it too
        self.is_sealed = False
        self.remote: OtherNodes | None = None
        self.claims: SharedClaims | None = None  # once a grain's unique values have changed
        self.clock = 0  # orders its log among those of other nodes
        self.waited = self._waited_until = 0.0  # for other transactions, in seconds
        self.acts_outside = False  # one of its turns may, so it must only see what is on disk
        self.has_asked_outside = False
        self._unsettled: list[Gate] = []  # of members whose earlier turns may not be on disk
        self._tickets: dict[Ticket, None] = {}
        self.actors_in_the_way: Collection[Actor] = ()  # should it give way
        self._is_delayed = False  # by another transaction, when other nodes were last asked

    # Its grains.

    def begin_call(self, grain: Activation) -> Member:
        """Take a grain that is free or its own, for one call."""
        if (member := self.members.get(grain)) is not None:
            member.is_in_call = True
            return member
        if len(self.members) + (self.remote.joined if self.remote else 0) > MAX_JOINED:
            problem = f"a transaction can join at most {MAX_JOINED:,} grains"
            raise TooLarge(f"{grain.subject} was not called: {problem}")
        member = self.members[grain] = Member(grain)
        grain.serve_only(self)
        if grain.waiters is not None:
            note_taken(grain, self)
        self.note_commits_of(grain)
        return member

    def end_call(self, member: Member) -> None:
        member.is_in_call = False
        if self.stopped is not None:
            member.undo()
            if member.grain.mailbox or member.grain.held:
                self._excuse_those_behind(member.grain)
            member.grain.serve_all(may_rest=False)
        elif self._tickets and self._own_ticket(member.grain) is not None:
            member.grain.wake()

    def can_call_at_once(self, grain: Activation, message: Message) -> bool:
        """Tell whether a call needs no ticket."""
        if grain.holder is not self:
            is_plain = message.follows is None and grain.inline_spec is message.handler.spec
            return is_plain and grain.is_free
        is_busy = self.members[grain].is_in_call or grain.is_in_step or self._own_ticket(grain)
        return not is_busy and grain.phase is not Phase.STALE

    def _own_ticket(self, grain: Activation) -> Ticket | None:
        ticket = oldest_ticket(grain)
        return ticket if ticket is not None and ticket.joins.attempt is self else None

    # Waiting for other transactions.

    def add_ticket(self, ticket: Ticket) -> None:
        self._tickets[ticket] = None

    def remove_ticket(self, ticket: Ticket, now: float) -> None:
        del self._tickets[ticket]
        if ticket.has_met_another:
            ticket.target.runtime.counters.transaction_wait += self._excuse(ticket.queued_at, now)

    def _excuse(self, since: float, now: float) -> float:
        """Count a wait that has just ended, and return the part that was not counted before."""
        self.waited += (waited := now - max(since, self._waited_until))
        self._waited_until = now
        return waited

    def note_delay(self, is_delayed: bool, since: float, now: float) -> float:
        """Learn whether it waits for another by way of other nodes, and return the time excused.

        That is only seen now and then, so the time before and after each sighting is excused.
        """
        was_delayed, self._is_delayed = self._is_delayed, is_delayed
        if not (is_delayed or was_delayed) or self._has_met_another:
            return 0.0
        return self._excuse(self.began if was_delayed else since, now)

    def _excuse_those_behind(self, grain: Activation) -> None:
        """Count the waits, by way of ordinary turns, that end as it lets this grain go."""
        if (now := grain.runtime.now()) - self.began < _BRIEF:
            return
        for other, since in delayed_by(grain, self.began):
            if isinstance(other, Attempt) and other is not self and not other._has_met_another:
                grain.runtime.counters.transaction_wait += other._excuse(since, now)

    @property
    def _has_met_another(self) -> bool:
        """Tell whether a wait is under way that its ticket will count."""
        return any(ticket.has_met_another for ticket in self._tickets)

    @property
    def waits_for_another(self) -> bool:
        """Tell whether it does so now, be that by way of ordinary turns."""
        if self._has_met_another or self._is_delayed:
            return True
        holders = (other_holder(ask) for ask in asks_behind(self.asks()) if ask.is_queued)
        return any(holder not in (None, self) for holder in holders)

    def asks(self) -> list[Message]:
        """Return all that it waits for on this node."""
        turns = [one.grain.turn for one in self.members.values() if one.is_in_call]
        return [*self._tickets, *(ask for turn in turns if turn for ask in turn.asks or ())]

    def wanted_grains(self) -> list[Activation]:
        """Return the grains of this node that its calls are still to get."""
        targets = (ask.target for ask in self.asks() if ask.joins is not None)
        return [one for one in targets if isinstance(one, Activation) and one.holder is not self]

    # Unique values.

    def note_claims(self, grain: Activation) -> None:
        """Note those that a member's fields have now, for the other members to go by."""
        name = grain.spec.first_name, grain.id
        for before, now in filter(None, (one.claims(grain) for one in grain.observers)):
            now = {} if self.members[grain].is_deleted else now
            if now != before or (self.claims and name in self.claims.by_grain):
                self.claims = self.claims or SharedClaims()
                self.claims.note(name, now)

    def all_claims(self) -> ClaimsByGrain:
        own = {} if self.claims is None else self.claims.by_grain
        return own if self.remote is None else self.remote.claims() | own

    # On several nodes.

    def spread(self, remote: OtherNodes) -> None:
        self.remote = remote

    def advance_clock(self, seen: int) -> None:
        self.clock = max(self.clock, seen) + 1

    def begin_ending(self) -> None:
        self.is_ending = True

    # Showing only what is on disk.

    def note_commits_of(self, grain: Activation) -> None:
        if grain.gate.uncommitted:
            self._unsettled.append(grain.gate)

    def must_wait_for_commits(self, grain: Activation, message: Message) -> bool:
        """Tell whether a joined turn must wait, as it or another could show what it reads."""
        if not self.acts_outside and (self._unsettled or message.handler.suspends):
            self.note_turn(grain, message)
        return self.acts_outside and bool(self._unsettled)

    def note_turn(self, grain: Activation, message: Message) -> None:
        self.acts_outside = message.handler.spec is not grain.spec or grain.may_act_outside(message)

    def note_ask_outside(self) -> None:
        self.has_asked_outside = True

    async def wait_for_commits(self) -> None:
        while self._unsettled:
            if (gate := self._unsettled[-1]).uncommitted:
                await gate.drained()
            if gate in self._unsettled[-1:]:  # else a call beside this one has come or gone
                self._unsettled.pop()

    # As its grains see it.

    def describe(self) -> dict[str, Any]:
        milliseconds, _, node = self.age
        age = max(0.0, round(current_calendar() - milliseconds / 1000, 3))
        return {"root": self.coordinator.root_label, "node": node, "age": age}

    def root_id(self) -> str:
        return self.coordinator.root_id()

    def next_step(self, grain: Activation, is_news: bool) -> Step | None:
        if is_news and (grain.mailbox or grain.held):
            return partial(self._look_for_cycles, grain)
        if self.members[grain].is_in_call or (ticket := self._own_ticket(grain)) is None:
            return None
        if grain.phase is Phase.STALE:
            return partial(activate, grain)
        return partial(ticket.joins.let_in, grain, ticket)

    async def _look_for_cycles(self, grain: Activation) -> None:
        """Check the asks that were at the grain already, and have now begun to wait for it."""
        root = self.coordinator.cell
        for ask in asks_holding_up(root) if root is not None else ():
            if ask.target is grain and ask.is_queued and self.blocker_of(ask) is not None:
                try:
                    check_for_deadlock(ask, grain)
                except Deadlock as error:
                    grain.take(ask)
                    ask.answer(None, error)

    def blocker_of(self, ask: Message) -> Cell | None:
        is_own = ask.joins is not None and ask.joins.attempt is self
        return None if is_own or self.stopped is not None else self.coordinator.cell

    def break_cycle(self, cycle: list[Message]) -> bool:
        holders = {ask: holder for ask in cycle if (holder := other_holder(ask)) is not None}
        ask = choose_to_unblock(
            Blocked(ask, holder.age, holder._is_above(ask))
            for ask, holder in holders.items()
            if holder.stopped is None
        )
        if ask is not None:
            holders[ask].note_actors(actors_asked(cycle))
            holders[ask].coordinator.run_again(after=ask)
        return ask is not None

    def note_actors(self, actors: Collection[Actor]) -> None:
        self.actors_in_the_way = dict.fromkeys((*self.actors_in_the_way, *actors))

    def _is_above(self, ask: Message) -> bool:
        cells = (turn.cell for turn in turns_waiting_for(ask))
        return any(isinstance(cell, Activation) and cell.holder is self for cell in cells)

    def lose(self, why: EinkornError) -> None:
        if not self.is_sealed:
            self.coordinator.fail(Failure(clone(why), crashed=False, cut=True))

    # Its end.

    def lost_commit(self) -> EinkornError | None:
        """Return an error if it has read something that never reached the disk."""
        for grain in self.members:
            if grain.gate.broken is not None:
                return built_on_failure(grain.gate.broken)
        return None

    def check_twins(self, first_states: list[Activation]) -> None:
        """Raise if it would give state to both 7 and "7"."""
        for grain in first_states:
            if grain.grain_class.twin_in_memory(grain) in first_states:
                raise twin_conflict(grain.spec.name, grain.own_key)

    def seal(self) -> None:
        self.is_ending = self.is_sealed = True

    def let_go(self) -> None:
        """Let the members go on, once the commit is queued: their gates now hold their answers."""
        self.log = []  # the commit has it, and it leads back here
        for grain in self.members:
            if grain.mailbox or grain.held:
                self._excuse_those_behind(grain)
            grain.serve_all(may_rest=True)

    def stop(self, why: BaseException) -> None:
        """Cut its calls short, and undo and let go each grain that is not in one."""
        if self.stopped is not None:
            return
        self.stopped = why
        if self.remote is not None:
            self.remote.stop()
        members = list(self.members.values())
        for member in members:
            if member.is_in_call and (turn := member.grain.turn) is not None:
                turn.cut(self.not_run(turn.label))
        for ticket in list(self._tickets):
            if ticket.awaited:
                ticket.withdraw()
                ticket.answer(None, self.not_run(ticket.label))
        for member in members:
            if not member.is_in_call:
                self.end_call(member)
        log, self.log = self.log, []
        for kept in log:
            kept.drop()

    def not_run(self, label: str) -> NotDelivered:
        return RolledBack(f"{label} did not take effect, as its transaction was rolled back")


def actors_asked(asks: list[Message]) -> list[Actor]:
    return [ask.target for ask in asks if isinstance(ask.target, Actor)]


def other_holder(ask: Message) -> Attempt | None:
    """Return the transaction that holds the grain at which an ask waits, unless it is its own."""
    grain = ask.target.local_cell
    if not isinstance(grain, Activation) or not isinstance(holder := grain.holder, Attempt):
        return None
    is_running = grain.turn is not None and grain.turn.message is ask
    return None if is_running or (ask.joins and ask.joins.attempt is holder) else holder
