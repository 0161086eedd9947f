"""Gives a scenario a real client, and `System`'s other methods by way of some node."""

import builtins
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from dataclasses import astuple, replace
from typing import Any, ParamSpec, TypeVar, cast
from uuid import UUID

import trio

from einkorn._core.errors import NotDelivered, OutcomeUnknown, StoreError, SystemClosed
from einkorn._system import Node, Statistics, System
from einkorn._system._client import Client
from einkorn.grains import ParkedMessage, let_followers_catch_up
from einkorn.grains.transport.client import ClientContext
from einkorn.supervision import Inspection, Ref, from_any_task
from einkorn.tombstones import Classification, Mark, Tombstone

from ._world import World

P = ParamSpec("P")
T = TypeVar("T")

_PAUSE = 0.05


class _Operator:
    """Does things on whichever node is up."""

    def __init__(self, world: World, remote: ClientContext) -> None:
        self.world = world
        self._remote = remote

    @from_any_task
    async def act(self, action: Callable[[System], Awaitable[T]]) -> T:
        with trio.move_on_after(timeout := self._remote.options.timeout):
            await self.world.until(self.world.serving)
        if not (serving := self.world.serving()):
            raise NotDelivered(f"no node was up for {timeout:g} s, so nothing was done")
        return await serving[0].visit(action)

    @from_any_task
    async def read(self, action: Callable[[System], Awaitable[T]]) -> T:
        """Do an action that has no effect, and so can simply be tried again."""
        deadline = trio.current_time() + self._remote.options.timeout
        while True:
            try:
                return await self.act(action)
            except (StoreError, OutcomeUnknown, SystemClosed):
                if trio.current_time() > deadline:
                    raise
            await trio.sleep(_PAUSE)

    def inward(self, system: System, value: object) -> Any:
        """Turn a ref of the client's into one of the node's."""
        if not isinstance(value, Ref):
            return value
        if value._durable:
            system._registry.use(value._spec.cls, "lookup")
        return system._runtime.codec.decode(self._remote.codec.encode(value))

    def outward(self, system: System, value: object) -> Any:
        for spec in system._runtime.used:
            self._remote.codec.learn(spec.cls)
        return self._remote.codec.decode(system._runtime.codec.encode(value))


class SimulatedSystem(Client):
    def __init__(
        self, world: World, remote: ClientContext, settle: Callable[[float], Awaitable[None]]
    ) -> None:
        super().__init__(remote)
        self._world = world
        self._settle = settle
        self._operator = operator = _Operator(world, remote)
        self.tombstones = _Tombstones(operator)
        self.parked = _Parked(operator)
        self.quarantine = _Quarantine(operator)

    @from_any_task
    async def _settle_simulation(self, after: float) -> None:
        await self._remote.finish_tells()
        await self._settle(after)
        while await let_followers_catch_up(self._remote):
            await self._settle(0)

    def lookup(self, cls: type[T], key: int | str | UUID) -> T:
        ref = super().lookup(cls, key)
        self._world.in_sight[cls.__name__] = cls
        return ref

    async def spawn(self, cls: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Start an actor, which lives on one node and dies with it."""
        operator = self._operator

        async def spawn(system: System) -> T:
            plain = [operator.inward(system, value) for value in args]
            named = {name: operator.inward(system, value) for name, value in kwargs.items()}
            ref = await system.spawn(cast(Any, cls), *plain, **named)
            return cast(T, operator.outward(system, ref))

        return await operator.act(spawn)

    async def bind(self, name: str, ref: object) -> None:
        await self._operator.act(lambda s: s.bind(name, self._operator.inward(s, ref)))

    async def resolve(self, cls: type, name: str | UUID) -> int | None:
        return await self._operator.read(lambda system: system.resolve(cls, name))

    async def keys(self, cls: type, prefix: str = "") -> AsyncIterator[int | str]:
        async def read_all(system: System) -> list[int | str]:
            return [key async for key in system.keys(cls, prefix)]

        for key in await self._operator.read(read_all):
            yield key

    async def delete(self, ref: object) -> None:
        await self._operator.act(lambda s: s.delete(self._operator.inward(s, ref)))

    async def inspect(self, ref: object) -> Inspection:
        return await self._operator.read(lambda s: s.inspect(self._operator.inward(s, ref)))

    def touch(self, ref: object, now: float | None = None) -> None:
        for process in self._world.serving()[:1]:
            assert process.system is not None
            process.system.touch(self._operator.inward(process.system, ref), now)

    @from_any_task
    async def passivate_idle(self, now: float | None = None) -> int:
        """Passivate the idle grains of every node."""
        count = 0
        for process in self._world.serving():
            if process.is_serving:
                count += await process.visit(lambda system: system.passivate_idle(now))
        return count

    def statistics(self) -> Statistics:
        """Return the counters summed over all nodes, the dead ones too."""
        each = {p: System(p.node).statistics() for p in self._world.processes if p.node is not None}
        totals = Statistics(*map(sum, zip(*map(astuple, each.values()), strict=True)))
        backlog = self._world.database.backlog()
        return replace(
            totals,
            active_grains=sum(s.active_grains for process, s in each.items() if not process.over),
            backlog=backlog.tells,
            parked=backlog.parked,
            reminder_lag=max(s.reminder_lag for s in each.values()),
        )


class _Part:
    """Passes the calls of one of `System`'s parts on to a node, which checks their arguments."""

    def __init__(self, operator: _Operator) -> None:
        self._operator = operator


class _Tombstones(_Part):
    async def list(self, *args: Any, **kwargs: Any) -> builtins.list[Tombstone]:
        return await self._operator.read(lambda system: system.tombstones.list(*args, **kwargs))

    def classify(self, *args: Any, **kwargs: Any) -> Classification:
        world = self._operator.world  # a dead node will do, as this needs only its memory
        nodes = [p.node for p in world.serving() or world.processes if p.node is not None]
        return System(nodes[-1]).tombstones.classify(*args, **kwargs)


class _Parked(_Part):
    async def retry(self, *messages: ParkedMessage | int | Iterable[ParkedMessage | int]) -> int:
        return await self._operator.act(lambda system: system.parked.retry(*messages))

    async def drop(self, *messages: ParkedMessage | int | Iterable[ParkedMessage | int]) -> int:
        return await self._operator.act(lambda system: system.parked.drop(*messages))

    async def list(self, *args: Any, **kwargs: Any) -> builtins.list[ParkedMessage]:
        async def read(system: System) -> builtins.list[ParkedMessage]:
            found, outward = await system.parked.list(*args, **kwargs), self._operator.outward
            return [replace(one, arguments=outward(system, one.arguments)) for one in found]

        return await self._operator.read(read)


class _Quarantine(_Part):
    def configure(self, *args: Any, **kwargs: Any) -> None:
        """Configure every node, and each that starts later."""

        def configure(node: Node) -> None:
            System(node).quarantine.configure(*args, **kwargs)

        world = self._operator.world
        for process in world.processes:
            if process.node is not None:
                configure(process.node)
        world.on_node.append(configure)

    async def clear(self, ref: object) -> bool:
        operator = self._operator
        return await operator.act(lambda s: s.quarantine.clear(operator.inward(s, ref)))

    async def list(self) -> builtins.list[Mark]:
        return await self._operator.read(lambda system: system.quarantine.list())
