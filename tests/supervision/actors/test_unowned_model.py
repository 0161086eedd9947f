"""Random changes to a graph of unowned actors and managed objects, against a full trace."""

import gc
import random
import weakref

import pytest
import trio

import einkorn as ek
from einkorn.testing import settle


@ek.managed
class Crate:
    def __init__(self, ref):
        self.content = {"refs": [ref]}


def unpacked(link):
    return link.content["refs"][0] if isinstance(link, Crate) else link


@ek.actor
class Vertex:
    def __init__(self, living, name):
        self.living, self.name = living, name
        self.ledger = ek.lookup(Ledger, 1)
        self.links = {}
        living()[name] = self

    async def at(self, path: list[int], action: str, *args):
        if path:
            await trio.lowlevel.checkpoint()
            await ek.tell(unpacked(self.links[path[0]]).at, path[1:], action, *args)
        else:
            await getattr(self, action)(*args)

    async def carry(self, source: list[int], holder: list[int], name: int, crated: bool):
        await self.at(source, "introduce", ek.ref(self), holder, name, crated)

    async def introduce(self, root, holder, name, crated):
        await ek.tell(root.at, holder, "link", ek.ref(self), name, crated)

    async def link(self, ref, name, crated):
        self.links[name] = Crate(ref) if crated else ref

    async def grow(self, name, crated):
        await self.link(await ek.spawn(Vertex, self.living, name), name, crated)

    async def unlink(self, name):
        del self.links[name]

    async def crash(self):
        raise KeyError

    def on_stop(self, exit):
        del self.living()[self.name]


@ek.grain
class Ledger:
    async def ping(self):
        pass


def trace(edges):
    paths, waiting = {0: []}, [0]
    for name in waiting:
        for target in sorted(edges[name] - paths.keys()):
            paths[target] = [*paths[name], target]
            waiting.append(target)
    return paths


async def change(root, edges, dice, new):
    paths = trace(edges)
    name, other = dice.choices(list(paths), k=2)
    luck, crated = dice.random(), dice.random() < 0.4
    if luck < 0.4:
        edges[name].add(new)
        edges[new] = set()
        await root.at(paths[name], "grow", new, crated)
    elif luck < 0.75:
        edges[name].add(other)
        await root.carry(paths[other], paths[name], other, crated)
    elif luck < 0.8:
        edges[name].clear()
        await ek.tell(root.at, paths[name], "crash")
    elif edges[name]:
        edges[name].remove(target := dice.choice(sorted(edges[name])))
        await root.at(paths[name], "unlink", target)


@pytest.mark.parametrize("seed", range(5))
async def test_just_those_live_that_a_full_trace_reaches(system, seed, full, autojump_clock):
    living, edges, dice = {}, {0: set()}, random.Random(seed)
    root = await system.spawn(Vertex, lambda: living, 0)
    instances = weakref.WeakSet()
    for step in range(1, 1500 if full else 150):
        await change(root, edges, dice, step)
        await trio.sleep(100)
        await settle(system)
        assert living.keys() == trace(edges).keys(), step
        instances.update(living.values())
    await ek.stop(root)
    await settle(system)
    gc.collect()
    assert not living
    assert not instances
