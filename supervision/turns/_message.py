"""A message, from its sending to its answer.

    NEW -> WAITING (for room) -> QUEUED -> RUNNING -> DONE

A stage may be skipped, and is returned to only by a message that is sent again. RUNNING lasts until
the answer is released, so for a grain it includes the commit. Before RUNNING a message can be
withdrawn; from there on only its caller can leave.
"""

from collections.abc import Awaitable
from contextvars import Context
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal, Protocol

import trio
from trio.lowlevel import current_task, reschedule, wait_task_rescheduled

from einkorn._core.codec import Codec
from einkorn._core.errors import (
    ActorGone,
    EinkornError,
    MailboxFull,
    NotDelivered,
    OutcomeUnknown,
    Quarantined,
    SchemaError,
    StoreError,
)
from einkorn._core.failures import Outcome

from ..declare._handlers import Handler, Method
from ..declare._policies import raises
from ..declare._spec import Spec
from ._propagation import Propagated

if TYPE_CHECKING:
    from ._cell import Cell
    from ._ref import Ref
    from ._runtime import Runtime
    from ._turn import AttachedHooks, Failure, Turn

NEW, WAITING, QUEUED, RUNNING, DONE = range(5)

# "cut": ended early through no fault of its own, or its commit failed. "rejected": it never began.
# "undone": it ended with a transaction, whose root runs again or has the failure as its own fate.
Fate = Literal["ok", "refused", "crashed", "cut", "rejected", "undone"]

_REJECTIONS = (ActorGone, MailboxFull, NotDelivered, Quarantined)


class RolledBack(NotDelivered):
    """Ends a call only because its transaction across grains is being rolled back."""


class Target(Protocol):
    """Takes the messages of a ref: a cell on this node, or the way to one on another."""

    @property
    def runtime(self) -> "Runtime": ...

    @property
    def spec(self) -> Spec: ...

    @property
    def subject(self) -> str:
        """Return the receiver's name, as "Account/alice"."""

    @property
    def local_cell(self) -> "Cell | None":
        """Return the receiver's cell, or None if that is on another node."""

    def admit(self, message: "Message", *, force: bool = False) -> None:
        """Accept a message, put it in line for room, or answer it with `MailboxFull`."""

    def withdraw(self, message: "Message") -> None:
        """Forget a message that has not begun."""

    def has_room(self) -> bool:
        """Return whether a message would be accepted without waiting."""


class Message(Outcome[Any]):
    """Holds what was sent and by whom, its deadline, and in the end its reply.

    The runtime's calls of hooks are messages too, with no `ref`.
    """

    # What every message reads has a slot, which is quick. The rest costs nothing until it is set.
    __slots__ = (
        *("handler", "args", "kwargs", "sent", "ref", "sender", "target", "stage", "one_way"),
        *("awaited", "recipient", "propagated", "held", "sent_at", "_hooks", "_fate"),
        *("deadline", "timeout", "queued_at", "joins", "__dict__", "__weakref__"),
    )

    target: Target
    timeout: float  # once it has a deadline
    queued_at: float  # likewise
    sent_at: float  # by `perf_counter`, while hooks are attached
    _fate: Fate | Literal["waiting", "running"]  # likewise
    result: Any = None
    asker: "Turn | None" = None  # the turn that waits for it
    once: Any = None  # a grain's check that a call with this key has not run before
    follows: Any = None  # the tells to a grain that must run before this ask
    id: str | None = None
    attempt = 1
    missed = 0
    due: float | None = None  # of a reminder, by the calendar
    is_task = False  # it runs beside its cell's mailbox
    trace: str | None = None  # the W3C trace context of what sent it
    chain = b""  # the turns of other nodes that wait for it
    participants: tuple[Any, ...] = ()  # what a grain commits along with its turn
    away: Any = None  # its call to another node, while that is under way
    runs: Any = None  # what the transaction across grains that it begins keeps between its runs
    refusal: Exception | None = None  # that it gets in place of a turn, having lost a race
    expired = False
    _caller: trio.lowlevel.Task | None = None
    _fault: BaseException | None = None

    def __init__(
        self,
        handler: Handler,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        ref: "Ref | None" = None,
        sender: "Cell | None" = None,
        awaited: bool = False,
        one_way: bool = False,
    ) -> None:
        self.handler = handler
        self.args = args
        self.kwargs = kwargs
        self.sent: tuple[tuple[Any, ...], dict[str, Any]] | None = None  # the same, if mutable
        self.ref = ref  # what it was sent to, should it need routing again
        self.sender = sender
        self.awaited = awaited  # someone wants the answer or, of a tell, word that it found room
        self.one_way = one_way
        self.stage = NEW
        self.error: BaseException | None = None
        self.recipient: Turn | None = None  # the turn that gets its result
        self.propagated: Propagated | None = None
        self.held: Any = None  # the scope of the heap that keeps what it refers to alive
        self._hooks: AttachedHooks | None = None
        self.deadline: float | None = None  # while someone waits for it
        self.joins: Any = None  # the call, within a transaction across grains, that it serves

    @property
    def label(self) -> str:
        return f"{self.target.subject}.{self.handler.name}"

    @property
    def holds_up_a_turn(self) -> bool:
        return self.asker is not None or bool(self.chain)

    def message_id(self) -> str:
        if self.id is None:
            self.id = (self.target.runtime if self.ref is None else self.ref._runtime).new_id()
        return self.id

    def sender_name(self) -> str | None:
        return None if self.sender is None else self.sender.subject

    def packed_variables(self) -> bytes:
        """Return the propagated variables as they are stored and sent."""
        return b"" if self.propagated is None else self.propagated.data

    def arguments(self) -> dict[str, Any]:
        """Return the arguments by name, as they were sent."""
        return self.handler.name_arguments(*(self.sent or (self.args, self.kwargs)))

    def argument(self, name: str) -> object:
        """Return what the handler will get for one parameter. A hook's are not looked at."""
        if not isinstance(self.handler, Method):
            return NotImplemented
        passed = self.handler.takes.bind(self.args, self.kwargs)
        passed.apply_defaults()
        return passed.arguments.get(name, NotImplemented)

    def use_copies(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Give the handler these, and keep the sender's own for the record of a crash."""
        self.sent, self.args, self.kwargs = (self.args, self.kwargs), args, kwargs

    def outlive_sender(self) -> None:
        """Copy the record as well, as the sender goes on and a grain's replay needs it exact."""
        if self.sent is not None and self.ref is not None and self.ref._durable:
            self.sent = self.ref._runtime.codec.copy_arguments(*self.sent, ())

    def make_one_way(self, *, is_stored: bool) -> None:
        """Make it a tell. No handler gets the arguments of one that is stored, so they stay."""
        self.one_way = True
        if is_stored:
            self.sent = None

    def hand_over(self) -> None:
        """Make the mutable arguments the receiver's, which copies are already."""

    def keep_result(self, codec: Codec, result: object) -> tuple[Any, int]:
        """Return a grain's result in the form in which it waits for its commit, and its bytes."""
        return codec.copy_and_weigh(result, "result")

    def drop_arguments(self) -> None:
        """Free the arguments while the reply waits for a commit."""
        self.args, self.kwargs, self.sent = (), {}, None

    def renew_arguments(self, codec: Codec) -> None:
        """Make its arguments as they were sent, for a turn that follows one which was undone."""
        if isinstance(method := self.handler, Method) and (self.args or self.kwargs):
            sent = method.place_arguments(self.arguments())
            self.args, self.kwargs = codec.copy_arguments(*sent, method.parameters)

    def take_over_from(self, undone: "Message") -> None:
        """Go on with the transaction of a message that was made of the same durable mail."""
        self.runs, self.trace = undone.runs, undone.trace
        if undone._hooks is not None:
            self._hooks, self._fate, self.sent_at = undone._hooks, "waiting", undone.sent_at

    def readdress(self, spec: Spec) -> None:
        """Fit a message for another definition of its class to this one, or have it refused."""
        old = self.handler
        if not isinstance(old, Method):
            return
        try:
            new = spec.methods[old.name]
            if new.parameters != old.parameters:
                named = old.name_arguments(self.args, self.kwargs)
                self.sent = self.sent and new.place_arguments(self.arguments())
                self.args, self.kwargs = new.place_arguments(named)
            new.check_arguments(self.args, self.kwargs)
            self.handler = new
        except (KeyError, TypeError) as error:
            why = "it has no such method" if isinstance(error, KeyError) else error
            problem = f"the message {old.label} does not fit the class's new code: {why}"
            self.handler = Handler(old.name, _refuse, spec, suspends=False)
            self.args, self.kwargs = (SchemaError(problem),), {}

    # The caller's side.

    def wait(self, timeout: float) -> Awaitable[None]:
        """Wait for the answer. Cancellation withdraws the message, unless it has begun."""
        self._caller = current_task()
        self.expire_after(timeout)
        return wait_task_rescheduled(self._caller_cancelled)

    def expire_after(self, timeout: float, waited: float = 0.0) -> None:
        """Set the deadline. `waited` is the part of the timeout that it has spent on its way."""
        runtime = self.target.runtime
        self.timeout, self.queued_at = timeout, runtime.now()
        self.deadline = deadline = self.queued_at + timeout - waited
        runtime.deadlines.add(self, deadline)
        if runtime.overload.troubles and (cell := self.target.local_cell) is not None:
            runtime.overload.note_queued(self, cell)

    @property
    def has_deadline(self) -> bool:
        return self.deadline is not None

    @property
    def is_queued(self) -> bool:
        return self.stage in (WAITING, QUEUED)

    @property
    def is_to_run(self) -> bool:
        """Tell whether it runs on this node, or is still to, for someone who wants that."""
        is_wanted = self.stage != DONE and (self.awaited or self.one_way)
        return is_wanted and self.target.local_cell is not None

    @property
    def may_be_shed(self) -> bool:
        """Return whether an overload may fail it early, as it may a user's ask."""
        return not self.one_way and self.handler.spec is not None

    def waited(self, now: float) -> float:
        return 0.0 if self.deadline is None else now - self.deadline + self.timeout

    def time_left(self, if_not_set: float) -> float:
        deadline = self.deadline
        return if_not_set if deadline is None else max(0.0, deadline - trio.current_time())

    def _caller_cancelled(self, _: object) -> trio.lowlevel.Abort:
        self._caller = None
        if self.is_queued and self.may_be_shed and (cell := self.target.local_cell) is not None:
            cell.runtime.overload.note_leaver(self, cell)
        self._release(None, None)
        self.withdraw()
        return trio.lowlevel.Abort.SUCCEEDED

    def expire(self) -> None:
        """Tell the caller that its deadline has passed, and whether the message may still run."""
        late = f"within {self.timeout:g} s"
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
            error = self.not_begun()
        self._note_miss()
        self.withdraw()
        self.answer(None, error)

    def is_given_up(self, cell: "Cell") -> bool:
        """Fail a message that has left its mailbox, if it is too late to begin; tell if it is.

        Its timer is not enough, as that fires only between two steps of the loop.
        """
        runtime, overload = cell.runtime, cell.runtime.overload
        assert self.deadline is not None
        if runtime.now() > self.deadline:
            self._note_miss()
            self.let_go()
            self.answer(None, self.not_begun())
            return True
        is_at_risk = overload.troubles and self.may_be_shed
        if is_at_risk and overload.drops(self, cell, is_part=self.asker is not None):
            self.shed(cell)
            return True
        return False

    def shed(self, cell: "Cell") -> None:
        """Fail a message that is in no mailbox, for an overload."""
        self.target = cell
        self.let_go()
        why = "its receiver is overloaded; try again later"
        self.answer(None, NotDelivered(f"{self.label} did not run: {why}"))

    def not_begun(self) -> NotDelivered:
        late = f"within {self.timeout:g} s"
        return NotDelivered(f"{self.label} did not begin {late}; it will not run")

    def _note_miss(self) -> None:
        if self.may_be_shed and (cell := self.target.local_cell) is not None:
            cell.runtime.overload.note_miss(cell, self.timeout)

    def withdraw(self) -> None:
        """Take the message back, unless it has begun."""
        if self.is_queued:
            self.target.withdraw(self)
            self.let_go()
            self.stage, self.recipient = DONE, None

    # The receiver's side.

    def note_in_line(self) -> None:
        self.stage = WAITING

    def note_queued(self) -> None:
        self.stage = QUEUED
        if self.one_way:  # its sender only waits for room
            self._release(None, None)

    def answer(self, result: Any, error: BaseException | None) -> None:
        """Release the reply. This is the one place that does."""
        if error is not None and self.ref is not None and self.ref._sends_again(self, error):
            return
        if self.held is not None and self.stage != RUNNING:
            self.let_go()
        self.stage = DONE
        self.recipient = None
        if self._hooks is not None:
            self.note_answer(error)
        if error is not None and self.one_way and not self.awaited:
            self.target.runtime.tell_failed(self, error)
        self._release(result, error)

    def _release(self, result: Any, error: BaseException | None) -> None:
        if self.awaited:
            self.awaited = False
            self.result = result
            self.error = error
        if self.deadline is not None:
            self.target.runtime.deadlines.remove(self)
            self.deadline = None
            if self._caller is not None:
                reschedule(self._caller)
                self._caller = None

    def let_go(self) -> None:
        """Stop keeping objects of the heap alive."""
        scope, self.held = self.held, None
        if scope is not None:
            scope.close()

    # What the hooks are told. A message keeps those that first saw it.

    def note_arrival(self, hooks: "AttachedHooks") -> None:
        """Start the clock of a message that has been sent, or has come from another process."""
        self._hooks = hooks
        self._fate = "waiting"
        self.sent_at = perf_counter()

    def note_start(self, hooks: "AttachedHooks", turn: "Turn", context: Context) -> None:
        """Tell the hooks that its turn begins, in the context that the handler will have."""
        if self._hooks is None:
            self._hooks, self.sent_at = hooks, perf_counter()
        self._fate = "running"
        for hook in self._hooks.turn_began:
            context.run(hook, turn)

    def note_end(self, failure: "Failure | None") -> None:
        """Note how its turn ended. The commit may be still to come."""
        if self._hooks is None or self._fate != "running":
            return  # the last hook left while it was queued
        if failure is None:
            self._fate = "ok"
        elif failure.cut and isinstance(failure.error, RolledBack):
            self.note_undone()
            return
        else:
            self._fate = "crashed" if failure.crashed else "cut" if failure.cut else "refused"
            self._fault = failure.error
        if self.ref is None or (failure is not None and failure.cut):  # no answer need follow
            self.note_answer(None)

    def note_undone(self) -> None:
        """Note that its turn has come to nothing. It keeps its hooks and its clock, for a rerun."""
        if self._hooks is not None:
            self._fate = "waiting"
            for hook in self._hooks.message_over:
                hook(self, "undone", None)

    def note_answer(self, error: BaseException | None) -> None:
        """Tell the hooks what became of it."""
        hooks = self._hooks
        if hooks is None:
            return
        fate = self._fate
        if fate == "ok":
            if error is not None:  # it came to light after the handler
                fate = "cut" if isinstance(error, StoreError | OutcomeUnknown) else "crashed"
        elif fate == "running":
            return  # a hook's message is over when its turn ends
        elif fate != "waiting":
            error = self._fault
        elif isinstance(error, RolledBack):
            return
        elif isinstance(error, _REJECTIONS) and hasattr(self, "target"):
            fate = "rejected"
        else:
            return
        self._hooks = None
        for hook in hooks.message_over:
            hook(self, fate, error)

    def forget_hooks(self) -> None:
        """Leave the counting to the node on which it ran."""
        self._hooks = None


@raises(SchemaError)
async def _refuse(instance: object, error: SchemaError) -> None:
    raise error
