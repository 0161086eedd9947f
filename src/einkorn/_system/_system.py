"""Defines `System`, by which a program controls its node."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast, overload
from uuid import UUID

import trio

from einkorn import grains
from einkorn.supervision import (
    Inspection,
    Subscription,
    as_ref,
    from_any_task,
    publish_on,
    spawn_on,
)

from ._node import Node
from ._records import ParkedMail, Quarantine, Tombstones
from ._reload import reload
from .data._reads import DataReads

if TYPE_CHECKING:
    from einkorn.grains.data._source import Source
    from einkorn.grains.workflows import StepInfo
    from einkorn.supervision import Task
    from einkorn.supervision.heap import Heap

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Statistics:
    """Holds a node's counters since it was opened."""

    active_grains: int
    turns: int
    commits: int
    load_failures: int
    store_failures: int
    sink_appends: int
    sink_failures: int
    backlog: int  # durable tells that are waiting in the store
    parked: int
    reminder_lag: float  # how late the latest reminder fired, in seconds
    failed_tells: int
    unhosted: int  # stored messages for classes that nothing hosts
    shed: int  # calls that an overload has kept from running
    transactions: int  # across grains, that began here and have committed
    reruns: int  # of those that began here
    transaction_wait: float  # seconds for which their calls have waited here for one another


class System(DataReads):
    """Controls one running node. `ek.open_system` gives it, and handlers should not have it."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._runtime = node.runtime
        self._registry = node.registry
        self.tombstones = Tombstones(node)
        self.parked = ParkedMail(node)
        self.quarantine = Quarantine(node)

    @property
    def _source(self) -> "Source":
        from einkorn.grains.data._node_source import NodeSource

        return self._registry.part(NodeSource)

    @from_any_task
    async def spawn(self, cls: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Start an actor, and return its ref once `__init__` and `on_start` are done."""
        return cast(T, await spawn_on(self._runtime, cls, args, kwargs, at_root=True))

    @property
    def heap(self) -> "Heap":
        """Return the heap of which each turn is a scope."""
        return self._runtime.get_collector().heap

    def lookup(self, cls: type[T], key: int | str | UUID) -> T:
        """Return the ref of a grain. It does no I/O: every grain can be said to exist already."""
        return cast(T, self._registry.lookup(cls, key))

    @from_any_task
    async def bind(self, name: str, ref: object) -> None:
        """Give a grain one more name, which only an erasure frees."""
        await grains.bind(name, grains.as_grain_ref(ref, "system.bind"))

    @from_any_task
    async def delete(self, ref: object) -> None:
        """Remove a grain's state, after the mail ahead of this call. Its names stay bound."""
        await grains.delete(grains.as_grain_ref(ref, "system.delete"))

    async def steps(self, task: "Task[Any]") -> "list[StepInfo]":
        """List a workflow's stored steps, in the order in which they began."""
        from einkorn.grains.workflows import steps_of

        return await steps_of(task)

    @from_any_task
    async def restore(
        self, ref: object, when: datetime | int, if_number: int | None = None
    ) -> None:
        """Put a grain's fields back as of a time or a revision, and make that a new revision."""
        from einkorn.grains.data.history import restore_arguments

        grain = grains.as_grain_ref(ref, "system.restore")
        await grains.restore(grain, *restore_arguments(grain, when, if_number))

    @from_any_task
    async def erase(self, ref: object) -> None:
        """Remove all that the store holds of a grain, its names and history too, for good."""
        await grains.erase_grain(grains.as_grain_ref(ref, "system.erase"))

    @trio.lowlevel.enable_ki_protection
    def touch(self, ref: object, now: float | None = None) -> None:
        """Count a grain as used at that time on trio's clock. It does not activate one."""
        grains.touch(grains.as_grain_ref(ref, "system.touch"), _moment(now))

    @from_any_task
    async def passivate_idle(self, now: float | None = None) -> int:
        """Passivate the grains whose `idle_timeout` is over at that time, and count them."""
        await trio.lowlevel.checkpoint_if_cancelled()
        self._runtime.check_open()
        return await self._registry.passivate_idle(_moment(now))

    @from_any_task
    async def publish(self, topic: str, event: object) -> None:
        """Hand an event to the topic's present subscribers."""
        await publish_on(self._runtime, topic, event)

    @overload
    def subscribe(self, topic: str, EventType: None = None) -> Subscription[Any]: ...
    @overload
    def subscribe(self, topic: str, EventType: type[T]) -> Subscription[T]: ...
    def subscribe(self, topic: str, EventType: type[T] | None = None) -> Subscription[T]:
        """Subscribe to a topic's events, or to those of one type, for an `async with` block."""
        return Subscription(self._runtime, topic, EventType)

    @from_any_task
    async def reload(self, cls: type) -> None:
        """Swap in a new definition of a class, keeping refs, mail and state."""
        await reload(self._node, cls)

    @from_any_task
    async def inspect(self, ref: object) -> Inspection:
        """Return status, mail, state and the running turn, as far as `@ek.observe` allows."""
        target = as_ref(ref, "system.inspect")
        await trio.lowlevel.checkpoint()
        return await grains.inspect(target)

    def statistics(self) -> Statistics:
        runtime, backlog = self._runtime, self._node.backend.backlog()
        return Statistics(
            active_grains=self._registry.capacity.taken,
            turns=runtime.counters.turns,
            commits=runtime.committer.commits,
            load_failures=runtime.counters.load_failures,
            store_failures=runtime.committer.failures,
            sink_appends=self._node.sink.appends,
            sink_failures=self._node.sink.failures,
            backlog=backlog.tells,
            parked=backlog.parked,
            reminder_lag=runtime.counters.reminder_lag,
            failed_tells=runtime.counters.failed_tells,
            unhosted=self._registry.scheduler.unhosted.count,
            shed=runtime.overload.shed,
            transactions=runtime.counters.transactions,
            reruns=runtime.counters.reruns,
            transaction_wait=runtime.counters.transaction_wait,
        )


def _moment(now: object) -> float:
    if now is None:
        return trio.current_time()
    if not isinstance(now, int | float):
        raise TypeError(f"now must be a time on trio's clock, as trio.current_time(), not {now!r}")
    return now
