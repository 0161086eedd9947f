"""A supervisor: an actor whose incarnation includes those of its children.

As in OTP, one thing is done at a time: an exit is decided, a request is served, or a child is
started. That work runs beside the supervisor's own mailbox, so that a handler of its own can
call a child that is waiting to be restarted. A back-off is a time to start at, not a sleep, so it
holds up no other child.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal

import trio

from einkorn._core.errors import NotDelivered
from einkorn._core.exits import Killed, StopReason
from einkorn._core.time import Timer

from ..actors._actor import Actor, Parent
from ..actors._lifecycle import ALIVE, State
from ..actors._restart import Budget, restart_group, wants_restart
from ..actors._starting import call_on_start, construct, wait_until_open
from ..declare._handlers import Handler
from ..declare._spec import ActorSpec
from ..declare._status import Lifecycle, Status
from ..declare._supervisor import ChildSpec, Plan, SupervisorSpec
from ..inspection._status import count_by_lifecycle
from ..turns._cell import Cell
from ..turns._turn import CURRENT
from ._queue import Duty, SupervisorQueue

if TYPE_CHECKING:
    from ..actors._runtime import NodeRuntime


_STATES: dict[Lifecycle, Literal["running", "stopped", "failed"]] = {
    "configured": "stopped",
    "running": "running",
    "stopped": "stopped",
    "failed": "failed",
    "quarantined": "failed",
}


def make_actor(runtime: "NodeRuntime", spec: ActorSpec, parent: Parent, plan: Plan) -> Actor:
    return (Supervisor if isinstance(spec, SupervisorSpec) else Actor)(runtime, spec, parent, plan)


class Supervisor(Actor):
    spec: SupervisorSpec

    def __init__(self, runtime: "NodeRuntime", spec: ActorSpec, parent: Parent, plan: Plan) -> None:
        super().__init__(runtime, spec, parent, plan)
        self.children: dict[str, Actor] = {}
        self.budget = Budget(self.spec.policy.max_restarts, self.spec.policy.window)
        self.exhausted = False
        self.failure: tuple[str, StopReason] | None = None
        self.duties = SupervisorQueue(self)
        self._started: set[Actor] = set()  # by this incarnation, so a group restart revives them
        self._exits: dict[Actor, None] = {}  # not yet decided
        self._start_at: dict[Actor, float] = {}  # in the order of starting
        self._backoff: Timer | None = None
        self._brutal = False
        self._children_up = False
        for declared in self.spec.children.values():
            self.configure(declared)

    def configure(self, declared: ChildSpec) -> Actor:
        self.runtime.use(declared.spec)
        child = make_actor(self.runtime, declared.spec, self, declared.plan)
        self.adopt(child)
        return child

    def offspring(self) -> list[Actor]:
        return [*super().offspring(), *self.children.values()]

    def list_children(self) -> list[Cell]:
        return [*self.children.values(), *super().list_children()]

    def count_children(self) -> int:
        return len(self.children) + super().count_children()

    def in_flux(self) -> bool:
        return super().in_flux() or self.duties.under_way

    def child_named(self, name: str) -> Actor | None:
        return self.children.get(name)

    @property
    def lifecycle(self) -> Lifecycle:
        return "failed" if self.exhausted and self.state not in ALIVE else super().lifecycle

    @property
    def on_duty(self) -> bool:
        """From before its `on_start`, which may add children or meet a crash of one."""
        return self._children_up and self.state in (State.STARTING, State.RUNNING)

    def status(self) -> Status:
        children = tuple(child.status() for child in self.children.values())
        lifecycle = self.lifecycle
        return replace(
            super().status(),
            state=_STATES[lifecycle],
            strategy=self.spec.policy.strategy,
            children=children,
            counts=count_by_lifecycle(children),
            restarts=self.budget.spent,
            max_restarts=self.budget.limit,
            restarts_remaining=0 if self.exhausted else self.budget.remaining(trio.current_time()),
            exhausted=self.exhausted,
            failure=self.failure,
        )

    # Its own start and stop.

    def opener(self) -> Handler:
        return _OPEN

    async def start_children(self) -> None:
        self.budget = Budget(self.spec.policy.max_restarts, self.spec.policy.window)
        self.exhausted = self._brutal = False
        for name, declared in self.spec.children.items():
            child = self.children[name]
            if declared.start and child.mark is None:
                await self.start_child(child)
            elif child.state is State.DOWN:
                child.end()
        self._children_up = True
        self.duties.wake()  # for the exits and requests that came meanwhile

    async def start_child(self, child: Actor, *, restart: bool = False) -> None:
        """Returns once it is running, or raises what stopped it."""
        if (lack := self.runtime.lacks(child.spec)) is not None:
            raise NotDelivered(f"{child.subject} was not started: {lack}")
        self._started.add(child)
        self._start_at.pop(child, None)
        self._exits.pop(child, None)
        opening = child.restart() if restart or child.state is State.DOWN else child.start()
        await wait_until_open(child, opening, CURRENT.get())

    async def stop_children(self) -> None:
        self._children_up = False
        await self.duties.call_off()
        with trio.move_on_after(self.plan.shutdown):
            await self._stop_in_reverse()
        self._hasten_children()
        await self._stop_in_reverse()
        added = [child for name, child in self.children.items() if name not in self.spec.children]
        for child in added:
            child.dismiss(StopReason.shutdown)
            self.forget(child)
        self._started.clear()
        self._exits.clear()
        self._start_at.clear()
        self.runtime.clock.cancel(self._backoff)

    async def _stop_in_reverse(self) -> None:
        for child in reversed(list(self.children.values())):
            if child.state in ALIVE and self.leaving and not self._brutal:
                child.leave()  # its younger siblings' last words may be in its mailbox
                with trio.move_on_after(child.plan.shutdown):
                    await child.wait_until_down()
            await self._take_down(child, for_good=self.gone)

    async def _take_down(self, child: Actor, *, for_good: bool = False) -> None:
        if child.state not in ALIVE:
            return
        blameless = child.state is not State.STOPPING
        if for_good or child.plan.restart == "temporary":
            child.dismiss(StopReason.shutdown)
        else:
            child.kill(StopReason.shutdown)
        if self._brutal:
            child.cut_short()
        await child.wait_until_down()
        if blameless:
            child.streak -= 1  # going down for another's sake earns no back-off

    def cut_short(self) -> None:
        super().cut_short()
        self._hasten_children()

    def _hasten_children(self) -> None:
        """With the supervisor's time up, its children get none."""
        self._brutal = True
        for child in list(self.children.values()):
            if child.state is State.STOPPING:
                child.cut_short()

    def needs_winding_down(self) -> bool:
        return True

    def end(self) -> None:
        for child in list(self.children.values()):
            if child.state in (State.DOWN, State.CONFIGURED):
                child.end()
        super().end()
        self.duties.refuse_requests()

    # As a parent.

    def adopt(self, child: Actor) -> None:
        assert child.plan.name is not None
        self.children[child.plan.name] = child

    def child_down(self, child: Actor) -> None:
        self._exits[child] = None
        self.duties.wake()

    def child_ended(self, child: Actor) -> None:
        self._exits.pop(child, None)
        self._start_at.pop(child, None)
        if self.runs_once(child) and child.mark is None:
            self.forget(child)

    def runs_once(self, child: Actor) -> bool:
        """Whether it was added as `temporary`, and so is forgotten when it ends."""
        return child.plan.restart == "temporary" and child.plan.name not in self.spec.children

    def forget(self, child: Actor) -> None:
        self.children.pop(child.plan.name or "", None)
        self._started.discard(child)
        child.plan = child.plan._replace(args=(), kwargs=None)  # they may be live resources

    def will_start(self, child: Actor, *, within: float) -> bool:
        return self._start_at.get(child, math.inf) <= trio.current_time() + within

    def hurry(self) -> None:
        super().hurry()
        self.duties.wake()

    def next_duty(self) -> Duty | None:
        if self._exits:
            return partial(self._decide, next(iter(self._exits)))
        if not self._start_at:
            return None
        now = math.inf if self.runtime.closing else trio.current_time()
        for child, due in self._start_at.items():
            if due <= now:
                return partial(self._restart, child)
        self.runtime.clock.cancel(self._backoff)
        self._backoff = self.runtime.clock.call_at(min(self._start_at.values()), self.duties.wake)
        return None

    async def _decide(self, culprit: Actor) -> None:
        del self._exits[culprit]
        assert culprit.exit is not None
        policy, reason = self.spec.policy, culprit.exit.reason
        forgive = policy.restart_pledge_violations
        if not wants_restart(culprit.plan.restart, reason, forgive_pledges=forgive) or (
            self.runtime.closing and not culprit.worth_a_last_restart()
        ):
            culprit.end()
        elif not self.budget.spend(trio.current_time()):
            self._give_up(culprit, reason)
        else:
            group = restart_group(policy.strategy, self.children.values(), culprit)
            await self._restart_together(group, culprit.restart_delay())

    async def _restart_together(self, group: Sequence[Actor], delay: float) -> None:
        for child in reversed(group):
            await self._take_down(child)
        for child in group:
            self._exits.pop(child, None)  # an exit on the way down is part of this restart
            self._start_at.pop(child, None)
            revivable = child.plan.restart != "temporary" and child.mark is None
            if child.broke_pledge() and not self.spec.policy.restart_pledge_violations:
                revivable = False
            if revivable and child in self._started:
                self._start_at[child] = trio.current_time() + delay
            elif child.state is State.DOWN:
                child.end()

    async def _restart(self, child: Actor) -> None:
        try:
            await self.start_child(child, restart=True)
        except Exception:
            # One more exit, which must be decided before any later child starts.
            await child.wait_until_down()

    def _give_up(self, culprit: Actor, reason: StopReason) -> None:
        self.exhausted = True
        self.failure = (culprit.plan.name or "", reason)
        policy = self.spec.policy
        budget = f"max_restarts={policy.max_restarts} in {policy.window:g} s"
        self.runtime.log.error("%s gave up: %s passed %s", self.subject, culprit.subject, budget)
        # As in OTP the reason is `shutdown`, so only a permanent supervisor is started again.
        self.halt(Killed(StopReason.shutdown))


async def _open(_: None, supervisor: Supervisor) -> None:
    construct(supervisor, {name: child.ref() for name, child in supervisor.children.items()})
    try:
        await supervisor.start_children()
        await call_on_start(supervisor)
    except Exception:
        await supervisor.stop_children()  # before the spawner hears of it
        raise


_OPEN = Handler("on_start", _open, suspends=True)
