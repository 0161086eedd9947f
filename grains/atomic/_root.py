"""The turn of an atomic method that no transaction has called, which decides how its own ends.

Invariant: a rerun goes back to where its message came from, and passes every check again. Running
the handler again in place would keep the root's grain from the transaction that wants it.
"""

import types
from collections.abc import Generator
from functools import partial
from typing import Any

import trio

from einkorn._core.errors import EinkornError, NotDelivered, SystemClosed, TurnTimeout
from einkorn._core.exits import Faulted
from einkorn.store import Change
from einkorn.supervision import Cell, Crash, Failure, Message, RolledBack, Turn

from ..activation._activation import Activation
from ..activation._transaction import AfterCommit, Output, Transaction
from ..state._edit import duplicate
from ._attempt import Attempt
from ._claims import taken_twice
from ._commit import GroupCommit
from ._nodes import Branches
from ._places import Places
from ._rule import Age, rolls_back
from ._runs import runs_of
from ._turns import AtomicTurn, judge_within
from ._waiting import age_to_go_behind, favour, oldest_ticket


class RootTurn(AtomicTurn):
    """Is the `Coordinator` of its transaction."""

    __slots__ = ("cell", "_turn", "_is_over", "runs")

    message: Message
    _conflict: NotDelivered | None = None  # the verdict of a turn that is to run again
    _gave_way_to: Message | None = None
    _behind: Age | None = None
    _branches: Branches | None = None  # on other nodes
    _is_void = False  # it runs again, whatever it has raised or was cut short for
    _failure: Failure | None = None
    _spoiled: Exception | None = None

    def __init__(self, grain: Activation, message: Message, timeout: float) -> None:
        assert grain.turn is not None
        self._turn: Turn | None = grain.turn
        self.cell: Cell | None = grain
        self.runs = runs = runs_of(message)
        waiting = grain.waiters and oldest_ticket(grain)
        if waiting and grain.held and waiting in grain.held:  # perhaps for this very tell
            runs.go_ahead_of(waiting.age)
        attempt = Attempt(runs.age, began := grain.runtime.now(), timeout, self)
        AtomicTurn.__init__(self, grain, message, attempt)
        attempt.begin_call(grain)
        attempt.note_turn(grain, message)
        self._borrow_reductions()
        grain.runtime.deadlines.add(self, began + timeout)
        if grain.grain_class.placement.is_shared:
            grain.turn.wrap(self._end_on_all_nodes)
        if waiting and rolls_back(waiting.age, runs.age):  # as when it came during the look-up
            self.run_again(after=waiting)

    # As the coordinator.

    @property
    def root_label(self) -> str:
        is_hidden = self.grain.spec.observe.current_message == "none"
        return self.grain.subject if is_hidden else self.message.label

    def root_id(self) -> str:
        return self.message.message_id()

    def run_again(
        self, after: Message | None = None, behind: Age | None = None, gives_way: bool = False
    ) -> None:
        if (turn := self._turn) is None:
            return
        if self._conflict is None and (turn.verdict is None or self._is_void):
            self._conflict = RolledBack(f"{turn.label} was rolled back for a conflict")
            self._gave_way_to, self._behind = after, behind or age_to_go_behind(after)
            if after is not None or gives_way:
                self._keep_places()
            else:
                self._free_places()
            if after is not None:
                favour(after)
            turn.cut(self._conflict)
        self.attempt.stop(turn.verdict or self.attempt.not_run(turn.label))

    def fail(self, failure: Failure) -> None:
        if failure.crashed and self._failure is None and self.recorder is not None:
            self.recorder.note_failure(failure.error, at_once=True)
        self._end_with(failure)

    def _end_with(self, failure: Failure) -> None:
        if (turn := self._turn) is not None:
            self._failure = self._failure or failure
            self._free_places()
            turn.cut(failure.error)
            self.attempt.stop(failure.error)

    def spoil(self, error: Exception) -> None:
        if self._spoiled is None and self.recorder is not None:
            self.recorder.note_failure(error, at_once=False)
        self._spoiled = self._spoiled or error

    def expire(self, has_asked_why: bool = False) -> None:
        """Act on its timeout, towards which the wait for other transactions does not count."""
        attempt, runtime = self.attempt, self.grain.runtime
        waited = attempt.waited + (self._branches.waited if self._branches else 0.0)
        if attempt.is_ending:
            return
        if attempt.waits_for_another:
            self.run_again()
        elif (deadline := attempt.began + attempt.timeout + waited) > runtime.now():
            runtime.deadlines.add(self, deadline)
        elif self._branches is not None and not has_asked_why:
            runtime.start_task(partial(self._ask_why_it_is_late, self._branches))
        else:
            late = f"ran past its timeout of {attempt.timeout:g} s"
            error = TurnTimeout(f"the transaction of {self.message.label} {late}, and was undone")
            self._end_with(Failure(error, crashed=True))

    # On several nodes.

    def spread(self, branches: Branches) -> None:
        self._branches = branches
        self.attempt.spread(branches)

    async def _ask_why_it_is_late(self, branches: Branches) -> None:
        is_held_up = await branches.is_held_up()
        if self._turn is not None and not self.attempt.is_ending:
            self.run_again() if is_held_up else self.expire(has_asked_why=True)

    @types.coroutine
    def _end_on_all_nodes(self, handler: Generator[Any, Any, None]) -> Generator[Any, Any, None]:
        """Run the handler, and then hear the other nodes, while the turn can still run again."""
        try:
            yield from handler
        except (Exception, trio.Cancelled, BaseExceptionGroup) as error:
            if self._branches is not None:
                yield from self._confirm(self._branches)
            if not (self._is_void and isinstance(error, Exception)):
                raise
        else:
            if self._branches is not None:
                yield from self._prepare(self._branches)

    async def _prepare(self, branches: Branches) -> None:
        assert self._turn is not None
        self._spoiled = self._spoiled or self._unfinished(self._turn)
        if self._spoiled is not None or self._turn.verdict is not None:
            await self._confirm(branches)
            return
        self._free_places()
        self.attempt.begin_ending()
        if not await branches.prepare():
            self.run_again()

    async def _confirm(self, branches: Branches) -> None:
        """Run again, unless the error that it ends with rests on what is true."""
        if self._conflict is not None or (self._failure is not None and self._failure.cut):
            return
        self._free_places()
        self.attempt.begin_ending()
        if not await branches.confirm() or self._conflict is not None:
            self._is_void = True
            self.run_again()

    def _settle_everywhere(self, attempt: Attempt, failed: EinkornError | None) -> None:
        assert self._branches is not None
        self._branches.settle(failed)
        attempt.let_go()

    # Its end.

    def judge(self, turn: Turn, error: BaseException | None, refusable: bool) -> Failure:
        failure, own = judge_within(self.attempt, turn, error, refusable), self._failure
        if self._is_void and self._conflict is not None:
            return Failure(self._conflict, crashed=False, cut=True)
        if own is None or failure.error is not own.error:
            return failure
        return own._replace(crashed=own.crashed and not turn.handler.refuses(own.error))

    def conclude(
        self, turn: Turn, failure: Failure | None, crash: Crash = Faulted
    ) -> Failure | None:
        grain, attempt = self.grain, self.attempt
        grain.runtime.deadlines.remove(self)
        grain.reductions -= self._borrowed
        self._turn = None
        if failure is not None and failure.error is self._conflict:
            self._undo(turn, failure, crash)
            self._settle_others()
            self.runs.count_rerun(self._behind, attempt.age)
            grain.runtime.counters.reruns += 1
            self._queue_again(failure.error)
        else:
            if self.runs.places is not None:
                self._free_places()
            if failure is not None and not failure.cut and (lost := attempt.lost_commit()):
                failure = Failure(lost, crashed=False, cut=True)
            failure = Transaction.conclude(self, turn, failure, crash)
        if self._branches is not None and not attempt.is_sealed:
            self._branches.settle(attempt.not_run(turn.label))
        if not attempt.is_sealed:
            attempt.end_call(attempt.members[grain])
        elif self._branches is None and self._taken is None:
            attempt.let_go()
        self.cell = self.recorder = self.calls = None  # as this waits in memory for its commit
        del self.attempt  # which leads back here
        return failure

    def prepare(self, turn: Turn) -> None:
        if self._spoiled is not None:
            raise self._spoiled
        AtomicTurn.prepare(self, turn)
        if self.attempt.claims is not None or self._branches is not None:
            if self.grain.observers:
                self.attempt.note_claims(self.grain)
            if (clash := taken_twice(self.attempt.all_claims())) is not None:
                raise duplicate(*clash)  # by calls side by side, on different nodes
        members = self.attempt.members.values()
        new = [one.grain for one in members if one.slots and one.grain.version is None]
        if new:
            self.attempt.check_twins([*new, self.grain] if self._slots else new)

    def commit(self) -> None:
        self.attempt.seal()
        if self._branches is not None:
            self.join(AfterCommit(partial(self._settle_everywhere, self.attempt)))
        Transaction.commit(self)

    def _release(self, failed: EinkornError | None) -> None:
        if failed is None and self._error is None:
            self.grain.runtime.counters.transactions += 1
        Transaction._release(self, failed)

    def abort(self, turn: Turn, failure: Failure, crash: Crash = Faulted) -> None:
        self.attempt.stop(failure.error)
        Transaction.abort(self, turn, failure, crash)

    @property
    def reaches_others(self) -> bool:
        attempt = self.attempt
        has_changes = attempt.is_sealed and any(one.slots for one in attempt.members.values())
        has_sent = bool(attempt.log or self._later) or attempt.has_asked_outside
        return has_changes or has_sent or self._branches is not None

    def submit(
        self, change: Change | None, failure: Failure | None = None, output: Output | None = None
    ) -> None:
        if failure is None or not failure.cut:  # else its error shows nothing that it has read
            output = commit = GroupCommit(self.attempt, self.grain)
            if failure is None and self._branches is not None:
                commit.merge(self._branches.changes)
            if failure is None and commit.may_lose_a_race(change):
                self._hold_until_committed(self.attempt)
        Transaction.submit(self, change, failure, output)

    def _hold_until_committed(self, attempt: Attempt) -> None:
        """Keep its grains from other turns, which would fail if it lost a unique value."""
        self._taken = {}
        if self._branches is None:
            self.join(AfterCommit(lambda _: attempt.let_go()))

    def _keep_places(self) -> None:
        attempt, message = self.attempt, self.message
        self.runs.keep(places := self.runs.places or Places(attempt.age))
        places.keep(self.grain, message, self.grain.runtime.now() - attempt.began - attempt.waited)
        places.add((*attempt.wanted_grains(), *attempt.actors_in_the_way))

    def _free_places(self) -> None:
        if self.runs.places is not None:
            self.runs.places.free()

    def _queue_again(self, conflict: BaseException) -> None:
        grain, message, first = self.grain, self.message, self._gave_way_to
        is_stored = grain.inbox is not None and grain.inbox.run_again(message)
        if not is_stored:
            self._ask_again(conflict)
        if not is_stored and grain.held and first in grain.held and message.is_queued:
            grain.hold(message)  # until those tells have run, or it would spin behind the other
        elif first is not None and first.is_queued and isinstance(first.target, Activation):
            # Another transaction that gave way to it may have put it back in the mailbox.
            was_held = first.follows is not None and first.follows.is_examined
            if is_stored and first.target is grain and was_held:
                first.follows = None  # it may have been waiting for this very tell
            first.target.put_first(first)

    def _ask_again(self, conflict: BaseException) -> None:
        grain, message = self.grain, self.message
        try:
            if grain.runtime.closed:
                raise SystemClosed(f"{message.label} was rolled back by the shutdown")
            if not (message.awaited or message.one_way):  # its caller has left
                raise conflict
            message.renew_arguments(grain.runtime.codec)
        except Exception as error:
            message.let_go()
            message.answer(None, error)
        else:
            grain.put_first(message)
