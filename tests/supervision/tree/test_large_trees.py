"""Ownership in large trees, among supervisors, and while an owner stops."""

from contextlib import suppress

import pytest
import trio

import einkorn as ek


@ek.actor
class Ship:
    gravity: float = ek.consume()

    def __init__(self, log):
        self.log = log

    async def weigh(self):
        return self.gravity

    def on_stop(self, exit):
        self.log.append("ship stops")


@ek.actor
class World:
    gravity: float = ek.expose(9.8)

    def __init__(self, log):
        self.log = log

    @ek.accept(Ship)
    def admit(self, ship):
        self.log.append("accepted")

    async def launch(self, delay=0, count=1):
        await trio.sleep(delay)
        for _ in range(count):
            await ek.spawn(Ship, self.log)

    def on_stop(self, exit):
        self.log.append("world stops")


@ek.actor
class Link:
    def __init__(self, log, depth):
        self.log, self.depth = log, depth

    @ek.accept("Link")
    def admit(self, link):
        pass

    async def extend(self):
        return await ek.spawn(Link, self.log, self.depth + 1)

    def on_stop(self, exit):
        self.log.append(self.depth)


async def test_a_long_chain_of_owners_stops_from_its_far_end(autojump_clock):
    async with ek.open_system(":memory:") as system:
        link = await system.spawn(Link, log := [], 0)
        for _ in range(1500):
            link = await link.extend()
    assert log == list(range(1500, -1, -1))


async def test_thousands_of_children_stop_before_their_owner(system, autojump_clock):
    world = await system.spawn(World, log := [])
    await world.launch(count=3000)
    await ek.stop(world)
    assert log[3000:] == ["ship stops"] * 3000 + ["world stops"]


async def test_a_turn_that_is_finishing_still_spawns_beneath_its_actor(system, autojump_clock):
    world = await system.spawn(World, log := [])
    await ek.tell(world.launch, 2)
    await trio.sleep(1)
    await ek.stop(world)
    assert log == ["accepted", "ship stops", "world stops"]


async def test_what_on_stop_spawns_ends_with_its_owner(system, autojump_clock):
    @ek.actor
    class LastWorld(World):
        async def on_stop(self, exit):
            self.log.append(await (await ek.spawn(Ship, self.log)).weigh())

    await ek.stop(await system.spawn(LastWorld, log := []))
    assert log == ["accepted", 9.8, "ship stops"]


async def test_a_supervisor_can_own_and_be_owned(system, autojump_clock):
    log = []

    @ek.actor
    class Yard:
        async def build(self):
            return await ek.spawn(Ship, log)

    @ek.supervisor()
    class Port:
        yard = ek.child(Yard)

        @ek.accept(Ship)
        def admit(self, ship):
            log.append("port accepts")

    @ek.actor
    class Coast(World):
        @ek.accept(Port)
        def admit_port(self, port):
            log.append("coast accepts")

        async def found(self):
            return await ek.spawn(Port)

    coast = await system.spawn(Coast, log)
    port = await coast.found()
    ship = await port.yard.build()
    await ek.fail(port.yard)
    assert await ship.weigh() == 9.8
    await ek.stop(coast)
    assert log == ["coast accepts", "port accepts", "ship stops", "world stops"]
    with pytest.raises(ek.ActorGone):
        await port.yard.build()


@pytest.mark.parametrize("declare", [ek.actor, ek.supervisor])
async def test_a_shutdown_waits_out_no_back_off_of_an_owned_actor(autojump_clock, declare):
    @ek.actor
    class Fragile:
        async def take(self, item):
            log.append(1 / item)

    @declare
    class Owner:
        @ek.accept(Fragile)
        def admit(self, child):
            pass

        async def hire(self):
            return await ek.spawn(Fragile)

    log = []
    async with ek.open_system(":memory:", shutdown_timeout=0.1) as system:
        child = await (await system.spawn(Owner)).hire()
        for _ in range(10):
            with pytest.raises(ZeroDivisionError):
                await child.take(0)
        await ek.tell(child.take, 1)
    assert log == [1]


@pytest.mark.parametrize("caught", [False, True])
async def test_an_owner_that_terminates_as_it_accepts_is_the_one_that_ends(system, caught):
    @ek.actor
    class DoomedWorld(World):
        @ek.accept(Ship)
        def admit(self, ship):
            with suppress(BaseException if caught else ()):
                ek.terminate()

    world = await system.spawn(DoomedWorld, log := [])
    with pytest.raises(ek.ActorGone):
        await world.launch()
    assert (await ek.wait(world), log) == (ek.Exited(0), ["world stops"])
