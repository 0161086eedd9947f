"""A transaction: all that one turn of a grain does, which commits whole or not at all.

    the handler returns -> prepare -> commit -> (on disk) -> release
    it raises, or `prepare` does -> abort -> (on disk) -> release

Invariant: `prepare` does all that can fail and keeps nothing, so `abort` may still follow it;
`commit` cannot fail in memory. Several grains' transactions can therefore be prepared first, and
committed only if all of them were. An abort writes too: a tombstone, a stored refusal, a retry.
"""

from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from einkorn._core.errors import Duplicate, EinkornError, OutcomeUnknown, TooLarge
from einkorn._core.exits import Exit, Faulted
from einkorn.store import Change, NewMail, PutRecord, SlotValue, Unexpected, built_on_failure
from einkorn.supervision import (
    Crash,
    Failure,
    Message,
    NotedCalls,
    Turn,
    lose_events,
    weigh_error,
)
from einkorn.tombstones import ERASING

from ..replay._recording import Recorder, seal
from ..state._edit import Claims, Edit, duplicate
from ._gate import Release
from ._lifecycle import forget_state
from .loading._tidying import tidy_cleared_tables

if TYPE_CHECKING:
    from ._activation import Activation

_RECORD_BYTES = 128  # counted for each row and each later send, so that empty ones are bounded too


class CommitParticipant:
    """Commits along with a turn: its mail, its stored reply, its tombstone."""

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        """Add to the turn's change, which is None while there is nothing to write."""
        return change

    def after_commit(self, failed: EinkornError | None) -> None:
        """Learn that the commit is over, just before the turn is answered."""


class AfterCommit(CommitParticipant):
    """Only calls a function once the commit is over."""

    def __init__(self, action: Callable[[EinkornError | None], None]) -> None:
        self._action = action

    def after_commit(self, failed: EinkornError | None) -> None:
        self._action(failed)


class Output(Protocol):
    """Takes a turn's change to the disk: its grain's gate, or the gates of several grains."""

    @property
    def uncommitted(self) -> int: ...

    def submit(self, change: Change | None, size: int, settle: Release) -> None: ...


class Transaction:
    """Owns a turn's slots, its participants, its later sends and its reply, until they are out.

    One with no message writes something of the runtime's own, in order with the grain's turns.
    """

    # What every turn reads has a slot, which is quick. The rest costs nothing until it is set.
    __slots__ = (
        *("grain", "message", "participants", "replacement", "outbox", "_slots", "_held"),
        *("_result", "_error", "_weight", "_later", "calls", "_edit", "log_edit", "__dict__"),
    )

    recorder: Recorder | None = None  # of what the turn learns from outside, for a replay
    is_atomic = False  # it is one of several grains' that commit together
    _taken: Claims | None = None  # the unique values for which its commit races, once that is so
    _has_asked = False
    _is_prepared_early = False

    def __init__(self, grain: "Activation", message: Message | None) -> None:
        self.grain = grain
        self.message = message
        self.participants: tuple[CommitParticipant, ...] = ()
        if message is not None and message.participants:  # moved, as they refer to the message
            self.participants, message.participants = message.participants, ()
        self.replacement: Change | None = None  # what is committed in place of the fields
        self.outbox: Any = None  # the participant that has its durable mail
        self.log_edit: Any = None  # the one that has what it does to Logs
        self._slots: dict[str, SlotValue | None] | None = None
        self._edit: Edit | None = None  # what the grain's observers have seen of the turn
        self._held: Collection[int] = ()
        self._result: Any = None
        self._error: BaseException | None = None
        self._weight = 0  # roughly the bytes that wait in memory for the commit
        self._later: list[Callable[[], object]] | None = None
        self.calls: NotedCalls | None = None

    # While the handler runs.

    def join(self, *participants: CommitParticipant) -> None:
        self.participants += participants

    def add_outbox(self, outbox: CommitParticipant) -> None:
        """Take in the turn's durable mail, which the others may then see in the change."""
        self.outbox, self.participants = outbox, (outbox, *self.participants)
        if self._is_prepared_early:  # a send was under way, and mail stores the defaults too
            self._slots = None

    def add_log_edit(self, edit: CommitParticipant) -> None:
        self.log_edit, self.participants = edit, (edit, *self.participants)

    def parts(self) -> "Sequence[Transaction]":
        """Return the transactions that will commit with it so far, in order, and then itself."""
        return (self,)

    def replace_change(self, change: Change, edit: Edit | None = None) -> None:
        """Commit this in place of the fields, as a deletion does. It has the edit's records."""
        if edit is not None:
            self._edit = edit
        self.replacement = change

    def send_later(self, send: Callable[[], object], weight: int) -> None:
        """Do something in memory once the turn has committed, and never if it does not."""
        if self._later is None:
            self._later = []
        if len(self._later) >= (limit := self.grain.runtime.codec.limits.max_items):
            assert self.message is not None
            label = self.message.label
            raise TooLarge(f"{label} sends more than max_items={limit} messages in one turn")
        self._later.append(send)
        self._weight += _RECORD_BYTES + weight

    def drop_later_sends(self) -> None:
        self._later = None

    @property
    def has_later_sends(self) -> bool:
        return self._later is not None

    @property
    def reaches_others(self) -> bool:
        """Return whether the turn may have an effect even if it stores nothing."""
        return self._has_asked or self._later is not None

    def note_ask(self) -> None:
        self._has_asked = True

    def ask(self, turn: Turn, message: Message) -> Awaitable[Any]:
        self._has_asked = True
        return self.grain.ask_outside(turn, message)

    def check_may_leave_out(self, call: str) -> None:
        """Raise if a call to a grain should commit with the turn, and this one cannot."""

    def share_claims(self) -> dict[tuple[str, int], Claims]:
        """Return the unique values of the grains that commit with it, where those have changed."""
        return {}

    def excuse_delay(self) -> float:
        """Learn that the turn's time is up, and return the seconds that are not to count."""
        return 0.0

    def note_call(self, coroutine: Any, function: Callable[..., Any], args: Any) -> None:
        """Note a call that the turn must await before it ends."""
        if self.calls is None:
            self.calls = NotedCalls()
        self.calls.add(coroutine, function, args)

    def start_recording(self) -> Recorder | None:
        """Return the turn's recorder, or None if nothing more is worth recording."""
        policy = self.grain.spec.tombstone
        if self.recorder is None and policy.replay and policy.enabled:
            self.recorder = Recorder(self.grain.runtime.codec)
        return None if self.recorder is None or self.recorder.is_full else self.recorder

    # Its end.

    def judge(self, turn: Turn, error: BaseException | None, refusable: bool) -> Failure:
        return turn.judge(error, refusable)

    def conclude(
        self, turn: Turn, failure: Failure | None, crash: Crash = Faulted
    ) -> Failure | None:
        """Commit or abort, and return the failure, which may only have come to light here."""
        if failure is None:
            try:
                self.prepare(turn)
            except Exception as error:  # whatever a value does, it must not reach the worker
                error.add_note(f"{turn.label} was rolled back")
                failure = Failure(error, crashed=not isinstance(error, Duplicate))
            else:
                self.commit()
                return None
        self.abort(turn, failure, crash)
        return failure

    def conclude_task(self, task: Turn, failure: Failure | None) -> None:
        """End a task, with what it changed through an ephemeral field unless a turn is running."""
        grain = self.grain
        if failure is None and not (grain.turn or grain.holder) and grain.instance is not None:
            try:
                self._prepare_slots(task)
            except Exception as error:
                grain.roll_back()
                failure = Failure(error, crashed=True)
        if failure is None:
            self.commit()
            return
        if failure.crashed:
            tombstone = TombstoneWrite(grain, task, failure.exit(Faulted))
            self.participants = (tombstone, *self.participants)
        self.submit(None, failure)

    def prepare_early(self, turn: Turn) -> None:
        """Copy and encode as a handler returns on asyncio, as its tasks run before the commit.

        Not beside tasks of the grain's own that count on the turn to commit what they change.
        """
        grain = self.grain
        if grain.tasks is not None and grain.tasks.changes is not None:
            return
        self._is_prepared_early, self._result = True, turn.result
        try:
            if turn.result is not None and not turn.message.one_way:
                self._result, weight = turn.message.keep_result(grain.runtime.codec, turn.result)
                self._weight += weight
            if self.replacement is None and grain.state is not None and grain.state.touched:
                self._slots = grain.state.encode_changes(bool(self.outbox or self.log_edit))
        except Exception as error:
            self._error = error

    def prepare(self, turn: Turn) -> None:
        """Copy the result and encode the changed slots, or raise why they cannot be."""
        if self._is_prepared_early:
            turn.take_result()
            if self._error is not None:
                raise self._error
        elif turn.result is not None:
            if turn.message.one_way:
                self._result = turn.take_result()  # only a stored reply has a use for it
            else:  # taken, or `find_held` would count the turn as a holder of it
                codec = self.grain.runtime.codec
                self._result, weight = turn.message.keep_result(codec, turn.take_result())
                self._weight += weight
        if self.replacement is None:
            self._prepare_slots(turn)
        elif self.replacement.erase and self.grain.observers and self.replacement.marks != ERASING:
            self._edit = self.grain.deletion_edit(turn.message, self._earlier_edit())

    def _earlier_edit(self) -> Edit | None:
        """Return what other turns have done to the grain that will commit with this one."""
        return None

    def _prepare_slots(self, turn: Turn) -> None:
        """Encode the changed slots, while the state still has the old ones beside them."""
        state, has_more = self.grain.state, self.outbox is not None or self.log_edit is not None
        if state is not None and (state.touched or has_more):
            message, early = turn.message, self._slots if self._is_prepared_early else None
            self._slots, self._held = state.prepare(message.args, message.kwargs, has_more, early)
            if self.grain.observers:
                self._edit = self.grain.edit_of(self._slots, message, self._earlier_edit())

    def commit(self) -> None:
        """Keep what was prepared, and send it on its way to the disk."""
        grain, change, slots = self.grain, self.replacement, self._slots
        if slots is not None:
            assert grain.state is not None
            grain.state.keep(slots, self._held)
            if slots:
                change = grain.change_of(slots, self._edit)
                if grain.state.cleared:
                    tidy_cleared_tables(grain, grain.state)
        elif change is not None and change.erase:
            self.follow_up_deletion(change)
        if self._edit is not None:
            if self._edit.taken and not self.is_atomic:
                self._taken = self._edit.taken
                grain.begin_race()
            self._edit = None  # which would wait in memory for the commit
        self.submit(change)

    def follow_up_deletion(self, change: Change) -> None:
        assert self.message is not None
        if self._edit is not None:
            self._edit.add_to(change, self.grain, self.grain.observers)
        if self.grain.logs is not None:
            self.grain.logs.note_deletion(self)
        if self.grain.spec.workflows:
            workflows, name = self.grain.grain_class.registry.workflows, change.type
            workflows.note_deletion(self.grain, change)
            self.join(AfterCommit(lambda _: workflows.sweep(name)))
        forget_state(self.grain, in_on_activate=self.message.handler.name == "on_activate")
        self.join(AfterCommit(self.grain.grain_class.registry.sweeper.wake))

    def abort(self, turn: Turn, failure: Failure, crash: Crash = Faulted) -> None:
        """Undo the turn's changes. If it crashed, its tombstone is committed in their place."""
        if (tombstone := self._undo(turn, failure, crash)) is not None:
            self.participants = (tombstone, *self.participants)
        self.submit(None, failure)

    def _undo(self, turn: Turn, failure: Failure, crash: Crash) -> "TombstoneWrite | None":
        grain, self._result = self.grain, None
        turn.take_result()
        grain.roll_back()
        if not failure.crashed:
            return None
        who = grain.spec, grain.id, grain.name
        logs = None if grain.logs is None else grain.logs.record(self)
        recording = seal(turn.message, self.recorder, grain.state, *who, logs)
        return TombstoneWrite(grain, turn, failure.exit(crash), recording, may_mark=True)

    def repeat(self, result: Any, weight: int) -> None:
        """Answer with a stored result, once the turn that stored it is on disk."""
        self._result, self._weight = result, weight
        self.submit(None)

    def submit(
        self, change: Change | None, failure: Failure | None = None, output: Output | None = None
    ) -> None:
        """Let the participants add to the change, and put it through the gate or that output."""
        for participant in self.participants:
            change = participant.prepare(change, self._result, failure)
        grain, message = self.grain, self.message
        gate, grain_class = grain.gate, grain.grain_class
        if grain.runs is not None and change is not None:
            grain.runs.add_wakings(change)
        if failure is not None:
            self._error = failure.error
        if gate.broken is not None:
            self._release(built_on_failure(gate.broken))
            return
        output = output or gate
        has_commits = change is not None or output.uncommitted
        if not (has_commits or grain.runtime.committer.fenced):
            self._release(None)
            return
        if grain_class.renames_slots and change is not None and change.slots:
            change.slots = grain_class.slot_names(grain.spec).to_store(change.slots)
        if message is not None:
            if message.one_way:
                self._result = None
            if (message.args or message.kwargs) and not self._may_run_again(message):
                message.drop_arguments()
            if message.held is not None and self._later is None and self._taken is None:
                message.let_go()
        if failure is not None:
            self._weight += weigh_error(grain.runtime.codec, failure.error)
        only_answers = not has_commits and message is not None and self._later is None
        if only_answers and grain_class.registry.fence.has_room():
            # It sends nothing, so the turns after it may overtake it.
            grain_class.registry.fence.then(self._release, self._weight)
        else:
            output.submit(change, size_of(change) + self._weight, self._settle)

    def _settle(self, failed: EinkornError | None) -> None:
        grain = self.grain
        grain.gate.count_commit()
        if failed is None:
            self._release(None)
            return
        grain.note_failed_commit(failed)
        if not (isinstance(failed, Unexpected) and self._ask_successor(failed)):
            self._release(failed)
        grain.passivate()

    def _may_run_again(self, message: Message) -> bool:
        """Tell whether to keep its arguments. The caller of a node's own ask holds their like."""
        is_own = self.grain.runtime.committer.fenced and type(message) is Message
        return message.awaited and (is_own or self._taken is not None)

    def _ask_successor(self, failed: Unexpected) -> bool:
        """Pass on an ask that has lost the race for a unique value, and tell if it is one.

        The next activation refuses it, so that its key remembers that. A transaction runs again.
        """
        grain, message = self.grain, self.message
        if self._taken is None or message is None or not message.awaited:
            return False
        try:
            message.renew_arguments(grain.runtime.codec)
        except EinkornError:
            return False
        once = message.once
        for participant in self.participants:
            participant.after_commit(failed)
        if (fields := self._taken.get(failed.key)) is not None:
            message.refusal = duplicate(grain.spec.name, fields)
        message.once = once
        message.note_undone()
        grain.put_first(message)
        return True

    def _release(self, failed: EinkornError | None) -> None:
        """Let out the later sends and the reply, or the error of a commit that failed."""
        for participant in self.participants:
            participant.after_commit(failed)
        if (message := self.message) is None:
            return
        result, error = self._result, self._error
        if failed is not None:
            if error is not None:
                failed.__context__ = error
            elif isinstance(failed, OutcomeUnknown):
                lose_events(self._later or ())
            result, error = None, failed
        if self._later is not None and error is None:
            for send in self._later:
                send()
        self._error = None  # its traceback may lead back here
        if message.held is not None:
            message.let_go()
        message.answer(result, error)


def transaction_of(turn: Turn | None) -> Transaction | None:
    """Return the transaction of a grain's turn that is running, and None for anything else."""
    transaction = None if turn is None else turn.transaction
    return transaction if isinstance(transaction, Transaction) else None


def size_of(change: Change | None) -> int:
    """Estimate the bytes that a change holds until it is written."""
    if change is None:
        return 0
    size = 0
    if change.slots:
        for slot in change.slots.values():
            size += len(slot) if type(slot) is bytes else 8
    if change.revision:
        size += len(change.revision)
    for item in change.sends:
        size += _RECORD_BYTES + (len(item.body) if isinstance(item, NewMail) else 0)
    for reply in change.replies:
        size += _RECORD_BYTES + len(reply.body)
    for write in change.records:
        size += _RECORD_BYTES + (len(write.value) if type(write) is PutRecord else 0)
    if change.tombstone is not None:
        size += len(change.tombstone.record) + len(change.tombstone.recording or b"")
    return size


class TombstoneWrite(CommitParticipant):
    """Writes a tombstone, and any quarantine that it calls for."""

    def __init__(
        self,
        grain: "Activation",
        turn: Turn | None,
        exit: Exit,
        recording: bytes | None = None,
        *,
        may_mark: bool = False,
    ) -> None:
        grain.note_crash(exit)
        self._grain = grain
        self._pending = pending = grain.runtime.crash_recorder.prepare(grain, turn, exit, recording)
        self._marks = None
        if may_mark and turn is not None and pending is not None and pending.quarantine:
            self._marks = grain.add_mark(pending.tombstone, turn, exit)

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        if self._pending is None:
            return change
        change = change or Change(self._grain.grain_class.name, self._grain.id)
        change.tombstone, change.marks = self._pending.stored, self._marks
        return change

    def after_commit(self, failed: EinkornError | None) -> None:
        if self._pending is not None:
            self._grain.runtime.crash_recorder.settled(self._pending, failed)
