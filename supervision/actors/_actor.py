"""An actor: a cell whose state is in memory, and that starts again after a crash.

Invariant: an incarnation is wholly gone (its last turn, its `run` task and its `on_stop`) before
its supervisor hears of it. So a late exit can never touch a successor, and none needs an id.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from inspect import ismemberdescriptor
from typing import TYPE_CHECKING, Any, Literal, Protocol

import trio

from einkorn._core.errors import (
    ActorGone,
    ActorQuarantined,
    EinkornError,
    SystemClosed,
)
from einkorn._core.exits import (
    CLEAN_REASONS,
    Abandoned,
    Exit,
    Exited,
    Killed,
    StartupFailed,
    StopReason,
)
from einkorn._core.time import Timer
from einkorn.tombstones import Mark

from .._bus import ActorListener
from .._reload import migrated_attributes, take_up
from ..declare._handlers import Handler, Method
from ..declare._spec import Spec
from ..declare._status import Lifecycle, Status
from ..declare._supervisor import DEFAULT_GRACE, Plan
from ..inspection._status import cell_status
from ..tree._owners import OwnedChildren, check_vertical, exposed_above
from ..turns._cell import Cell, Chore
from ..turns._message import Message
from ..turns._ref import Schedule
from ..turns._send import ref_class
from ..turns._turn import Failure, Turn
from ._lifecycle import ALIVE, State, step
from ._outcomes import bury, finish_turn
from ._ref import ActorRef
from ._restart import backoff
from ._sparse import SparseAttribute
from ._starting import INIT, INIT_AND_START, begin_incarnation, run_opening
from ._stopping import go_down, wind_down
from ._timers import ActorTimers

if TYPE_CHECKING:
    from ..heap import Node
    from ..turns._ref import Ref
    from ._runtime import NodeRuntime


class Parent(Protocol):
    def adopt(self, child: "Actor") -> None: ...

    def child_down(self, child: "Actor") -> None:
        """An incarnation is over: `restart` the child or `end` it, now or later."""

    def child_ended(self, child: "Actor") -> None: ...


class Actor(Cell):
    # An idle actor should be small, so what only trouble or a rare feature sets has no slot.
    __slots__ = (
        *("serial", "parent", "owned", "plan", "state", "gone", "incarnation"),
        *("started_at", "seldom"),
    )

    runtime: "NodeRuntime"

    foreign_origin = SparseAttribute[str | None](None)  # of a stand-in for another system's actor
    leaving = SparseAttribute[bool | Literal["flow"]](False)  # it stops once its mailbox is empty
    restarts = SparseAttribute(0)
    streak = SparseAttribute(0)
    exit = SparseAttribute[Exit | None](None)  # of the latest incarnation that has one
    final_exit = SparseAttribute[Exit | None](None)
    crashed_by_mail = SparseAttribute(False)
    unburied = SparseAttribute(0)  # its tombstones that are still on their way to the store
    mark = SparseAttribute[Mark | None](None)  # set while it is in quarantine
    opening = SparseAttribute[Turn | None](
        None
    )  # set while a start waits for a worker, or runs on one
    runner = SparseAttribute[Turn | None](None)
    agenda = SparseAttribute[ActorTimers | None](None)
    brood = SparseAttribute[OwnedChildren | None](None)
    node: "SparseAttribute[Node | None]" = SparseAttribute(None)  # in the heap, if it is unowned
    # The nearest ancestor that could accept or provide for it, or for what it spawns.
    above = SparseAttribute["Actor | None"](None)
    _mail_at_crash = SparseAttribute(math.inf)  # while closing
    _timer = SparseAttribute[Timer | None](None)
    _changed = SparseAttribute[trio.lowlevel.ParkingLot | None](None)
    _listeners = SparseAttribute[tuple[ActorListener, ...]](())
    _ending = SparseAttribute[list[Exit] | None](
        None
    )  # a new one each time, as a revival may follow

    def __init__(self, runtime: "NodeRuntime", spec: Spec, parent: Parent, plan: Plan) -> None:
        Cell.__init__(self, runtime, spec)
        self.seldom: dict[str, Any] | None = None
        self.serial = next(runtime.serials)
        self.parent = parent
        self.plan = plan
        self.state = State.CONFIGURED
        self.incarnation = 0
        self.gone = True  # it takes no new mail, and will not restart
        self.started_at: float | None = None  # set while this incarnation is owed an on_stop
        self.owned = isinstance(parent, OwnedChildren)
        if parent is not runtime.root and isinstance(parent, Actor):
            self.above = parent

    @property
    def origin(self) -> str:
        return self.foreign_origin or self.runtime.id

    @property
    def identity(self) -> tuple[int, str]:
        name = self.plan.name
        return self.serial, str(self.serial) if name is None else f"{name}#{self.serial}"

    def family(self) -> Iterator["Actor"]:
        """Itself, and all beneath it. A chain of owners may be deeper than Python's stack."""
        waiting = [self]
        while waiting:
            actor = waiting.pop()
            yield actor
            waiting += reversed(actor.offspring())

    def and_supervisors(self) -> Iterator["Actor"]:
        node: object = self
        while isinstance(node, Actor):
            yield node
            node = node.parent

    def in_flux(self) -> bool:
        return self.state in (State.STARTING, State.STOPPING)

    def offspring(self) -> list["Actor"]:
        """Its children, and those that it has yet to accept."""
        return [] if self.brood is None else list(self.brood.children)

    def list_children(self) -> list[Cell]:
        brood = self.brood
        return [] if brood is None else [c for c in brood.children if c not in brood.candidates]

    def count_children(self) -> int:
        return 0 if self.brood is None else len(self.brood.children) - len(self.brood.candidates)

    def is_above(self, other: Cell) -> bool:
        node: object = other
        while isinstance(node, Actor) and node is not self:
            node = node.parent.owner if isinstance(node.parent, OwnedChildren) else node.parent
        return node is self

    def check_vertical(self, target: "Ref") -> None:
        check_vertical(self, target)

    def holdings(self) -> object:
        reminders = () if self.agenda is None else self.agenda.arguments()
        if self.instance is None:  # between incarnations: the next one is given these again
            return [self.plan.args, self.plan.kwargs, *reminders]
        return [*self.attributes().values(), *reminders]

    def child_named(self, name: str) -> "Actor | None":
        return None

    def fields(self) -> Mapping[str, object]:
        return {} if self.instance is None else self.spec.class_defaults() | self.attributes()

    def attributes(self) -> dict[str, object]:
        """Those of the instance itself, without the defaults that it reads from its class."""
        slots = (name for name, member in self.spec.members.items() if ismemberdescriptor(member))
        read = object.__getattribute__  # the class's own __getattr__ could raise anything
        fields: dict[str, object] = {}
        with suppress(AttributeError):
            fields |= read(self.instance, "__dict__")
        for name in slots:
            with suppress(AttributeError):
                fields[name] = read(self.instance, name)
        return fields

    @property
    def lifecycle(self) -> Lifecycle:
        if self.mark is not None:
            return "quarantined"
        if self.state in ALIVE:
            return "running"
        if self.exit is None:
            return "configured"
        return "stopped" if self.exit.reason in CLEAN_REASONS else "failed"

    def status(self) -> Status:
        status = cell_status(
            self, self.plan.name or self.subject, self.plan.restart, self.lifecycle
        )
        task_state = status.task_state
        if self.state is State.ENDED:
            task_state = "cancelled" if isinstance(self.exit, Killed) else "completed"
        status = replace(status, incarnation=self.incarnation, restarts=self.restarts)
        return replace(status, task_state=task_state, last_exit=self.exit)

    def ref(self) -> "Ref":
        ref: Ref = ref_class(self.spec, ActorRef)(self, self.runtime.options)
        return ref

    def gone_error(self) -> EinkornError:
        if self.runtime.closed:
            return SystemClosed(f"the system shut down before {self.subject} got to the message")
        if self.mark is not None:
            remedy = "system.quarantine.clear and then ek.start_child start it again"
            return ActorQuarantined(f"{self.subject} is quarantined after {self.exit}; {remedy}")
        if self.state is State.CONFIGURED:
            return ActorGone(f"{self.subject} has not been started; see ek.start_child")
        return ActorGone(f"{self.subject} has ended: {self.final_exit or self.exit}")

    def takes_mail(self) -> bool:
        return self.state is State.RUNNING

    def next_chore(self) -> Chore | None:
        if self.state is State.RUNNING:
            if self.outdated == "message":
                return self._take_up_new_code
            if self.mailbox is not None or self.seldom is None or not self.leaving:
                return None
            if self.leaving == "flow" and isinstance(self.parent, OwnedChildren):
                self.parent.dissolve(self)
            else:
                self.dismiss(StopReason.shutdown)
        if self.state is State.STARTING:
            return partial(run_opening, self)
        return partial(wind_down, self) if self.state is State.STOPPING else None

    def finish(self, turn: Turn, failure: Failure | None) -> None:
        finish_turn(self, turn, failure)

    # Starting.

    def start(self) -> Turn:
        return begin_incarnation(self)

    def restart(self) -> Turn:
        self.restarts += 1
        self.crashed_by_mail = False
        return self.start()

    def restart_delay(self) -> float:
        return backoff(self.streak, by_mail=self.crashed_by_mail)

    def worth_a_last_restart(self) -> bool:
        """While closing, accepted work may yet call it, but nothing may loop."""
        return not self.runtime.closed and (self.crashed_by_mail or self.streak <= 1)

    def note_crash(self, turn: Turn) -> None:
        self.crashed_by_mail = turn.message.ref is not None
        if self.runtime.closing and turn.message.sender is self:
            # If each start sends itself what crashes it, restarts would never get through its mail.
            mail = list(self.mailbox or ())
            shrinks, self._mail_at_crash = len(mail) < self._mail_at_crash, len(mail)
            self.crashed_by_mail = shrinks or any(message.sender is not self for message in mail)

    def broke_pledge(self) -> bool:
        return self.exit is not None and self.exit.reason is StopReason.pledge_violated

    def hurry(self) -> None:
        """The system is closing: cut short the back-offs of its children."""
        if self.brood is not None:
            self.brood.hurry_own()

    def provide(self, instance: object, spec: Spec) -> None:
        self.runtime.provide_for(spec, instance, exposed_above(self, spec))

    def opener(self) -> Handler:
        return INIT_AND_START if "on_start" in self.spec.hooks else INIT

    def change_spec(self, spec: Spec) -> None:
        self.spec = self.inline_spec = spec
        self.outdated = None
        if spec.subscriptions or (self.seldom and self._listeners):
            self._listen(spec.subscriptions)

    def _listen(self, subscriptions: Sequence[tuple[str, Method]]) -> None:
        for listener in self._listeners:
            listener.close()
        self._listeners = tuple(ActorListener(self, *pair) for pair in subscriptions)

    async def _take_up_new_code(self) -> None:
        new = self.runtime.successors[self.spec]
        try:
            attributes = migrated_attributes(self, new)
        except Exception as error:
            self.runtime.crash_recorder.abort_migration(self, error)
            self.change_spec(self.spec)
        else:
            take_up(self, new, attributes)

    def remind(self, message: Message, schedule: Schedule, name: str | None) -> None:
        if not self.gone:
            self.agenda = self.agenda or ActorTimers(self)
            self.agenda.remind(message, schedule, name)
            if self.runtime.collector is not None:
                self.runtime.collector.reminder_set(self, message)

    def start_task(self, message: Message) -> None:
        if self.instance is None:
            raise self.gone_error()
        self.agenda = self.agenda or ActorTimers(self)
        self.agenda.start_task(message)
        message.hand_over()
        if self.runtime.collector is not None:
            self.runtime.collector.message_queued(message)

    def cancel(self, uid: str) -> None:
        if self.agenda is not None:
            self.agenda.cancel(uid)

    # Stopping.

    def halt(self, exit: Exit) -> None:
        """End this incarnation and keep the mail. The first exit stands."""
        if self.state in (State.STARTING, State.RUNNING):
            self.enter(State.STOPPING)
            self.exit = exit
            self.wake()
            if self.turn is not None:
                self.set_timer(self.grace, self.cut_short)

    @property
    def grace(self) -> float:
        return DEFAULT_GRACE if self.plan.shutdown == math.inf else self.plan.shutdown

    def kill(self, reason: StopReason) -> None:
        """End this incarnation from outside; the supervisor decides what follows."""
        if self.state in ALIVE and reason not in CLEAN_REASONS:
            self.crashed_by_mail = False
            bury(self, self.turn, Killed(reason), None)
        self.halt(Killed(reason))
        if reason is StopReason.killed:
            self.cut_short()

    def dismiss(self, reason: StopReason) -> None:
        """End the actor for good."""
        if self.state is State.ENDED:
            return
        by_itself = self.state is State.STOPPING and isinstance(
            self.exit, Exited | Abandoned | StartupFailed
        )
        if not by_itself and (self.final_exit is None or reason is StopReason.killed):
            self.final_exit = Killed(reason)
        self.gone = True
        if self.state not in ALIVE:
            self.end()
            return
        if self.mailbox is not None:
            self.fail_all_mail(self.gone_error())
        self.kill(reason)

    def leave(self) -> None:
        """End the actor for good once it has handled its mail."""
        self.leaving = True
        if self.ready and not self.needs_winding_down():
            self.ready = False
            self.enter(State.STOPPING)
            self.gone, self.exit = True, _SHUT_DOWN
            go_down(self)
        elif self.state in ALIVE:
            self.wake()
        elif self.mailbox is None:
            self.dismiss(StopReason.shutdown)

    def needs_winding_down(self) -> bool:
        return bool(self.spec.hooks) or self.agenda is not None or self.brood is not None

    async def stop(self, reason: StopReason, asker: Turn | None) -> None:
        self.dismiss(reason)
        if not self.encloses(asker):
            await self.wait()

    def encloses(self, turn: Turn | None) -> bool:
        """Whether this actor cannot end before that turn has."""
        return turn is not None and self.is_above(turn.cell)

    def abort(self) -> None:
        if self.state is not State.CONFIGURED:
            self.dismiss(StopReason.shutdown)
            self.cut_short()

    def cut_short(self) -> None:
        if self.turn is not None:
            kind = SystemClosed if self.runtime.closed else ActorGone
            self.turn.cut(kind(f"{self.turn.label} was cut short, as the actor is stopping"))

    async def stop_children(self) -> None:
        """A plain actor has none."""

    def end(self) -> None:
        """No incarnation follows."""
        self.enter(State.ENDED)
        self.gone = True
        self.leaving = False
        self.exit = self.final_exit = self.final_exit or self.exit or _SHUT_DOWN
        self._ending = [self.exit]
        self.runtime.exports.note_end(self)
        self.announce_end()
        if self.mailbox is not None:
            self.fail_all_mail(self.gone_error())
        if self.agenda is not None:
            self.agenda.cancel_reminders()
        if self._listeners:
            self._listen(())
        self.parent.child_ended(self)

    # Waiting.

    async def wait(self) -> Exit:
        earlier = self._ending
        if self.state is State.ENDED:
            await trio.lowlevel.checkpoint()
        else:
            await self.until(lambda: self._ending is not earlier)
        assert self._ending is not None
        return self._ending[0]

    async def wait_until_down(self) -> None:
        await self.until(lambda: self.state not in ALIVE)

    async def until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            await self.until_changed()

    async def until_changed(self) -> None:
        if self._changed is None:
            self._changed = trio.lowlevel.ParkingLot()
        await self._changed.park()

    def restarts_soon(self) -> bool:
        """Whether it is the one whose short back-off is being waited out."""
        crashed = self.exit is not None and self.exit.reason not in CLEAN_REASONS
        return self.state is State.DOWN and crashed and self.restart_delay() <= 1

    def enter(self, state: State) -> None:
        self.state = step(self.state, state)
        if self.seldom is not None:
            self.clear_timer()
            self.announce()

    def announce(self) -> None:
        if self._changed is not None:
            self._changed.unpark_all()
            self._changed = None

    def set_timer(self, delay: float, callback: Callable[[], object]) -> None:
        """A grace period or a back-off. It lapses with the state in which it was set."""
        self.clear_timer()
        self._timer = self.runtime.clock.call_later(delay, callback)

    def clear_timer(self) -> None:
        if self._timer is not None:
            self.runtime.clock.cancel(self._timer)
            self._timer = None


_SHUT_DOWN = Killed(StopReason.shutdown)
