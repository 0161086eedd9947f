"""One run of a workflow in memory, from its start or resumption until it ends or is put away.

Invariant: its row says when it must next be resumed, and changes in the commit that changes that.
A *busy* run is a task of its grain, and its row is marked as running. One that only waits *rests*:
its row is due when the first wait ends, so it can be dropped from memory at any time. Everything
goes through the grain's gate, so it is fenced, and fails along with any earlier commit.
"""

import types
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import trio

from einkorn._core.codec import Place
from einkorn._core.errors import EinkornError, Interrupted, SchemaError, StoreError
from einkorn._core.exits import Faulted
from einkorn._core.failures import ErrorInfo, leaves
from einkorn._core.portable import pack_error
from einkorn._core.rows import pack_fields
from einkorn._core.time import Timer, current_calendar
from einkorn.store import AT_ONCE, RUNNING, CancelMail, Change, DropRecord, GrainAddress, PutRecord
from einkorn.supervision import Failure, Turn, WorkflowSteps

from ..activation._transaction import AfterCommit, CommitParticipant, TombstoneWrite, Transaction
from ..declare._retry import retries_in
from ..mail._delivery import Delivery
from ..mail._signals import CANCEL, NEVER, signal_stream
from ._journal import Journal
from ._layout import PAGE, Entry, Head, Keys, Outcome
from ._semaphores import Place as SemaphorePlace
from ._sequencer import PATIENCE, Library, Sequencer, Step
from ._trio import OnTrio

if TYPE_CHECKING:
    from ._host import GrainRuns

_WAIT_FOR_STORE = 0.5
_WAITS_NAMED = 8  # in its head
_MOST_SLOW_REPLAYS = 5  # in a row


class BodyTurn(Turn):
    """Runs the workflow's own method."""

    def __init__(self, run: "Run", steps: WorkflowSteps) -> None:
        super().__init__(run.grain, run.delivery)
        self._run, self.workflow = run, steps

    def cut(self, verdict: BaseException) -> None:
        self._run.sequencer.stop()  # first, or its `finally` blocks would run their steps
        super().cut(verdict)

    def _handle(self, instance: object) -> Any:
        return self._run.await_body(super()._handle(instance))


class Run(CommitParticipant):
    """Keeps one run's row and records in step with what its body does."""

    _is_busy = _is_over = _has_advanced = _has_lost_a_commit = _is_deleted = False
    _has_regained_place = _was_resumed_to_cancel = False
    _pause = 0.0  # before it is resumed, once it has been put away
    _postponed_until: float | None = None  # its steps, as one of them may kill the process
    _stored_due: float | None = None  # of its row, once the commits so far are over
    _uncommitted = _refused = 0
    _next_look: Timer | None = None
    _fatal: Exception | None = None  # parks it, whatever the body catches
    _ending: tuple[Any, bytes] | None = None  # the state and the value of its outcome
    _on_caught_up: Callable[[], object] | None = None

    def __init__(
        self, runs: "GrainRuns", delivery: Delivery, steps: "Callable[[Run], WorkflowSteps]"
    ) -> None:
        self.runs, self.host, self.delivery = runs, runs.host, delivery
        self.grain = grain = runs.grain
        self.runtime, self.instance = grain.runtime, grain.instance
        self.row = delivery.mail  # with the counts that it has between two resumptions
        self.uid = delivery.mail.uid
        self.keys = Keys.of(grain.id, self.uid)
        self.place = Place(grain.spec.cls, delivery.handler.name)
        self.library = _library(grain.spec.runner)
        self.journal = Journal(self.keys, self.uid)
        self.sequencer = Sequencer(self.runtime, self.journal, self.library, self)
        self.turn: Turn = BodyTurn(self, steps(self))
        self.failures: dict[int, BaseException] = {}  # that its steps have raised, by id
        # The timeouts that a replay has set anew: each as it is now, and when it was to end.
        self.deadlines: WeakKeyDictionary[object, tuple[float, float]] = WeakKeyDictionary()
        self.places: dict[bytes, bool] = {}  # as it was resumed: whether each was inside
        self._leaving: dict[Entry, SemaphorePlace | None] = {}  # None once that is under way

    @property
    def name(self) -> str:
        return f"{self.grain.subject}.{self.delivery.handler.name}"

    @property
    def has_returned(self) -> bool:
        return self._ending is not None and self._ending[0] == "done"

    @property
    def may_begin_steps(self) -> bool:
        grain = self.grain
        is_moving = grain.grain_class.placement.is_winding_down(grain)
        return not (is_moving or grain.leaving or self.runtime.closing or self._is_postponed)

    @property
    def _is_postponed(self) -> bool:
        if (until := self._postponed_until) is None or not self.row.deaths:
            return False
        return self.runtime.now() < until or self.host.scheduler.isolation.held

    # Beginning.

    def start(
        self, on_caught_up: Callable[[], object] | None = None, steps_after: float | None = None
    ) -> None:
        """Mark the row as running, which counts the attempt, and go on once that is on disk."""
        self._on_caught_up = on_caught_up
        if steps_after is not None:
            self._postponed_until = self.runtime.now() + steps_after
        self.rouse()
        self.store([], AfterCommit(lambda _: self.runtime.start_task(self._main)))

    @trio.lowlevel.enable_ki_protection
    async def _main(self) -> None:
        failure = None
        try:
            if not self.sequencer.is_stopped and await self._load():
                failure = await self.grain.run_beside_mailbox(self.turn, self.instance)
                self.runtime.counters.turns += 1
        except StoreError as error:
            self.runtime.log.error("%s is put off: %s", self.turn.label, error)
            self._put_off()
        except SchemaError as error:
            self._fatal = error
        self.sequencer.stop()
        if self.grain.logs is not None and self._is_busy:
            await self.grain.logs.submitted()
        self._end(failure or self._verdict(), self._pause)

    def _verdict(self) -> Failure | None:
        return None if self.turn.verdict is None else self.turn.judge(None, True)

    async def _load(self) -> bool:
        """Read the journal, and return whether the run has yet to end."""
        backend, type, keys = self.host.backend, self.grain.grain_class.name, self.keys
        entries, low, is_cancelled = [], keys.records, False
        while page := await backend.records(type, low, keys.records + b"\xff", PAGE):
            for key, value in page:
                if key == keys.outcome:
                    return False
                is_cancelled |= key == keys.cancel
                if key.startswith(keys.steps):
                    entries.append(Entry.unpack(value))
            low = page[-1][0] + b"\0"
            await trio.lowlevel.checkpoint()
        if entries and not is_cancelled:  # a cancel that has committed goes before any new step
            stream = signal_stream(self.uid, CANCEL)
            is_cancelled = await backend.stream_ends(type, keys.id, stream) is not None
        if any(entry.kind == "semaphore" for entry in entries):
            # Now, as the workflow's own timeouts would run on while a replay waits for the store.
            self.places = await self.host.semaphores.places_of(type, keys)
        self.journal.load(entries, self.row.body)
        self.sequencer.begin()
        if is_cancelled:
            self._was_resumed_to_cancel = True
            self.sequencer.ask_to_cancel()
        return True

    @types.coroutine
    def await_body(self, body: Generator[Any, Any, None]) -> Generator[Any, Any, None]:
        """Await the method, on its own library, and note how it has ended."""
        sequencer = self.sequencer
        try:
            yield from self.library.drive(body)
            yield from sequencer.outlast_clean_up().__await__()
            if not sequencer.is_stopped:
                self._keep_result(self.turn.take_result())
        except (GeneratorExit, KeyboardInterrupt, SystemExit):
            raise
        except Exception:
            if not self.journal.has_tentative_failure:  # else it is parked, and cleans up later
                yield from sequencer.outlast_clean_up().__await__()
            raise
        except BaseException as error:
            if sequencer.is_stopped:
                return
            if not any(isinstance(leaf, Interrupted) for leaf in leaves(error)):
                raise
            for leaf in leaves(error):
                if isinstance(leaf, Exception):
                    raise leaf from None  # its clean-up has failed
            self._ending = "cancelled", b""
            yield from sequencer.outlast_clean_up().__await__()
        finally:
            sequencer.stop()

    def _keep_result(self, result: object) -> None:
        try:
            self._ending = "done", self.runtime.codec.encode(result, "the workflow's result")
        except EinkornError as error:
            self._fatal = error

    def note_caught_up(self) -> None:
        if (callback := self._on_caught_up) is not None:
            self._on_caught_up = None
            callback()

    # Being busy, and resting.

    def rouse(self) -> None:
        if not (self._is_busy or self.sequencer.is_stopped):
            self._is_busy = True
            self.runs.note_busy(self)

    def rest(self, waiting: list[Step]) -> None:
        if self._is_busy and self.grain.turn is None:
            self.grain.commit_task_changes()  # which may wake one of them
        dues = [step.due for step in waiting if step.due is not None]
        if not self._is_busy or len(dues) < len(waiting):
            return
        if RUNNING not in dues and self._waits_for_its_own_timer(waiting):
            return
        if self._leaving:
            if not all(release.is_stored for release in self._leaving):
                self.store(self.journal.tentative())  # with a failure that it has not let out
            return
        due = RUNNING if RUNNING in dues else min(dues)  # that is due only on the next node
        if due != RUNNING or self._postponed_until is None:  # else a step is still under suspicion
            self.row = replace(self.row, deaths=0)
        change, self._stored_due = self.new_change(), None if due == RUNNING else due
        change.rewrite = (replace(self.row, due=due),)
        labels = sorted(step.entry.label for step in waiting)[:_WAITS_NAMED]
        change.records = [self._head("waiting", labels, due if due < NEVER else None)]
        self.journal.add_records(change, self.journal.tentative())
        self._write(change)
        self._is_busy = False
        self.host.forget_slow_replays(self.uid)
        is_watching = any(step.entry.kind == "wait_until" for step in waiting)
        self.runs.note_rest(self, may_be_dropped=not is_watching and due != RUNNING)

    def _waits_for_its_own_timer(self, waiting: list[Step]) -> bool:
        """Tell whether it has a timer that is not stored, and that putting it away would lose."""
        stored, timers = {when for step in waiting for when in step.timers}, self.runtime.timers
        lefts = [left for when, left in self.library.timers(waiting).items() if when not in stored]
        timers.cancel(self._next_look)
        if lefts:
            self._next_look = timers.call_later(max(min(lefts), 0) + PATIENCE, self.sequencer.look)
        return bool(lefts)

    def wake(self, change: Change) -> None:
        """Have its waits look again, and mark it as running in that change."""
        if not self.sequencer.is_stopped:
            self._stored_due = None
            self.rouse()
            self.add_to(change, [])
            self.sequencer.wake_all()

    # Leaving semaphores.

    def leave(self, place: SemaphorePlace, release: Entry) -> None:
        """Give up a place once its release is on disk. Until it is gone, the run does not rest.

        The body does not wait for that: a resumed one would not, and could then win a race that it
        had lost. Nor can a place go while a resumed run, here or elsewhere, may still be inside.
        """
        if not release.is_stored or place.id in self.places:
            self._leaving[release] = place
            self.rouse()
            self.sequencer.look()

    def note_settled(self) -> None:
        if not all(release.is_stored for release in self._leaving):
            if not self.journal.has_tentative_failure:  # which may yet park it
                self.store(self.journal.tentative())
        elif self._leaving:
            self._free_places()

    def _free_places(self) -> None:
        for release in list(self._leaving):
            place = self._leaving[release]  # only now, as a write can lead back here
            if release.is_stored and place is not None and not self.sequencer.is_stopped:
                self._leaving[release] = None
                self._write(None, AfterCommit(partial(self._free_place, release, place)))

    def _free_place(self, release: Entry, place: SemaphorePlace, failed: object) -> None:
        async def free() -> None:
            await self.host.semaphores.leave_surely(place)
            del self._leaving[release]
            self.sequencer.look()

        if failed is None:
            self.runtime.start_work(free)

    # Writing.

    def new_change(self) -> Change:
        return Change(self.grain.grain_class.name, self.grain.id)

    def add_to(self, change: Change, entries: list[Entry]) -> None:
        """Have a change of the grain store these entries, and say that the run is busy."""
        if self._is_deleted:
            return
        if not self._has_advanced and any(entry.status == "done" for entry in entries):
            self._has_advanced = True  # so the crashes and deaths before this count no longer
            if self.row.failures or self.row.deaths:
                self.row, self._stored_due = replace(self.row, failures=0, deaths=0), None
        if self._stored_due != RUNNING and not self.sequencer.is_stopped:
            self.rouse()
            self._stored_due = RUNNING
            running = replace(self.row, due=RUNNING, deaths=self.row.deaths + 1)
            change.rewrite = (*change.rewrite, running)
            change.records = [*change.records, self._head("running", [])]
        self.journal.add_records(change, entries)

    def store(self, entries: list[Entry], *participants: CommitParticipant) -> None:
        self.add_to(change := self.new_change(), entries)
        self._write(change, *participants)

    def _write(self, change: Change | None, *participants: CommitParticipant) -> None:
        self._uncommitted += 1
        self.grain.write(change, self, *participants)

    async def commit(
        self, step: Step, entries: list[Entry] | None, transaction: Transaction | None = None
    ) -> None:
        """Store the entries, along with what the transaction has sent, and wait for the disk."""
        done: list[object] = []

        def settle(failed: EinkornError | None) -> None:
            done.append(failed)
            step.unpark()

        change = None
        if entries is not None:
            self.add_to(change := self.new_change(), entries)
        self._uncommitted += 1
        transaction = transaction or Transaction(self.grain, None)
        transaction.join(self, AfterCommit(settle))
        transaction.submit(change)
        if trio.lowlevel.in_trio_task():
            self.runtime.committer.hurry()
        await step.until(lambda: done)

    async def before_effect(self, step: Step) -> None:
        """Wait until all that the workflow knew, as it began this step, is on disk."""
        if (entries := self.journal.tentative(step.known)) or self._stored_due != RUNNING:
            await self.commit(step, entries)
        elif self._uncommitted:
            await self.commit(step, None)

    def after_commit(self, failed: EinkornError | None) -> None:
        self._uncommitted -= 1
        if failed is not None and not self._has_lost_a_commit:
            self._has_lost_a_commit = True
            if self._is_over:
                self._hand_back()
            else:
                self.put_away()
        elif self._is_over:  # a poll before this commit has not seen when its row is due
            self.host.scheduler.poll_soon(self.grain.grain_class)
        elif self._leaving:
            self._free_places()

    def _head(self, state: Any, waits_for: list[str], until: float | None = None) -> PutRecord:
        body, row = self.delivery.body, self.row
        head = (self.uid, self.grain.own_key, body.method, body.sent, row.sequence)
        return PutRecord(self.keys.head, Head(*head, state, waits_for, until).pack())

    # Stopping.

    def put_away(self) -> None:
        """Stop it here, with no effect on what is stored. Its row brings it back."""
        self.turn.interrupt()

    def _put_off(self) -> None:
        self._pause = _WAIT_FOR_STORE
        self.put_away()

    def note_regaining_place(self) -> None:
        self._has_regained_place = True

    def replay_again(self, stored: Step | None) -> None:
        """Give up a replay that was so slow that a timeout has fired, perhaps on a stored step.

        The first run did not meet that timeout here. Stopping the timeouts for the replay was
        rejected: one can fire before any step inside it has begun.
        """
        if self.sequencer.is_stopped:
            return
        if self._has_regained_place or self.host.count_slow_replay(self.uid) <= _MOST_SLOW_REPLAYS:
            self._put_off()
        elif stored is not None:
            problem = f"a timeout cancels the stored step {stored.entry.label!r} in every replay"
            self.park(SchemaError(f"{problem}: lengthen it, and retry the parked workflow"))

    def count_refused_step(self) -> int:
        self._refused += 1
        return self._refused

    def park(self, error: Exception) -> None:
        if not self.sequencer.is_stopped:
            self._fatal = error
            self.put_away()

    def abandon(self) -> None:
        """Put it away, as its row is gone."""
        self._is_deleted = True
        self.put_away()

    def _end(self, failure: Failure | None, pause: float) -> None:
        self._is_over = True
        self.runtime.timers.cancel(self._next_look)
        self.note_caught_up()
        if self._fatal is not None and not self._is_deleted:
            failure = Failure(self._fatal, crashed=False)
        if self._is_deleted or (failure is not None and (failure.cut or self._owes_a_cancel)):
            is_due = self._stored_due in (None, RUNNING) or self.grain.gate.broken is not None
            if self._is_busy or is_due:
                self._hand_back(pause)
            if (pause or self.journal.may_have_watch) and not self.grain.leaving:
                self.runs.resume_watchers()  # or its condition could miss the grain's next turn
            self._leave_memory()
        else:
            self._conclude(failure)
        if self._is_busy:
            self.runs.note_rest(self, may_be_dropped=False)
        self.turn = Turn(self.grain, self.delivery)  # the body's refers to this, in a cycle

    @property
    def _owes_a_cancel(self) -> bool:
        """Tell whether a cancel has come too late for the body, and a resumed one would get it."""
        return self.sequencer.must_interrupt and not self._was_resumed_to_cancel

    def _hand_back(self, pause: float = 0.0) -> None:
        due = current_calendar() + pause if pause else AT_ONCE
        self.host.scheduler.tasks.hand_back(self.grain.grain_class, self.row, due)

    def _conclude(self, failure: Failure | None) -> None:
        """Commit its end, its parking or its retry. It stays in memory until that is over."""
        grain, error = self.grain, failure and failure.error
        self._uncommitted += 1
        is_parked = self._fatal is not None or self.journal.has_tentative_failure
        is_steps = error is not None and self._is_from_a_step(error)
        is_refusal = failure is not None and failure.refused and not retries_in(failure.error)
        if failure is None or (is_refusal and self._fatal is None):
            transaction = Transaction(grain, self.delivery)
            transaction.join(_Ending(self._add_ending), self, AfterCommit(self._after_its_end))
            transaction.conclude_task(self.turn, failure)
        elif is_parked or is_steps:
            self._give_up(failure, is_parked, has_tombstone=is_steps)
        else:
            transaction = Transaction(grain, self.delivery)
            transaction.join(_Ending(self._add_retry), self, AfterCommit(self._after_its_end))
            transaction.conclude_task(self.turn, failure)

    def _is_from_a_step(self, error: BaseException) -> bool:
        """Tell whether it is what a step has raised, has that in it, or was raised from it.

        Any other error in an `except` block may be a bug there, which must not end a run for good.
        """
        waiting, seen = [error], set()
        for one in waiting:  # which grow
            for leaf in (one, *leaves(one)):
                if id(leaf) not in seen:
                    seen.add(id(leaf))
                    waiting += () if leaf.__cause__ is None else (leaf.__cause__,)
        return not seen.isdisjoint(self.failures)

    def _give_up(self, failure: Failure, is_parked: bool, *, has_tombstone: bool) -> None:
        grain, change, parking = self.grain, self.new_change(), self.host.scheduler.parking
        row = replace(self.row, failures=self.delivery.attempt, deaths=0)
        participants: list[CommitParticipant] = []
        if not is_parked or (failure.crashed and not has_tombstone):
            participants.append(TombstoneWrite(grain, self.turn, failure.exit(Faulted)))
        if is_parked:
            parking.park(grain, change, row, failure.error)
        else:
            parking.give_up(grain, change, row, failure.error)
            self._ending = "failed", self._packed(failure.error)
            self._add_ending(change, None)
        grain.write(change, *participants, self, AfterCommit(self._after_its_end))
        self.delivery.answer(None, failure.error)

    def _packed(self, error: BaseException) -> bytes:
        return pack_fields(pack_error(self.runtime.codec, error))

    def _add_ending(self, change: Change, failure: Failure | None) -> None:
        if failure is not None and not failure.refused:  # what it has changed cannot be stored
            self._add_retry(change, failure)
            return
        keys, body, now = self.keys, self.delivery.body, current_calendar()
        self.journal.add_records(change, self.journal.tentative())
        records = [*change.records, DropRecord(keys.head)]
        if failure is not None:
            self._ending = "refused", self._packed(failure.error)
        if self._ending is not None:  # else it had ended before
            expires = now + self.host.window
            head = self.uid, self.grain.own_key, body.method, body.sent, now, expires
            records.append(PutRecord(keys.outcome, Outcome(*head, *self._ending).pack()))
            records.append(keys.note(self.row.sequence, expires))
        if self.journal.may_have_watch:
            records.append(DropRecord(keys.watch))
        change.records = records

    def _add_retry(self, change: Change, failure: Failure | None) -> None:
        assert failure is not None
        if change.rewrite:  # else it is parked
            why = [f"a retry, after {ErrorInfo.of(failure.error)}"]
            head = self._head("waiting", why, change.rewrite[-1].due)
            change.records = [*change.records, head, DropRecord(self.keys.watch)]

    def _after_its_end(self, failed: EinkornError | None) -> None:
        grain, row = self.grain, self.row
        if grain.inbox is not None:  # its row may have been due, and have been read
            grain.inbox.cancel_mail(CancelMail(GrainAddress(row.type, row.id), row.stream, row.uid))
        self.host.note_end(grain.grain_class.name, self.uid)
        self._leave_memory()

    def _leave_memory(self) -> None:
        self.runs.remove(self)
        self.host.scheduler.poll_soon(self.grain.grain_class)
        self.failures.clear()


class _Ending(CommitParticipant):
    """Adds a run's records to the change in which its delivery has settled the row."""

    def __init__(self, add: Callable[[Change, Failure | None], None]) -> None:
        self._add = add

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        assert change is not None
        self._add(change, failure)
        return change


def _library(runner: object) -> Library:
    if runner is None:
        return OnTrio()
    from ._asyncio import OnAsyncio  # a program on trio need not load asyncio

    return OnAsyncio()
