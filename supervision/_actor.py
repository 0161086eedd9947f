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

from einkorn._core.clock import Timer
from einkorn._core.errors import (
    ActorGone,
    ActorQuarantined,
    EinkornError,
    OutcomeUnknown,
    SystemClosed,
)
from einkorn._core.exits import (
    CLEAN_REASONS,
    Abandoned,
    Exit,
    Exited,
    Faulted,
    Killed,
    StartupFailed,
    StopReason,
)
from einkorn._core.failures import ErrorInfo
from einkorn.tombstones import Mark

from ._actor_ref import ActorRef
from ._agenda import Agenda
from ._arena import check_slot_count, overflow_of
from ._bus import ActorListener
from ._cell import Cell, Chore, Crash, Ending, Failure
from ._lifecycle import ALIVE, State, step
from ._moving import Carrier, MoveBox, unbox
from ._ownership import Brood, Refused, check_vertical, exposed_above
from ._reload import abort_migration, migrated_attributes, take_up
from ._reminders import Schedule
from ._restart import DEFAULT_GRACE, STABLE_AFTER, Plan, backoff
from ._send import ref_class, wait_for_answer
from ._spec import Handler, Method, Spec
from ._status import Lifecycle, Status, cell_status
from ._turn import RUNNING, Turn

if TYPE_CHECKING:
    from ._host import Host
    from ._refs import Ref
    from .heap import Node


class Parent(Protocol):
    def child_down(self, child: "Actor") -> None:
        """An incarnation is over: `restart` the child or `end` it, now or later."""

    def child_ended(self, child: "Actor") -> None: ...


class Actor(Cell):
    __slots__ = (
        *("origin", "serial", "parent", "above", "owned", "brood", "plan", "state", "gone"),
        *("incarnation", "restarts", "exit", "final_exit", "leaving", "started_at", "streak"),
        *("crashed_by_mail", "mark", "_opening", "_runner", "_timer", "_changed", "_unburied"),
        *("_ending", "_agenda", "_listeners", "node"),
    )

    def __init__(self, host: "Host", spec: Spec, parent: Parent, plan: Plan) -> None:
        super().__init__(host, spec)
        self.origin = host.id
        self.serial = next(host.serials)
        self.parent = parent
        self.plan = plan
        self.state = State.CONFIGURED
        self.incarnation = 0
        self.restarts = 0
        self.exit: Exit | None = None  # of the latest incarnation that has one
        self.final_exit: Exit | None = None
        self.gone = True  # it takes no new mail, and will not restart
        self.leaving: bool | Literal["flow"] = False  # it stops once its mailbox is empty
        self.started_at: float | None = None  # set while this incarnation is owed an on_stop
        self.streak = 0
        self.crashed_by_mail = False
        self.mark: Mark | None = None  # set while it is in quarantine
        self._opening: Turn | None = None
        self._runner: Turn | None = None
        self._timer: Timer | None = None
        self._changed: trio.lowlevel.ParkingLot | None = None
        self.owned = isinstance(parent, Brood)
        self.brood: Brood | None = None
        self.node: Node | None = None  # in the heap, if it is unowned
        # The nearest ancestor that could accept or provide for it, or for what it spawns.
        self.above: Actor | None = parent if isinstance(parent, Actor) else None
        self._agenda: Agenda | None = None
        self._listeners: tuple[ActorListener, ...] = ()
        self._unburied = False
        self._ending: list[Exit] | None = None  # a new one each time, as a revival may follow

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
            node = node.parent.owner if isinstance(node.parent, Brood) else node.parent
        return node is self

    def check_vertical(self, target: "Ref") -> None:
        check_vertical(self, target)

    def holdings(self) -> object:
        reminders = () if self._agenda is None else self._agenda.arguments()
        if self.instance is None:  # between incarnations: the next one is given these again
            return [self.plan.args, self.plan.kwargs, *reminders]
        return [*self.fields().values(), *reminders]

    def child_named(self, name: str) -> "Actor | None":
        return None

    def fields(self) -> Mapping[str, object]:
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
        ref: Ref = ref_class(self.spec, ActorRef)(self, self.host.options)
        return ref

    def gone_error(self) -> EinkornError:
        if self.host.closed:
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
            if not self.leaving or self.mailbox is not None:
                return None
            if self.leaving == "flow" and isinstance(self.parent, Brood):
                self.parent.dissolve(self)
            else:
                self.dismiss(StopReason.shutdown)
        if self.state is State.STARTING:
            return self._open
        return self._wind_down if self.state is State.STOPPING else None

    def finish(self, turn: Turn, result: Any, failure: Failure | None) -> None:
        if self.spec.arena.max_bytes is not None and (failure is None or failure.refused):
            failure = self._overflow_failure() or failure
        if failure is not None:
            self._fail_turn(turn, failure, Faulted)
            return
        if result is not None and not turn.one_way:
            try:
                moved = type(result) is MoveBox
                result = unbox(result) if moved else self.host.codec.copy(result, "result")
            except Exception as error:  # whatever the value does, it must not reach the worker
                error.add_note(f"{turn.label} ran to its end, but its result cannot be sent")
                turn.answer(None, error)
                return
        turn.answer(result, None)

    def _overflow_failure(self) -> Failure | None:
        """An actor's changes cannot be undone, so only a restart brings it back under."""
        error = overflow_of(self)
        return None if error is None else Failure(error, crashed=True)

    def _fail_turn(self, turn: Turn, failure: Failure, kind: Crash) -> None:
        error = failure.error
        if isinstance(error, Ending):
            self._exit_by(turn, error.exit, None)
        elif failure.crashed:
            self._exit_by(turn, failure.exit(kind), error)
        else:
            turn.answer(None, error)

    def _exit_by(self, turn: Turn, exit: Exit, error: BaseException | None) -> None:
        """The turn ends this incarnation. Its caller hears once the tombstone is on disk."""
        if exit.reason in CLEAN_REASONS:
            turn.answer(None, None)
        else:
            self._bury(turn, exit, partial(turn.answer, None, None if turn.one_way else error))
        if self.state is not State.STOPPING:
            self.crashed_by_mail = turn.ref is not None
        self.halt(exit)

    def _bury(self, turn: Turn | None, exit: Exit, then: Callable[[], object] | None) -> None:
        burial = self.host.undertaker.prepare(self, turn, exit)
        if burial is None:
            if then is not None:
                then()
            return
        self._unburied = True
        self.host.undertaker.commit(self, burial, then)
        if burial.quarantine and not self.gone:
            self.mark = Mark.of(burial.tombstone, None, "actor")
            self.host.root.quarantined[self] = None
            self.host.log.error("%s is quarantined, and will not restart", self.subject)
            self.gone = True

    # Starting.

    def start(self) -> Turn:
        """Begin a new incarnation. The turn is answered when `on_start` is over."""
        self._enter(State.STARTING)
        self.gone = False
        self.final_exit = None
        self.incarnation += 1
        self.change_spec(self.host.successors.get(self.spec, self.spec))
        self.reductions = self.spec.reductions
        turn = self._opening = self.hook_turn(self.opener(), self)
        turn.stage = RUNNING  # it is in no mailbox, so there is nothing to withdraw
        turn.awaited = True
        if turn.handler.suspends or self.scheduled:
            self.wake()
        else:
            self._opened(turn, self.run_to_end(turn)[1])
            if self.state is State.RUNNING and self.mailbox is None and not self.leaving:
                self.rest()
            else:
                self.wake()
        return turn

    def restart(self) -> Turn:
        self.restarts += 1
        return self.start()

    def restart_delay(self) -> float:
        return backoff(self.streak, by_mail=self.crashed_by_mail)

    def worth_a_last_restart(self) -> bool:
        """While closing, accepted work may yet call it, but nothing may loop."""
        return not self.host.closed and (self.crashed_by_mail or self.streak <= 1)

    def broke_pledge(self) -> bool:
        return self.exit is not None and self.exit.reason is StopReason.pledge_violated

    def hurry(self) -> None:
        """The system is closing: cut short the back-offs of its children."""
        if self.brood is not None:
            self.brood.hurry_own()

    async def wait_until_open(self, opening: Turn, asker: Turn | None) -> None:
        """Raises what made the start fail."""
        timeout = self.host.options.timeout
        if opening.awaited:
            opening.asker = asker
            await wait_for_answer(opening, timeout)
        if opening.expired:
            late = f"within call_timeout={timeout:g} s, so it is being stopped"
            error = OutcomeUnknown(f"{self.subject} did not start {late}")
            self._exit_by(opening, StartupFailed(ErrorInfo.of(error)), None)
            self.cut_short()
            raise error
        opening.outcome()

    def construct(self, attributes: Mapping[str, object] | None = None) -> None:
        cls: Any = self.spec.cls
        args, kwargs = self.plan.args, self.plan.kwargs or {}
        plain = cls.__new__ is object.__new__
        # Made in two steps, so that __init__ already has its consumed fields and ek.ref(self).
        self.instance = object.__new__(cls) if plain else cls.__new__(cls, *args, **kwargs)
        if self.spec.consumed:
            self.provide(self.instance, self.spec)
        if self.spec.arena.max_bytes is not None:
            check_slot_count(self, len(self.spec.declared_fields))
        if attributes:
            vars(self.instance).update(attributes)
        self.instance.__init__(*args, **kwargs)
        if self.spec.ephemeral:
            self.instance.reconstruct()
        if isinstance(self.parent, Brood):
            self.parent.admit(self)

    def provide(self, instance: object, spec: Spec) -> None:
        self.host.provide_for(spec, instance, exposed_above(self, spec))

    async def call_on_start(self) -> None:
        if "on_start" in self.spec.hooks:
            await self.spec.hooks["on_start"].function(self.instance)

    def opener(self) -> Handler:
        return _INIT_AND_START if "on_start" in self.spec.hooks else _INIT

    async def _open(self) -> None:
        assert self._opening is not None
        self._opened(self._opening, await self.run_hook(self._opening))

    def _opened(self, turn: Turn, failure: Failure | None) -> None:
        self._opening = None
        if failure is None and self.spec.arena.max_bytes is not None:
            failure = self._overflow_failure()
        if failure is not None and isinstance(failure.error, Refused):
            turn.answer(None, failure.error.error)
            self.halt(StartupFailed(ErrorInfo.of(failure.error.error)))
            return
        if failure is not None and not isinstance(failure.error, Ending):
            # A refusal is no answer here: there is no actor to live on.
            failed = self.state is State.STARTING and not isinstance(failure.error, SystemClosed)
            self._fail_turn(
                turn, failure._replace(crashed=failure.crashed or failed), StartupFailed
            )
            self.halt(StartupFailed(ErrorInfo.of(failure.error)))
            return
        self.started_at = trio.current_time()
        self.finish(turn, None, failure)
        if self.state is State.STARTING:
            self._enter(State.RUNNING)
            self.watch_idleness(True)
            if "run" in self.spec.hooks:
                self._runner = self.hook_turn(self.spec.hooks["run"])
                self.host.start_task(partial(self._run, self._runner))

    @trio.lowlevel.enable_ki_protection
    async def _run(self, turn: Turn) -> None:
        failure = await self.run_beside_mailbox(turn, self.instance, refusable=False)
        self._runner = None
        self.finish(turn, None, failure)
        parent = self.parent
        if self.state is State.RUNNING and isinstance(parent, Brood) and parent.is_flow(self):
            self.leaving = "flow"
            self.wake()
        self.announce()

    def change_spec(self, spec: Spec) -> None:
        self.spec = self.inline_spec = spec
        self.outdated = None
        if self._listeners or spec.subscriptions:
            self._listen(spec.subscriptions)

    def _listen(self, subscriptions: Sequence[tuple[str, Method]]) -> None:
        for listener in self._listeners:
            listener.close()
        self._listeners = tuple(ActorListener(self, *pair) for pair in subscriptions)

    async def _take_up_new_code(self) -> None:
        new = self.host.successors[self.spec]
        try:
            attributes = migrated_attributes(self, new)
        except Exception as error:
            abort_migration(self, error)
            self.change_spec(self.spec)
        else:
            take_up(self, new, attributes)

    def remind(self, message: Turn, schedule: Schedule, name: str | None) -> None:
        if not self.gone:
            self._agenda = self._agenda or Agenda(self)
            self._agenda.remind(message, schedule, name)
            if self.host.keeper is not None and message.sent is not None:
                self.host.keeper.look_over(self, only_adding=True)

    def start_task(self, message: Turn) -> None:
        if self.instance is None:
            raise self.gone_error()
        self._agenda = self._agenda or Agenda(self)
        self._agenda.start_task(message)
        if isinstance(message, Carrier):
            message.empty_boxes()
        if self.host.keeper is not None:
            self.host.keeper.message_queued(message)

    def cancel(self, uid: str) -> None:
        if self._agenda is not None:
            self._agenda.cancel(uid)

    # Stopping.

    def halt(self, exit: Exit) -> None:
        """End this incarnation and keep the mail. The first exit stands."""
        if self.state in (State.STARTING, State.RUNNING):
            self._enter(State.STOPPING)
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
            self._bury(self.turn, Killed(reason), None)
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
        if self.mailbox is not None:
            self.fail_all_mail(self.gone_error())
        if self.state in ALIVE:
            self.kill(reason)
        else:
            self.end()

    def leave(self) -> None:
        """End the actor for good once it has handled its mail."""
        self.leaving = True
        if self.ready and not self.needs_winding_down():
            self.ready = False
            self._enter(State.STOPPING)
            self.gone, self.exit = True, _SHUT_DOWN
            self._go_down()
        elif self.state in ALIVE:
            self.wake()
        elif self.mailbox is None:
            self.dismiss(StopReason.shutdown)

    def needs_winding_down(self) -> bool:
        return bool(self.spec.hooks) or self._agenda is not None or self.brood is not None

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
            kind = SystemClosed if self.host.closed else ActorGone
            self.turn.cut(kind(f"{self.turn.label} was cut short, as the actor is stopping"))

    async def _wind_down(self) -> None:
        self._clear_timer()
        if self._opening is not None:  # it was stopped before it could begin
            self._opening.answer(None, self.gone_error())
            self._opening = None
        if self._runner is not None:
            self._runner.cut(ActorGone(f"{self.subject} is stopping"))
            await self.until(lambda: self._runner is None)
        await self._stop_tasks()
        await self._stop_brood()
        await self.stop_children()
        if self.started_at is not None and "on_stop" in self.spec.hooks and not self.host.closed:
            await self._run_on_stop(self.hook_turn(self.spec.hooks["on_stop"], self.exit))
        await self._stop_tasks()  # any that on_stop began
        while self._unburied:
            self._unburied = False
            with suppress(EinkornError):  # counted and logged by the committer
                await self.host.committer.commit(self, None)
        await self._stop_brood()  # any that were spawned meanwhile
        self._go_down()

    async def _stop_brood(self) -> None:
        if self.brood is not None:
            await self.brood.stop()

    async def _stop_tasks(self) -> None:
        while self._agenda is not None and self._agenda.tasks:
            for task in self._agenda.tasks.values():
                task.interrupt()
            await self.until_changed()

    async def stop_children(self) -> None:
        """A plain actor has none."""

    async def _run_on_stop(self, turn: Turn) -> None:
        self.set_timer(self.grace or DEFAULT_GRACE, self.cut_short)
        failure = await self.run_hook(turn)
        if failure is None or isinstance(failure.error, Ending):
            return
        if failure.crashed:
            self._bury(turn, Faulted(ErrorInfo.of(failure.error)), None)
        else:
            self.host.log.warning("%s did not finish: %s", turn.label, ErrorInfo.of(failure.error))

    def _go_down(self) -> None:
        lived = 0.0 if self.started_at is None else trio.current_time() - self.started_at
        self.streak = 1 if lived >= STABLE_AFTER else self.streak + 1
        self.instance = self.started_at = None
        self.watch_idleness(False)
        if self.leaving == "flow":
            self.leaving = False  # it crashed while draining, and its `run` starts over
        if self.host.keeper is not None:
            self.host.keeper.look_again(self)
        self._enter(State.DOWN)
        if self.gone:
            self.end()
        else:
            self.parent.child_down(self)

    def end(self) -> None:
        """No incarnation follows."""
        self._enter(State.ENDED)
        self.gone = True
        self.leaving = False
        self.exit = self.final_exit = self.final_exit or self.exit or _SHUT_DOWN
        self._ending = [self.exit]
        if self.mailbox is not None:
            self.fail_all_mail(self.gone_error())
        if self._agenda is not None:
            self._agenda.cancel_reminders()
        if self._listeners:
            self._listen(())
        if self.host.keeper is not None:
            self.host.keeper.cell_ended(self)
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

    def _enter(self, state: State) -> None:
        self.state = step(self.state, state)
        self._clear_timer()
        self.announce()

    def announce(self) -> None:
        if self._changed is not None:
            self._changed.unpark_all()
            self._changed = None

    def set_timer(self, delay: float, callback: Callable[[], object]) -> None:
        """A grace period or a back-off. It lapses with the state in which it was set."""
        self._clear_timer()
        self._timer = self.host.clock.call_later(delay, callback)

    def _clear_timer(self) -> None:
        if self._timer is not None:
            self.host.clock.cancel(self._timer)
            self._timer = None


_SHUT_DOWN = Killed(StopReason.shutdown)


async def _init(_: None, actor: Actor) -> None:
    actor.construct()


async def _init_and_start(_: None, actor: Actor) -> None:
    actor.construct()
    await actor.call_on_start()


_INIT = Handler("__init__", _init, suspends=False)
_INIT_AND_START = Handler("on_start", _init_and_start, suspends=True)
