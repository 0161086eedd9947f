"""A turn: one message or hook, from its sending to its answer.

    NEW -> WAITING (for room) -> QUEUED -> RUNNING -> DONE

A stage may be skipped but never returned to. RUNNING lasts until the answer is released, so for
a grain it includes the commit. Before RUNNING a turn can be withdrawn; from there on only its
caller can leave.
"""

import types
from collections.abc import Awaitable, Callable, Generator
from contextvars import Context, ContextVar
from typing import TYPE_CHECKING, Any

import trio
from trio.lowlevel import current_task, reschedule, wait_task_rescheduled

from einkorn._core.errors import EinkornError, MailboxFull, NotDelivered, OutcomeUnknown
from einkorn._core.time import Timer
from einkorn.store import Change

from ._trio import cancel_status_of, close_leftovers

if TYPE_CHECKING:
    from ..declare._handlers import Handler
    from ._cell import Cell
    from ._hooks import TurnTiming
    from ._propagation import Propagated
    from ._ref import Ref

NEW, WAITING, QUEUED, RUNNING, DONE = range(5)

CURRENT: "ContextVar[Turn | None]" = ContextVar("einkorn.turn", default=None)


_OVER = object()


class Turn:
    # What every turn reads has a slot, which is quick. The rest costs nothing until it is set.
    __slots__ = (
        *("handler", "args", "kwargs", "cell", "stage", "ref", "sender", "asker", "recipient"),
        *("one_way", "awaited", "result", "error", "verdict", "once", "held", "trip"),
        *("returned", "_caller", "_deadline", "__dict__", "__weakref__"),
    )

    cell: "Cell"
    returned: Any  # by its handler, from then until it is fetched
    asks: "set[Turn] | None" = None  # the turns that this one waits for
    away: Any = None  # its call to another node, while that is under way
    expired = False
    scope: trio.CancelScope | None = None
    coroutine: Generator[Any, Any, Any] | None = None
    deferred: list[Callable[[], object]] | None = None  # what a grain sends after its commit
    deferred_bytes = 0  # roughly what those hold
    change: Change | None = None  # what a grain commits in place of its fields
    id: str | None = None
    task: trio.lowlevel.Task | None = None
    instance: object = None  # while it is suspended; a task may outlast its cell's
    riders: tuple[Any, ...] = ()  # what a grain commits along with its fields
    outbox: Any = None  # a grain's durable sends
    met_nodes = False  # of the heap, other than in its arguments
    has_asked = False
    missed = 0
    attempt = 1
    began: float | None = None
    time_limit: Timer | None = None
    steps = 0  # how often it has been resumed
    journal: Any = None  # what a grain's turn has learnt from outside, for a replay
    sent: tuple[tuple[Any, ...], dict[str, Any]] | None = None  # the arguments, if mutable
    trace: str | None = None  # the W3C trace context of what sent it
    follows: Any = None  # the tells to a grain that must run before this ask
    propagated: "Propagated | None" = None
    calls: list[tuple[Any, Callable[..., Any], tuple[Any, ...]]] | None = None  # to be awaited
    _timeout = 0.0

    def __init__(self, handler: "Handler", args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.handler = handler
        self.args = args
        self.kwargs = kwargs
        self.stage = NEW
        self.ref: Ref | None = None  # what it was sent to, should it need routing again
        self.sender: Cell | None = None
        self.asker: Turn | None = None  # the turn that waits for this one
        self.recipient: Turn | None = None  # the turn that gets its result
        self.one_way = False
        self.awaited = False  # someone wants the answer or, of a tell, word that it found room
        self.result: Any = None
        self.error: BaseException | None = None
        self.verdict: BaseException | None = None  # why it was cut short; overrides its outcome
        self.once: Any = None  # a grain's check that a call with this key has not run before
        self.held: Any = None  # its scope of the heap
        self.trip: TurnTiming | None = None  # while something observes it
        self._caller: trio.lowlevel.Task | None = None
        self._deadline: Timer | None = None

    @property
    def label(self) -> str:
        return f"{self.cell.subject}.{self.handler.name}"

    def message_id(self) -> str:
        if self.id is None:
            runtime = self.cell.runtime if self.ref is None else self.ref._runtime
            self.id = runtime.new_id()
        return self.id

    def sender_name(self) -> str | None:
        return None if self.sender is None else self.sender.subject

    def packed_variables(self) -> bytes:
        """Return the propagated variables as they are stored and sent."""
        return b"" if self.propagated is None else self.propagated.data

    def arguments(self) -> dict[str, Any]:
        """By name, as they were sent."""
        return self.handler.name_arguments(*(self.sent or (self.args, self.kwargs)))

    # The caller's side.

    def wait(self, timeout: float) -> Awaitable[None]:
        """Wait for the answer. Cancellation withdraws the turn, unless it has begun."""
        self._caller = current_task()
        self.expire_after(timeout)
        return wait_task_rescheduled(self._caller_cancelled)

    def expire_after(self, timeout: float) -> None:
        self._timeout = timeout
        self._deadline = self.cell.runtime.clock.call_at(
            trio.current_time() + timeout, self._expire
        )

    @property
    def has_deadline(self) -> bool:
        return self._deadline is not None

    def time_left(self, if_not_set: float) -> float:
        deadline = self._deadline
        return if_not_set if deadline is None else max(0.0, deadline[0] - trio.current_time())

    def outcome(self) -> Any:
        if self.error is None:
            return self.result
        try:
            raise self.error
        finally:
            self.error = None  # or turn, error and traceback would form a cycle

    def _caller_cancelled(self, _: object) -> trio.lowlevel.Abort:
        self._caller = None
        self._release(None, None)
        self.withdraw()
        return trio.lowlevel.Abort.SUCCEEDED

    def _expire(self) -> None:
        late = f"within {self._timeout:g} s"
        error: EinkornError
        self.expired = True
        if self.away is not None:
            self.away.expire()  # only the other node knows whether it has begun
            return
        if self.stage == RUNNING:
            error = OutcomeUnknown(f"{self.label} did not answer {late}; it may yet take effect")
            self._release(None, error)
            return
        if self.stage == WAITING:
            error = MailboxFull(f"{self.label} found no room in the mailbox {late}; it did not run")
        else:
            error = NotDelivered(f"{self.label} did not begin {late}; it will not run")
        self.withdraw()
        self.answer(None, error)

    def withdraw(self) -> None:
        if self.stage in (WAITING, QUEUED):
            self.cell.withdraw(self)
            self._be_done()

    def _be_done(self) -> None:
        if self.held is not None and self.stage != RUNNING:
            self.cell.runtime.get_collector().let_go(self)
        self.stage = DONE
        self.recipient = None

    # The receiver's side.

    def found_room(self) -> None:
        self.stage = QUEUED
        if self.one_way:
            self._release(None, None)

    def answer(self, result: Any, error: BaseException | None) -> None:
        """The one place where a reply is released."""
        self._be_done()
        if self.trip is not None:
            self.trip.answer(self, error)
        if error is not None and self.one_way and not self.awaited:
            self.cell.runtime.tell_failed(self, error)
        self._release(result, error)

    def _release(self, result: Any, error: BaseException | None) -> None:
        if self.awaited:
            self.awaited = False
            self.result = result
            self.error = error
        if self._deadline is not None:
            self.cell.runtime.clock.cancel(self._deadline)
            self._deadline = None
            if self._caller is not None:
                reschedule(self._caller)
                self._caller = None

    def cut(self, verdict: BaseException) -> None:
        """End a running turn early. The first verdict stands, whatever the handler catches."""
        if self.verdict is None:
            self.verdict = verdict
        if self.scope is not None:
            self.scope.cancel()

    def interrupt(self) -> None:
        """Cancel a task."""
        self.cut(NotDelivered(f"{self.label} was cancelled"))

    def waits_for_current_task(self) -> bool:
        """A task that was started in another's nursery has this context too, but goes its way."""
        task: trio.lowlevel.Task | None = current_task()
        while task is not None and task is not self.task:
            task = task.parent_nursery and task.parent_nursery.parent_task
        return task is not None

    def is_running(self) -> bool:
        return self.task is not None or self.cell.turn is self

    def owns(self, instance: object) -> bool:
        return instance is not None and (
            instance is self.cell.instance or instance is self.instance
        )

    # Running. Each turn has a context of its own, so no context variable leaks in or out.

    @types.coroutine
    def handle(self, instance: object) -> Generator[Any, Any, None]:
        """Leaves the result in `returned`: a StopIteration would cost a fifth of an ask."""
        CURRENT.set(self)
        if self.propagated is not None:
            self.propagated.restore()
        function: Any = self.handler.function
        if self.args or self.kwargs:
            self.returned = yield from function(instance, *self.args, **self.kwargs)
        else:
            self.returned = yield from function(instance)

    def run_to_end(self, instance: object, context: Context) -> Any:
        """Run a handler that cannot suspend."""
        task = current_task()
        status = cancel_status_of(task)
        try:
            request = context.run(next, self.handle(instance), _OVER)
        finally:
            if cancel_status_of(task) is not status:
                raise close_leftovers(task, status, self.label)
        assert request is _OVER, f"{self.label} suspended, though its bytecode said it cannot"
        result, self.returned = self.returned, None
        return result

    @types.coroutine
    def run(
        self, instance: object, scope: trio.CancelScope, context: Context
    ) -> Generator[Any, Any, Any]:
        """Run any handler on the current task, inside `scope`, which `cut` will cancel."""
        self.scope, self.instance = scope, instance
        task = current_task()
        self.task, status = task, cancel_status_of(task)
        step: Callable[[Any], Any]
        try:
            coroutine = self.coroutine = self.handle(instance)
            request = context.run(next, coroutine, _OVER)
            if request is not _OVER:
                self.cell.watch_time(self)
                while True:
                    try:
                        step, value = coroutine.send, (yield request)
                    except BaseException as thrown:
                        step, value = coroutine.throw, thrown
                    self.steps += 1
                    request = context.run(step, value)
        except StopIteration:
            pass
        finally:
            self.scope = self.coroutine = self.task = self.instance = value = None
            if cancel_status_of(task) is not status:
                raise close_leftovers(task, status, self.label)
        result, self.returned = self.returned, None
        return result


# On a stack, a frame of this marks where a turn begins.
STEPPERS = (Turn.handle.__code__,)


def current_turn(needed_by: str, outside: str = "") -> Turn:
    turn = CURRENT.get()
    if turn is None:
        hint = f"; elsewhere use {outside}" if outside else ""
        raise RuntimeError(f"{needed_by} only works inside a handler of an actor or grain{hint}")
    return turn
