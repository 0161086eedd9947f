"""An actor: a cell whose state is in memory, and that starts again after a crash.

This file has what an actor is and can be asked. What happens to it is in `_lifecycle.py`.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from inspect import ismemberdescriptor
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, Protocol, TypeVar

import trio

from einkorn._core.errors import (
    ActorGone,
    ActorQuarantined,
    EinkornError,
    Lagged,
    NotSendable,
    SystemClosed,
)
from einkorn._core.exits import CLEAN_REASONS, Exit, Killed, StopReason
from einkorn._core.time import Timer
from einkorn.tombstones import Mark

from ..declare._handlers import Handler, Method
from ..declare._spec import DEFAULT_GRACE, Spec
from ..declare._status import Lifecycle, Status
from ..declare._supervisor import ChildOptions
from ..limits._arena import overflow_of
from ..scheduling._schedule import Schedule
from ..turns._cell import Cell, Step
from ..turns._message import Message
from ..turns._move import MoveBox, unbox
from ..turns._ref import Ref
from ..turns._send import ref_class
from ..turns._turn import Failure, Turn
from . import _lifecycle
from ._lifecycle import ALIVE, CONFIGURED, ENDED, RUNNING, STARTING, STOPPING
from ._ref import ActorRef
from ._reload import migrated_attributes, with_new_code
from ._restart import backoff
from ._status import cell_status
from ._timers import ActorTimers

if TYPE_CHECKING:
    from ..heap import Node
    from ._runtime import NodeRuntime

T = TypeVar("T")


class SparseAttribute(Generic[T]):
    """Keeps its value in the instance's `sparse`, a dict of those that differ from their defaults.

    Reading one costs a call, so none belongs on the path of a message.
    """

    def __init__(self, default: T) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        values: dict[str, T] | None = None if instance is None else instance.sparse
        return self._default if values is None else values.get(self._name, self._default)

    def __set__(self, instance: Any, value: T) -> None:
        values = instance.sparse
        if value is not self._default:
            if values is None:
                values = instance.sparse = {}
            values[self._name] = value
        elif values is not None:
            values.pop(self._name, None)
            instance.sparse = values or None


class Parent(Protocol):
    """Decides what follows each incarnation of its children: the root, a supervisor or an owner."""

    def adopt(self, child: "Actor") -> None:
        """Take a new child, which has not started."""

    def child_down(self, child: "Actor") -> None:
        """Restart or end a child whose incarnation is over, now or later."""

    def child_ended(self, child: "Actor") -> None:
        """Let go of a child that has ended for good."""


class Owner(Parent, Protocol):
    """Is the parent of the actors that one actor accepts."""

    children: dict["Actor", None]
    candidates: set["Actor"]  # those that are spawned, and not yet accepted

    def accept(self, child: "Actor") -> None:
        """Show the owner a child between `__init__` and `on_start`, or raise `OwnerRefused`."""

    def is_flow(self, child: "Actor") -> bool:
        """Return whether the child is to be released once its `run` returns."""

    def release(self, child: "Actor") -> None:
        """Show the owner a flow that has finished its mail, and end that."""

    def hurry_own(self) -> None:
        """Wait out no more back-off, as the system is closing."""

    async def stop(self) -> None:
        """End all the children."""


class Precedence(Protocol):
    """Has a say in which of an actor's messages is next, and when."""

    def next_step(self) -> Step | None:
        """Return a step that goes before the mail, or None once the right message is first."""


class Actor(Cell):
    """Holds one actor's identity, its place in the tree, and its present incarnation."""

    # An idle actor should be small, so what only trouble or a rare feature sets has no slot.
    __slots__ = (
        *("serial", "parent", "owned", "options", "state", "gone", "incarnation"),
        *("started_at", "sparse"),
    )

    runtime: "NodeRuntime"
    start_handler: ClassVar[Handler | None] = None  # if it has more to start than its instance

    # These are the lifecycle's.
    foreign_origin = SparseAttribute[str | None](None)  # of a stand-in for another system's actor
    leaving = SparseAttribute[bool | Literal["flow"]](False)  # it stops once its mailbox is empty
    restarts = SparseAttribute(0)
    streak = SparseAttribute(0)  # of exits with no long incarnation between
    exit = SparseAttribute[Exit | None](None)  # of the latest incarnation that has one
    final_exit = SparseAttribute[Exit | None](None)
    ending = SparseAttribute[list[Exit] | None](None)  # a new one each time, as it may be revived
    crashed_by_mail = SparseAttribute(False)
    mail_at_crash = SparseAttribute(math.inf)  # while closing
    last_to_stop = SparseAttribute(0)  # the latest incarnation that has begun its `on_stop`
    pending_tombstones = SparseAttribute(0)
    mark = SparseAttribute[Mark | None](None)  # set while it is in quarantine
    start_turn = SparseAttribute[Turn | None](None)  # while it waits for a worker, or runs on one
    run_turn = SparseAttribute[Turn | None](None)
    timer = SparseAttribute[Timer | None](None)

    timers = SparseAttribute[ActorTimers | None](None)
    owner = SparseAttribute[Owner | None](None)  # its parent, if it is `owned`
    owned_children = SparseAttribute[Owner | None](None)
    # Its supervisor or owner, or else the nearest ancestor that accepts or exposes something.
    above = SparseAttribute["Actor | None"](None)
    node: "SparseAttribute[Node | None]" = SparseAttribute(None)  # in the heap, if it is unowned
    precedence = SparseAttribute[Precedence | None](None)
    _changed = SparseAttribute[trio.lowlevel.ParkingLot | None](None)
    _listeners = SparseAttribute[tuple["_Listener", ...]](())

    def __init__(
        self, runtime: "NodeRuntime", spec: Spec, parent: Parent, options: ChildOptions
    ) -> None:
        Cell.__init__(self, runtime, spec)
        self.sparse: dict[str, Any] | None = None
        self.serial = next(runtime.serials)
        self.parent = parent
        self.options = options
        self.state = CONFIGURED
        self.incarnation = 0
        self.gone = True  # it takes no new mail, and will not restart
        self.started_at: float | None = None  # set while this incarnation is owed an on_stop
        self.owned = False

    @property
    def origin(self) -> str:
        return self.foreign_origin or self.runtime.id

    @property
    def identity(self) -> tuple[int, str]:
        name = self.options.name
        return self.serial, str(self.serial) if name is None else f"{name}#{self.serial}"

    def ref(self) -> Ref:
        cls = self.spec.ref_class or ref_class(self.spec, ActorRef)
        ref: Ref = cls(self, self.runtime.options)
        return ref

    # Its place in the tree.

    def place_beneath(self, above: "Actor | None", owner: Owner | None = None) -> None:
        """Give a new actor its ancestors."""
        self.above, self.owner, self.owned = above, owner, owner is not None

    def become_owner(self, children: Owner) -> Owner:
        self.owned_children = children
        return children

    def join_heap(self, node: "Node") -> None:
        self.node = node

    def replace_options(self, options: ChildOptions) -> None:
        self.options = options

    def supervised(self) -> Collection["Actor"]:
        """Return its children as a supervisor, of which a plain actor has none."""
        return ()

    def child_named(self, name: str) -> "Actor | None":
        return None

    def accepted(self) -> Iterator["Actor"]:
        """Yield the children that it owns, oldest first."""
        if (owned := self.owned_children) is not None:
            yield from (child for child in owned.children if child not in owned.candidates)

    def list_children(self) -> list[Cell]:
        return [*self.supervised(), *self.accepted()]

    def count_children(self) -> int:
        owned = self.owned_children
        accepted = 0 if owned is None else len(owned.children) - len(owned.candidates)
        return len(self.supervised()) + accepted

    def family(self) -> Iterator["Actor"]:
        """Yield itself and all beneath it. A chain of owners may be deeper than Python's stack."""
        waiting = [self]
        while waiting:
            actor = waiting.pop()
            yield actor
            owned = actor.owned_children
            waiting += reversed([*(() if owned is None else owned.children), *actor.supervised()])

    def and_supervisors(self) -> Iterator["Actor"]:
        """Yield itself, its supervisor, and that one's, as far as they go."""
        node: object = self
        while isinstance(node, Actor):
            yield node
            node = node.parent

    def and_ancestors(self) -> Iterator["Actor"]:
        """Yield itself and those above it, if they have an instance that accepts or exposes."""
        actor: Actor | None = self
        while actor is not None:
            if actor.spec.has_contract and actor.instance is not None:
                yield actor
            actor = actor.above

    def is_above(self, other: Cell) -> bool:
        node: object = other
        while isinstance(node, Actor) and node is not self:
            node = node.above if node.owned else node.parent
        return node is self

    def encloses(self, turn: Turn | None) -> bool:
        """Return whether this actor cannot end before that turn has."""
        return turn is not None and self.is_above(turn.cell)

    def check_vertical(self, target: Ref) -> None:
        if not isinstance(target, ActorRef) or not (other := target._actor).owned:
            return
        if not (self.is_above(other) or other.is_above(self)):
            problem = f"{self.subject} and {other.subject} are siblings or cousins"
            raise NotSendable(f"{problem}, and talk is vertical: go through the owner, or the bus")

    # Its instance, and its code.

    def provide(self, instance: object, spec: Spec) -> None:
        """Fill in consumed fields. The nearest ancestor's exposed field of that name goes first."""
        exposed: dict[str, object] = {}
        for ancestor in () if self.above is None else self.above.and_ancestors():
            for field in spec.consumed:
                if field.name in ancestor.spec.exposed and field.name not in exposed:
                    exposed[field.name] = getattr(ancestor.instance, field.name)
        self.runtime.provide_for(spec, instance, exposed)

    def holdings(self) -> object:
        reminders = () if self.timers is None else self.timers.arguments()
        if self.instance is None:  # between incarnations: the next one is given these again
            return [self.options.args, self.options.kwargs, *reminders]
        return [*self.attributes().values(), *reminders]

    def fields(self) -> Mapping[str, object]:
        return {} if self.instance is None else self.spec.class_defaults() | self.attributes()

    def attributes(self) -> dict[str, object]:
        """Return the instance's own attributes, without the defaults of its class."""
        slots = (name for name, member in self.spec.members.items() if ismemberdescriptor(member))
        read = object.__getattribute__  # the class's own __getattr__ could raise anything
        fields: dict[str, object] = {}
        with suppress(AttributeError):
            fields |= read(self.instance, "__dict__")
        for name in slots:
            with suppress(AttributeError):
                fields[name] = read(self.instance, name)
        return fields

    def change_spec(self, spec: Spec) -> None:
        """Run this definition of its class from now on."""
        self.spec = self.inline_spec = spec
        self.outdated = None
        if spec.subscriptions or (self.sparse and self._listeners):
            self._listen(spec.subscriptions)

    def _listen(self, subscriptions: Sequence[tuple[str, Method]]) -> None:
        for listener in self._listeners:
            listener.close()
        self._listeners = tuple(_Listener(self, *pair) for pair in subscriptions)

    def take_up(self, new: Spec, attributes: dict[str, Any]) -> None:
        """Go on with reloaded code, and the attributes that `migrated_attributes` gave for it."""
        instance = with_new_code(self.instance, new, attributes)
        self.provide(instance, new)
        self.instance = instance
        self.change_spec(new)
        self.watch_idleness(True)

    async def _take_up_new_code(self) -> None:
        new = self.runtime.successors[self.spec]
        try:
            attributes = migrated_attributes(self, new)
        except Exception as error:
            self.runtime.crash_recorder.abort_migration(self, error)
            self.change_spec(self.spec)
        else:
            self.take_up(new, attributes)

    # The turn loop.

    def takes_mail(self) -> bool:
        return self.state is RUNNING

    def next_step(self) -> Step | None:
        if self.state is RUNNING:
            if self.outdated == "message":
                return self._take_up_new_code
            if self.sparse is None:
                return None
            if self.mailbox is not None:
                precedence: Precedence | None = self.sparse.get("precedence")  # which saves a call
                return None if precedence is None else precedence.next_step()
        return _lifecycle.next_step(self)

    def defer_to(self, precedence: Precedence | None) -> None:
        self.precedence = precedence

    def finish(self, turn: Turn, failure: Failure | None) -> None:
        message, result = turn.message, turn.result
        if self.spec.arena.max_bytes is not None and (failure is None or failure.refused):
            failure = overflow_of(self) or failure
        if failure is not None:
            _lifecycle.fail_turn(self, turn, failure)
            return
        if not (result is None or message.one_way or self.runtime.codec.is_own_copy(result)):
            try:
                moved = type(result) is MoveBox
                result = unbox(result) if moved else self.runtime.codec.copy(result, "result")
            except Exception as error:  # whatever the value does, it must not reach the worker
                error.add_note(f"{turn.label} ran to its end, but its result cannot be sent")
                message.answer(None, error)
                return
        message.answer(result, None)

    # Reminders and tasks.

    def _get_timers(self) -> ActorTimers:
        if self.timers is None:
            self.timers = ActorTimers(self, self._reminder_over, self.announce)
        return self.timers

    def remind(self, message: Message, schedule: Schedule, name: str | None) -> None:
        if not self.gone:
            self._get_timers().remind(message, schedule, name)
            self.runtime.collector.reminder_set(self, message)

    def _reminder_over(self, message: Message) -> None:
        self.runtime.collector.reminder_over(self, message)

    def start_task(self, message: Message) -> None:
        if self.instance is None:
            raise self.gone_error()
        self._get_timers().start_task(message)
        message.hand_over()
        self.runtime.collector.message_queued(message)

    def cancel(self, uid: str) -> None:
        if self.timers is not None:
            self.timers.cancel(uid)

    # What is known of its life.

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
        name = self.options.name or self.subject
        status = cell_status(self, name, self.options.restart, self.lifecycle)
        task_state = status.task_state
        if self.state is ENDED:
            task_state = "cancelled" if isinstance(self.exit, Killed) else "completed"
        status = replace(status, incarnation=self.incarnation, restarts=self.restarts)
        return replace(status, task_state=task_state, last_exit=self.exit)

    def gone_error(self) -> EinkornError:
        if self.runtime.closed:
            return SystemClosed(f"the system shut down before {self.subject} got to the message")
        if self.mark is not None:
            remedy = "system.quarantine.clear and then ek.start_child start it again"
            return ActorQuarantined(f"{self.subject} is quarantined after {self.exit}; {remedy}")
        if self.state is CONFIGURED:
            return ActorGone(f"{self.subject} has not been started; see ek.start_child")
        return ActorGone(f"{self.subject} has ended: {self.final_exit or self.exit}")

    @property
    def grace(self) -> float:
        return DEFAULT_GRACE if self.options.shutdown == math.inf else self.options.shutdown

    def in_flux(self) -> bool:
        return self.state in (STARTING, STOPPING)

    @property
    def owes_hook(self) -> bool:
        """Say whether it has an `on_stop` that has yet to begin."""
        has_begun = self.last_to_stop == self.incarnation
        return self.started_at is not None and "on_stop" in self.spec.hooks and not has_begun

    def needs_winding_down(self) -> bool:
        return bool(self.spec.hooks) or self.timers is not None or self.owned_children is not None

    def restart_delay(self) -> float:
        return backoff(self.streak, by_mail=self.crashed_by_mail)

    def worth_a_last_restart(self) -> bool:
        """Return whether to restart it while closing: work may yet call it, but must not loop."""
        return not self.runtime.closed and (self.crashed_by_mail or self.streak <= 1)

    # Stopping.

    async def stop(self, reason: StopReason, asker: Turn | None) -> None:
        _lifecycle.dismiss(self, reason)
        if not self.encloses(asker):
            await self.wait()

    def exit_after(self, turn: Turn, exit: Exit) -> None:
        """End the incarnation that a turn was of, for an asyncio task that has outlived it."""
        if turn.incarnation == self.incarnation:
            _lifecycle.exit_between_turns(self, exit)

    def abort(self) -> None:
        if self.state is not CONFIGURED:
            _lifecycle.dismiss(self)
            self.cut_short()

    def hurry(self) -> None:
        """Cut short the back-offs of its children, as the system is closing."""
        if self.owned_children is not None:
            self.owned_children.hurry_own()

    def cut_short(self) -> None:
        """Cancel the running turn, as its time to stop is up."""
        if self.turn is not None:
            kind = SystemClosed if self.runtime.closed else ActorGone
            self.turn.cut(kind(f"{self.turn.label} was cut short, as the actor is stopping"))

    async def stop_children(self) -> None:
        """Stop those that it supervises."""

    def refuse_work(self) -> None:
        """Drop its mail, its reminders and its topics, as it has ended."""
        if self.mailbox is not None:
            self.fail_all_mail(self.gone_error())
        if self.timers is not None:
            self.timers.cancel_reminders()
        if self._listeners:
            self._listen(())

    # Waiting.

    async def wait(self) -> Exit:
        earlier = self.ending
        if self.state is ENDED:
            await trio.lowlevel.checkpoint()
        else:
            await self.until(lambda: self.ending is not earlier)
        assert self.ending is not None
        return self.ending[0]

    async def wait_until_down(self) -> None:
        await self.until(lambda: self.state not in ALIVE)

    async def until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            await self.until_changed()

    async def until_changed(self) -> None:
        if self._changed is None:
            self._changed = trio.lowlevel.ParkingLot()
        await self._changed.park()

    def announce(self) -> None:
        """Wake those that wait for it to change."""
        if self._changed is not None:
            self._changed.unpark_all()
            self._changed = None


class _Listener:
    """Turns events into tells to a method marked `@ek.on`."""

    def __init__(self, actor: Actor, topic: str, method: Method) -> None:
        self._actor = actor
        self._topic = topic
        self._method = method
        actor.runtime.bus.add(topic, self)

    def _hear(self, data: bytes) -> None:
        actor = self._actor
        if actor.gone:
            return
        message = Message(self._method, (), {}, actor.ref(), one_way=True)
        message.target = actor
        try:
            if not actor.has_room():
                raise Lagged(f"its mailbox is full, so it missed an event of {self._topic!r}")
            message.args = (actor.runtime.codec.decode(data),)
        except EinkornError as error:
            message.answer(None, error)
        else:
            actor.admit(message)

    def _miss(self) -> None:
        template = "%s may have missed events of %r"
        self._actor.runtime.log.warning(template, self._actor.subject, self._topic)

    def close(self) -> None:
        self._actor.runtime.bus.remove(self._topic, self)
