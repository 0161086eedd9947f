"""An activation: one grain in memory, from its first message to its passivation.

Retiring is the answer to every surprise (a failed commit, a deletion, a name that turns out to be
an alias): the waiting mail goes to a successor, which starts afresh from the store. Repairing the
activation in place would take a path for each.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.errors import ActorGone, EinkornError, SystemClosed
from einkorn._core.exits import CLEAN_REASONS, Exit, Faulted, Killed, StopReason
from einkorn.store import FIRST_NAMED_ID, CancelMail, Change, StoredGrain, built_on_failure
from einkorn.supervision import (
    DEFAULT_GRACE,
    QUEUED,
    Cell,
    Chore,
    Crash,
    Failure,
    Message,
    NodeRuntime,
    Status,
    Turn,
    cell_status,
    reroute,
)
from einkorn.tombstones import Mark

from .._keys import Key, subject_of
from ..state._state import State
from ..state._stored_table import StoredTable
from ._asking import ask_from_grain
from ._gate import Gate
from ._idempotency import run_once
from ._leaving import leave, owes_hook
from ._loading import ActivationFailure, activate, load, locate
from ._outside import may_act_outside
from ._phases import Phase, step
from ._quarantine import lifecycle_of, refusal_of, refuse
from ._reload import take_up_new_code
from ._transaction import CommitParticipant, TombstoneWrite, Transaction, transaction_of

if TYPE_CHECKING:
    from .._class import GrainClass
    from .._ref import GrainRef
    from ..declare._spec import GrainSpec
    from ..mail._inbox import Inbox

_NEVER = -math.inf


class Activation(Cell):
    __slots__ = (
        *("kind", "key", "aliases", "id", "name", "name_stored", "version", "phase", "stored"),
        *("state", "gate", "seated", "leaving", "used", "used_at", "setback", "_changed"),
        *("marks", "crashes", "last_exit", "inbox", "tasks", "uncommitted_outcomes"),
        *("held", "found_no_mail", "transaction"),
    )

    runtime: NodeRuntime
    transactional = True
    spec: "GrainSpec"

    def __init__(self, kind: "GrainClass", key: Key) -> None:
        super().__init__(kind.runtime, kind.spec)
        self.kind: GrainClass = kind
        self.key = key
        self.aliases: tuple[Key, ...] = ()  # the other keys that lead here in `kind.active`
        self.id = key if isinstance(key, int) else 0
        self.name = key if isinstance(key, str) else None
        self.name_stored = False
        self.version: int | None = None  # as stored; None while there is no state
        self.phase = Phase.LOCATED if isinstance(key, int) else Phase.NEW
        self.stored: StoredGrain | None = None  # from the load until it is decoded
        self.state: State | None = None
        self.gate = Gate(kind.runtime.committer)
        self.transaction: Transaction | None = None  # of the running turn
        self.seated = False
        self.leaving = False
        self.used = True  # since it last rested; idle turns do not count
        self.used_at = 0.0
        self.setback: ActivationFailure | None = None
        self.marks: tuple[Mark, ...] = ()
        self.crashes: int = 0
        self.last_exit: Exit | None = None
        self.inbox: Inbox | None = None  # during a round of durable mail
        self.held: dict[Message, None] | None = None  # asks that wait for their senders' tells
        self.found_no_mail = _NEVER  # when the last look at the store began, if none was due
        self.tasks: dict[str, Turn] | None = None
        self.uncommitted_outcomes: dict[bytes, bytes] | None = None
        self._changed: trio.lowlevel.ParkingLot | None = None
        kind.registry.seats.activations += 1

    @property
    def identity(self) -> tuple[int, str]:
        return self.id, str(self.id) if self.name is None else self.name

    @property
    def subject(self) -> str:
        named = self.name is not None and (self.phase is Phase.NEW or self.name != str(self.id))
        return subject_of(self.spec.name, self.name if named and self.name else self.id)

    @property
    def own_key(self) -> Key:
        """The key that it was made under, whichever alias reached it."""
        named = self.id >= FIRST_NAMED_ID or self.phase is Phase.NEW
        return self.name if named and self.name is not None else self.id

    def ref(self) -> "GrainRef":
        return self.kind.ref(self.own_key, self.spec)

    def enter(self, phase: Phase) -> None:
        self.phase = step(self.phase, phase)

    # The seams of the turn loop.

    def takes_mail(self) -> bool:
        return self.seated

    def next_chore(self) -> Chore | None:
        phase = self.phase
        if phase is Phase.RETIRED:
            return None
        if self.leaving:
            return partial(leave, self)
        if self.outdated == "message":
            return partial(take_up_new_code, self)
        if phase is Phase.ACTIVE:
            idle = self.idle_watch
            if self.mailbox is None and self.inbox is None and (idle is None or idle.due is None):
                return None
            return self._before_a_turn()
        if phase is Phase.STALE:
            return partial(activate, self)
        return self._towards_activation()

    def _before_a_turn(self) -> Chore | None:
        if self.runtime.committer.congested:
            return self.runtime.committer.wait_for_room
        if self.inbox is not None and (chore := self.inbox.next_chore()) is not None:
            return chore
        if self.mailbox is None:
            return None
        if self.held:
            self.kind.registry.ask_order.let_asks_go_first(self, self.mailbox.first())
        message = self.mailbox.first()
        if message.follows is not None:
            return partial(self.kind.registry.ask_order.keep_order, self, message)
        if self.marks and (refusal := refusal_of(self, message)) is not None:
            return partial(refuse, self, message, refusal)
        if self.gate.uncommitted and self.must_wait(message):
            return partial(self._run_after_earlier_turns, message)
        return None if message.once is None else partial(run_once, self, message)

    def must_wait(self, message: Message) -> bool:
        """Return whether its turn may only begin once those before it are on disk."""
        if not self.gate.uncommitted or message.handler.spec is None:
            return False
        return message.handler.spec is not self.spec or self.may_act_outside(message)

    def may_act_outside(self, message: Message) -> bool:
        return may_act_outside(message, self.runtime, self._peek)

    def _peek(self, field: str) -> object:
        """Return a field's value between two turns, and leave it untouched."""
        if (state := self.state) is None or field not in self.spec.fields:
            return getattr(self.instance, "__dict__", {}).get(field, NotImplemented)
        if field in state.live:
            return state.live[field]
        slot = state.slot(field)
        return slot if isinstance(slot, int) else self.runtime.codec.decode(slot)

    async def _run_after_earlier_turns(self, message: Message) -> None:
        """It runs the message itself, or durable mail could get in between, again and again."""
        if not await self.gate.earlier_turns() or message.stage != QUEUED or self.leaving:
            return
        if message.once is not None:
            await run_once(self, message)
        else:
            self.take(message)
            await self.handle(message)

    async def run_hook(self, turn: Turn) -> Failure | None:
        if self.must_wait(turn.message):
            await self.gate.earlier_turns()
        if self.gate.broken is not None:
            return Failure(built_on_failure(self.gate.broken), crashed=False, cut=True)
        return await super().run_hook(turn)

    def _towards_activation(self) -> Chore | None:
        inbox = self.inbox
        if inbox is not None and inbox.fetched and not inbox.page:
            inbox.close()
            inbox = None
        if self.mailbox is None and inbox is None:
            return None if self.setback or self.tasks or self.held else partial(leave, self)
        if self.phase is Phase.NEW:
            return partial(locate, self)
        if self.phase is Phase.LOCATED:
            return partial(load, self) if self.kind.registry.seats.request(self) else None
        if self.mailbox is not None and (errand := self.mailbox.first()).handler.spec is None:
            # An errand needs none of the user's code, which may be what is broken.
            return (
                None
                if errand.follows is None
                else partial(self.kind.registry.ask_order.keep_order, self, errand)
            )
        return inbox.fetch if inbox is not None and not inbox.fetched else partial(activate, self)

    def admit(self, message: Message, *, force: bool = False) -> None:
        super().admit(message, force=force)
        self.kind.resting.pop(self, None)
        self.used = True

    def readmit(self, message: Message) -> None:
        """Put a held message back in the mailbox."""
        try:
            self.admit(message, force=True)
        except EinkornError as error:
            message.answer(None, error)

    def withdraw(self, message: Message) -> None:
        if self.held and message in self.held:
            del self.held[message]
        else:
            super().withdraw(message)

    def take_all_mail(self) -> list[Message]:
        held, self.held = self.held, None
        return [*(held or ()), *super().take_all_mail()]

    def fail_all_mail(self, error: BaseException) -> None:
        """A held errand goes ahead instead, as the tells before it cannot run either."""
        errands = [ask for ask in self.held or () if ask.handler.spec is None]
        for errand in errands:
            self.withdraw(errand)
            errand.follows = None
        super().fail_all_mail(error)
        for errand in errands:
            self.readmit(errand)

    def held_back(self) -> Iterable[Message]:
        return self.held or ()

    def give_way(self, asker: Cell | None, newest: Message | None) -> bool:
        return self.kind.registry.ask_order.give_way(self, asker, newest)

    def begin_transaction(self, message: Message) -> Transaction:
        transaction = self.transaction = Transaction(self, message)
        return transaction

    def clears_at_once(self, message: Message) -> bool:
        if message.follows is not None or (self.gate.uncommitted and self.must_wait(message)):
            return False
        return message.once is None or bool(message.once.joins_at_once(self))

    def finish(self, turn: Turn, failure: Failure | None) -> None:
        if turn.message.ref is not None:
            self.used = True
        self.conclude(turn, failure)

    def conclude(
        self, turn: Turn, failure: Failure | None, crash: Crash = Faulted
    ) -> Failure | None:
        """Commit or abort the turn that has just ended, and return its failure."""
        transaction = self.transaction or Transaction(self, turn.message)  # if it could not begin
        failure = transaction.conclude(turn, failure, crash)
        self.transaction = None
        return failure

    def write(self, change: Change | None, *participants: CommitParticipant) -> None:
        """Commit something of the runtime's own, in order with the grain's turns."""
        transaction = Transaction(self, None)
        for participant in participants:
            transaction.join(participant)
        transaction.submit(change)

    def answer_unrun(self, message: Message, failure: Failure) -> None:
        """Fail a message that has not run, once the turns before it are on disk."""
        Transaction(self, message).submit(None, failure)

    def new_change(self) -> Change:
        """Begin a change of this grain, which binds its name if no earlier one has."""
        change = Change(self.kind.name, self.id)
        if not self.name_stored and self.name is not None:
            change.name, self.name_stored = self.name, True
        return change

    def forget_state(self, *, in_on_activate: bool) -> None:
        """Follow up a turn that has deleted the grain."""
        self.version = None
        if in_on_activate and self.phase is Phase.LOADED:
            # A successor would only run the hook again, so this one goes on as the fresh grain.
            assert self.state is not None
            self.state.load({})
            self.set_marks(())
            if self.inbox is not None:
                self.inbox.page.clear()
        else:
            self.vacate()

    def shut_gate(self, why: EinkornError) -> None:
        """Fail all that has not committed, as memory may be ahead of the disk."""
        if self.gate.broken is None:
            self.gate.shut(why)
            if self.turn is not None:
                self.turn.cut(built_on_failure(why))

    def rest(self) -> None:
        if self.phase is Phase.ACTIVE:
            super().rest()
        if self.used and not self.tasks:
            self.used = False
            self.used_at = trio.current_time()
            self.kind.note_rest(self, self.used_at)
        registry = self.kind.registry
        if registry.draining and (self.kind, self.id) not in registry.departed:
            self.passivate()
        elif registry.seats.waiting or registry.seats.taken > registry.seats.limit:
            registry.seats.make_room()

    def roll_back(self) -> None:
        if self.state is not None:
            self.state.roll_back()
        if self.phase is Phase.ACTIVE and "reconstruct" in self.spec.hooks:
            self.enter(Phase.STALE)
            self.wake()

    async def ask(self, turn: Turn, message: Message) -> Any:
        return await ask_from_grain(self, turn, message)

    def now(self, turn: Turn) -> datetime:
        moment = super().now(turn)
        if (transaction := transaction_of(turn)) and (recorder := transaction.start_recording()):
            recorder.note_time(moment)
        return moment

    def provide(self, instance: object) -> None:
        self.runtime.provide_for(self.spec, instance)

    def runs_hook(self, name: str) -> bool:
        return name in self.spec.hooks

    def fields(self) -> Mapping[str, object]:
        return {} if self.state is None else self.state.snapshot()

    def holdings(self) -> object:
        own = getattr(self.instance, "__dict__", {})  # the class's __getattr__ could raise anything
        return [own.get(name) for name in self.spec.ephemeral]

    def status(self) -> Status:
        lifecycle = lifecycle_of(self.marks, "failed" if self.setback else "running")
        status = cell_status(self, self.subject, "permanent", lifecycle)
        crashes = self.crashes
        return replace(status, incarnation=1 + crashes, restarts=crashes, last_exit=self.last_exit)

    def set_marks(self, marks: tuple[Mark, ...]) -> None:
        self.marks = marks
        self.inline_spec = None if marks or self.outdated == "message" else self.spec

    def make_table(
        self, state: State, name: str, slots: list[tuple[int, bytes]]
    ) -> StoredTable[Any, Any]:
        return StoredTable(state, name, slots)

    async def committed(self) -> None:
        await self.gate.drained()

    # Durable mail and tasks.

    def begin_round(self, inbox: "Inbox") -> None:
        self.inbox = inbox
        self.kind.resting.pop(self, None)
        self.used = True
        self.wake()

    def give_up_round(self) -> None:
        if self.inbox is not None:
            self.inbox.give_up()

    def end_round(self, *, troubled: bool) -> None:
        inbox, self.inbox = self.inbox, None
        if inbox is not None:
            self._release_held()
            inbox.end(troubled)

    def _release_held(self) -> None:
        """Put the held asks back in the mailbox, where each is looked at again."""
        held, self.held = self.held, None
        for ask in held or ():
            self.readmit(ask)

    def recall(self, recall: CancelMail) -> None:
        if self.inbox is not None:
            self.inbox.recall(recall)
        if self.tasks and recall.uid in self.tasks:
            self.tasks[recall.uid].interrupt()

    def task_ended(self, uid: str) -> None:
        assert self.tasks is not None
        del self.tasks[uid]
        if not self.tasks:
            self.tasks, self.used = None, True
            self._announce()
            self.wake()

    # Leaving memory.

    def passivate(self) -> None:
        """Leave memory after the running turn."""
        if self.leaving or self.phase is Phase.RETIRED:
            return
        self.leaving = True
        self.kind.resting.pop(self, None)
        self.kind.registry.seats.freeing += self.seated
        at_rest = self.ready or not (self.scheduled or self.phase is Phase.ACTIVE)
        if at_rest and not (self.gate.uncommitted or self.tasks or owes_hook(self)):
            self.retire()
        else:
            self.wake()

    def vacate(self) -> None:
        """Leave with no `on_deactivate`: the grain that the instance stood for is no more."""
        self.instance = None
        self.passivate()

    def retire(self) -> None:
        self.enter(Phase.RETIRED)
        self.ready = False
        self.instance = self.state = self.stored = self.setback = None
        self.watch_idleness(False)
        self.announce_end()
        for key in (self.key, *self.aliases):
            if self.kind.active.get(key) is self:
                del self.kind.active[key]
        self.kind.registry.seats.release(self)
        self.kind.placement.leave(self)
        for message in self.take_all_mail():
            reroute(message)
        self.end_round(troubled=self.gate.broken is not None)
        self._announce()

    async def wait_until_retired(self) -> None:
        while self.phase is not Phase.RETIRED:
            await self.until_changed()

    async def until_changed(self) -> None:
        if self._changed is None:
            self._changed = trio.lowlevel.ParkingLot()
        await self._changed.park()

    def _announce(self) -> None:
        if self._changed is not None:
            self._changed.unpark_all()

    async def stop(self, reason: StopReason, asker: Turn | None) -> None:
        if reason not in CLEAN_REASONS:
            self.write(None, TombstoneWrite(self, self.turn, Killed(reason)))
        if self.turn is not None:
            cut = partial(self._cut_short, self.turn, reason)
            if reason is StopReason.killed:
                cut()
            else:
                self.runtime.clock.call_later(DEFAULT_GRACE, cut)
        self.passivate()
        if asker is None or asker.cell is not self:
            await self.wait_until_retired()

    def _cut_short(self, turn: Turn, reason: StopReason) -> None:
        if self.turn is turn:
            turn.cut(ActorGone(f"{turn.label} was stopped ({reason}) and rolled back"))

    def abort(self) -> None:
        self._release_held()
        self.fail_all_mail(SystemClosed(f"the system shut down before {self.subject} got to it"))
        if self.turn is not None:
            self.turn.cut(SystemClosed(f"{self.turn.label} was rolled back by the shutdown"))
        self.passivate()
