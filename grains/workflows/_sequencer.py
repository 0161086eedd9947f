"""Decides when each step of a run begins, and when the workflow gets its result.

Invariant: the workflow gets one result at a time, in the order in which the steps ended, and has
done all that follows from one before it gets the next. That holds in the first run and in each
resumed one, so both take the same path. Neither trio nor asyncio says when a group of tasks has
nothing left to do, so that is taken to be some steps of the loop in which no step began or ended.
A workflow that does one thing at a time never waits for those.
"""

import heapq
import math
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Generator
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple, Protocol

import trio

from einkorn._core.drivers import Scope, Waiter, current_task, new_waiter
from einkorn._core.errors import Interrupted
from einkorn._core.time import Timer
from einkorn.supervision import Runtime

from ._journal import Journal
from ._layout import Entry

PATIENCE = 1.0  # for a branch that is slow to come to its stored step; then new code has dropped it


class Halted(BaseException):
    """Unwinds the work of a step whose run is interrupted or has stopped."""


class Timeout(NamedTuple):
    """Is one of the workflow's own timeouts."""

    key: object  # the library's own object for it
    when: float  # on the library's clock
    left: float
    shorten: Callable[[float], object]  # to that many seconds from now
    lift: Callable[[], object]


class Step:
    """Is one step, from when the workflow awaits it until it has its outcome."""

    scope: Scope | None = None  # while an attempt runs
    due: float | None = None  # while it only waits: when its run must be resumed
    timeout_at: float | None = None  # when the first of the workflow's timeouts around it ends
    timers: Collection[float] = ()  # all those, on the library's clock, once they are stored
    is_woken = False
    is_unstoppable = False  # its call may take effect, so the workflow must hear of it
    # Tells whether an earlier attempt, which the run may have forgotten, has taken effect.
    find_effect: Callable[[], Awaitable[bool]] | None = None
    has_effect = False
    known = 0  # the journal's count, as it began
    is_on_disk = False
    is_given = False  # its turn has come
    is_halted = has_unwound = is_closed = False
    error: BaseException | None = None  # as it was raised, if that was in this process
    interruption: Literal["raises", "beside"] | None = None
    _waiter: Waiter | None = None

    def __init__(self, entry: Entry) -> None:
        self.entry = entry
        self.task = current_task()
        self.is_replayed = entry.is_over

    def check(self) -> None:
        if self.is_halted:
            raise Halted

    async def park(self) -> None:
        self._waiter = new_waiter()
        await self._waiter.wait(self._forget_waiter)

    def _forget_waiter(self) -> None:
        self._waiter = None

    def unpark(self) -> None:
        if (waiter := self._waiter) is not None:
            self._waiter = None
            waiter.wake()

    async def until(self, condition: Callable[[], object]) -> None:
        while not (self.is_halted or condition()):
            await self.park()
        self.check()

    def halt(self) -> None:
        self.is_halted = True
        if self.scope is not None:
            self.scope.cancel()
        self.unpark()


class Library(Protocol):
    """Does for one run what differs between trio and asyncio."""

    settling_steps: int  # of the loop, in which a result has had all its effects on other tasks

    def drive(self, body: Generator[Any, Any, None]) -> Generator[Any, Any, None]: ...

    async def timeouts(self) -> list[Timeout]:
        """List the timeouts around the current task, in the same order in every run."""

    def timers(self, waiting: list[Step]) -> dict[float, float]:
        """Find the timers that the body has running, by their times, with the seconds left."""

    def cancellation_test(self) -> Callable[[BaseException], bool]:
        """Return what tells whether an error is a cancellation of this task from now on."""

    def cancellations(self) -> int:
        """Count those of this task's cancellations that are raised only once."""

    def interrupt(self, halted: list[Step]) -> Step | None:
        """Have the body get `interruption()`, or return the step that is to raise it."""

    def interruption(self) -> Interrupted: ...

    async def beside_interruption(self) -> BaseException:
        """Return what a halted step raises whose task the interruption has not cancelled."""

    def shield_for_clean_up(self) -> AbstractContextManager[object]:
        """Let a step run in a branch that has been cancelled, and is cleaning up."""

    def unwinding(self) -> BaseException:
        """Make the error by which the tasks of a run that has stopped end quietly."""


class Owner(Protocol):
    """Is the run."""

    def rouse(self) -> None: ...

    def rest(self, waiting: list[Step]) -> None: ...

    def store(self, entries: list[Entry]) -> None: ...

    def note_caught_up(self) -> None: ...

    def note_settled(self) -> None: ...


class _NoOwner:
    """Takes the place of a run that has stopped, so that no reference cycle outlasts it."""

    def _do_nothing(self, *arguments: Any, **named: Any) -> None:
        pass

    rouse = rest = store = note_caught_up = note_settled = _do_nothing


class Sequencer:
    """Has the steps of one run that are under way."""

    def __init__(self, runtime: Runtime, journal: Journal, library: Library, run: Owner) -> None:
        self.is_replaying = False  # no new step begins before the stored ones have been given
        self.is_stopped = self.is_cancel_asked = self.was_interrupted = False
        self._runtime, self._journal, self._library, self._run = runtime, journal, library, run
        self._open: dict[tuple[str, str, str], Step] = {}  # by branch, kind and name
        self._stored: list[tuple[int, int, Step]] = []  # a heap of the replayed ones
        self._ended: deque[Step] = deque()  # the others, once they have an outcome
        self._held: list[Step] = []
        self._halted: list[Step] = []
        self._outside: list[Step] = []  # waits that are no steps, and that hold a replay up
        self._is_raised = False
        self._waiting = 0
        self._unsettled = 0  # steps of the loop
        self._is_working = False
        self._patience: Timer | None = None
        self._is_patient = True
        self._at_end: Step | None = None
        self._task: object = None  # of the latest step
        self._given: Entry | None = None  # the latest whose turn has come

    def begin(self) -> None:
        self.is_replaying = self._journal.first_missing() is not None

    # What a step does.

    def check_name(self, key: tuple[str, str, str]) -> None:
        if key in self._open:
            raise RuntimeError(
                f"two tasks of a workflow use the step {self._open[key].entry.label!r} at once, so "
                "a resumed run could not tell them apart: give each its own `with ek.branch(name):`"
            )

    def open(self, entry: Entry) -> Step:
        step = Step(entry)
        if len(self._open) == 1:
            (other,) = self._open.values()
            if not other.is_replayed:
                self._journal.note_company(other.entry)
        # Tasks that take turns, as by a lock, are side by side too.
        is_alone, self._task = not self._open and self._task in (None, step.task), step.task
        entry.is_alone &= step.is_replayed or is_alone
        self._open[entry.branch, entry.kind, entry.name] = step
        step.known = self._journal.known
        self._stir()
        return step

    @property
    def must_interrupt(self) -> bool:
        return self.is_cancel_asked and not self.was_interrupted

    @property
    def expects_no_timeout(self) -> bool:
        """Tell whether it replays, at a point where the first run had nothing cancelled."""
        given = self._given
        return self.is_replaying and not (given and (given.status == "cancelled" or given.was_deaf))

    def holds_back(self, step: Step) -> bool:
        return self.is_replaying or (self.must_interrupt and not step.has_effect)

    def holds_up_cancel(self, step: Step) -> bool:
        """Tell whether a cancel waits to hear if an earlier attempt has taken effect."""
        return self.must_interrupt and step.is_unstoppable and not step.has_effect

    async def admit(self, step: Step) -> None:
        """Wait until a step that has no outcome may begin, or begin again."""
        if self.holds_back(step) and step.find_effect is not None:
            step.is_unstoppable = True
            step.is_unstoppable = step.has_effect = await step.find_effect()
        if self.holds_back(step):
            self._held.append(step)
            self.look()
            await step.until(lambda: not self.holds_back(step))
        step.check()

    async def wait(self, step: Step, due: float) -> None:
        """Wait for `wake`, in a way that lets the run rest until it is due."""
        try:
            if not step.is_woken:
                step.due = due
                self._waiting += 1
                self.look()
            await step.until(lambda: step.is_woken)
        finally:
            self._end_wait(step)
            step.is_woken = False

    def wake(self, step: Step) -> None:
        if not step.is_closed:
            step.is_woken = True
            self._end_wait(step)
            step.unpark()

    def _end_wait(self, step: Step) -> None:
        if step.due is not None:
            step.due = None
            self._waiting -= 1
            self._run.rouse()

    def wake_all(self) -> None:
        for step in (*self._open.values(), *self._outside):
            self.wake(step)

    def note_ended(self, step: Step) -> None:
        """Put a step that has just got its outcome in line."""
        step.is_unstoppable = False
        self._ended.append(step)

    def note_cancelled(self, step: Step) -> None:
        """Give a cancellation its place in the order. The workflow has it without waiting."""
        self.close(step)
        waiting = (other.entry for other in self._ended if not other.is_closed)
        self._journal.settle_cancelled(step.entry, next(waiting, None))

    async def turn_of(self, step: Step) -> None:
        """Wait until the workflow may have a step's outcome, which is on disk or tentative."""
        entry = step.entry
        step.check()
        following = self._journal.first_missing() if step.is_replayed else None
        is_alone = entry.is_alone and (following is None or following.is_alone)
        if is_alone and len(self._open) == 1 and entry.status != "interrupted":
            if step.is_replayed:
                self._journal.pass_over(entry.order)
                self.is_replaying &= self._journal.first_missing() is not None
            self._ended.clear()
            step.is_given, self._given = True, entry
            return
        if step.is_replayed:
            heapq.heappush(self._stored, (entry.order, entry.slot, step))
        step.is_on_disk = True
        self.look()
        await step.until(lambda: step.is_given)

    async def interruption_of(self, step: Step) -> BaseException:
        """Return what a halted step raises, unless its task is cancelled first."""
        if not self.is_stopped:
            # One that cancelled the clean-up would put its own error in the interruption's place.
            for timeout in await self._library.timeouts():
                timeout.lift()
        step.has_unwound = True
        self.look()
        while step.interruption is None and not self.is_stopped:
            await step.park()
        if step.interruption == "beside":
            return await self._library.beside_interruption()
        return self._library.interruption() if step.interruption else self._library.unwinding()

    def close(self, step: Step) -> None:
        if step.is_closed:
            return
        entry, step.is_closed = step.entry, True
        del self._open[entry.branch, entry.kind, entry.name]
        self._stir()
        if self._open or self._at_end is not None:
            self.look()

    async def outside_the_order(self, entry: Entry, act: Callable[[Step], Awaitable[None]]) -> None:
        """Wait for something before a stored step, in a way that leaves no trace in the journal."""
        self._outside.append(step := Step(entry))
        step.is_halted = self.is_stopped
        try:
            await act(step)
        except Halted:
            raise self._library.unwinding() from None
        finally:
            self._outside.remove(step)
            self._stir()
            self.look()

    # What the run does.

    def ask_to_cancel(self) -> None:
        self.is_cancel_asked = True
        if self._open:
            self._run.rouse()
            self.look()

    async def outlast_clean_up(self) -> None:
        """Wait for the branches that still clean up, as `asyncio.gather` has not."""
        if not self.was_interrupted:
            return
        end = self._at_end = Step(Entry(0, "", "step", "", 0, b"", 0.0))
        self._stir()
        self.look()
        while not (end.is_given or self.is_stopped):
            await end.park()

    def stop(self) -> None:
        """Halt every step, and let none begin again."""
        self.is_stopped, self._run = True, _NoOwner()
        self._runtime.timers.cancel(self._patience)
        for step in (*self._open.values(), *self._outside, *filter(None, [self._at_end])):
            step.halt()

    # Taking turns.

    def _stir(self) -> None:
        self._unsettled = self._library.settling_steps
        self._run.rouse()

    def look(self) -> None:
        """See, once the workflow's tasks have settled, what comes next."""
        if not (self._is_working or self.is_stopped):
            self._is_working = True
            self._runtime.start_work(self._work)

    @trio.lowlevel.enable_ki_protection
    async def _work(self) -> None:
        while not self.is_stopped:
            if self._unsettled:
                self._unsettled -= 1
                await trio.lowlevel.checkpoint()
            elif self._advance():
                self._runtime.timers.cancel(self._patience)
                self._patience = None
                self._stir()
            else:
                break
        self._is_working = False

    def _advance(self) -> bool:
        """Do the one thing that is next, and tell whether there was any."""
        self._run.note_settled()
        while self._stored and self._stored[0][2].is_closed:
            heapq.heappop(self._stored)
        while self._ended and self._ended[0].is_closed:
            self._ended.popleft()
        if self._stored and self._give_stored(self._stored[0][2]):
            return True
        if self._outside:
            self._rest_if_held_up()
        if self._stored or self._outside:
            return False
        if self.is_replaying and self._open and (self._is_raised or not self._halted):
            if self._waits_for_steps_before(math.inf):
                return False
            self.is_replaying = False
        if free := [step for step in self._held if not self.holds_back(step)]:
            self._held = list(filter(self.holds_back, self._held))
            for step in free:
                step.unpark()
            return True
        if self._ended:
            return self._ended[0].is_on_disk and self._give(self._ended.popleft())
        if self.must_interrupt and self._open and not self.is_replaying:
            if not any(step.is_unstoppable for step in self._open.values()):
                return self._halt(list(self._open.values()))
        elif self._halted and self._raise_interruption():
            return True
        self._note_calm()
        return False

    def _note_calm(self) -> None:
        self._run.note_caught_up()
        if self._at_end is not None and len(self._open) == len(self._halted):
            self._give(self._at_end)
        elif self._open and self._waiting == len(self._open):
            self._run.rest(list(self._open.values()))

    def _rest_if_held_up(self) -> None:
        every = (*self._open.values(), *self._outside)
        if all(step.due is not None or step.is_replayed or step in self._held for step in every):
            self._run.note_caught_up()
            self._run.rest([step for step in every if step.due is not None])

    def _give(self, step: Step) -> bool:
        step.is_given, self._given = True, step.entry
        step.unpark()
        return True

    def _give_stored(self, step: Step) -> bool:
        entry = step.entry
        if step.is_given or self._waits_for_steps_before(entry.order):
            return False  # one that has been given is waiting to be cancelled again
        self._journal.pass_over(entry.order)
        if entry.status != "interrupted":
            return self._give(step)
        beside = self._journal.first_missing()
        if beside and beside.status == entry.status and self._waits_for_steps_before(math.inf):
            return False
        self._stored.clear()
        return self._halt(list(self._open.values()))

    def _waits_for_steps_before(self, order: float) -> bool:
        """Tell whether a stored step that the workflow has not come to may still come first."""
        entry = self._journal.first_missing()
        if entry is None or entry.order >= order:
            return False
        return bool(self._outside) or (not entry.is_alone and self._is_patient_still())

    def _is_patient_still(self) -> bool:
        if self._is_patient and self._patience is None:
            self._patience = self._runtime.timers.call_later(PATIENCE, self._lose_patience)
        return self._is_patient

    def _lose_patience(self) -> None:
        self._is_patient = False
        self.look()

    # Interrupting.

    def _halt(self, steps: list[Step]) -> bool:
        self.was_interrupted, self._is_raised, self._is_patient = True, False, True
        self._halted = sorted(steps, key=lambda step: step.entry.id)
        new = [step.entry for step in self._halted if not step.is_replayed]
        for entry in new:
            self._journal.settle(entry, "interrupted")
        if new:
            self._run.store([*self._journal.tentative(), *new])  # what has led to them, too
        for step in self._halted:
            step.halt()
        return True

    def _raise_interruption(self) -> bool:
        """Raise it once. A halted step that nothing then cancels must not wait for ever, either."""
        halted = self._halted = [step for step in self._halted if not step.is_closed]
        if not (halted or self._is_raised):  # the workflow has cancelled them itself
            self.was_interrupted, self.is_cancel_asked = False, True
            return True
        if not halted or not all(step.has_unwound for step in halted):
            return False
        if not self._is_raised:
            self._is_raised = True
            if (step := self._library.interrupt(halted)) is None:
                return True
            step.interruption = "raises"
        elif len(self._open) > len(halted) or self._at_end or self._is_patient_still():
            return False
        else:
            (step := halted[0]).interruption = "beside"
        step.unpark()
        return True
