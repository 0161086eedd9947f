"""The steps that only wait: for a time, a condition, another run or a place. Each is durable."""

from collections.abc import Awaitable, Callable
from contextvars import copy_context
from functools import partial
from inspect import isawaitable
from typing import Any

import trio

from einkorn._core.errors import OutcomeUnknown, StoreError
from einkorn._core.exits import Faulted
from einkorn.store import Change, DropRecord, PutRecord
from einkorn.supervision import CURRENT, Failure, from_any_task

from .._keys import digest_of
from ..activation._transaction import TombstoneWrite, Transaction
from ..classes._ref import GrainRef
from ..state._fields import STATE
from ..state._holding import find_held
from ._layout import Debt, Entry, Keys
from ._reading import grain_id, read_outcome, value_of
from ._run import Run
from ._semaphores import Place
from ._sequencer import Step
from ._steps import (
    BRANCH,
    StepTurn,
    begin_wait,
    expired_timeout,
    fail,
    is_due,
    packed,
    pause,
    perform,
    settle,
    take_entry,
)

_WAIT_FOR_STORE = 0.5


def _set_end(step: Step, seconds: float | None) -> None:
    if not step.entry.is_stored and seconds is not None:
        step.entry.until = step.entry.began + seconds


async def _end(run: Run, step: Step, result: object = None) -> None:
    settle(run, step, "done", run.runtime.codec.encode(result))
    await run.commit(step, [*run.journal.tentative(step.known), step.entry])


async def sleep(run: Run, seconds: float, step: Step) -> None:
    _set_end(step, seconds)
    if not is_due(step.entry):
        await begin_wait(run, step)
    while not is_due(step.entry):
        await pause(run, step)
    await _end(run, step)


class Condition:
    """Waits until a function of the grain's fields holds.

    It is tried as each change of them is made, and its result is stored in that very change. So a
    later turn cannot undo what it has seen, and no kill comes between the two.
    """

    _failure: Failure | None = None
    _is_checked = False

    def __init__(self, run: Run, function: Callable[[], object], timeout: float | None) -> None:
        self._run, self._function, self._timeout = run, function, timeout
        self._context = copy_context()

    async def act(self, step: Step) -> None:
        run, entry, self._step = self._run, step.entry, step
        _set_end(step, self._timeout)
        run.runs.watch(self._check)
        try:
            await step.until(lambda: self._is_checked)
            if not self._has_ended:
                await begin_wait(run, step)
            while not (self._has_ended or is_due(entry)):
                await pause(run, step)
        finally:
            run.runs.unwatch(self._check)
        if self._failure is not None:
            await self._fail(self._failure)
        elif entry.is_over:
            if run.grain.holder is not None:  # its commit may be another node's to make
                await from_any_task(run.grain.outlast_holder)()
            await run.commit(step, None)
        else:
            await _end(run, step)

    @property
    def _has_ended(self) -> bool:
        return self._step.entry.is_over or self._failure is not None

    async def _fail(self, failure: Failure) -> None:
        run, step = self._run, self._step
        if failure.cut:
            run.put_away()
        step.check()
        step.entry.attempts = 1
        turn = StepTurn(run, step, has_transaction=False)
        tombstones = [TombstoneWrite(run.grain, turn, failure.exit(Faulted))] * failure.crashed
        await fail(run, step, failure.error, *tombstones)

    def _check(self, change: Change) -> None:
        run, step = self._run, self._step
        if step.is_halted or self._has_ended or run.grain.state is None:
            return
        # What has happened after its time was up must not count, though it was not yet resumed.
        is_late = step.entry.is_stored and is_due(step.entry)
        turn = StepTurn(run, step, has_transaction=True)
        try:
            value = None if is_late else run.grain.as_turn(turn, self._context.run, self._try, turn)
        except BaseException as error:
            self._failure = turn.judge(error, True)
        else:
            if value is not None:
                settle(run, step, "done", value)
                run.add_to(change, [*run.journal.tentative(step.known), step.entry])
        if self._has_ended or is_late:
            run.sequencer.wake(step)
        self._is_checked = True
        step.unpark()

    def _try(self, turn: StepTurn) -> bytes | None:
        """Return the function's value if it holds. The grain is left as it was."""
        grain, label = self._run.grain, self._step.entry.label
        assert grain.state is not None and isinstance(turn.transaction, Transaction)
        vars(self._run.instance)[STATE] = state = grain.state  # a reload has made another
        CURRENT.set(turn)
        try:
            if isawaitable(value := self._function()):
                getattr(value, "close", bool)()
                raise TypeError(f"the condition of {label!r} must be a plain function, not async")
            where = f"the value of the condition of {label!r}"
            data = grain.runtime.codec.encode(value, where) if value else None
            del value  # or it would count as something that holds a field
        finally:
            try:
                has_changed = bool(turn.transaction.log_edit or state.encode_changes(False))
            except Exception:
                has_changed = True
            if has_changed:
                grain.roll_back()
            else:
                state.keep({}, find_held(state, (), {}) if grain.spec.ephemeral else ())
        if has_changed:
            problem = f"the condition of {label!r} has changed a field, which was undone"
            raise RuntimeError(f"{problem}: change it by a call to the grain")
        return data


async def _patiently(run: Run, step: Step, function: Callable[[], Awaitable[Any]]) -> Any:
    """Call a function that needs trio and the store, again and again while that fails."""

    @from_any_task
    async def attempt() -> list[Any]:
        with trio.CancelScope() as step.scope:
            step.check()
            try:
                return [await function()]
            except (StoreError, OutcomeUnknown):
                await trio.sleep(_WAIT_FOR_STORE)
        return []

    while True:
        found = await attempt()
        step.scope = None
        step.check()
        if found:
            return found[0]
        if run.runtime.closing:
            run.put_away()


async def other_run(run: Run, ref: GrainRef, uid: str, step: Step) -> None:
    """Wait for another run's outcome. Whichever of the two commits second sees the other."""
    grain_class, committer = ref._class, run.runtime.committer
    debt = Debt(uid, 0, b"", run.grain.grain_class.name, run.grain.id, run.uid)
    id = await _patiently(run, step, partial(grain_id, ref))
    key = Keys.of(id, uid).debts + digest_of(run.uid, str(step.entry.slot))

    def note(record: PutRecord | DropRecord) -> Awaitable[None]:
        return committer.commit(object(), Change(records_of=grain_class.name, records=[record]))

    look = partial(read_outcome, run.host.backend, grain_class.name, id, uid)
    if (found := await _patiently(run, step, look)) is None:
        await _patiently(run, step, partial(note, PutRecord(key, debt.pack())))
        await begin_wait(run, step)
        while (found := await _patiently(run, step, look)) is None:
            await pause(run, step)
            await _patiently(run, step, partial(note, PutRecord(key, debt.pack())))
    if step.entry.is_stored:
        await _patiently(run, step, partial(note, DropRecord(key)))
    try:
        result = value_of(ref, uid, *found)
    except Exception as error:
        if found[0] != "refused":
            await fail(run, step, error)
            return
        settle(run, step, "refused", packed(run, step, error))
        await run.commit(step, [*run.journal.tentative(step.known), step.entry])
    else:
        await _end(run, step, result)


class Semaphore:
    """Holds a place for the block of an `async with`."""

    _place: Place | None = None

    def __init__(self, run: Run, name: str, size: int) -> None:
        self._run, self._name, self._size = run, name, size

    async def __aenter__(self) -> None:
        run, journal, name, branch = self._run, self._run.journal, self._name, BRANCH.get()
        if self._place is not None:
            raise RuntimeError("each ek.semaphore(...) can be entered only once")
        id = journal.next_id(branch, "semaphore", name)
        unique = digest_of(run.uid, str(run.row.sequence), branch, name, str(id[3]))
        self._place = Place(name, unique, self._size, run.row, run.keys)
        self._release = f"{name} {id[3]}"
        stored = journal.stored(id)
        is_released = journal.stored((branch, "release", self._release, 0)) is not None
        is_inside = run.places.get(self._place.id)
        try:
            if stored is not None and stored.status == "done" and not (is_released or is_inside):
                await self._regain_place()
            await perform(run, "semaphore", name, b"", self._act)
        except BaseException:
            self._leave()
            raise

    async def _act(self, step: Step) -> None:
        await self._wait_for_place(step, begin_wait)
        await _end(self._run, step)

    async def _wait_for_place(
        self, step: Step, begin: Callable[[Run, Step], Awaitable[None]] | None
    ) -> None:
        run, place = self._run, self._place
        assert place is not None
        enter = partial(run.host.semaphores.enter, place, lambda: not step.is_halted)
        while not await _patiently(run, step, enter):
            if begin is not None:
                await begin(run, step)
            begin = None
            await pause(run, step)

    async def _regain_place(self) -> None:
        """Make sure of the place of a run that was inside: if it was parked since, it has none."""
        run, entry = self._run, Entry(0, BRANCH.get(), "semaphore", self._name, 0, b"", 0.0)
        run.note_regaining_place()
        is_cancellation = run.library.cancellation_test()
        try:
            await run.sequencer.outside_the_order(entry, partial(self._wait_for_place, begin=None))
        except BaseException as error:
            if is_cancellation(error) and await expired_timeout(run) is not None:
                run.replay_again(None)  # it keeps its number in the line
            raise

    def _leave(self) -> None:
        run = self._run
        if not run.sequencer.is_stopped and self._place is not None:
            if not (entry := take_entry(run, "release", self._release)).is_over:
                run.journal.settle(entry, "done", run.runtime.codec.encode(None))
                run.journal.keep_for_now(entry)
            run.leave(self._place, entry)

    async def __aexit__(self, *_: object) -> None:
        self._leave()
