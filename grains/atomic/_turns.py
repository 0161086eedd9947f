"""What a turn is within a transaction, and how one beneath the root ends.

Invariant: a joined turn ends with all that can fail behind it, and with nothing in the store but a
crash's tombstone. Its `Change` is only made as the root commits, since making one binds a name,
sets a version and announces cancels, none of which could be taken back.
"""

from collections.abc import Awaitable, Callable
from typing import Any

import trio

from einkorn._core.errors import EinkornError, NotDelivered, TooLarge
from einkorn._core.exits import Faulted
from einkorn.store import Change
from einkorn.supervision import Crash, Failure, Message, Turn, is_cancelled

from ..activation._activation import Activation
from ..activation._transaction import Transaction, size_of
from ..state._edit import Edit
from . import _call
from ._attempt import Attempt
from ._claims import ClaimsByGrain
from ._nodes import OtherNodes

_SENDS_WITHOUT_YIELDING = 16  # as others would meanwhile find its grains held
_PAUSE_FOR_OTHER_NODES = 0.02


class AtomicTurn(Transaction):
    """Is one turn's part of a transaction. With no message, it is mail that a turn has sent."""

    __slots__ = ("attempt", "_own", "_borrowed")

    is_atomic = True
    time = 0  # on its attempt's clock, once it is in the log
    call: "_call.JoinedCall | None" = None
    _half_done: str | None = None  # how a call of an atomic method on `self` has failed
    _has_asked_why = _has_heard_why = False  # it is past its `turn_timeout`
    _earlier_mail: "tuple[AtomicTurn, ...] | list[AtomicTurn]" = ()

    def __init__(self, grain: Activation, message: Message | None, attempt: Attempt) -> None:
        Transaction.__init__(self, grain, message)
        self.attempt = attempt
        self._own = self.participants  # those that came with its message
        self._borrowed = 0

    # While the handler runs.

    def ask(self, turn: Turn, message: Message) -> Awaitable[Any]:
        ref = message.ref
        assert ref is not None
        if not ref._durable:
            return self._ask_actor(turn, message)
        if ref._runtime is not self.grain.runtime:
            self.check_may_leave_out(f"a call to {ref._label()} of another system")
        if ref._runtime.closing:
            ref._runtime.check_open(turn)
        if self.outbox is not None and self.replacement is None:
            self._log_mail_so_far()
        if self.grain.observers:
            self.attempt.note_claims(self.grain)
        ref._follow_tells(message, turn)
        timeout = ref._options.timeout
        if timeout <= self.attempt.timeout and not ref._options.has_own_timeout:
            timeout = 2 * self.attempt.timeout  # or a wait for another transaction could fail it
        return _call.JoinedCall(self.attempt, message, turn, self.call).run(timeout)

    async def _ask_actor(self, turn: Turn, message: Message) -> Any:
        (attempt := self.attempt).note_ask_outside()
        if (cluster := self.grain.grain_class.placement.transactions) is not None:
            cluster.watch(attempt)
        await attempt.wait_for_commits()
        if attempt.stopped is not None:
            await trio.lowlevel.checkpoint()
        return await self.grain.ask_outside(turn, message)

    async def call_own(self, name: str, call: Callable[[], Awaitable[Any]]) -> Any:
        """Run an atomic method as part of this turn, with which alone it can be undone."""
        try:
            return await call()
        except BaseException as error:
            ended = f"self.{name}(), which is @ek.atomic, ended with {type(error).__name__}"
            self._half_done = self._half_done or ended
            raise

    def note_ask(self) -> None:
        self.attempt.note_ask_outside()

    def check_may_leave_out(self, call: str) -> None:
        assert self.message is not None
        raise RuntimeError(
            f"{call} cannot join the transaction of {self.message.label}, so it was not sent: "
            "make it in a task, or use ek.lookup and ek.delete_self"
        )

    def share_claims(self) -> ClaimsByGrain:
        self.attempt.note_claims(self.grain)
        return self.attempt.all_claims()

    def excuse_delay(self) -> float:
        if (attempt := self.attempt).waits_for_another:
            attempt.coordinator.run_again()  # whose verdict, being the first, stands
        if attempt.remote is None:
            return attempt.waited
        return max(self._time_to_ask_why(attempt.remote), attempt.waited + attempt.remote.waited)

    def _time_to_ask_why(self, remote: OtherNodes) -> float:
        """Ask about the waits under way on other nodes, and excuse the time that this takes."""
        attempt, runtime = self.attempt, self.grain.runtime

        async def ask() -> None:
            if await remote.is_held_up() and not attempt.is_ending:
                attempt.coordinator.run_again()
            self._has_heard_why = True

        if self._has_heard_why:
            self._has_asked_why = self._has_heard_why = False
            return 0.0
        if not self._has_asked_why:
            self._has_asked_why = True
            runtime.start_task(ask)
        turn, allowed = self.grain.turn, self.grain.spec.turn_timeout
        assert turn is not None and turn.began is not None and allowed is not None
        return runtime.now() - turn.began - allowed + _PAUSE_FOR_OTHER_NODES

    def _log_mail_so_far(self) -> None:
        """Have its mail commit before the next call's, which may cancel or replace some of it."""
        if (outbox := self.outbox.split_off()) is not None:
            (mail := AtomicTurn(self.grain, None, self.attempt)).add_outbox(outbox)
            mail._enter_log()
            if not isinstance(self._earlier_mail, list):
                self._earlier_mail = []
            self._earlier_mail.append(mail)

    def parts(self) -> list[Transaction]:
        return [*self.attempt.log, self]

    def _borrow_reductions(self) -> None:
        if (short := _SENDS_WITHOUT_YIELDING - self.grain.reductions) > 0:
            self._borrowed = short
            self.grain.reductions += short

    # Its end.

    def prepare(self, turn: Turn) -> None:
        if (turn.asks or self._half_done) and (error := self._unfinished(turn)) is not None:
            raise error
        Transaction.prepare(self, turn)

    def _unfinished(self, turn: Turn) -> RuntimeError | None:
        """Return the error for a turn that has returned with one of its calls half done, if so."""
        if self._half_done is not None:
            return RuntimeError(
                f"{turn.label} returned although {self._half_done}. A call on self cannot be "
                "undone by itself: raise an error too, or catch around the single calls to grains"
            )
        if (open_call := _open_call(turn)) is None:
            return None
        return RuntimeError(
            f"{turn.label} returned while its call of {open_call.label} was under way: in a "
            "transaction, await or cancel each call, and give asyncio.gather return_exceptions=True"
        )

    def _settle_others(self) -> None:
        """Commit by themselves the participants that only waited for the turn to end."""
        own = (*self._own, self.outbox, self.log_edit)
        if others := [one for one in self.participants if one not in own]:
            self.participants = tuple(one for one in self.participants if one in own)
            self.grain.write(None, *others)

    # In the log.

    def _enter_log(self) -> None:
        self.attempt.log.append(self)
        if self.attempt.clock:
            self.time = self.attempt.clock

    def make_change(self) -> tuple[Change | None, int]:
        """Return what it adds to the commit, and the bytes that wait for that."""
        if (change := self.replacement) is not None:
            self.follow_up_deletion(change)
        for participant in self.participants:
            change = participant.prepare(change, None, None)
        return change, size_of(change) + self._weight

    def release(self, failed: EinkornError | None) -> None:
        self._release(failed)

    def drop(self) -> None:
        if self.message is not None:
            self.message.let_go()


def _open_call(turn: Turn) -> Message | None:
    return next((ask for ask in turn.asks or () if ask.joins is not None), None)


class JoinedTurn(AtomicTurn):
    """Ends a turn by keeping its changes in memory, and answers at once."""

    __slots__ = ("call", "_given_up")

    call: "_call.JoinedCall"

    def __init__(self, grain: Activation, message: Message, call: "_call.JoinedCall") -> None:
        AtomicTurn.__init__(self, grain, message, call.attempt)
        self.call = call
        self._given_up: NotDelivered | None = None
        if message.handler.suspends:
            self._borrow_reductions()

    def judge(self, turn: Turn, error: BaseException | None, refusable: bool) -> Failure:
        if turn.verdict is None and turn.steps and is_cancelled():
            turn.cut(self._give_up(turn))
        return judge_within(self.attempt, turn, error, refusable)

    def _give_up(self, turn: Turn) -> NotDelivered:
        why = "its caller was cancelled, or its time ran out"
        self._given_up = NotDelivered(f"{turn.label} was undone, as {why}")
        return self._given_up

    def conclude(
        self, turn: Turn, failure: Failure | None, crash: Crash = Faulted
    ) -> Failure | None:
        if failure is None and turn.steps and is_cancelled():  # it has swallowed that
            failure = Failure(self._give_up(turn), crashed=False, cut=True)
        self.grain.reductions -= self._borrowed
        if self.participants:
            self._settle_others()
        return Transaction.conclude(self, turn, failure, crash)

    def prepare(self, turn: Turn) -> None:
        if len(self.attempt.log) >= (limit := self.grain.runtime.codec.limits.max_items):
            raise TooLarge(f"a transaction has more than max_items={limit} calls that send")
        AtomicTurn.prepare(self, turn)

    def _earlier_edit(self) -> Edit | None:
        return self.call.member.edit

    def commit(self) -> None:
        member = self.call.member
        if self._edit is not None:
            self._edit = member.keep_edit(self._edit)
        if self.replacement is None:
            member.keep(self._slots, self._held)
        else:
            member.keep_deletion()
        if self._slots or self.outbox or self.log_edit or self._later or self.replacement:
            self.call.note_change()
        result, self._result, self._slots = self._result, None, None
        self._answer(result, None)

    def abort(self, turn: Turn, failure: Failure, crash: Crash = Faulted) -> None:
        if (tombstone := self._undo(turn, failure, crash)) is not None:
            self.grain.write(None, tombstone)
            self.attempt.note_commits_of(self.grain)
        self.participants, self.outbox, self.replacement, self._later = (), None, None, None
        self.log_edit = None
        if dropped := set(self._earlier_mail):
            self.attempt.log[:] = [one for one in self.attempt.log if one not in dropped]
        has_changed_others = self.call.has_changed_others or _open_call(turn) is not None
        if has_changed_others and self.attempt.stopped is None:
            if self._given_up is not None and failure.error is self._given_up:
                self._spoil(turn, self._given_up)
            else:
                self.call.fail_transaction(failure)
        self._answer(None, failure)

    def _spoil(self, turn: Turn, error: NotDelivered) -> None:
        error.add_note(f"{turn.label} had changed other grains, so its whole transaction fails")
        self.attempt.coordinator.spoil(error)

    def _answer(self, result: Any, failure: Failure | None) -> None:
        message = self.message
        assert message is not None
        if self.grain.observers:
            self.attempt.note_claims(self.grain)
        if (once := message.once) is not None and (body := once.fix_reply(result, failure)):
            self.call.member.keep_reply(once.digest, body)
            self.participants = self.participants or (once,)
        if (self.participants or self._later or self.replacement) and self.attempt.stopped is None:
            self._enter_log()
            self.recorder = None
            message.drop_arguments()
        elif message.held is not None:
            message.let_go()
        message.answer(result, failure and failure.error)


def judge_within(
    attempt: Attempt, turn: Turn, error: BaseException | None, refusable: bool
) -> Failure:
    """Judge a turn. What it makes of the error that has stopped its transaction is no news."""
    is_expected = isinstance(error, Exception) and not isinstance(attempt.stopped, EinkornError)
    is_stopped = attempt.stopped is not None and turn.verdict is not None
    return turn.judge(None if is_expected and is_stopped else error, refusable)
