"""A supervisor: an actor whose incarnation includes those of its children.

As in OTP, one thing is done at a time: an exit is decided, a request is served, or a child is
started. That work runs beside the supervisor's own mailbox, so that a handler of its own can
call a child that is waiting to be restarted. A back-off is a time to start at, not a sleep, so it
holds up no other child.
"""

import math
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import trio

from einkorn._core.errors import NotDelivered, OutcomeUnknown
from einkorn._core.exits import Killed, StopReason
from einkorn._core.time import Timer

from ..actors import _lifecycle as lifecycle
from ..actors._actor import Actor, Parent
from ..actors._lifecycle import ALIVE, DOWN, RUNNING, STARTING, STOPPING
from ..actors._restart import RestartBudget, restart_group, wants_restart
from ..actors._runtime import NodeRuntime
from ..declare._handlers import Handler
from ..declare._spec import ActorSpec
from ..declare._status import Lifecycle, Status
from ..declare._supervisor import ChildOptions, ChildSpec, SupervisorSpec
from ..turns._turn import CURRENT

_STATES: dict[Lifecycle, Literal["running", "stopped", "failed"]] = {
    "configured": "stopped",
    "running": "running",
    "stopped": "stopped",
    "failed": "failed",
    "quarantined": "failed",
}
Job = Callable[[], Awaitable[object]]


class Request:
    """Holds work for the supervisor that someone waits for."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.begun = False
        self.done = trio.Event()
        self.result: Any = None
        self.error: Exception | None = None


class SupervisorQueue:
    """Runs one job at a time on a pooled worker: the supervisor's own first, then requests."""

    def __init__(self, supervisor: "Supervisor") -> None:
        self._requests: deque[Request] = deque()
        self._supervisor = supervisor
        self._finished: trio.Event | None = None  # set while it is scheduled
        self._scope = trio.CancelScope()

    @property
    def under_way(self) -> bool:
        return self._finished is not None

    def wake(self) -> None:
        if self._finished is None and self._supervisor.is_supervising:
            self._finished = trio.Event()
            self._supervisor.runtime.workers.schedule(self)

    async def wait_until_done(self) -> None:
        if self._finished is not None:
            await self._finished.wait()

    async def submit(self, job: Job, timeout: float | None) -> Any:
        """Queue a job and, given a timeout, wait for it. Giving up withdraws one not yet begun."""
        self._requests.append(request := Request(job))
        self.wake()
        if timeout is None:
            return None
        try:
            with trio.move_on_after(timeout):
                await request.done.wait()
        finally:
            if not request.done.is_set() and not request.begun:
                self._requests.remove(request)
        if not request.done.is_set():
            kind = OutcomeUnknown if request.begun else NotDelivered
            subject = self._supervisor.subject
            raise kind(f"{subject} did not finish the request within {timeout:g} s")
        if request.error is not None:
            raise request.error
        return request.result

    async def call_off(self) -> None:
        self._scope.cancel()
        await self.wait_until_done()
        self.refuse_requests()

    def refuse_requests(self) -> None:
        while self._requests:
            request = self._requests.popleft()
            request.error = self._supervisor.gone_error()
            request.done.set()

    async def serve(self, scope: trio.CancelScope) -> bool:
        supervisor = self._supervisor
        with trio.CancelScope() as self._scope:
            while supervisor.is_supervising:
                if (job := supervisor.next_job()) is not None:
                    await job()
                elif self._requests:
                    await self._serve_request(self._requests[0])
                else:
                    break
        assert self._finished is not None
        self._finished.set()
        self._finished = None
        return False

    async def _serve_request(self, request: Request) -> None:
        request.begun = True
        try:
            request.result = await request.job()
        except Exception as error:
            request.error = error
        self._requests.popleft()
        request.done.set()


def make_actor(
    runtime: NodeRuntime, spec: ActorSpec, parent: Parent, options: ChildOptions
) -> Actor:
    cls = Supervisor if isinstance(spec, SupervisorSpec) else Actor
    return cls(runtime, spec, parent, options)


async def _start(_: None, supervisor: "Supervisor") -> None:
    refs = {name: child.ref() for name, child in supervisor.children.items()}
    await lifecycle.construct(None, supervisor, refs)
    try:
        await supervisor.start_children()
        await lifecycle.call_on_start(supervisor)
    except Exception:
        await supervisor.stop_children()  # before the spawner hears of it
        raise


class Supervisor(Actor):
    """Starts, restarts and stops the children that its class declares, and those added later."""

    spec: SupervisorSpec
    start_handler = Handler("on_start", _start, suspends=True)

    def __init__(
        self, runtime: NodeRuntime, spec: ActorSpec, parent: Parent, options: ChildOptions
    ) -> None:
        super().__init__(runtime, spec, parent, options)
        self.children: dict[str, Actor] = {}
        self.budget = RestartBudget(self.spec.policy.max_restarts, self.spec.policy.window)
        self.exhausted = False
        self.failure: tuple[str, StopReason] | None = None
        self.queue = SupervisorQueue(self)
        self._started: set[Actor] = set()  # by this incarnation, so a group restart revives them
        self._exits: dict[Actor, None] = {}  # not yet decided
        self._start_at: dict[Actor, float] = {}  # in the order of starting
        self._backoff: Timer | None = None
        self._out_of_time = False
        self._children_up = False
        for declared in self.spec.children.values():
            self.configure(declared)

    def configure(self, declared: ChildSpec) -> Actor:
        self.runtime.use(declared.spec)
        child = make_actor(self.runtime, declared.spec, self, declared.options)
        self.adopt(child)
        return child

    def supervised(self) -> Collection[Actor]:
        return self.children.values()

    def in_flux(self) -> bool:
        return super().in_flux() or self.queue.under_way

    def child_named(self, name: str) -> Actor | None:
        return self.children.get(name)

    @property
    def lifecycle(self) -> Lifecycle:
        return "failed" if self.exhausted and self.state not in ALIVE else super().lifecycle

    @property
    def is_supervising(self) -> bool:
        """Say whether it supervises, which it does from before `on_start`, as that may add some."""
        return self._children_up and self.state in (STARTING, RUNNING)

    def status(self) -> Status:
        children = tuple(child.status() for child in self.children.values())
        return replace(
            super().status(),
            state=_STATES[self.lifecycle],
            strategy=self.spec.policy.strategy,
            children=children,
            counts={one: sum(c.lifecycle == one for c in children) for one in _STATES},
            restarts=self.budget.spent,
            max_restarts=self.budget.limit,
            restarts_remaining=0 if self.exhausted else self.budget.remaining(trio.current_time()),
            exhausted=self.exhausted,
            failure=self.failure,
        )

    # Its own start and stop.

    async def start_children(self) -> None:
        self.budget = RestartBudget(self.spec.policy.max_restarts, self.spec.policy.window)
        self.exhausted = self._out_of_time = False
        for name, declared in self.spec.children.items():
            child = self.children[name]
            if declared.start and child.mark is None:
                await self.start_child(child)
            elif child.state is DOWN:
                lifecycle.end(child)
        self._children_up = True
        self.queue.wake()  # for the exits and requests that came meanwhile

    async def start_child(self, child: Actor, *, restart: bool = False) -> None:
        """Start a child, and return once it is running or raise what stopped it."""
        if (lack := self.runtime.lacks(child.spec)) is not None:
            raise NotDelivered(f"{child.subject} was not started: {lack}")
        self._started.add(child)
        self._start_at.pop(child, None)
        self._exits.pop(child, None)
        begin = lifecycle.restart if restart or child.state is DOWN else lifecycle.start
        await lifecycle.wait_until_started(child, begin(child), CURRENT.get())

    async def stop_children(self) -> None:
        self._children_up = False
        await self.queue.call_off()
        with trio.move_on_after(self.options.shutdown):
            await self._stop_in_reverse()
        self._hasten_children()
        await self._stop_in_reverse()
        added = [child for name, child in self.children.items() if name not in self.spec.children]
        for child in added:
            lifecycle.dismiss(child)
            self.forget(child)
        self._started.clear()
        self._exits.clear()
        self._start_at.clear()
        self.runtime.timers.cancel(self._backoff)

    async def _stop_in_reverse(self) -> None:
        for child in reversed(list(self.children.values())):
            if child.state in ALIVE and self.leaving and not self._out_of_time:
                lifecycle.leave(child)  # its younger siblings' last words may be in its mailbox
                with trio.move_on_after(child.options.shutdown):
                    await child.wait_until_down()
            await self._take_down(child, for_good=self.gone)

    async def _take_down(self, child: Actor, *, for_good: bool = False) -> None:
        if child.state not in ALIVE:
            return
        blameless = child.state is not STOPPING
        if for_good or child.options.restart == "temporary":
            lifecycle.dismiss(child)
        else:
            lifecycle.kill(child, StopReason.shutdown)
        if self._out_of_time:
            child.cut_short()
        await child.wait_until_down()
        if blameless:
            lifecycle.spare_back_off(child)

    def cut_short(self) -> None:
        super().cut_short()
        self._hasten_children()

    def _hasten_children(self) -> None:
        """Give its children no time to stop, as its own is up."""
        self._out_of_time = True
        for child in list(self.children.values()):
            if child.state is STOPPING:
                child.cut_short()

    def needs_winding_down(self) -> bool:
        return True

    def refuse_work(self) -> None:
        super().refuse_work()
        self.queue.refuse_requests()

    # As a parent.

    def adopt(self, child: Actor) -> None:
        assert child.options.name is not None
        self.children[child.options.name] = child
        child.place_beneath(self)

    def child_down(self, child: Actor) -> None:
        self._exits[child] = None
        self.queue.wake()

    def child_ended(self, child: Actor) -> None:
        self._exits.pop(child, None)
        self._start_at.pop(child, None)
        if self.runs_once(child) and child.mark is None:
            self.forget(child)

    def runs_once(self, child: Actor) -> bool:
        """Return whether it was added as `temporary`, and so is forgotten when it ends."""
        return child.options.restart == "temporary" and child.options.name not in self.spec.children

    def forget(self, child: Actor) -> None:
        self.children.pop(child.options.name or "", None)
        self._started.discard(child)
        child.replace_options(child.options._replace(args=(), kwargs=None))  # may be live resources

    def will_start(self, child: Actor, *, within: float) -> bool:
        return self._start_at.get(child, math.inf) <= trio.current_time() + within

    def hurry(self) -> None:
        super().hurry()
        self.queue.wake()

    def next_job(self) -> Job | None:
        if self._exits:
            return partial(self._decide, next(iter(self._exits)))
        if not self._start_at:
            return None
        now = math.inf if self.runtime.closing else trio.current_time()
        for child, due in self._start_at.items():
            if due <= now:
                return partial(self._restart, child)
        self.runtime.timers.cancel(self._backoff)
        self._backoff = self.runtime.timers.call_at(min(self._start_at.values()), self.queue.wake)
        return None

    async def _decide(self, culprit: Actor) -> None:
        del self._exits[culprit]
        assert culprit.exit is not None
        policy, reason = self.spec.policy, culprit.exit.reason
        forgive = policy.restart_pledge_violations
        if not wants_restart(culprit.options.restart, reason, forgive_violations=forgive) or (
            self.runtime.closing and not culprit.worth_a_last_restart()
        ):
            lifecycle.end(culprit)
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
            revivable = child.options.restart != "temporary" and child.mark is None
            if child.exit is not None and child.exit.reason is StopReason.pledge_violated:
                revivable = revivable and self.spec.policy.restart_pledge_violations
            if revivable and child in self._started:
                self._start_at[child] = trio.current_time() + delay
            elif child.state is DOWN:
                lifecycle.end(child)

    async def _restart(self, child: Actor) -> None:
        try:
            await self.start_child(child, restart=True)
        except Exception:
            # One more exit, which must be decided before any later child starts.
            await child.wait_until_down()

    def _give_up(self, culprit: Actor, reason: StopReason) -> None:
        self.exhausted = True
        self.failure = (culprit.options.name or "", reason)
        policy = self.spec.policy
        budget = f"max_restarts={policy.max_restarts} in {policy.window:g} s"
        self.runtime.log.error("%s gave up: %s passed %s", self.subject, culprit.subject, budget)
        # As in OTP the reason is `shutdown`, so only a permanent supervisor is started again.
        lifecycle.halt(self, Killed(StopReason.shutdown))
