"""Builds the parts of one running system, in order."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import trio

from einkorn._core.codec import Codec, Limits
from einkorn._core.errors import StoreError
from einkorn._core.log import Log, logger
from einkorn.grains import CommitParticipant, Eraser, GrainSpec, Registry, SingleNode, commit_change
from einkorn.store import Backend, Change, Committer
from einkorn.store._records.revisions import BEGAN
from einkorn.supervision import (
    CrashRecorder,
    Exports,
    NodeRuntime,
    Root,
    SinkWriter,
    Stall,
    TurnHooks,
    Watchdog,
    declared,
    teach_codec_actor_refs,
    teach_codec_handles,
)
from einkorn.tombstones import Archive, HotIndex, Sink

if TYPE_CHECKING:
    from einkorn.grains.classes._class import GrainClass
    from einkorn.grains.cluster import ClusterNode, ClusterPlacements
    from einkorn.grains.data.indexes import IndexKeeper
    from einkorn.grains.transport.server import Admin, Server
    from einkorn.grains.transport.tcp import Network
    from einkorn.grains.workflows import WorkflowHost

_STALLS_KEPT = 10


class Settings(NamedTuple):
    """Holds the checked arguments of `open_system`."""

    classes: list[GrainSpec] | None
    capabilities: frozenset[str]
    call_timeout: float
    shutdown_timeout: float
    dead_after: float | None
    network: "Network | None"
    max_active: int
    idempotency_window: float
    limits: Limits
    in_sight: Mapping[str, object]  # the names where the system was opened
    max_uncommitted: int
    max_tombstones: int
    tombstone_sink: Sink | None
    tracer: TurnHooks | None
    expected: Sequence[GrainSpec] = ()  # checked as `classes` are, but others are hosted too
    is_for_maintenance: bool = False  # so it delivers no mail, and its folder takes no clients
    name: str | None = None  # in its tombstones, if not its machine and process
    on_node: "Callable[[Node], object]" = lambda _: None  # before it has done anything


class Node:
    __einkorn_opaque__ = True  # the heap does not look into it

    def __init__(
        self, backend: Backend, settings: Settings, index: HotIndex, provided: Mapping[Any, object]
    ) -> None:
        self.settings = settings
        self.backend = backend
        self.server: Server | None = None
        backend.keep_tombstones(settings.max_tombstones)
        log = Log()
        committer = Committer(backend, log, settings.max_uncommitted)
        codec = Codec(settings.limits)
        self.root = Root()
        self.stalls = deque[Stall](maxlen=_STALLS_KEPT)
        self.sink = SinkWriter(settings.tombstone_sink)
        self.runtime = runtime = NodeRuntime(
            *(codec, committer, log, provided, settings.call_timeout),
            capabilities=settings.capabilities,
            root=self.root,
            exports=Exports(),
            crash_recorder=CrashRecorder(
                committer, backend.secret, index, self.sink, settings.name
            ),
        )
        if settings.tracer is not None:
            runtime.attach(settings.tracer)
        teach_codec_actor_refs(runtime)
        teach_codec_handles(codec)
        self.archive = Archive(backend)
        self.cluster: ClusterNode | NoCluster = NoCluster(runtime)  # until it has joined one
        self.placements = _placements(runtime, backend, settings.network)
        self.registry = Registry(
            runtime,
            backend,
            self.placements,
            settings.classes,
            settings.max_active,
            settings.idempotency_window,
            settings.in_sight,
            _keep_indexes,
            lambda registry: Eraser(registry, lambda change: self.cluster.commit_unhosted(change)),
            _load_workflows,
        )

    async def join_cluster(self, admin: "Admin") -> None:
        """Join the store's cluster, if it has one. Only now may other nodes send work."""
        if isinstance(self.placements, SingleNode):
            return
        from einkorn.grains.cluster import ClusterNode

        endpoint, timeout = await self.placements.network.listen(), self.settings.shutdown_timeout
        self.cluster = ClusterNode(self.registry, self.placements, endpoint, admin, timeout)
        self.server = self.cluster.server
        await self.cluster.join()

    async def resume_histories(self) -> None:
        """Begin, go on with or end the history of each stored class that this process knows."""
        for type in await self.backend.types():
            in_use = self.registry.classes.get(type)
            specs = declared("grain", type) if in_use is None else [in_use.spec]
            policies = (policy for spec in specs for policy in spec.policies.values())
            keep = next((one.keep for one in policies if one.decorator == "history"), None)
            if keep or (specs and await self.backend.record(type, BEGAN)):
                from einkorn.grains.data.history import resume_upkeep

                await resume_upkeep(self.runtime, self.backend, type, keep)

    def serve(self, listener: trio.abc.Listener[Any], admin: "Admin") -> None:
        """Take the clients of a node that is in no cluster."""
        from einkorn.grains.transport import Greeting
        from einkorn.grains.transport.server import Host, Server

        greeting = Greeting(self.runtime.codec.limits, self.runtime.id)
        self.server = Server(Host(self.registry, admin), listener, greeting)
        self.runtime.start_task(self.server.run)

    @trio.lowlevel.enable_ki_protection
    async def run_tasks(self) -> None:
        """Run the system's tasks, under the watchdog, until they are stopped."""
        with Watchdog(self.runtime, self.stalls):
            await self.runtime.run_tasks()

    async def check_indexes(self, spec: GrainSpec) -> None:
        """Refuse a class whose indexes cannot be built, before anything is written."""
        if spec.indexes:
            from einkorn.grains.data.indexes import check_indexes

            await check_indexes(self.backend, spec)

    @staticmethod
    async def open(backend: Backend, settings: Settings, provided: Mapping[Any, object]) -> "Node":
        try:
            index = await Archive(backend).recent()
        except StoreError as error:  # a damaged tombstone is no reason to stay down
            logger.warning("the recent tombstones cannot be read: %s", error)
            index = HotIndex()
        node = Node(backend, settings, index, provided)
        await node.registry.check_classes(settings.expected)
        for grain_class in list(node.registry.classes.values()):
            await node.check_indexes(grain_class.spec)
        return node


def _keep_indexes(grain_class: "GrainClass") -> "IndexKeeper":
    from einkorn.grains.data.indexes import IndexKeeper

    return IndexKeeper(grain_class)


def _load_workflows(registry: Registry) -> "WorkflowHost":
    from einkorn.grains.workflows import WorkflowHost

    return WorkflowHost(registry)


def _placements(
    runtime: NodeRuntime, backend: Backend, network: "Network | None"
) -> "ClusterPlacements | SingleNode":
    if backend.membership is None:
        return SingleNode()
    from einkorn.grains.cluster import ClusterPlacements
    from einkorn.grains.transport.tcp import Tcp

    return ClusterPlacements(runtime, backend.membership, network or Tcp())


class NoCluster:
    """Takes the place of `ClusterNode` for the only host of a store, which has no other nodes."""

    roster = None
    is_ready = True

    def __init__(self, runtime: NodeRuntime) -> None:
        self._runtime = runtime

    async def ask_others(self, *request: object) -> dict[str, Any]:
        return {}

    async def find_hosts(self, name: str) -> bool:
        return False

    async def commit_unhosted(self, change: Change) -> None:
        await commit_change(
            self._runtime, change, CommitParticipant(), self._runtime.options.timeout
        )

    def _do_nothing(self, *arguments: object) -> None:
        pass

    async def _await_nothing(self) -> None:
        pass

    announce_mail = roster_has_changed = end_calls = _do_nothing
    catch_up = hand_over_everything = leave = _await_nothing
