"""The turn loop, which actors and grains share.

Invariant: a cell runs one turn at a time. It is `ready` (nothing to do, open for mail),
or `scheduled` (one worker has it or is coming), or closed to mail until something wakes it.
A subclass joins the loop at four seams: `next_step`, `takes_mail`, `finish` and `rest`.
"""

from abc import abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping
from datetime import datetime
from sys import exception
from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.errors import MailboxFull
from einkorn._core.exits import StopReason
from einkorn._core.failures import clone
from einkorn._core.time import Timer, utc_now

from ..declare._handlers import Handler
from ..declare._policies import Boundary
from ..declare._spec import Spec
from ..scheduling._mailbox import Mailbox
from ._deadlock import check_for_deadlock
from ._message import RUNNING, Message
from ._trio import was_cancelled
from ._turn import Failure, OpenTransaction, Turn

if TYPE_CHECKING:
    from ..declare._status import Status
    from ._ref import Ref
    from ._runtime import Runtime

Step = Callable[[], Awaitable[object]]


class Cell:
    """Is what an actor and a grain's activation share: a mailbox, and the loop over it."""

    __slots__ = (
        *("runtime", "spec", "inline_spec", "instance", "mailbox", "turn", "ready", "scheduled"),
        *("reductions", "yields", "yielded", "outdated", "idle_watch", "__weakref__"),
    )

    owned = False
    incarnation = 0  # only an actor counts them
    transactional = False  # whether what a turn sends must wait for a commit

    def __init__(self, runtime: "Runtime", spec: Spec) -> None:
        self.runtime = runtime
        self.spec = spec
        self.inline_spec: Spec | None = spec  # whose handlers may run in a caller's stack
        self.instance: Any = None
        self.mailbox: Mailbox[Message] | None = None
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
        """Return its id and its name."""

    @property
    def subject(self) -> str:
        return f"{self.spec.name}/{self.identity[1]}"

    @property
    def local_cell(self) -> "Cell":
        return self

    @property
    def own_key(self) -> int | str:
        """Return the key that leads to it, which only a grain has."""
        raise RuntimeError(f"{self.subject} is an actor, and has no key; use ek.ref(self)")

    @abstractmethod
    def ref(self) -> "Ref": ...

    @abstractmethod
    def fields(self) -> Mapping[str, object]:
        """Return the user's state, for digests and inspection."""

    @abstractmethod
    def status(self) -> "Status": ...

    @abstractmethod
    def next_step(self) -> Step | None:
        """Return the lifecycle step that goes before any mail, if there is one."""

    @abstractmethod
    def takes_mail(self) -> bool: ...

    @abstractmethod
    def finish(self, turn: Turn, failure: Failure | None) -> None:
        """Act on the outcome of a turn, and see to it that its message is answered."""

    @abstractmethod
    async def stop(self, reason: StopReason, asker: Turn | None) -> None: ...

    @abstractmethod
    def abort(self) -> None:
        """Cut the running turn short, answer all callers, and run no more hooks."""

    async def committed(self) -> None:
        """Wait until the turns before the running one are on disk."""
        await trio.lowlevel.checkpoint()

    # A transactional cell has these three.

    def begin_transaction(self, message: Message) -> OpenTransaction:
        """Open the transaction of a turn that is about to run."""
        raise NotImplementedError

    def clears_at_once(self, message: Message) -> bool:
        """Return whether an ask may begin with nothing to wait for or to look up."""
        raise NotImplementedError

    async def ask(self, turn: Turn, message: Message) -> Any:
        """Send an ask for one of its turns, and return the result."""
        raise NotImplementedError

    def now(self, turn: Turn) -> datetime:
        return utc_now()

    def allow_effect(self, what: str) -> None:
        """Raise if a turn may not reach outside the system, as in a replay."""

    def held_back(self) -> Iterable[Message]:
        """Return the asks that wait, outside the mailbox, for their senders' tells to run."""
        return ()

    def give_way(self, asker: "Cell | None", newest: Message | None) -> bool:
        """Cut the running turn short if a cycle rests on one of those asks, and tell if it did."""
        return False

    def blocker_of(self, ask: Message) -> "Cell":
        """Return the cell whose running turn must end before an ask to this one can begin."""
        return self

    def break_cycle(self, cycle: list[Message]) -> bool:
        """Roll back a transaction that one of these asks waits for, and tell if there is one."""
        return False

    def holdings(self) -> object:
        """Return what the heap looks through for the things that this cell keeps alive."""
        return None

    def is_above(self, other: "Cell") -> bool:
        """Return whether it is the other, or that one's owner or supervisor at any remove."""
        return other is self

    def check_vertical(self, target: "Ref") -> None:
        """Raise if an owned cell may not send to that target."""

    def list_children(self) -> "list[Cell]":
        return []

    def count_children(self) -> int:
        return 0

    # Mail.

    def has_room(self) -> bool:
        full = self.mailbox is not None and self.mailbox.full
        return not full or self.spec.mailbox.overflow == "drop_oldest"

    def admit(self, message: Message, *, force: bool = False) -> None:
        """Queue a message, put it in line for room, or answer it with `MailboxFull`."""
        message.target = self
        if message.asker is not None or message.chain:
            check_for_deadlock(message, self)
        if not self.scheduled:
            self.wake()  # before anything is queued, as a sender's stack may run out in it
        if (hooks := self.runtime.hooks) is not None:
            for hook in hooks.message_queued:
                hook(message)
        mailbox = self.mailbox
        if mailbox is None:
            mailbox = self.mailbox = Mailbox(self.spec.mailbox.capacity)
        if force or len(mailbox.queue) < mailbox.capacity:
            mailbox.append(message)
        else:
            self._overflow(mailbox, message)

    def _overflow(self, mailbox: Mailbox[Message], message: Message) -> None:
        overflow = self.spec.mailbox.overflow
        if overflow == "block_sender":
            mailbox.join_line(message)
            return
        loser = message
        if overflow == "drop_oldest":
            mailbox.append(message)
            # The calls of transactions are not dropped, as they only wait for one another.
            mailbox.remove(loser := next(one for one in mailbox.queue if one.joins is None))
        elif overflow == "drop_newest" and message.one_way:
            message.awaited = False  # a dropped tell is no error for its sender
        problem = f"its mailbox holds {mailbox.capacity} messages, with overflow={overflow!r}"
        loser.answer(None, MailboxFull(f"{loser.label} did not run: {problem}"))

    def withdraw(self, message: Message) -> None:
        assert self.mailbox is not None
        self.mailbox.remove(message)
        if not self.mailbox.queue:
            self.mailbox = None
            self.wake()

    def take(self, message: Message) -> None:
        """Take a message out of the mailbox, to answer it without running it."""
        self.withdraw(message)
        message.stage = RUNNING

    def take_all_mail(self) -> list[Message]:
        mailbox, self.mailbox = self.mailbox, None
        return [] if mailbox is None else list(mailbox)

    def fail_all_mail(self, error: BaseException) -> None:
        for message in self.take_all_mail():
            message.answer(None, clone(error))

    # As `Overload` sees it.

    @property
    def progress(self) -> object:
        return (self.yields, self.reductions) if self.turn is None else self.turn.began

    @property
    def waits_for_node(self) -> bool:
        runtime = self.runtime
        is_short = runtime.pace.is_behind or (self.transactional and runtime.committer.congested)
        return self.turn is None and (is_short or self.instance is None)

    def first_in_line(self) -> Message | None:
        return self.mailbox.first() if self.mailbox is not None else None

    # The loop.

    def wake(self) -> None:
        self.ready = False
        if not self.scheduled:
            self.runtime.workers.schedule(self)  # first, as a sender's stack may run out in it
            self.scheduled = True

    def note_step(self, is_under_way: bool) -> None:
        """Learn that its worker begins, or has ended, something other than a message's turn."""

    def rest(self) -> None:
        """Open the cell for mail, as it has nothing to do."""
        self.ready = True
        if self.outdated == "idle":
            self.outdate("message")
            self.wake()  # the new code may listen to other topics, or have idle hooks
        if self.idle_watch is not None:
            self.idle_watch.arm()

    async def serve(self, scope: trio.CancelScope) -> bool:
        """Work until nothing is left, or return True to go on after the others have run."""
        self.yielded = False
        runtime, at_first = self.runtime, self.reductions
        while not was_cancelled(scope):
            if self.reductions <= 0:
                self.refill()
                self.yielded = True
                return True
            if self.mailbox is not None and not runtime.pace.has_time():
                runtime.workers.put_off(self, is_first=self.reductions == at_first)
                return False
            if (step := self.next_step()) is not None:
                self.note_step(True)
                await step()
                self.note_step(False)
                runtime.counters.steps += 1
            elif not self.takes_mail():
                self.scheduled = False
                return False
            elif self.mailbox is not None:
                message = self.mailbox.pop()
                if not self.mailbox.queue:
                    self.mailbox = None
                if message.deadline is not None and message.is_given_up(self):
                    continue
                turn = self._turn_for(message)
                if message.handler.suspends:
                    self.finish(turn, await turn.run(self.instance, scope))
                else:
                    self.finish(turn, turn.run_to_end())
                del turn, message  # or a later step would keep its arguments alive
                self._count_message()
            elif self.idle_watch is not None and self.idle_watch.due is not None:
                await self._run_idle_hook(self.idle_watch, self.idle_watch.due)
            else:
                self.scheduled = False
                self.rest()
                return False
        return True

    def run_in_callers_stack(self, message: Message) -> bool:
        """Run an ask at once, if the cell is idle and the handler cannot suspend; tell if it did.

        Nothing else can run before this returns, so no cancellation can tear the turn. A call from
        outside any turn does not overtake those for which the loop has had no time.
        """
        handler, runtime = message.handler, self.runtime
        if not (
            self.ready
            and not handler.suspends
            and self.inline_spec is handler.spec
            and handler.current() is handler
            and not runtime.committer.congested
            and (message.sender or (not runtime.pace.is_behind and runtime.pace.has_time()))
            and exception() is None  # or it would become the context of the handler's own
        ):
            return False
        message.target = self
        if self.transactional and not self.clears_at_once(message):
            return False
        self.ready = False
        turn = Turn(self, message)
        self.finish(turn, turn.run_to_end())
        self._count_message()
        if self.reductions <= 0:
            self.refill()
            runtime.reductions = 0  # the caller yields in its stead
        if not self.scheduled:
            self.rest()
        return True

    def refill(self) -> None:
        """Give the cell a new budget of reductions, as it yields."""
        self.reductions = self.spec.reductions
        self.yields += 1

    def _turn_for(self, message: Message) -> Turn:
        if message.handler.spec is not self.spec:
            message.readdress(self.spec)
        message.handler = message.handler.current()
        return Turn(self, message)

    async def handle(self, message: Message) -> None:
        """Run a message that is in no mailbox, on the current task."""
        if message.deadline is not None and message.is_given_up(self):
            return
        turn = self._turn_for(message)
        if message.handler.suspends:
            with trio.CancelScope() as scope:
                self.finish(turn, await turn.run(self.instance, scope))
        else:
            self.finish(turn, turn.run_to_end())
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

    async def _run_idle_hook(self, watch: "IdleWatch", hook: Handler) -> None:
        turn = self.hook_turn(hook)
        self.note_step(True)
        self.finish(turn, await self.run_hook(turn))
        self.note_step(False)
        self.reductions -= 1
        self.runtime.counters.turns += 1
        watch.hook_ran(hook)

    def watch_idleness(self, on: bool) -> None:
        if self.idle_watch is not None:
            self.idle_watch.disarm()
        self.idle_watch = IdleWatch(self) if on and self.spec.idle_hooks else None
        if self.idle_watch is not None and self.ready:  # else it is armed when the cell next rests
            self.idle_watch.arm()

    # Turns that come from no mailbox.

    def hook_turn(self, hook: Handler, *args: object) -> Turn:
        """Make the turn for a call of one of the class's hooks."""
        message = Message(hook, args, {})
        message.target = self
        return Turn(self, message)

    async def run_hook(self, turn: Turn) -> Failure | None:
        """Run a turn in a scope of its own, so that the step outlives its being cut short."""
        with trio.CancelScope() as scope:
            failure = await turn.run(self.instance, scope)
        turn.take_result()  # nobody gets a hook's, so it need not be a value
        return failure

    async def run_beside_mailbox(
        self, turn: Turn, instance: object, *, refusable: bool = True
    ) -> Failure | None:
        """Run a task, on a trio task of its own. Turns go on at its awaits."""
        message = turn.message
        message.handler, message.is_task = message.handler.current(), True
        with trio.CancelScope() as scope:
            failure = await turn.run(instance, scope, refusable)
        turn.take_result()  # nobody gets that either
        return failure

    def judge(self, turn: Turn, error: BaseException | None, *, refusable: bool = True) -> Failure:
        """Decide what an exception, or a turn's being cut short, amounts to."""
        return turn.judge(error, refusable)

    def announce_end(self) -> None:
        """Tell the hooks that no turn will follow."""
        for hook in self.runtime.hooks.cell_ended if self.runtime.hooks is not None else ():
            hook(self)


class IdleWatch:
    """Finds when a cell's `@ek.on_idle` methods are due, with a timer that no message moves."""

    __slots__ = ("_cell", "_quiet_since", "_last_run", "_timer", "due")

    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self._quiet_since = trio.current_time()
        self._last_run: dict[Handler, float] = {}
        self._timer: Timer | None = None
        self.due: Handler | None = None

    def message_handled(self) -> None:
        self._quiet_since = trio.current_time()
        self.due = None

    def hook_ran(self, hook: Handler) -> None:
        self._last_run[hook] = trio.current_time()
        self.due = None

    def arm(self) -> None:
        when, _ = self._next()
        if self._timer is None or when < self._timer[0]:
            self.disarm()
            self._timer = self._cell.runtime.timers.call_at(when, self._fire)

    def disarm(self) -> None:
        self._cell.runtime.timers.cancel(self._timer)
        self._timer = None

    def _next(self) -> tuple[float, Handler]:
        since = self._quiet_since
        times = [
            (max(since, self._last_run.get(hook, since)) + period, hook)
            for period, hook in self._cell.spec.idle_hooks
        ]
        return min(times, key=lambda pair: pair[0])

    def _fire(self) -> None:
        self._timer = None
        if not self._cell.ready or self._cell.runtime.closing:
            return  # it is armed again when the cell next rests
        when, hook = self._next()
        if when > trio.current_time():
            self.arm()
        else:
            self.due = hook
            self._cell.wake()
