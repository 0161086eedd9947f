"""Several nodes of one cluster in this process, each with its own task, port and connections."""

import itertools
from contextlib import asynccontextmanager

import trio
from postgres import PATIENCE

import einkorn as ek
from einkorn._system.admin import survey
from einkorn.grains.cluster._plan import quota_of


class Nodes:
    def __init__(self, url, nursery, options):
        self.url = url
        self.running = {}  # each system, with the events that stop it and tell of its end
        self._nursery = nursery
        self._options = options

    async def start(self, store=None, **options):
        async def host(task_status):
            stop, stopped = trio.Event(), trio.Event()
            try:
                async with ek.open_system(store or self.url, **self._options | options) as system:
                    self.running[system] = stop, stopped
                    task_status.started(system)
                    await stop.wait()
            finally:
                stopped.set()

        return await self._nursery.start(host)

    async def start_many(self, count, **options):
        systems = [await self.start(**options) for _ in range(count)]
        await self.balanced()
        return systems

    async def stop(self, system):
        stop, stopped = self.running.pop(system)
        stop.set()
        await stopped.wait()

    async def balanced(self):
        await until_balanced(self.running)


async def until_balanced(systems):
    """Wait until no shard is on the move, and every node knows it."""
    with trio.fail_after(PATIENCE):
        while not all([await _is_at_rest(system._node.cluster) for system in systems]):
            await trio.lowlevel.checkpoint()


async def _is_at_rest(cluster):
    roster = await cluster.watcher.look()
    placements = [p for p in roster.classes.values() if cluster.id in p.hosts]
    return cluster.id in roster.nodes and all(
        len(kind.placement.shards)
        == p.owners.count(cluster.id)
        == quota_of(cluster.id, p, roster.nodes)
        for p in placements
        if (kind := cluster.balancer.offered(p.name))
    )


@asynccontextmanager
async def open_nodes(url, **options):
    async with trio.open_nursery() as nursery:
        nodes = Nodes(url, nursery, options)
        try:
            yield nodes
        finally:
            for stop, _ in nodes.running.values():
                stop.set()


def node_id(system):
    return system._runtime.id


def is_on(system, cls, key):
    """Whether that grain's shard is open on this node."""
    return system.lookup(cls, key)._class.placement.is_here(key)


def keys_on(system, cls, prefix="k"):
    """Names that lead to this node, without end."""
    names = (f"{prefix}{n}" for n in itertools.count())
    assert system.lookup(cls, 0)._class.placement.shards, f"the node has no shard of {cls.__name__}"
    return (name for name in names if is_on(system, cls, name))


def key_on(system, cls, prefix="k"):
    return next(keys_on(system, cls, prefix))


async def shard_counts(system, cls):
    """By node, as the store has them now."""
    await system._node.cluster.watcher.look()
    return {n["id"]: n["shards"].get(cls.__name__, 0) for n in (await survey(system))["nodes"]}
