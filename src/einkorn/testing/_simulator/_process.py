"""Runs one life of one node: a real `open_system`, from its start to its shutdown or death."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeVar

import trio

from einkorn._bridge import opened_in_sight_of
from einkorn._core.errors import OutcomeUnknown, StoreError
from einkorn._system import Node, System, open_system
from einkorn._system._listen import serve_clients
from einkorn.grains.workflows import GrainRuns
from einkorn.store.simulated import SimulatedBackend

from ._link import UnsteadyLink
from ._network import Interface
from ._trace import TurnWriter

if TYPE_CHECKING:
    from ._world import World

T = TypeVar("T")


class Process:
    def __init__(self, world: "World", machine: str) -> None:
        self.machine = machine
        self.link: UnsteadyLink = world.new_link()
        self.node: Node | None = None
        self.system: System | None = None  # while it is open
        self.over = False
        self.stopping = False
        self._world = world
        self._pauses = 0
        self._dead = False
        self._scope = trio.CancelScope()
        self._stop = trio.Event()
        self._visits: trio.Nursery

    def __str__(self) -> str:
        return self.machine

    async def run(self) -> None:
        world = self._world
        world.scheduler.belong_to(self)
        try:
            with self._scope:
                await self._host()
        except BaseException as error:
            if isinstance(error, StoreError) and self.system is None and world.has_had_faults:
                world.trace.add(self, f"fails to start: {error}")
            else:  # which is ignored once the run is over, unless it is Ctrl-C
                world.fail(error, f"{self} broke down")
        if not self.over:
            world.trace.add(self, "has shut down")
            self._end()

    async def _host(self) -> None:
        world, setup = self._world, self._world.setup
        network = Interface(world.wires, self.machine)
        dead_after = setup.dead_after if setup.nodes > 1 else None
        backend = SimulatedBackend(world.database, self.link, self.machine, dead_after)
        block: Any = opened_in_sight_of(
            setup.module, world.in_sight, open_system, (backend,), setup.options
        )
        block.adjust(network=network, name=self.machine, on_node=self._prepare)
        async with block as system, trio.open_nursery() as self._visits:
            if setup.nodes == 1:
                serve_clients(system, network.open_listener())
            self.system = system
            world.trace.add(self, "is up")
            world.changed.unpark_all()
            await self._stop.wait()
            self._visits.cancel_scope.cancel()

    def _prepare(self, node: Node) -> None:
        self.node = node
        node.runtime.attach(TurnWriter(self._world.trace, self))
        for hook in self._world.on_node:
            hook(node)

    def _end(self) -> None:
        self.over, self.system = True, None
        self._world.wires.close_all_of(self.machine)
        self._world.ended(self)

    @property
    def is_serving(self) -> bool:
        return self.system is not None and not self.stopping

    async def visit(self, action: Callable[[System], Awaitable[T]]) -> T:
        """Run something as one of this node's tasks, which shares its fate."""
        system, world = self.system, self._world
        assert system is not None
        outcomes: list[tuple[Any, Exception | None]] = []
        scope = trio.CancelScope()

        async def perform(system: System) -> None:
            with scope:
                try:
                    outcomes.append((await action(system), None))
                except Exception as error:
                    outcomes.append((None, error))
                world.changed.unpark_all()

        self._visits.start_soon(perform, system)
        try:
            await world.until(lambda: outcomes or self.over)
        finally:
            scope.cancel()
        if not outcomes:
            raise OutcomeUnknown(f"{self} went down meanwhile; it may have taken effect")
        result: T
        result, error = outcomes.pop()
        if error is not None:
            raise error
        return result

    # Its fate.

    def stop(self) -> None:
        self.stopping = True
        self._stop.set()

    def pause(self) -> None:
        self._pauses += 1
        self._world.scheduler.freeze(self)

    def resume(self) -> None:
        self._pauses -= 1
        if not (self._pauses or self._dead):
            self._world.scheduler.thaw(self)

    def kill(self) -> None:
        self._dead = True
        self._world.scheduler.freeze(self)
        self._end()

    def dispose(self) -> None:
        """End the process once the run is over, as trio must see every task end."""
        self._dead = True
        self.link.cut()
        if self.node is not None:
            self.node.runtime.log.mute()
            self.node.runtime.close(broken=True)
            for grain in list(self.node.registry.activations()):
                if isinstance(grain.runs, GrainRuns):  # their clean-up would wait for the store
                    grain.runs.abandon_all()
            self.node.runtime.stop_tasks()
        self._scope.cancel()
        self._world.scheduler.thaw(self)
