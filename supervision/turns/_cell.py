"""The turn loop, which actors and grains share.

Invariant: a cell runs one turn at a time. It is `ready` (nothing to do, open for mail),
or `scheduled` (one worker has it or is coming), or closed to mail until something wakes it.
A subclass joins the loop at four seams: `next_chore`, `takes_mail`, `finish` and `rest`.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping
from datetime import datetime
from typing import TYPE_CHECKING, Any, NamedTuple

import trio

from einkorn._core.errors import (
    EinkornError,
    MailboxFull,
    PledgeViolation,
    SystemClosed,
    TurnTimeout,
)
from einkorn._core.exits import Exit, Faulted, StartupFailed, StopReason
from einkorn._core.failures import ErrorInfo, clone, leaves
from einkorn._core.portable import detach
from einkorn._core.time import utc_now

from ..declare._handlers import Handler
from ..declare._policies import Boundary
from ..declare._spec import Spec
from ._deadlock import check_for_deadlock
from ._idle import IdleWatch
from ._mailbox import Mailbox
from ._threads import explain_asyncio
from ._trio import was_cancelled
from ._turn import RUNNING, WAITING, Turn
from ._unawaited import check_awaited

if TYPE_CHECKING:
    from ..declare._status import Status
    from ._ref import Ref
    from ._runtime import Runtime

Chore = Callable[[], Awaitable[object]]
Crash = type[Faulted] | type[StartupFailed]


class Ending(BaseException):
    """Unwinds a handler that called `ek.terminate` or `ek.abandon`."""

    def __init__(self, exit: Exit) -> None:
        super().__init__(exit)
        self.exit = exit


class Failure(NamedTuple):
    error: BaseException
    crashed: bool
    cut: bool = False  # ended early, through no fault of its own
    reason: StopReason = StopReason.abnormal

    @property
    def refused(self) -> bool:
        return not (self.crashed or self.cut)

    def exit(self, kind: Crash) -> Exit:
        return kind(ErrorInfo.of(self.error), self.reason)


class Cell(ABC):
    __slots__ = (
        *("runtime", "spec", "inline_spec", "instance", "mailbox", "turn", "ready", "scheduled"),
        *("reductions", "yields", "yielded", "outdated", "idle_watch", "__weakref__"),
    )

    owned = False
    transactional = False  # whether what a turn sends must wait for a commit

    def __init__(self, runtime: "Runtime", spec: Spec) -> None:
        self.runtime = runtime
        self.spec = spec
        self.inline_spec: Spec | None = spec  # whose handlers may take the fast path
        self.instance: Any = None
        self.mailbox: Mailbox | None = None
        self.turn: Turn | None = None
        self.ready = False
        self.scheduled = False
        self.reductions = spec.reductions
        self.yields = 0
        self.yielded = False
        self.outdated: Boundary | None = None  # where it takes up its class's new code
        self.idle_watch: IdleWatch | None = None

    @property
    @abstractmethod
    def identity(self) -> tuple[int, str]:
        """Its id and its name."""

    @property
    def subject(self) -> str:
        return f"{self.spec.name}/{self.identity[1]}"

    @property
    def own_key(self) -> int | str:
        """The key that leads to it, which only a grain has."""
        raise RuntimeError(f"{self.subject} is an actor, and has no key; use ek.ref(self)")

    @abstractmethod
    def ref(self) -> "Ref": ...

    @abstractmethod
    def fields(self) -> Mapping[str, object]:
        """The user's state, for digests and observers."""

    @abstractmethod
    def status(self) -> "Status": ...

    @abstractmethod
    def next_chore(self) -> Chore | None:
        """Lifecycle work that goes before any mail."""

    @abstractmethod
    def takes_mail(self) -> bool: ...

    @abstractmethod
    def finish(self, turn: Turn, result: Any, failure: Failure | None) -> None:
        """Act on the outcome of a turn, and see to it that the turn is answered."""

    @abstractmethod
    async def stop(self, reason: StopReason, asker: Turn | None) -> None: ...

    @abstractmethod
    def abort(self) -> None:
        """Time is up: cut the running turn short, answer all callers, and run no more hooks."""

    async def committed(self) -> None:
        """Wait until the turns before the running one are on disk."""
        await trio.lowlevel.checkpoint()

    def must_wait(self, turn: Turn) -> bool:
        """Return whether the turn may only begin once those before it are on disk."""
        return False

    async def ask(self, turn: Turn, message: Turn) -> Any:
        """Send the ask of a transactional turn. Others go straight to their target."""
        raise AssertionError(f"{self.subject} is not transactional")

    def now(self, turn: Turn) -> datetime:
        return utc_now()

    def allow_effect(self, what: str) -> None:  # noqa: B027
        """Asked before a turn reaches outside the system. Only a replay says no."""

    def held_back(self) -> Iterable[Turn]:
        """Return the asks that wait, outside the mailbox, for their senders' tells to run."""
        return ()

    def give_way(self, asker: "Cell | None", newest: Turn | None) -> bool:
        """Cut the running turn short if a cycle rests on one of those asks, and tell if it did."""
        return False

    def holdings(self) -> object:
        """What the heap looks through for the things that this cell keeps alive."""
        return None

    def is_above(self, other: "Cell") -> bool:
        """Whether it is the other, or that one's owner or supervisor at any remove."""
        return other is self

    def check_vertical(self, target: "Ref") -> None:  # noqa: B027
        """Asked before an owned cell sends."""

    def list_children(self) -> "list[Cell]":
        return []

    def count_children(self) -> int:
        return 0

    # Mail.

    def has_room(self) -> bool:
        full = self.mailbox is not None and self.mailbox.full
        return not full or self.spec.mailbox.overflow == "drop_oldest"

    def admit(self, message: Turn, *, force: bool = False) -> None:
        """Queue a message, put it in line for room, or answer it with `MailboxFull`."""
        message.cell = self
        if message.asker is not None:
            check_for_deadlock(message)
        if not self.scheduled:
            self.wake()  # before anything is queued, as a sender's stack may run out in it
        if self.runtime.collector is not None:
            self.runtime.collector.message_queued(message)
        mailbox = self.mailbox
        if mailbox is None:
            mailbox = self.mailbox = Mailbox(self.spec.mailbox.capacity)
        if force or len(mailbox.queue) < mailbox.capacity:
            mailbox.append(message)
        else:
            self._overflow(mailbox, message)

    def _overflow(self, mailbox: Mailbox, message: Turn) -> None:
        overflow = self.spec.mailbox.overflow
        if overflow == "block_sender":
            mailbox.join_line(message)
            return
        loser = message
        if overflow == "drop_oldest":
            loser = mailbox.pop()
            mailbox.append(message)
        elif overflow == "drop_newest" and message.one_way:
            message.awaited = False  # a dropped tell is no error for its sender
        problem = f"its mailbox holds {mailbox.capacity} messages, with overflow={overflow!r}"
        loser.answer(None, MailboxFull(f"{loser.label} did not run: {problem}"))

    def readmit(self, message: Turn) -> None:
        """Take over a message that another cell had accepted, or had in line."""
        try:
            self.admit(message, force=message.stage != WAITING)
        except EinkornError as error:
            message.answer(None, error)

    def withdraw(self, message: Turn) -> None:
        assert self.mailbox is not None
        self.mailbox.remove(message)
        if not self.mailbox.queue:
            self.mailbox = None
            self.wake()

    def take(self, message: Turn) -> None:
        """Take a message out of the mailbox, to answer it without running it."""
        self.withdraw(message)
        message.stage = RUNNING

    def take_all_mail(self) -> list[Turn]:
        mailbox, self.mailbox = self.mailbox, None
        return [] if mailbox is None else list(mailbox)

    def fail_all_mail(self, error: BaseException) -> None:
        for message in self.take_all_mail():
            message.answer(None, clone(error))

    # The loop.

    def wake(self) -> None:
        self.ready = False
        if not self.scheduled:
            self.runtime.workers.schedule(self)  # first, as a sender's stack may run out in it
            self.scheduled = True

    def rest(self) -> None:
        """There is nothing to do, and the cell is open for mail."""
        self.ready = True
        if self.outdated == "idle":
            self.outdate("message")
            self.wake()  # the new code may listen to other topics, or have idle hooks
        if self.idle_watch is not None:
            self.idle_watch.arm()

    async def serve(self, scope: trio.CancelScope) -> bool:
        """Work until nothing is left, or return True to go on after the others have run."""
        self.yielded = False
        while not was_cancelled(scope):
            if self.reductions <= 0:
                self.refill()
                self.yielded = True
                return True
            if (chore := self.next_chore()) is not None:
                await chore()
            elif not self.takes_mail():
                self.scheduled = False
                return False
            elif self.mailbox is not None:
                message = self._next_message(self.mailbox)
                if message.handler.suspends:
                    self.finish(message, *await self.run(message, scope))
                else:
                    self.finish(message, *self.run_to_end(message))
                self._count_message()
            elif self.idle_watch is not None and self.idle_watch.due is not None:
                await self._run_idle_hook(self.idle_watch, self.idle_watch.due)
            else:
                self.scheduled = False
                self.rest()
                return False
        return True

    def run_in_callers_stack(self, message: Turn) -> None:
        """The fast path, for a ready cell and a handler that cannot suspend.

        Nothing else can run before it returns, so no cancellation can tear the turn.
        """
        self.ready = False
        message.cell = self
        self.finish_in_callers_stack(message, *self.run_to_end(message))

    def finish_in_callers_stack(self, message: Turn, result: Any, failure: Failure | None) -> None:
        self.finish(message, result, failure)
        self._count_message()
        if self.reductions <= 0:
            self.refill()
            self.runtime.reductions = 0  # the caller yields in its stead
        if not self.scheduled:
            self.rest()

    def refill(self) -> None:
        self.reductions = self.spec.reductions
        self.yields += 1

    def _next_message(self, mailbox: Mailbox) -> Turn:
        message = mailbox.pop()
        if not mailbox.queue:
            self.mailbox = None
        if message.handler.spec is not self.spec:
            self.spec.readdress(message)
        message.handler = message.handler.current()
        return message

    async def handle(self, message: Turn) -> None:
        """Run a message that a chore has picked."""
        if message.handler.spec is not self.spec:
            self.spec.readdress(message)
        message.handler = message.handler.current()
        if message.handler.suspends:
            with trio.CancelScope() as scope:
                self.finish(message, *await self.run(message, scope))
        else:
            self.finish(message, *self.run_to_end(message))
        self._count_message()

    def outdate(self, boundary: Boundary) -> None:
        if boundary == "idle" and self.ready:
            boundary = "message"
        self.outdated = boundary
        if boundary == "message":
            self.inline_spec = None

    def _count_message(self) -> None:
        self.reductions -= 1
        self.runtime.counters.turns += 1
        if self.idle_watch is not None:
            self.idle_watch.message_handled()

    async def _run_idle_hook(self, watch: IdleWatch, hook: Handler) -> None:
        turn = self.hook_turn(hook)
        self.finish(turn, None, await self.run_hook(turn))
        self.reductions -= 1
        self.runtime.counters.turns += 1
        watch.hook_ran(hook)

    def watch_idleness(self, on: bool) -> None:
        if self.idle_watch is not None:
            self.idle_watch.disarm()
        self.idle_watch = IdleWatch(self) if on and self.spec.idle_hooks else None
        if self.idle_watch is not None and self.ready:  # else it is armed when the cell next rests
            self.idle_watch.arm()

    # One turn.

    def hook_turn(self, hook: Handler, *args: object) -> Turn:
        turn = Turn(hook, args, {})
        turn.cell = self
        return turn

    async def run_hook(self, turn: Turn) -> Failure | None:
        """Run a turn in a scope of its own, so that the chore outlives its being cut short."""
        failure = None
        with trio.CancelScope() as scope:
            _, failure = await self.run(turn, scope)
        return failure

    async def run_beside_mailbox(
        self, turn: Turn, instance: object, *, refusable: bool = True
    ) -> Failure | None:
        """Run a task, on a trio task of its own. Turns go on at its awaits."""
        failure, turn.handler = None, turn.handler.current()
        context = self.runtime.context.make()
        if self.runtime.probe is not None:
            self.runtime.probe.begin(turn, context)
        with trio.CancelScope() as scope:
            try:
                if turn.verdict is None:
                    await turn.run(instance, scope, context)
            except BaseException as error:
                failure = self.judge(turn, error, refusable=refusable)
            else:
                failure = None if turn.verdict is None else self.judge(turn, None)
        if self.runtime.collector is not None:
            self.runtime.collector.turn_over(turn, None)
        if turn.trip is not None:
            turn.trip.end(turn, failure)
        return failure

    def run_to_end(self, turn: Turn) -> tuple[Any, Failure | None]:
        self.turn = turn
        turn.stage = RUNNING
        context = self.runtime.context.make()
        if self.runtime.probe is not None:
            self.runtime.probe.begin(turn, context)
        try:
            result = turn.run_to_end(self.instance, context)
        except BaseException as error:
            return None, self.wind_up(turn, None, error)
        return result, self.wind_up(turn, result, None)

    async def run(self, turn: Turn, scope: trio.CancelScope) -> tuple[Any, Failure | None]:
        self.turn = turn
        turn.stage = RUNNING
        turn.began = trio.current_time()
        context = self.runtime.context.make()
        if self.runtime.probe is not None:
            self.runtime.probe.begin(turn, context)
        try:
            result = await turn.run(self.instance, scope, context)
        except BaseException as error:
            return None, self.wind_up(turn, None, error)
        return result, self.wind_up(turn, result, None)

    def wind_up(self, turn: Turn, result: Any, error: BaseException | None) -> Failure | None:
        """The handler has returned or raised."""
        failure = None
        try:
            if error is not None:
                if self.runtime.collector is not None:
                    self.runtime.collector.turn_raised(turn, error)
                failure = self.judge(turn, error)
        finally:
            self.turn = None
            if turn.time_limit is not None:
                self.runtime.clock.cancel(turn.time_limit)
            if self.runtime.collector is not None:
                self.runtime.collector.turn_over(turn, result)
        if failure is None and turn.verdict is not None:
            failure = self.judge(turn, None)
        if turn.calls is not None and (forgotten := check_awaited(turn, result)) is not None:
            failure = failure or Failure(forgotten, crashed=True)
        if turn.trip is not None:
            turn.trip.end(turn, failure)
        return failure

    def watch_time(self, turn: Turn) -> None:
        """Called when a turn first suspends. Many that could, such as those that tell, never do."""
        if (limit := self.spec.turn_timeout) is not None and turn.began is not None:
            turn.time_limit = self.runtime.clock.call_at(turn.began + limit, self._time_out)

    def _time_out(self) -> None:
        assert self.turn is not None
        problem = f"ran past its turn_timeout of {self.spec.turn_timeout:g} s, and was rolled back"
        self.turn.cut(TurnTimeout(f"{self.turn.label} {problem}"))

    def judge(self, turn: Turn, error: BaseException | None, *, refusable: bool = True) -> Failure:
        """Decide what an exception, or a turn's being cut short, amounts to."""
        verdict, turn.verdict = turn.verdict, None
        for leaf in leaves(error) if error is not None else ():
            if isinstance(leaf, Ending):
                verdict = verdict or leaf
            elif isinstance(leaf, KeyboardInterrupt | SystemExit):
                # Ctrl-C lands in whichever task runs, but is meant for the program.
                self.runtime.interrupt(leaf)
                verdict = SystemClosed(f"{turn.label} was interrupted by {leaf!r}")
            elif verdict is not None and not isinstance(leaf, trio.Cancelled | EinkornError):
                info = ErrorInfo.of(leaf)
                template = "%s raised as it was being cut short: %s"
                self.runtime.log.error(template, turn.label, info, details=info.traceback)
        if isinstance(verdict, TurnTimeout):
            where = next(leaves(error)).__traceback__ if error is not None else None
            return Failure(verdict.with_traceback(where), True)
        if isinstance(verdict, PledgeViolation):
            return Failure(verdict, crashed=True, reason=StopReason.pledge_violated)
        if verdict is not None:
            return Failure(verdict, crashed=False, cut=True)
        if not isinstance(error, Exception):
            return Failure(_stand_in(turn, error), True)
        explain_asyncio(error)
        detach(self.runtime.codec, error)
        if self.runtime.is_shutdowns_doing(error):
            return Failure(error, crashed=False, cut=True)
        return Failure(error, crashed=not (refusable and turn.handler.refuses(error)))


def _stand_in(turn: Turn, error: BaseException | None) -> RuntimeError:
    """Raised as itself, a cancellation or the like would unwind the asker as if it were its own."""
    assert error is not None
    why = "belongs to another task" if isinstance(error, trio.Cancelled) else "is not an Exception"
    stand_in = RuntimeError(f"{turn.label} raised {ErrorInfo.of(error)}, which {why}")
    stand_in.__cause__ = error
    return stand_in
