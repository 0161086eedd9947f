"""A turn: one run of one handler, how it can be cut short, and the hooks that watch it.

Invariant: each turn runs in a context of its own, so no context variable leaks in or out. It has
no task of its own, which would cost more than most handlers do: it borrows a worker's, or if it
cannot suspend, its caller's.
"""

import types
from collections.abc import Awaitable, Callable, Coroutine, Generator
from contextvars import Context, ContextVar
from datetime import datetime
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol
from weakref import ref

import trio
from trio.lowlevel import current_task

from einkorn._core.errors import (
    EinkornError,
    NotDelivered,
    PledgeViolation,
    SystemClosed,
    TurnTimeout,
)
from einkorn._core.exits import Exit, Faulted, StartupFailed, StopReason
from einkorn._core.failures import ErrorInfo, leaves
from einkorn._core.portable import detach

from ..declare._handlers import Handler
from ..declare._spec import Spec
from ._message import RUNNING, Fate, Message
from ._threads import explain_library
from ._trio import cancel_status_of, close_leftovers, running_task

if TYPE_CHECKING:
    from ._cell import Cell

CURRENT: "ContextVar[Turn | None]" = ContextVar("einkorn.turn", default=None)

# Holds the turn of a transaction that awaits `ek.aio.call`, for as long as it does.
AWAITED_BY: "ContextVar[list[Turn] | None]" = ContextVar("einkorn.awaited_by", default=None)

# The turn of a transaction whose thread this is, or has sent this, and which it cannot join.
STARTED_BY: "ContextVar[ref[Turn] | None]" = ContextVar("einkorn.started_by", default=None)

Crash = type[Faulted] | type[StartupFailed]

_OVER = object()
_LONGEST_GUARD = 3.0  # seconds; it may wait for the store, and cannot be cancelled


class Ending(BaseException):
    """Unwinds a handler that called `ek.terminate` or `ek.abandon`."""

    def __init__(self, exit: Exit) -> None:
        super().__init__(exit)
        self.exit = exit


class Failure(NamedTuple):
    """Says how a turn ended, if not by returning: it crashed, was cut short, or else refused."""

    error: BaseException
    crashed: bool
    cut: bool = False  # ended early, through no fault of its own
    reason: StopReason = StopReason.abnormal

    @property
    def refused(self) -> bool:
        return not (self.crashed or self.cut)

    def exit(self, kind: Crash) -> Exit:
        return kind(ErrorInfo.of(self.error), self.reason)


class OpenTransaction(Protocol):
    """Is as much of a grain's `Transaction` as sending needs."""

    @property
    def calls(self) -> Any:
        """Return its `NotedCalls`, if it has any."""

    @property
    def has_later_sends(self) -> bool: ...

    @property
    def is_atomic(self) -> bool: ...

    def send_later(self, send: Callable[[], object], weight: int) -> None: ...

    def note_ask(self) -> None: ...

    def check_may_leave_out(self, call: str) -> None: ...

    def note_call(self, coroutine: Any, function: Callable[..., Any], args: Any) -> None: ...

    def prepare_early(self, turn: "Turn") -> None: ...

    def excuse_delay(self) -> float: ...


class WorkflowSteps(Protocol):
    """Makes steps of what a workflow's body calls, sends and reads."""

    def step_for(
        self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Coroutine[Any, Any, Any] | None:
        """Return a step that calls one of einkorn's functions, or None if that needs none."""

    def call_own(
        self, ref: Any, method: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Awaitable[Any]:
        """Return a step that asks one of the grain's own underscore methods."""

    def read(self, name: str, arguments: object, read: Callable[[], Any]) -> Awaitable[Any]:
        """Return a step that reads the store, and gives a value."""

    async def write(self, name: str, item: object, queue: Callable[[Any], object]) -> None:
        """Queue an item as a step. `queue` gets a participant for the commit that takes it."""

    def now(self) -> datetime: ...


class Turn:
    """Runs the handler of one message in one cell."""

    __slots__ = (
        *("cell", "message", "result", "verdict", "transaction", "is_over"),
        *("__dict__", "__weakref__"),
    )

    # Only a turn that can suspend has these.
    task: trio.lowlevel.Task | None = None
    began: float | None = None
    coroutine: Generator[Any, Any, Any] | None = None
    steps = 0  # how often it has been resumed
    asks: dict[Message, None] | None = None  # those that it waits for
    instance: object = None  # a task may outlast its cell's
    workflow: WorkflowSteps | None = None  # if it is a workflow's body
    _scope: trio.CancelScope | None = None
    _has_time_limit = False
    _wrapper: Callable[[Generator[Any, Any, None]], Generator[Any, Any, None]] | None = None
    incarnation = 0  # the actor's, as a handler on asyncio ended
    _forgotten: RuntimeError | None = None  # for a call that a handler on asyncio never awaited

    def __init__(self, cell: "Cell", message: Message) -> None:
        self.cell = cell
        self.message = message
        self.result: Any = None  # the handler's own object, of which the reply is a copy
        self.verdict: BaseException | None = None  # why it was cut short; overrides its outcome
        self.transaction: OpenTransaction | None = None  # while a grain's turn runs
        self.is_over = False  # its handler has ended on asyncio, where tasks can outlive it

    @property
    def handler(self) -> Handler:
        return self.message.handler

    @property
    def label(self) -> str:
        return f"{self.cell.subject}.{self.message.handler.name}"

    def cut(self, verdict: BaseException) -> None:
        """End the turn early. The first verdict stands, whatever the handler catches."""
        if self.is_over and not self.cell.transactional:
            return  # an actor's handler has run to its end on asyncio, and nothing can undo that
        if self.verdict is None:
            self.verdict = verdict
        if self._scope is not None:
            self._scope.cancel()

    def wrap(
        self, wrapper: Callable[[Generator[Any, Any, None]], Generator[Any, Any, None]]
    ) -> None:
        """Have this await the handler, on trio, so that the turn can wait once more at its end."""
        inner = self._wrapper
        self._wrapper = wrapper if inner is None else lambda handler: wrapper(inner(handler))

    def ends_unbegun(self) -> bool:
        """End a turn that expired or was cut while its handler waited for a task; tell if so."""
        message = self.message
        if self.verdict is not None:  # other hooks get as far as their first await, as on trio
            return message.ref is not None or message.handler.name == "on_start"
        if is_late := message.expired or message.time_left(1.0) <= 0:
            self.verdict = message.not_begun()
        return is_late

    def interrupt(self) -> None:
        """Cancel a task."""
        self.cut(NotDelivered(f"{self.label} was cancelled"))

    def take_result(self) -> Any:
        """Return what the handler returned, and keep no reference to it."""
        result, self.result = self.result, None
        return result

    def is_running(self) -> bool:
        return self.task is not None or self.cell.turn is self

    def owns(self, instance: object) -> bool:
        return instance is not None and (
            instance is self.cell.instance or instance is self.instance
        )

    def waits_for_current_task(self) -> bool:
        """Return whether the task is the turn's. One in another's nursery has its context too."""
        if self.cell.spec.runner is not None:
            return not self.is_over  # asyncio does not say who will wait for a task
        task: trio.lowlevel.Task | None = current_task()
        while task is not None and task is not self.task:
            task = task.parent_nursery and task.parent_nursery.parent_task
        return task is not None

    async def wait_for(self, ask: Message, timeout: float) -> None:
        """Wait for an answer, in a way that the search for deadlocks can see."""
        self.begin_waiting(ask)
        try:
            await ask.wait(timeout)
        finally:
            self.stop_waiting(ask)

    def begin_waiting(self, ask: Message) -> None:
        if self.asks is None:
            self.asks = {}
        self.asks[ask] = None

    def stop_waiting(self, ask: Message) -> None:
        assert self.asks is not None
        del self.asks[ask]
        ask.asker = None

    def refuse_if_outlived(self) -> None:
        """Raise for an asyncio task that would act as a grain after the handler that started it."""
        if self.is_over and self.cell.transactional:
            problem = f"this task has outlived {self.label}, so it cannot act as that grain"
            raise RuntimeError(f"{problem}: await it in the handler, or use ek.start_task")

    # Running.

    def count_step(self) -> None:
        self.steps += 1

    def end_handler(self, excused: Callable[[], set[object]]) -> bool:
        """Note at once that a handler on asyncio has ended, as other tasks run before its turn.

        `excused` gives the coroutines that need not have begun. Tell if others were closed.
        """
        if not self.is_over:
            self.is_over = True
            if incarnation := self.cell.incarnation:
                self.incarnation = incarnation
            if self.transaction is not None and (calls := self.transaction.calls) is not None:
                self._forgotten = calls.check(self, excused)
                return self._forgotten is not None
        return False

    def fix_outcome(self) -> None:
        """Keep out of a grain's commit and reply all that its tasks do to its values from now."""
        if self.transaction is not None and self.message.ref is not None and self.verdict is None:
            self.cell.runtime.context.make().run(self.transaction.prepare_early, self)

    def run_to_end(self) -> Failure | None:
        """Run a handler that cannot suspend, as the cell's turn."""
        cell, message = self.cell, self.message
        runtime = cell.runtime
        cell.turn = self
        message.stage = RUNNING
        if cell.transactional:
            self.transaction = cell.begin_transaction(message)
        context = runtime.context.make()
        if runtime.hooks is not None:
            message.note_start(runtime.hooks, self, context)
        try:
            self.call(cell.instance, context)
        except BaseException as error:
            return self._wind_up(self._judge_raised(error, True))
        return self._wind_up(None)

    def call(self, instance: object, context: Context) -> None:
        """Call a handler that cannot suspend, and raise what it raises."""
        if (runner := self.cell.spec.runner) is not None:
            runner.call(self, self._handle(instance), context)
            return
        if (task := running_task()) is None:  # an owner accepts a child that is starting on asyncio
            context.run(next, self._handle(instance), None)
            return
        status = cancel_status_of(task)
        try:
            context.run(next, self._handle(instance), None)
        finally:
            if cancel_status_of(task) is not status:
                raise close_leftovers(task, status, self.label)

    @types.coroutine
    def run(
        self, instance: object, scope: trio.CancelScope, refusable: bool = True
    ) -> Generator[Any, Any, Failure | None]:
        """Run any handler on the current task, inside `scope`, which `cut` will cancel."""
        cell, message = self.cell, self.message
        if not message.is_task:
            cell.turn = self
            message.stage = RUNNING
            self.began = cell.runtime.now()
            if cell.transactional:
                self.transaction = cell.begin_transaction(message)
        context = cell.runtime.context.make()
        if cell.runtime.hooks is not None:
            message.note_start(cell.runtime.hooks, self, context)
        if self.verdict is not None and (message.is_task or cell.transactional):
            return self._wind_up(None)
        self._scope, self.instance = scope, instance
        self.task = task = current_task()
        status = cancel_status_of(task)
        step: Callable[[Any], Any]
        coroutine: Generator[Any, Any, None]
        try:
            try:
                coroutine = self.coroutine = self._handle(instance)
                if cell.spec.runner is not None:
                    coroutine = cell.spec.runner.run(self, coroutine)
                if self._wrapper is not None:
                    coroutine, self._wrapper = self._wrapper(coroutine), None
                request = context.run(next, coroutine, _OVER)
                if request is not _OVER:
                    self._limit_time()  # only now, as many that could never suspend
                    while True:
                        try:
                            step, value = coroutine.send, (yield request)
                        except BaseException as thrown:
                            step, value = coroutine.throw, thrown
                        self.steps += 1
                        if not (message.is_task or cell.runtime.pace.may_go_on(self.steps, cell)):
                            yield from self._wait_to_go_on()
                        request = context.run(step, value)
            except StopIteration:
                pass
            finally:
                self._scope = self.coroutine = self.task = self.instance = value = None
                if self._has_time_limit:
                    cell.runtime.deadlines.remove(self)
                if cancel_status_of(task) is not status:
                    raise close_leftovers(task, status, self.label)
        except BaseException as error:
            return self._wind_up(self._judge_raised(error, refusable))
        return self._wind_up(None)

    @types.coroutine
    def _handle(self, instance: object) -> Generator[Any, Any, None]:
        """Await the handler. Returning its result, by a StopIteration, would cost a fifth more."""
        CURRENT.set(self)
        message = self.message
        if message.propagated is not None:
            message.propagated.restore()
        if message.sent is not None:
            message.hand_over()
        function: Any = message.handler.function
        args = message.args
        if message.kwargs or len(args) > 1:
            self.result = yield from function(instance, *args, **message.kwargs)
        elif args:  # a call with no stars takes half the time
            self.result = yield from function(instance, args[0])
        else:
            self.result = yield from function(instance)

    async def _wait_to_go_on(self) -> None:
        cell = self.cell
        is_own_code = cell.spec.runner is None and self.verdict is None
        with trio.CancelScope(shield=True) as scope:  # what it waited for has already happened
            if is_own_code and cell in cell.runtime.pace.guards:
                scope.relative_deadline = _LONGEST_GUARD
            await cell.runtime.pace.wait_to_go_on(trio.Event, cell if is_own_code else None)

    def _limit_time(self) -> None:
        if (limit := self.cell.spec.turn_timeout) is not None and self.began is not None:
            self._has_time_limit = True
            self.cell.runtime.deadlines.add(self, self.began + limit)

    def expire(self) -> None:
        """Act on its `turn_timeout`."""
        runtime, allowed = self.cell.runtime, self.cell.spec.turn_timeout
        assert self.began is not None and allowed is not None
        excused = 0.0 if self.transaction is None else self.transaction.excuse_delay()
        if excused and (deadline := self.began + allowed + excused) > runtime.now():
            runtime.deadlines.add(self, deadline)
            return
        limit = f"its turn_timeout of {allowed:g} s"
        self.cut(TurnTimeout(f"{self.label} ran past {limit}, and was rolled back"))

    def _judge_raised(self, error: BaseException, refusable: bool) -> Failure:
        cell, hooks = self.cell, self.cell.runtime.hooks
        try:
            for hook in hooks.turn_raised if hooks is not None else ():
                hook(self, error)
            return cell.judge(self, error, refusable=refusable)
        except BaseException:  # a caller's stack has run out, which must not leave the cell busy
            self._wind_up(None)
            raise

    def _wind_up(self, failure: Failure | None) -> Failure | None:
        """End a turn whose handler has returned or raised, and tell the hooks."""
        cell = self.cell
        if cell.turn is self:
            cell.turn = None
        if cell.runtime.hooks is not None:
            for hook in cell.runtime.hooks.turn_ended:
                hook(self)
        if self.verdict is not None and failure is None:
            failure = cell.judge(self, None)
        if self.transaction is not None:
            calls, self.transaction = self.transaction.calls, None
            if calls is not None:
                forgotten = self._forgotten if self.is_over else calls.check(self)
                if failure is None and forgotten is not None:
                    failure = Failure(forgotten, crashed=True)
        if self.message._hooks is not None:
            self.message.note_end(failure)
        return failure

    def judge(self, error: BaseException | None, refusable: bool) -> Failure:
        """Decide what an exception, or being cut short, amounts to."""
        runtime = self.cell.runtime
        verdict, self.verdict = self.verdict, None
        for leaf in leaves(error) if error is not None else ():
            if isinstance(leaf, Ending):
                verdict = verdict or leaf
            elif isinstance(leaf, KeyboardInterrupt | SystemExit):
                # Ctrl-C lands in whichever task runs, but is meant for the program.
                runtime.interrupt(leaf)
                verdict = SystemClosed(f"{self.label} was interrupted by {leaf!r}")
                verdict.__cause__ = leaf if isinstance(leaf, SystemExit) else None
            elif verdict is not None and not isinstance(leaf, trio.Cancelled | EinkornError):
                if self.handler.refuses(leaf):  # an answer that came too late is no fault
                    continue
                info = ErrorInfo.of(leaf)
                template = "%s raised as it was being cut short: %s"
                runtime.log.error(template, self.label, info, details=info.traceback)
        if isinstance(verdict, TurnTimeout):
            where = next(leaves(error)).__traceback__ if error is not None else None
            return Failure(verdict.with_traceback(where), True)
        if isinstance(verdict, PledgeViolation):
            return Failure(verdict, crashed=True, reason=StopReason.pledge_violated)
        if verdict is not None:
            return Failure(verdict, crashed=False, cut=True)
        if not isinstance(error, Exception):
            return Failure(self._stand_in(error), True)
        explain_library(error, self.cell.spec.runner is not None, _remedy(self.cell.spec))
        detach(runtime.codec, error)
        if runtime.is_shutdowns_doing(error):
            return Failure(error, crashed=False, cut=True)
        return Failure(error, crashed=not (refusable and self.handler.refuses(error)))

    def _stand_in(self, error: BaseException | None) -> RuntimeError:
        """Wrap a cancellation or the like, which would unwind the asker as if it were its own."""
        assert error is not None
        is_cancel = isinstance(error, trio.Cancelled)
        why = "belongs to another task" if is_cancel else "is not an Exception"
        stand_in = RuntimeError(f"{self.label} raised {ErrorInfo.of(error)}, which {why}")
        stand_in.__cause__ = error
        return stand_in


def _remedy(spec: Spec) -> str:
    name, role = spec.cls.__name__, spec.role
    if spec.runner is not None:
        return f"{name} runs on asyncio: to await trio, declare it with @ek.{role}"
    remedy = f"declare it with @ek.aio.{role}, or use await ek.aio.call(fn, *args)"
    return f"{name} runs on trio: to await asyncio, {remedy}"


# On a stack, a frame of this marks where a turn begins.
STEPPERS = (Turn._handle.__code__,)


def current_turn(needed_by: str, outside: str = "") -> Turn:
    """Return the running turn, or raise an error that names the function that needs one."""
    turn = CURRENT.get()
    if turn is None:
        hint = f"; elsewhere use {outside}" if outside else ""
        raise RuntimeError(f"{needed_by} only works inside a handler of an actor or grain{hint}")
    return turn


def transaction_at_work(clue: "ref[Turn] | None" = None) -> Turn | None:
    """Return the running turn of a transaction across grains that the caller works for, if any.

    `clue` is believed only of a caller whose context says nothing of where it comes from.
    """
    if (turn := CURRENT.get()) is None:
        if awaiting := AWAITED_BY.get():
            turn = awaiting[0]
        elif origin := STARTED_BY.get() or (clue if awaiting is None else None):
            turn = origin()
    return turn if turn and turn.transaction and turn.transaction.is_atomic else None


class TurnHooks:
    """Lets the heap, metrics and tracing see turns: override some methods, and `runtime.attach`.

    They are called inside the turn loop, so they must be quick and must not raise. They see the
    calls of a class's own hooks too (`message.ref` is None), and system messages (`handler.spec`
    is None). `message_over` follows `turn_began` exactly once, even after `detach`.
    """

    def message_sent(self, message: Message) -> None:
        """See a message in its sender's stack and context, before it has a target."""

    def message_queued(self, message: Message) -> None:
        """See a message that its target has taken, and that does not run at once."""

    def turn_began(self, turn: Turn) -> None:
        """See a turn just before its handler, in the context that the handler will have."""

    def turn_raised(self, turn: Turn, error: BaseException) -> None:
        """See what a handler has raised, just before `turn_ended`."""

    def turn_ended(self, turn: Turn) -> None:
        """See a turn whose handler has returned or raised. A grain's commit is still to come."""

    def message_over(self, message: Message, fate: Fate, error: BaseException | None) -> None:
        """See a message as it is answered, which for a grain is after its commit.

        One that is withdrawn, or answered from its idempotency key, is never over. One that is
        "undone" may begin again.
        """

    def step_began(self, turn: Turn, method: str, name: str) -> None:
        """See an attempt at a step of a workflow, in its context. `name` holds no key."""

    def step_ended(self, turn: Turn, fate: Fate, error: BaseException | None) -> None:
        """See it end, in the same context. Its commit is still to come."""

    def cell_ended(self, cell: "Cell") -> None:
        """See an actor that has ended for good, or a grain that has left memory."""


class AttachedHooks:
    """Lists, for each event, only the methods that are overridden, so the rest cost no call."""

    def __init__(self, every: tuple[TurnHooks, ...]) -> None:
        def overrides(name: str) -> tuple[Callable[..., None], ...]:
            own = (h for h in every if getattr(type(h), name) is not getattr(TurnHooks, name))
            return tuple(getattr(hooks, name) for hooks in own)

        self.every = every
        self.message_sent = overrides("message_sent")
        self.message_queued = overrides("message_queued")
        self.turn_began = overrides("turn_began")
        self.turn_raised = overrides("turn_raised")
        self.turn_ended = overrides("turn_ended")
        self.message_over = overrides("message_over")
        self.step_began = overrides("step_began")
        self.step_ended = overrides("step_ended")
        self.cell_ended = overrides("cell_ended")
