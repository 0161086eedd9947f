"""An activation: one grain in memory, from its first message to its passivation.

It is a cell whose turns are transactions. `_lifecycle.py` brings it into memory and out again. It
knows durable mail only as a `MailSource` and an `AskOrder`, the cluster only as a `Placement`, and
transactions across grains only as a `Holder` and its `Waiters`.
"""

import math
from collections.abc import Awaitable, Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import trio

from einkorn._core.errors import (
    ActorGone,
    Deadlock,
    EinkornError,
    NotDelivered,
    Quarantined,
    SystemClosed,
)
from einkorn._core.exits import CLEAN_REASONS, Exit, Faulted, Killed, StopReason
from einkorn.store import (
    FIRST_NAMED_ID,
    CancelMail,
    Change,
    StoredGrain,
    built_on_failure,
)
from einkorn.supervision import (
    DEFAULT_GRACE,
    QUEUED,
    Cell,
    Crash,
    Failure,
    Message,
    NodeRuntime,
    Ref,
    Status,
    Step,
    Turn,
    cell_status,
    dispatch,
    wait_for_answer,
)
from einkorn.tombstones import Tombstone, pack_marks

from .._keys import Key, subject_of
from ..declare._spec import GrainSpec
from ..state._contents import Changed, Contents
from ..state._edit import Edit, StateObserver, needs_old_slots
from ..state._state import State
from ..state._stored_table import StoredTable
from . import _lifecycle
from ._gate import Gate
from ._idempotency import run_once
from ._lifecycle import ActivationFailure, Phase
from ._quarantine import NO_MARKS, Marks
from ._seams import Holder, Logs, MailSource, Runs, Waiters
from ._tasks import RunningTasks
from ._transaction import CommitParticipant, TombstoneWrite, Transaction, transaction_of
from .loading._reading import ReadWhole

if TYPE_CHECKING:
    from ._table import ActivationTable

T = TypeVar("T")

_ACTIVE = Phase.ACTIVE  # a member of an enum is slow to look up


class AskOrder(Protocol):
    """Holds an ask back until its sender's earlier tells have run."""

    async def keep_order(self, grain: "Activation", ask: Message) -> None: ...

    def commit_failed(self, grain: "Activation", error: EinkornError) -> None: ...

    def let_asks_go_first(self, grain: "Activation", turn: Message) -> bool: ...

    def give_way(self, grain: "Activation", asker: Cell | None, newest: Message | None) -> bool: ...


class Activation(Cell):
    """Is one grain in memory."""

    __slots__ = (
        *("grain_class", "key", "aliases", "id", "name", "name_stored", "version", "phase"),
        *("state", "gate", "admitted", "leaving", "used", "used_at", "last_failure", "_changed"),
        *("marks", "crashes", "last_exit", "inbox", "tasks", "uncommitted_replies"),
        *("held", "found_no_mail", "transaction", "is_old", "stored", "began_last_hook"),
        *("holder", "waiters", "_is_wanted", "is_in_step", "observers", "logs", "_is_racing"),
        "runs",
    )

    runtime: NodeRuntime
    transactional = True
    spec: GrainSpec

    def __init__(self, grain_class: "ActivationTable", key: Key) -> None:
        super().__init__(grain_class.runtime, grain_class.spec)
        self.grain_class: ActivationTable = grain_class
        self.key = key
        self.aliases: tuple[Key, ...] = ()  # the other keys that lead here in `grain_class.active`
        self.id = key if isinstance(key, int) else 0
        self.name = key if isinstance(key, str) else None
        self.name_stored = False
        self.version: int | None = None  # as stored; None while there is no state
        self.phase = Phase.LOCATED if isinstance(key, int) else Phase.NEW
        self.stored: StoredGrain | None = None  # its first page, until it is decoded
        self.state: State | None = None
        self.observers: tuple[StateObserver, ...] = ()  # of its state, once it is loaded
        self.logs: Logs | None = None  # once it is loaded, if its class has or had any
        self.gate = Gate(grain_class.runtime.committer)
        self.transaction: Transaction | None = None  # of the running turn
        self.holder: Holder | None = None  # the transaction that it serves alone
        self.waiters: Waiters | None = None  # those that wait for it
        self._is_wanted = False  # its worker has found it held, and has not come again since
        self.is_in_step = False  # its worker is at something other than a message's turn
        self._is_racing = False  # its last turn's commit may yet lose a unique value to another
        self.admitted = False
        self.leaving = self.began_last_hook = False
        self.used = True  # since it last rested; idle turns do not count
        self.used_at = 0.0
        self.is_old = False  # it is idle, and among those that have been for longest
        self.last_failure: ActivationFailure | None = None
        self.marks = NO_MARKS
        self.crashes: int = 0
        self.last_exit: Exit | None = None
        self.inbox: MailSource | None = None  # during a batch of durable mail
        self.held: dict[Message, None] | None = None  # asks that wait for their senders' tells
        self.found_no_mail = -math.inf  # when the last look at the store began, if none was due
        self.tasks: RunningTasks | None = None
        self.runs: Runs | None = None  # of its workflows
        self.uncommitted_replies: dict[bytes, bytes] | None = None
        self._changed: trio.lowlevel.ParkingLot | None = None

    @property
    def identity(self) -> tuple[int, str]:
        return self.id, str(self.id) if self.name is None else self.name

    @property
    def subject(self) -> str:
        named = self.name is not None and (self.phase is Phase.NEW or self.name != str(self.id))
        return subject_of(self.spec.name, self.name if named and self.name else self.id)

    @property
    def own_key(self) -> Key:
        """Return the key that it was made under, whichever alias reached it."""
        named = self.id >= FIRST_NAMED_ID or self.phase is Phase.NEW
        return self.name if named and self.name is not None else self.id

    def ref(self) -> Ref:
        return self.grain_class.ref(self.own_key, self.spec)

    # The seams of the turn loop.

    def note_step(self, is_under_way: bool) -> None:
        self.is_in_step = is_under_way

    def takes_mail(self) -> bool:
        return self.admitted and self.holder is None

    def next_step(self) -> Step | None:
        if self.holder is not None:
            is_news, self._is_wanted = not self._is_wanted, True
            return self.holder.next_step(self, is_news)
        self._is_wanted = False
        if self._is_racing:
            return self._outlast_race
        if self.waiters is not None and not self.waiters:
            self.waiters = None
        if self.phase is not _ACTIVE or self.leaving or self.outdated == "message":
            return _lifecycle.next_step(self)
        if self.runs is not None and (step := self.runs.next_step()) is not None:
            return step
        idle = self.idle_watch
        if self.mailbox is None and self.inbox is None and (idle is None or idle.due is None):
            return None
        if self.runtime.committer.congested:
            return self.runtime.committer.wait_for_room
        if self.waiters is None or not self.waiters.put_urgent_first():
            if self.waiters is not None and (step := self.waiters.next_step()) is not None:
                return step
            if self.inbox is not None and (step := self.inbox.next_step()) is not None:
                return step
            if self.held and self.mailbox is not None:
                self.grain_class.registry.ask_order.let_asks_go_first(self, self.mailbox.first())
            if self.waiters is not None:
                self.waiters.put_oldest_first()
        if self.mailbox is None:
            return None
        message = self.mailbox.first()
        if message.follows is not None:
            return partial(self.grain_class.registry.ask_order.keep_order, self, message)
        if message.joins is not None:
            return partial(message.joins.let_in, self, message)
        if self.marks and (error := self.refusal_of(message)) is not None:
            return partial(self._refuse, message, error)
        if self.gate.uncommitted and self.must_wait(message):
            return partial(self._run_after_earlier_turns, message)
        return None if message.once is None else partial(run_once, self, message)

    def begin_race(self) -> None:
        """Run no other turn until the commits so far are over, as that would fail with them."""
        self._is_racing = True

    async def _outlast_race(self) -> None:
        await self.gate.earlier_turns()
        self._is_racing = False

    def must_wait(self, message: Message) -> bool:
        """Return whether its turn may only begin once those before it are on disk."""
        if not self.gate.uncommitted or message.handler.spec is None:
            return False
        return message.handler.spec is not self.spec or self.may_act_outside(message)

    def may_act_outside(self, message: Message) -> bool:
        """Return whether a turn that is about to begin could show the state to the outside.

        The code shows that `await friend.greet()` is safe if `friend` is a ref, as an ask waits
        for the earlier commits by itself. Only the arguments and the fields show whether it is.
        """
        possible, arguments, fields = message.handler.effects()
        if possible or not (arguments or fields):
            return possible
        try:
            awaited = [*map(message.argument, arguments), *map(self._peek, fields)]
        except EinkornError:  # the turn will meet that itself
            return True
        return not all(
            one is None or (isinstance(one, Ref) and one._runtime is self.runtime)
            for one in awaited
        )

    def _peek(self, field: str) -> object:
        """Return a field's value between two turns, and leave it untouched."""
        if (state := self.state) is None or field not in self.spec.fields:
            return getattr(self.instance, "__dict__", {}).get(field, NotImplemented)
        if field in state.live:
            return state.live[field]
        slot = state.slot(field)
        return slot if isinstance(slot, int) else self.runtime.codec.decode(slot)

    async def _run_after_earlier_turns(self, message: Message) -> None:
        """Wait and then run the message, or durable mail could get in between, again and again."""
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

    def admit(self, message: Message, *, force: bool = False) -> None:
        if message.joins is not None:
            message.joins.line_up(self, message)
        Cell.admit(self, message, force=force)
        self.grain_class.note_use(self)
        self.used = True

    def hold(self, ask: Message) -> None:
        """Take an ask out of the mailbox, until the batch of mail that it must follow is over."""
        self.withdraw(ask)
        self.held = self.held or {}
        self.held[ask] = None

    def release_held(self) -> None:
        """Put the held asks back in the mailbox, where each is looked at again."""
        held, self.held = self.held, None
        for ask in held or ():
            self.readmit(ask)

    def note_no_mail(self, since: float) -> None:
        self.found_no_mail = since

    def readmit(self, message: Message) -> None:
        """Put a held message back in the mailbox."""
        try:
            self.admit(message, force=True)
        except EinkornError as error:
            message.answer(None, error)

    def put_first(self, message: Message) -> None:
        """Put a message at the front of the mailbox, from further back or after a turn."""
        if not (self.mailbox and message in self.mailbox.queue):
            if message.is_queued:
                self.withdraw(message)
            self.readmit(message)
        if self.mailbox is not None and message in self.mailbox.queue:
            self.mailbox.move_to_front(message)

    def has_queued(self, message: Message) -> bool:
        mailbox = self.mailbox
        return message in (self.held or ()) or (mailbox is not None and message in mailbox.queue)

    def withdraw(self, message: Message) -> None:
        if self.held and message in self.held:
            del self.held[message]
            if not self.held:
                self.wake()  # so that it comes to rest
        else:
            super().withdraw(message)

    def take_all_mail(self) -> list[Message]:
        held, self.held = self.held, None
        return [*(held or ()), *super().take_all_mail()]

    def fail_all_mail(self, error: BaseException, *, but_system_messages: bool = False) -> None:
        """Fail the mail, or only the users', as a grain that cannot activate can be deleted.

        A held system message always goes ahead, as the tells before it cannot run.
        """
        held = [ask for ask in self.held or () if ask.handler.spec is None]
        queued = [m for m in self.mailbox or () if but_system_messages and m.handler.spec is None]
        for message in held:
            message.follows = None
        for message in held + queued:
            self.withdraw(message)
        super().fail_all_mail(error)
        for message in held + queued:
            self.readmit(message)

    def held_back(self) -> Iterable[Message]:
        return self.held or ()

    def give_way(self, asker: Cell | None, newest: Message | None) -> bool:
        return self.grain_class.registry.ask_order.give_way(self, asker, newest)

    def begin_transaction(self, message: Message) -> Transaction:
        if self.tasks is not None:
            self.commit_task_changes()
        if self.observers and self.spec.has_unique_index:
            for observer in self.observers:
                observer.begin_turn(self)
        atomic = message.joins or message.handler.atomic
        self.transaction = transaction = (
            Transaction(self, message) if atomic is None else atomic.begin(self, message)
        )
        return transaction

    def judge(self, turn: Turn, error: BaseException | None, *, refusable: bool = True) -> Failure:
        if (transaction := transaction_of(turn)) is None:
            return turn.judge(error, refusable)
        return transaction.judge(turn, error, refusable)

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
        if self.logs is not None:
            self.logs.flush()
        return failure

    def write(self, change: Change | None, *participants: CommitParticipant) -> None:
        """Commit something of the runtime's own, in order with the grain's turns."""
        transaction = Transaction(self, None)
        transaction.join(*participants)
        transaction.submit(change)

    def write_migration(self, change: Change, entries: dict[str, list[bytes]]) -> None:
        """Commit a migration, with the entries that it gives to Logs."""
        self.write(change, *([self.logs.filled_with(entries)] if self.logs and entries else ()))

    def answer_unrun(self, message: Message, failure: Failure) -> None:
        """Fail a message that has not run, once the turns before it are on disk."""
        Transaction(self, message).submit(None, failure)

    def new_change(self) -> Change:
        """Begin a change of this grain, which binds its name if no earlier one has."""
        change = Change(self.grain_class.name, self.id)
        if not self.name_stored and self.name is not None:
            change.name = self.name
            _lifecycle.set_name(self, self.name)
        return change

    def edit_of(
        self, slots: Changed, message: Message | None = None, earlier: Edit | None = None
    ) -> Edit | None:
        """Show its observers the slots that are about to be kept. Any of them may raise."""
        if not (self.observers and slots):
            return None
        edit = Edit("change", self.state, slots.copy(), self.version, message, earlier)
        return edit.check(self, self.observers)

    def deletion_edit(self, message: Message, earlier: Edit | None) -> Edit:
        """Show its observers that it is about to be deleted, though it may have no state."""
        edit = Edit("deletion", None, {}, self.version, message, earlier)
        if needs_old_slots(self.observers):
            edit.replacing(self._stored_contents())
        return edit.check(self, self.observers)

    def _stored_contents(self) -> Contents:
        if self.state is not None:
            return self.state.contents()
        assert self.stored is not None
        stored = self.stored
        contents = (
            copy(stored.contents) if isinstance(stored, ReadWhole) else Contents(stored.slots)
        )
        return contents.renamed(self.grain_class.slot_names(self.spec).from_store)

    def change_of(self, slots: Changed, edit: Edit | None) -> Change:
        """Make the change that stores these slots, at the version of the running code."""
        change = self.new_change()
        change.slots = slots
        if self.runs is not None:
            self.runs.note_change()
        if self.version != self.spec.version:
            self.give_version(change)
        return change if edit is None else edit.add_to(change, self, self.observers)

    @property
    def is_behind(self) -> bool:
        """Tell whether its state is stored at an older version than that of its code."""
        return self.version is not None and self.version < self.spec.version

    def give_version(self, change: Change) -> None:
        if self.version is None:
            self.grain_class.exclude_twin(self, change)
        change.version = self.version = self.spec.version

    def shut_gate(self, why: EinkornError) -> None:
        """Fail all that has not committed, as memory may be ahead of the disk."""
        if self.gate.broken is None:
            self.gate.shut(why)
            self.cut_short(built_on_failure(why))

    def note_failed_commit(self, failed: EinkornError) -> None:
        if self.gate.broken is None:
            self.shut_gate(failed)
            self.grain_class.registry.ask_order.commit_failed(self, failed)

    def cut_short(self, why: EinkornError) -> None:
        """End the running turn, and any transaction that has seen the grain's state."""
        if self.holder is not None:
            self.holder.lose(why)
        if self.turn is not None:
            self.turn.cut(why)

    def rest(self) -> None:
        if self.phase is _ACTIVE:
            Cell.rest(self)
        if self.used and not (self.tasks or self.held):
            self.used = False
            self.used_at = self.runtime.now()
            self.grain_class.note_rest(self, self.used_at)
        registry = self.grain_class.registry
        if registry.draining and (self.grain_class, self.id) not in registry.departed:
            if not self.held:  # a successor would only hold the same asks, and leave in its turn
                self.leave_after_steps()
        elif registry.capacity.waiting or registry.capacity.taken > registry.capacity.limit:
            registry.capacity.make_room()

    def roll_back(self) -> None:
        message = None if self.transaction is None else self.transaction.message
        if self.tasks is not None:
            self.tasks.cut_off(self.state, may_have_run=message is None or message.handler.suspends)
        _lifecycle.roll_back(self)

    async def ask(self, turn: Turn, message: Message) -> Any:
        """Ask once the earlier turns are on disk, and record the answer for a replay."""
        if (transaction := transaction_of(turn)) is None:
            return await self.ask_outside(turn, message)
        if (recorder := transaction.start_recording()) is None:
            return await transaction.ask(turn, message)
        entry = recorder.note_ask(message)
        try:
            result = await transaction.ask(turn, message)
        except Exception as error:
            recorder.note_error(entry, error)
            raise
        recorder.note_result(entry, result)
        return result

    async def ask_outside(self, turn: Turn, message: Message) -> Any:
        """Make an ask that is a turn of its own, and commits by itself."""
        assert message.ref is not None
        timeout = message.ref._options.timeout
        if self.logs is not None:
            self.logs.flush()  # what a task has written
        if self.gate.uncommitted or self.gate.broken is not None:
            timeout = await self._wait_for_earlier_turns(message, timeout)
        dispatch(message.ref, message, turn)
        if message.awaited:
            await wait_for_answer(message, timeout)
        # A cycle through other nodes is found where its last ask arrives, too late to give way.
        if isinstance(message.error, Deadlock) and self.turn is turn and self.give_way(None, None):
            await trio.lowlevel.checkpoint()
        return message.outcome()

    async def _wait_for_earlier_turns(self, message: Message, timeout: float) -> float:
        """Wait, so that an ask shows no state that may be lost, and return the time left."""
        deadline = trio.current_time() + timeout
        with trio.move_on_at(deadline):
            await self.gate.drained()
            return max(0.0, deadline - trio.current_time())
        late = f"the store took over {timeout:g} s to commit the turns before this one"
        call = f"the call of {message.handler.name} on {message.ref!r}"
        raise NotDelivered(f"{call} was not sent: {late}")

    async def look(
        self, turn: Transaction, call: str, arguments: int, read: Callable[[], Awaitable[Any]]
    ) -> Any:
        """Read something from the store for a turn, and record it for a replay."""
        if (recorder := turn.start_recording()) is None:
            return await read()
        entry = recorder.note_call(call, arguments)
        try:
            result = await read()
        except Exception as error:
            recorder.note_error(entry, error)
            raise
        recorder.note_result(entry, result)
        return result

    def now(self, turn: Turn) -> datetime:
        moment = super().now(turn)
        if (transaction := transaction_of(turn)) and (recorder := transaction.start_recording()):
            recorder.note_time(moment)
        return moment

    def before_send(self, call: str) -> None:
        """Let a replay raise what a durable send raised when it was recorded."""

    def provide(self, instance: object) -> None:
        self.runtime.provide_for(self.spec, instance)

    def runs_hook(self, name: str) -> bool:
        return name in self.spec.hooks

    def fields(self) -> Mapping[str, object]:
        fields = {} if self.state is None else self.state.outline()
        return fields if self.logs is None else fields | self.logs.outline()

    def holdings(self) -> object:
        own = getattr(self.instance, "__dict__", {})  # the class's __getattr__ could raise anything
        return [own.get(name) for name in self.spec.ephemeral]

    def status(self) -> Status:
        lifecycle = self.marks.lifecycle("failed" if self.last_failure else "running")
        status = cell_status(self, self.subject, "permanent", lifecycle)
        crashes = self.crashes
        return replace(status, incarnation=1 + crashes, restarts=crashes, last_exit=self.last_exit)

    def make_table(self, state: State, name: str) -> StoredTable[Any, Any]:
        return StoredTable(state, name)

    async def committed(self) -> None:
        if self.holder is not None:
            await self.holder.wait_for_commits()
        await self.gate.drained()

    # Transactions across grains.

    @property
    def is_free(self) -> bool:
        """Tell whether a transaction may take it now, ahead of any mail."""
        is_busy = self.turn or self.is_in_step or self.holder or self.leaving or self._is_racing
        is_busy = is_busy or (self.runs is not None and self.runs.is_pending)
        return self.phase is _ACTIVE and not (is_busy or self._is_wanted) and self.waiters is None

    def serve_only(self, holder: Holder) -> None:
        """Run nothing but that transaction's calls, and stay in memory, until `serve_all`."""
        if self.tasks is not None:
            self.commit_task_changes()
        self.grain_class.note_use(self)
        self.holder, self.ready, self.used = holder, False, True

    def serve_all(self, *, may_rest: bool) -> None:
        """Go on with its own mail. Unless it `may_rest`, it is sure to stay in memory for now."""
        self.holder = None
        if self.logs is not None:
            self.logs.flush()
        if self._changed is not None:
            self.announce_change()
        if self._is_wanted or self.waiters is not None or not may_rest:
            self.wake()
        elif not self.scheduled:
            self.rest()

    async def outlast_holder(self) -> None:
        """Wait for the end of the transaction that holds it now, if one does."""
        holder = self.holder
        while holder is not None and self.holder is holder:
            await self.until_changed()

    def add_waiters(self, waiters: Waiters) -> None:
        self.waiters = waiters

    def blocker_of(self, ask: Message) -> Cell:
        return self if self.holder is None else self.holder.blocker_of(ask) or self

    def break_cycle(self, cycle: list[Message]) -> bool:
        return self.holder is not None and self.holder.break_cycle(cycle)

    # Crashes and quarantine.

    def note_crash(self, exit: Exit) -> None:
        self.crashes += 1
        self.last_exit = exit
        if self.outdated == "supervised_restart":
            self.outdate("message")

    def add_mark(self, tombstone: Tombstone, turn: Turn, exit: Exit) -> bytes | None:
        """Quarantine what keeps crashing, and return the marks to store."""
        if (marks := self.marks.after_crash(tombstone, self.own_key, turn, exit)) is None:
            return None
        self.set_marks(marks)
        return pack_marks(marks)

    def refusal_of(self, message: Message) -> Quarantined | None:
        return self.marks.refusal_of(self.runtime, self, message)

    async def _refuse(self, message: Message, error: Quarantined) -> None:
        self.take(message)
        self.reductions -= 1
        self.answer_unrun(message, Failure(error, crashed=False))

    def clear_marks(self) -> None:
        """End the quarantine, and let the grain try to activate at once."""
        self.set_marks(NO_MARKS)
        self.last_failure = None

    def set_marks(self, marks: Marks) -> None:
        self.marks = marks
        self.inline_spec = None if marks or self.outdated == "message" else self.spec

    # Durable mail and tasks.

    def begin_batch(self, inbox: MailSource) -> None:
        self.inbox = inbox
        self.grain_class.note_use(self)
        self.used = True
        self.wake()

    def give_up_batch(self) -> None:
        if self.inbox is not None:
            self.inbox.give_up()

    def end_batch(self, *, troubled: bool) -> None:
        inbox, self.inbox = self.inbox, None
        if inbox is not None:
            self.release_held()
            inbox.end(troubled)

    def cancel_mail(self, cancel: CancelMail) -> None:
        if self.inbox is not None:
            self.inbox.cancel_mail(cancel)
        if self.tasks and cancel.uid is not None and cancel.uid in self.tasks:
            self.tasks[cancel.uid].interrupt()
        elif self.runs is not None:
            self.runs.cancel_mail(cancel)

    def add_runs(self, runs: Runs) -> None:
        self.runs = runs

    def as_turn(self, turn: Turn, function: Callable[..., T], *args: object) -> T:
        """Call a function that may touch the fields, while no handler has any in hand."""
        running, self.turn = self.turn, turn
        try:
            return function(*args)
        finally:
            self.turn = running

    def task_began(self, uid: str, task: Turn) -> None:
        self.grain_class.note_use(self)
        self.tasks = self.tasks or RunningTasks()
        self.tasks.begin(uid, task, may_hold_objects=bool(self.spec.ephemeral))

    def commit_task_changes(self) -> None:
        """Commit what tasks have changed, so that no rollback of a later turn undoes it."""
        if self.logs is not None:
            self.logs.flush()
        if self.tasks and self.holder is None:
            slots, edit = self.tasks.take_changes(self.state, self.edit_of)
            if slots:
                self.write(self.change_of(slots, edit))

    def task_ended(self, uid: str) -> None:
        assert self.tasks is not None
        self.tasks.end(uid)
        if not self.tasks:
            self.tasks, self.used = None, True
            self.announce_change()
            self.wake()

    # Leaving memory.

    passivate = _lifecycle.passivate
    discard = _lifecycle.discard

    def leave_after_steps(self) -> None:
        """Passivate it for a shutdown, unless its workflows' steps still have time to finish."""
        if self.runs is None or not self.runs.busy or self.runtime.overdue:
            self.passivate()

    def touch(self, when: float) -> None:
        """Count an idle grain as used at that time."""
        if self.grain_class.is_idle(self):
            self.used_at = when
            self.grain_class.note_rest(self, self.runtime.now())

    def set_admitted(self, is_admitted: bool) -> None:
        """Learn that it counts, or no longer counts, towards `max_active`."""
        self.admitted = is_admitted
        if is_admitted:
            self.wake()

    async def wait_until_removed(self) -> None:
        while self.phase is not Phase.REMOVED:
            await self.until_changed()

    async def until_changed(self) -> None:
        if self._changed is None:
            self._changed = trio.lowlevel.ParkingLot()
        await self._changed.park()

    def announce_change(self) -> None:
        if self._changed is not None:
            self._changed.unpark_all()

    async def stop(self, reason: StopReason, asker: Turn | None) -> None:
        if reason not in CLEAN_REASONS:
            self.write(None, TombstoneWrite(self, self.turn, Killed(reason)))
        if self.turn is not None:
            cut = partial(self._cut_for_stop, self.turn, reason)
            if reason is StopReason.killed:
                cut()
            else:
                self.runtime.timers.call_later(DEFAULT_GRACE, cut)
        self.passivate()
        holder = asker.cell.holder if asker and isinstance(asker.cell, Activation) else None
        if asker is None or not (asker.cell is self or (holder and holder is self.holder)):
            await self.wait_until_removed()

    def _cut_for_stop(self, turn: Turn, reason: StopReason) -> None:
        if self.turn is turn:
            turn.cut(ActorGone(f"{turn.label} was stopped ({reason}) and rolled back"))

    def abort(self) -> None:
        self.release_held()
        self.fail_all_mail(SystemClosed(f"the system shut down before {self.subject} got to it"))
        if self.turn is not None:
            self.turn.cut(SystemClosed(f"{self.turn.label} was rolled back by the shutdown"))
        self.passivate()
