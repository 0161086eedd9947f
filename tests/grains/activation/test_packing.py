"""A grain that has long been idle is packed, and nothing but the garbage collector can tell."""

import gc
import weakref
from collections import deque

import pytest
import trio

import einkorn as ek

SHARED = []
CROWD = range(100, 110)


class Toolbox:
    pass


@ek.grain
@ek.lifecycle(idle_timeout=60)
class Sleeper:
    count: int = 0
    activations: int = 0
    notes: ek.Table[str, int] = ek.Table()
    kept: object = ek.ephemeral()

    def reconstruct(self):
        self.kept = None

    def on_activate(self):
        self.activations += 1

    async def add(self):
        self.count += 1
        self.notes[f"n{self.count}"] = self.count
        return self.count

    async def keep(self, value):
        self.kept = value

    async def look(self):
        return self.count, self.activations, dict(self.notes), self.kept


@ek.grain
class Holder:
    kept: object = ek.ephemeral()
    tools: Toolbox = ek.consume()

    def reconstruct(self):
        self.kept = None

    async def hold(self, what):
        make = {"shared": lambda: SHARED, "deque": deque, "itself": lambda: self}
        self.kept = make.get(what, lambda: weakref.ref(self))()

    async def still_has(self, what, tools):
        has = {
            "shared": lambda: self.kept is SHARED,
            "deque": lambda: self.kept == deque(),
            "itself": lambda: self.kept is self,
            "weakly": lambda: self.kept() is self,
        }
        return has[what]() and id(self.tools) == tools


@ek.grain
@ek.lifecycle(idle_timeout=60)
class Leaver:
    farewells: int = 0

    def on_deactivate(self):
        self.farewells += 1

    async def look(self):
        return self.farewells


@pytest.fixture(autouse=True)
def packs_early(monkeypatch):
    monkeypatch.setattr("einkorn.grains.activation._capacity._MOST_RESTING", 2)
    monkeypatch.setattr("einkorn.grains.activation._table._RESTS_BETWEEN_PACKINGS", 1)


async def crowd_out(system):
    for id in CROWD:
        await system.lookup(Sleeper, id).look()


def active(system):
    return system.statistics().active_grains


async def test_the_collector_has_no_more_objects_for_more_idle_grains(tmp_path):
    async def tracked_after(ids):
        for id in ids:
            await system.lookup(Sleeper, f"s{id}").keep({"seen": id})
        gc.collect()
        return len(gc.get_objects())

    async with ek.open_system(tmp_path) as system:
        before = await tracked_after(range(20))
        assert await tracked_after(range(20, 320)) < before + 100
        assert active(system) == 320


async def test_a_grain_that_holds_an_object_is_packed_around_it():
    async with ek.open_system(":memory:", provide={Toolbox: Toolbox()}) as system:
        for id in range(50):
            await system.lookup(Holder, id).hold("deque")
        gc.collect()
        assert sum(type(found) is Holder for found in gc.get_objects()) <= 2


@pytest.mark.parametrize("key", [7, "seven"])
async def test_it_goes_on_as_it_was_and_is_not_activated_again(system, key):
    sleeper = system.lookup(Sleeper, key)
    await sleeper.add()
    await sleeper.keep([1, "two"])
    await crowd_out(system)
    assert active(system) == 1 + len(CROWD)
    assert (await ek.status(sleeper)).lifecycle == "running"
    await ek.tell(sleeper.add)
    assert await sleeper.look() == (2, 1, {"n1": 1, "n2": 2}, [1, "two"])
    assert active(system) == 1 + len(CROWD)


@pytest.mark.parametrize("what", ["shared", "deque", "itself", "weakly"])
async def test_its_fields_keep_their_identity(what):
    async with ek.open_system(":memory:", provide={Toolbox: (tools := Toolbox())}) as system:
        await system.lookup(Holder, 1).hold(what)
        await crowd_out(system)
        assert await system.lookup(Holder, 1).still_has(what, id(tools))


async def test_it_leaves_on_time_with_its_hook(autojump_clock, virtual):
    await virtual.lookup(Leaver, 1).look()
    await virtual.lookup(Sleeper, 1).look()
    await trio.sleep(30)
    await crowd_out(virtual)
    await virtual.inspect(virtual.lookup(Sleeper, CROWD[0]))  # a look is no use
    for seconds, left in [(29, 2 + len(CROWD)), (2, len(CROWD)), (28, len(CROWD)), (2, 0)]:
        await trio.sleep(seconds)
        assert active(virtual) == left
    assert await virtual.lookup(Leaver, 1).look() == 1


async def test_a_shutdown_runs_its_hook(location):
    async with ek.open_system(location) as system:
        await system.lookup(Leaver, 1).look()
        await crowd_out(system)
    async with ek.open_system(location) as system:
        assert await system.lookup(Leaver, 1).look() == (location != ":memory:")


async def test_the_longest_idle_makes_room():
    async with ek.open_system(":memory:", max_active=len(CROWD)) as system:
        await crowd_out(system)
        await system.lookup(Sleeper, 1).look()
        assert active(system) == len(CROWD)
        looks = [await system.lookup(Sleeper, id).look() for id in (CROWD[1], CROWD[0])]
        assert [activations for _, activations, *_ in looks] == [1, 2]
