"""Takes one step from its `await` to its outcome: its replay, or its attempts and its commit.

A step runs on the task that awaits it, so it has that task's context and is cancelled with it.
"""

import hashlib
import inspect
import math
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

from einkorn._core import codec
from einkorn._core.drivers import checkpoint, checkpoint_if_cancelled, current_driver
from einkorn._core.errors import (
    EinkornError,
    OutcomeUnknown,
    SchemaError,
    StoreError,
    TooLarge,
    TurnTimeout,
)
from einkorn._core.exits import Faulted
from einkorn._core.portable import pack_error, unpack_error
from einkorn._core.rows import pack_fields
from einkorn._core.time import current_calendar
from einkorn.store import RUNNING
from einkorn.supervision import (
    CURRENT,
    Failure,
    Fate,
    Handler,
    Message,
    Ref,
    Turn,
    from_any_task,
    make_known,
)

from .._keys import digest_of
from ..activation._transaction import TombstoneWrite, Transaction
from ..declare._retry import RetryPolicy, pause_asked_by, retries_in, retry_policy
from ..mail._signals import NEVER
from ..state._state import is_from_outside_a_turn
from ._journal import NO_VALUE
from ._layout import Entry, Keys, Kind
from ._reading import unpack_fields
from ._run import Run
from ._sequencer import PATIENCE, Halted, Step
from ._sweeper import Keeping, runs_in

_RESOLUTION = 0.002  # of the coarsest loop's timers
_MOST_REFUSED = 1000  # steps after its run has stopped, as in `finally` blocks; then it is a loop
_WAIT_TO_STAY = 0.25  # between looks at whether the run is to leave this node after all


class StepOptions(NamedTuple):
    attempts: int | None = 0  # as the workflow's `@ek.retry` has it
    timeout: float | None = None


BRANCH: ContextVar[str] = ContextVar("einkorn.branch", default="")
OPTIONS: ContextVar[StepOptions | None] = ContextVar("einkorn.step_options", default=None)


def fingerprint_of(run: Run, args: Iterable[object], kwargs: dict[str, Any]) -> bytes:
    """Return a digest of each of a step's arguments, as far as they are values."""
    parts = []
    for name, value in (*(("", arg) for arg in args), *sorted(kwargs.items())):
        parts.append(NO_VALUE)
        if not isinstance(value, Ref) or value._durable:  # an actor is another after a restart
            with suppress(EinkornError):
                data = pack_fields([name, run.runtime.codec.canonical(value)])
                parts[-1] = hashlib.blake2b(data, digest_size=len(NO_VALUE)).digest()
    return b"".join(parts)


def learn_classes_of(run: Run, function: Any) -> None:
    """Teach the codec the classes that the annotations of a step's function name.

    Going by the result itself was rejected: a later process would not know its class.
    """
    if isinstance(function, type):
        make_known(run.runtime, function)
        return
    while isinstance(function, partial):
        function = function.func
    code, known = getattr(function, "__code__", None), run.host.step_functions
    if code is not None and code.co_name != "<lambda>":
        function = inspect.unwrap(function)
        if (code := getattr(function, "__code__", code)) not in known:
            signature = codec.signature_of(function)
            members = {name: one.annotation for name, one in signature.parameters.items()}
            members["return"] = signature.return_annotation
            carrier = type(
                "Step", (), {"__annotations__": members, "__module__": function.__module__}
            )
            codec.declare(carrier)
            run.runtime.codec.learn(carrier)
            known[code] = carrier


def step_id(run: Run, entry: Entry) -> str:
    """Return the `message_id` of a step."""
    return digest_of(run.uid, entry.branch, entry.kind, entry.name, str(entry.count)).hex()


def take_entry(run: Run, kind: Kind, name: str, fingerprint: bytes = b"") -> Entry:
    """Return the entry of a step that begins, or end the task of a run that cannot go on."""
    if not run.sequencer.is_stopped:
        try:
            return run.journal.take(BRANCH.get(), kind, name, fingerprint)
        except (SchemaError, TooLarge) as error:
            run.park(error)
    raise run.library.unwinding()


async def perform(
    run: Run,
    kind: Kind,
    name: str,
    fingerprint: bytes,
    act: Callable[[Step], Awaitable[None]],
    prepare: Callable[[Step], None] | None = None,
) -> Any:
    """Return a step's result or raise its error. If it has none yet, `act` gives it one."""
    sequencer = run.sequencer
    if sequencer.is_stopped:
        _warn_if_left_behind(run, kind, name)
        await _slow_down(run)
    else:
        sequencer.check_name((BRANCH.get(), kind, name))
    step = sequencer.open(take_entry(run, kind, name, fingerprint))
    if prepare is not None and not step.is_replayed:
        prepare(step)
    try:
        if sequencer.was_interrupted:
            with run.library.shield_for_clean_up():
                await _until_given(run, step, act)
        else:
            await _until_given(run, step, act)
    finally:
        sequencer.close(step)
        if step.is_halted and not step.entry.is_over and not run.library.cancellations():
            _warn_if_left_behind(run, kind, name)
    return _outcome(run, step)


def _warn_if_left_behind(run: Run, kind: Kind, name: str) -> None:
    """Say that an effect is lost. Waiting for it was rejected: its task may never end."""
    if run.has_returned and kind in ("step", "call", "send"):
        problem = "%s has returned before its step %r was over, which is dropped"
        run.runtime.log.error(f"{problem}: await the task that runs it", run.name, name)


async def _slow_down(run: Run) -> None:
    """Keep a loop that catches everything, in a run that has stopped, from taking the thread."""
    if (refused := run.count_refused_step()) == _MOST_REFUSED:
        problem = "%s has been put away, and goes on all the same: re-raise what its "
        run.runtime.log.error(
            f"{problem}`except BaseException` or `except:` catches", run.turn.label
        )
    await (checkpoint() if refused < _MOST_REFUSED else current_driver().sleep(PATIENCE))


async def _until_given(run: Run, step: Step, act: Callable[[Step], Awaitable[None]]) -> None:
    entry, sequencer = step.entry, run.sequencer
    try:
        if entry.deadlines:
            await _recall_deadlines(run, entry)
        if not step.is_replayed:
            await sequencer.admit(step)
            _check_is_new(run, step)
            if run.deadlines:
                await _restore_deadlines(run, entry)
            await checkpoint_if_cancelled()
            await act(step)
        elif entry.slot % 64 == 63:
            await checkpoint()
        if entry.was_deaf and step.is_replayed and entry.status != "cancelled":
            await _turn_of_the_deaf(run, step)
        else:
            await sequencer.turn_of(step)
        if entry.status == "cancelled":
            await _until_cancelled(run, step)
        return
    except Halted:
        pass
    except (Exception, GeneratorExit):
        raise
    except BaseException:
        if not (step.is_halted or entry.status == "cancelled"):
            await _note_cancelled(run, step)
        raise
    raise await sequencer.interruption_of(step)


def _check_is_new(run: Run, step: Step) -> None:
    try:
        run.journal.check_is_new(step.entry)
    except SchemaError as error:
        run.park(error)
        step.check()


async def _turn_of_the_deaf(run: Run, step: Step) -> None:
    """Wait for a stored outcome, and swallow a cancellation as the step's function once did."""
    is_cancellation = run.library.cancellation_test()
    try:
        await run.sequencer.turn_of(step)
    except BaseException as error:
        if step.is_halted or not is_cancellation(error):
            raise
        await step.until(lambda: step.is_given)


async def _note_cancelled(run: Run, step: Step) -> None:
    """Note that the workflow has given a step up, and by which timeout if it was by one."""
    entry, step.is_unstoppable = step.entry, False
    entry.timeout, is_unexpected = None, run.sequencer.expects_no_timeout
    run.sequencer.note_cancelled(step)
    run.journal.keep_for_now(entry)
    entry.timeout = await expired_timeout(run)
    run.journal.keep_for_now(entry)
    if is_unexpected and entry.timeout is not None:
        run.replay_again(step if step.is_replayed else None)


async def expired_timeout(run: Run) -> int | None:
    """Return which of the timeouts around the current task has run out, if any has."""
    timeouts = enumerate(await run.library.timeouts())
    return next((n for n, timeout in timeouts if timeout.left <= _RESOLUTION), None)


async def _until_cancelled(run: Run, step: Step) -> None:
    """Wait to be cancelled as before. A timeout that has run out once need not be waited for."""
    entry, timeouts = step.entry, await run.library.timeouts()
    assert entry.ended is not None
    longest = entry.ended - run.delivery.body.sent  # that any timer of the workflow's had run
    if entry.timeout is not None and entry.timeout < len(timeouts):
        timeouts[entry.timeout].shorten(0)
    elif entry.timeout is not None:
        longest = 0
    elif run.deadlines:  # that of `asyncio.wait` was over before the workflow cancelled anything
        await _restore_deadlines(run, entry, before=entry.ended + _RESOLUTION)
    problem = f"the workflow once cancelled its step {entry.label!r}, and does so no longer"
    error = SchemaError(f"{problem}: give the step a new name, or bring the old code back")
    timer = run.runtime.timers.call_later(max(longest, 0) + PATIENCE, partial(run.park, error))
    try:
        await step.until(bool)
    finally:
        run.runtime.timers.cancel(timer)


def _outcome(run: Run, step: Step) -> Any:
    entry = step.entry
    try:
        if entry.status == "done":
            return run.runtime.codec.decode(entry.value, place=run.place)
        error: BaseException = unpack_error(run.runtime.codec, unpack_fields(entry.value))
    except (SchemaError, TooLarge) as unreadable:
        run.park(SchemaError(f"the step {entry.label!r} cannot be read: {unreadable}"))
        raise run.library.unwinding() from None
    if type(step.error) is type(error):  # which is all that a resumed run could tell them by
        error, step.error = step.error or error, None
    if entry.status == "failed" and not step.is_replayed:
        run.journal.keep_for_now(entry)
    run.failures[id(error)] = error
    raise error


# Ending a step.


def settle(run: Run, step: Step, status: Any, value: bytes) -> None:
    """Give a step its outcome, and its place in the order."""
    step.entry.until = None
    run.journal.settle(step.entry, status, value)
    run.sequencer.note_ended(step)


def packed(run: Run, step: Step, error: BaseException) -> bytes:
    step.error = error
    return pack_fields(pack_error(run.runtime.codec, error))


async def fail(run: Run, step: Step, error: BaseException, *beside: TombstoneWrite) -> None:
    """End a step with an error that is stored only if the workflow goes on."""
    entry, value = step.entry, packed(run, step, error)
    entry.until = None
    run.journal.settle(entry, "parked", value)
    (transaction := Transaction(run.grain, None)).join(*beside)
    step.is_unstoppable = True
    await run.commit(step, [entry], transaction)
    settle(run, step, "failed", value)


# Waiting.


async def begin_wait(run: Run, step: Step) -> None:
    """Store that a step waits, along with all that is tentative. A resumed one goes on as it was.

    The workflow's own timeouts around it are stored too, so that they do not begin anew.
    """
    entry, timeouts = step.entry, await run.library.timeouts()
    step.check()
    if entry.is_over:
        return
    now = current_calendar()
    deadlines = [now + max(0.0, timeout.left) for timeout in timeouts]
    step.timeout_at, entry.deadlines = min(deadlines, default=None), entry.deadlines or deadlines
    step.timers = [timeout.when for timeout in timeouts]
    if not entry.is_stored:
        run.journal.settle(entry, "waiting", entry.value)
    run.store([*run.journal.tentative(step.known), entry])


async def _recall_deadlines(run: Run, entry: Entry) -> None:
    """Note when the timeouts around a stored step were to end. The replay must not meet them."""
    if len(timeouts := await run.library.timeouts()) != len(entry.deadlines):
        entry.deadlines = ()  # the code has changed
        return
    for timeout, deadline in zip(timeouts, entry.deadlines, strict=True):
        run.deadlines[timeout.key] = timeout.when, deadline


async def _restore_deadlines(run: Run, entry: Entry, before: float = math.inf) -> None:
    """Have the timeouts around a step that is yet to end do so when they first would have."""
    timeouts, known, has_run_out = await run.library.timeouts(), run.deadlines, False
    if entry.kind in ("sleep", "wait_until") and entry.until is not None and is_due(entry):
        before = min(before, entry.until)  # it has ended in time, whatever the time is now
    for timeout in timeouts:
        when, deadline = known.get(timeout.key, (None, 0.0))
        if when == timeout.when and deadline <= before:
            del known[timeout.key]
            timeout.shorten(left := max(0.0, deadline - current_calendar()))
            has_run_out |= not left
    for _ in range(run.library.settling_steps * has_run_out):
        await checkpoint()  # for the cancellation to arrive before the step has any effect


async def pause(run: Run, step: Step) -> None:
    """Wait until something wakes the step, as its `until` does. The run may rest meanwhile."""
    entry, timers, now = step.entry, run.runtime.timers, current_calendar()
    if step.timeout_at is not None and step.timeout_at + PATIENCE <= now:  # it has not fired here
        lefts = (timeout.left for timeout in await run.library.timeouts())
        step.timeout_at = min((now + left for left in lefts if left > 0), default=None)
    if (due := step.timeout_at or NEVER) <= now:
        due += PATIENCE  # it is about to fire, unless it has been put off
    wake = partial(run.sequencer.wake, step)
    timer = None if entry.until is None else timers.call_by_calendar(entry.until, wake)
    try:
        await run.sequencer.wait(step, min(entry.until or NEVER, due, NEVER))
    finally:
        timers.cancel(timer)


def is_due(entry: Entry) -> bool:
    return entry.until is not None and entry.until <= current_calendar()


async def _until_it_may_begin(run: Run, step: Step) -> None:
    """Hold a step back while its run is on its way to another node."""
    timers, timer = run.runtime.timers, None

    def look() -> None:
        nonlocal timer
        if run.may_begin_steps:
            run.sequencer.wake(step)
        else:
            timer = timers.call_later(_WAIT_TO_STAY, look)

    while not run.may_begin_steps:
        look()
        try:
            await run.sequencer.wait(step, RUNNING)
        finally:
            timers.cancel(timer)


# Attempts.


class StepTurn(Turn):
    """Stands for one attempt at a step, in which calls are as in a plain task."""

    def __init__(self, run: Run, step: Step, *, has_transaction: bool) -> None:
        body, entry = run.delivery, step.entry
        name = f"{body.handler.name}[{entry.label}]"
        handler = Handler(name, body.handler.function, body.handler.spec, suspends=True)
        handler.raises = body.handler.raises
        message = Message(handler, (), {}, body.ref)
        message.target, message.is_task, message.trace = run.grain, True, body.trace
        message.id, message.attempt = step_id(run, entry), entry.attempts
        super().__init__(run.grain, message)
        self.task, self.instance, self._step = run.turn.task, run.instance, step
        self._method = body.handler.name
        if has_transaction:
            self.transaction = Transaction(run.grain, message)

    def cut(self, verdict: BaseException) -> None:
        super().cut(verdict)
        if self._step.scope is not None:
            self._step.scope.cancel()

    def end(self) -> None:
        self.is_over, self.task = True, None

    def note_start(self) -> None:
        """Tell the hooks. Any name but one that the workflow has chosen may hold a grain's key."""
        self._hooks = hooks = self.cell.runtime.hooks
        if hooks is not None:
            entry = self._step.entry
            for hook in hooks.step_began:
                hook(self, self._method, entry.name if entry.kind == "step" else entry.kind)

    def note_end(self, fate: Fate, error: BaseException | None) -> None:
        for hook in () if self._hooks is None else self._hooks.step_ended:
            hook(self, fate, error)


def _fate_of(failure: Failure | None) -> tuple[Fate, BaseException | None]:
    if failure is None:
        return "ok", None
    return "crashed" if failure.crashed else "cut" if failure.cut else "refused", failure.error


class Work:
    """Is what a step does: any function. A subclass knows more about its errors."""

    has_transaction = False  # what it sends commits with its result
    is_unstoppable = False

    def __init__(self, run: Run, function: Callable[[], Any]) -> None:
        self.run, self.function = run, function
        self.options = OPTIONS.get() or StepOptions()

    def call(self, step: Step) -> Any:
        return self.function()

    def judge(self, step: Step, failure: Failure) -> Failure:
        return failure

    def may_pass(self, error: BaseException) -> bool:
        """Tell whether another attempt could do better."""
        return not is_from_outside_a_turn(error)

    def is_worth_retrying(self, error: BaseException) -> bool:
        """Tell whether to retry a failure. If not, the workflow gets it at once."""
        return True

    def pause_asked_by(self, error: BaseException) -> float | None:
        return pause_asked_by(error)

    async def before_commit(self, step: Step) -> None:
        """Prepare what commits with the step's outcome."""
        if (logs := self.run.grain.logs) is not None:
            await from_any_task(logs.submitted)()

    async def act(self, step: Step) -> None:
        run, entry = self.run, step.entry
        while not entry.is_over:
            if entry.until is not None and not is_due(entry):
                await begin_wait(run, step)
                while not (is_due(entry) or run.sequencer.holds_up_cancel(step)):
                    await pause(run, step)
            await self._until_it_may_run(step)
            entry.attempts += 1
            await self._attempt(step)

    async def _until_it_may_run(self, step: Step) -> None:
        run = self.run
        while True:
            await run.before_effect(step)
            if run.may_begin_steps and not run.sequencer.holds_back(step):
                return
            await _until_it_may_begin(run, step)
            await run.sequencer.admit(step)

    async def _attempt(self, step: Step) -> None:
        run, entry = self.run, step.entry
        turn = StepTurn(run, step, has_transaction=self.has_transaction)
        step.is_unstoppable = self.is_unstoppable
        turn.note_start()
        try:
            result, failure = await self._call_in(turn, step)
            value, may_pass = b"", failure is not None and self.may_pass(failure.error)
            if failure is None:
                value, failure = self._encode(entry, result)
        except BaseException:
            turn.note_end("cut", None)
            raise
        turn.note_end(*_fate_of(failure))
        step.is_unstoppable = True  # it has an outcome
        if failure is not None and failure.cut:
            run.put_away()
        step.check()
        await self.before_commit(step)
        if failure is None:
            await self._keep_outcomes(result, turn)
        step.check()
        if failure is None:
            settle(run, step, "done", value)
            assert turn.transaction is None or isinstance(turn.transaction, Transaction)
            await run.commit(step, [entry], turn.transaction)
        elif failure.refused and may_pass and not retries_in(failure.error):
            settle(run, step, "refused", packed(run, step, failure.error))
            await run.commit(step, [entry])
        else:
            await self._after_failure(step, turn, failure, may_pass)

    async def _keep_outcomes(self, result: object, turn: StepTurn) -> None:
        """Have the outcomes of the runs whose handles it has got last as long as its own run."""
        run, sweeper = self.run, self.run.host.sweeper
        keeper = run.grain.grain_class.name, run.keys
        for ref, uid in runs_in(result):
            if isinstance(turn.transaction, Transaction):  # which starts that run
                turn.transaction.join(Keeping(Keys.of(run.grain.id, uid), *keeper))
            elif ref._runtime is run.runtime:
                try:
                    await from_any_task(sweeper.keep)(ref, uid, *keeper)
                except (StoreError, OutcomeUnknown):
                    run.put_away()

    def _encode(self, entry: Entry, result: object) -> tuple[bytes, Failure | None]:
        try:
            return self.run.runtime.codec.encode(
                result, f"the result of step {entry.label!r}"
            ), None
        except EinkornError as error:
            return b"", Failure(error, crashed=True)

    async def _call_in(self, turn: StepTurn, step: Step) -> tuple[Any, Failure | None]:
        run, timer, result = self.run, None, None
        is_cancellation, outer = run.library.cancellation_test(), CURRENT.get()
        cancellations = run.library.cancellations()
        if (timeout := self.options.timeout) is not None:
            late = TurnTimeout(f"{turn.label} ran past its timeout of {timeout:g} s")
            timer = run.runtime.timers.call_later(timeout, partial(turn.cut, late))
        CURRENT.set(turn)
        try:
            with current_driver().cancel_scope() as step.scope:
                if inspect.isawaitable(result := self.call(step)):
                    result = await result
        except BaseException as error:
            if isinstance(error, GeneratorExit) or is_cancellation(error):
                raise
            step.check()
            return None, self.judge(step, turn.judge(error, True))
        finally:
            CURRENT.set(outer)
            run.runtime.timers.cancel(timer)
            step.scope = None
            step.entry.was_deaf |= run.library.cancellations() > cancellations
            turn.end()
        return result, None if turn.verdict is None else turn.judge(None, True)

    async def _after_failure(
        self, step: Step, turn: StepTurn, failure: Failure, may_pass: bool
    ) -> None:
        """Store a failed attempt, with the time of the next if there is to be one."""
        run, entry, error = self.run, step.entry, failure.error
        tombstones = []
        if failure.crashed:
            tombstones.append(TombstoneWrite(run.grain, turn, failure.exit(Faulted)))
        policy = self._policy()
        is_retried = may_pass and self.is_worth_retrying(error)
        wait = policy.pause_after(entry.attempts) if is_retried else None
        if wait is None and may_pass and run.delivery.is_injected(error):
            wait = policy.backoff
        if wait is None:
            await fail(run, step, error, *tombstones)
            if entry.kind == "step" and not may_pass and isinstance(error, Exception):
                run.park(error)  # if the body caught it, it would think that there was no effect
            return
        asked = self.pause_asked_by(error)
        entry.until = current_calendar() + (wait if asked is None else asked)
        run.journal.settle(entry, "waiting", packed(run, step, error))
        (transaction := Transaction(run.grain, None)).join(*tombstones)
        step.is_unstoppable = step.find_effect is not None
        await run.commit(step, [entry], transaction)

    def _policy(self) -> RetryPolicy:
        policy = retry_policy(self.run.grain.spec, self.run.delivery.body.method)
        if (attempts := self.options.attempts) == 0:
            return policy
        return RetryPolicy(attempts, policy.backoff, policy.max_backoff, policy.on_refusal)
