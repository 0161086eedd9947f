import gc
import weakref
from datetime import timedelta

import pytest
import trio

import einkorn as ek


@ek.lifecycle(idle_timeout=timedelta(minutes=1))
@ek.grain
class Lamp:
    uses: int = 0
    lit: int = 0

    def on_activate(self):
        self.lit += 1

    async def use(self, seconds=0):
        await trio.sleep(seconds)
        self.uses += 1
        return self.uses

    async def activations(self):
        return self.lit

    async def relay(self, first, *rest):
        target = ek.lookup(Lamp, first)
        return await (target.relay(*rest) if rest else target.use())

    async def ask(self, actor):
        return await actor.ping()


@ek.grain
@ek.lifecycle(idle_timeout=None, turn_timeout=None)
class Beacon(Lamp):
    pass


@ek.grain
class Blinker(Lamp):
    @ek.on_idle(25)
    def blink(self):
        self.uses += 1


@ek.actor
class Porter:
    async def light(self, key):
        await trio.sleep(1)
        return await ek.lookup(Lamp, key).use()

    async def ping(self):
        return "pong"


def active(system):
    return system.statistics().active_grains


async def test_an_idle_grain_leaves_by_itself_and_each_call_puts_that_off(autojump_clock, virtual):
    lamp = virtual.lookup(Lamp, "a")
    await lamp.use()
    await trio.sleep(59)
    await lamp.activations()
    await trio.sleep(59)
    assert active(virtual) == 1
    await trio.sleep(2)
    assert active(virtual) == 0
    assert (await lamp.use(), await lamp.activations()) == (2, 2)


async def test_a_grain_is_not_idle_during_a_long_turn(autojump_clock, virtual):
    lamp = ek.options(virtual.lookup(Lamp, "a"), timeout=500)
    await lamp.use()
    await lamp.use(200)
    await trio.sleep(59)
    assert await lamp.activations() == 1


async def test_none_means_never(autojump_clock, virtual):
    await ek.options(virtual.lookup(Beacon, "a"), timeout=10**6).use(10**5)
    await trio.sleep(10**6)
    assert await virtual.passivate_idle(now=10**9) == 0
    assert active(virtual) == 1


async def test_touch_puts_off_passivation_and_activates_nothing(autojump_clock, virtual):
    await virtual.lookup(Lamp, "a").use()
    await trio.sleep(50)
    virtual.touch(virtual.lookup(Lamp, "a"))
    virtual.touch(virtual.lookup(Lamp, "b"))
    await trio.sleep(50)
    assert active(virtual) == 1
    await trio.sleep(11)
    assert active(virtual) == 0


async def test_passivate_idle_takes_those_that_are_due_at_the_given_time(system):
    for key in "abc":
        await system.lookup(Lamp, key).use()
    now = trio.current_time()
    system.touch(system.lookup(Lamp, "c"), now=now + 1000)
    assert await system.passivate_idle() == 0
    assert await system.passivate_idle(now=now + 500) == 2
    assert await system.passivate_idle(now=now + 1061) == 1
    assert await system.lookup(Lamp, "a").use() == 2


async def test_passivate_idle_spares_a_grain_in_a_turn(autojump_clock, virtual, begin):
    await virtual.lookup(Lamp, "a").use()
    call = await begin(virtual.lookup(Lamp, "a").use, 5)
    assert await virtual.passivate_idle(now=10**6) == 0
    assert await call.result() == 2


async def test_on_idle_runs_as_a_turn_while_active_and_does_not_delay_passivation(
    autojump_clock, virtual
):
    blinker = virtual.lookup(Blinker, "a")
    await blinker.use()
    await trio.sleep(61)
    assert active(virtual) == 0
    await trio.sleep(1000)
    assert await blinker.use() == 1 + 2 + 1


async def test_the_least_recently_used_grain_makes_room(location):
    async with ek.open_system(location, max_active=2) as system:
        a, b, c = system.lookup(Lamp, "a"), system.lookup(Beacon, "b"), system.lookup(Lamp, "c")
        for lamp in a, b, a, c:
            await lamp.use()
        assert active(system) == 2
        assert (await a.activations(), await b.activations()) == (1, 2)


async def test_many_callers_share_few_places(location):
    async with ek.open_system(location, max_active=3) as system:

        async def use(key):
            await system.lookup(Lamp, key).use()
            assert active(system) <= 3

        async with trio.open_nursery() as nursery:
            for n in range(200):
                nursery.start_soon(use, f"lamp {n % 40}")
        assert {await system.lookup(Lamp, f"lamp {n}").use() for n in range(40)} == {6}


async def test_chains_of_calls_longer_than_max_active_finish(location):
    async with ek.open_system(location, max_active=1) as system:
        async with trio.open_nursery() as nursery:
            for key in range(10):
                nursery.start_soon(system.lookup(Lamp, key).relay, "x", "y", "z")
        assert await system.lookup(Lamp, "z").use() == 11
        assert active(system) == 1


async def test_a_grain_that_waits_for_an_actor_does_not_block_that_actors_call(
    autojump_clock, begin
):
    async with ek.open_system(":memory:", max_active=1) as system:
        porter = await system.spawn(Porter)
        lighting = await begin(porter.light, "b")
        asking = await begin(system.lookup(Lamp, "a").ask, porter)
        assert await lighting.result() == 1
        assert await asking.result() == "pong"


async def test_a_grain_that_is_never_idle_does_not_starve_the_others(autojump_clock, begin):
    async with ek.open_system(":memory:", max_active=1) as system:

        async def keep_busy():
            for _ in range(25):
                await system.lookup(Lamp, "hot").use(1)

        callers = [await begin(keep_busy) for _ in range(2)]
        newcomer = await begin(system.lookup(Lamp, "cold").use)
        for caller in callers:
            await caller.result()
        assert await newcomer.result() == 1


async def test_grains_that_are_slow_to_activate_do_not_keep_evicting_each_other(
    autojump_clock, begin
):
    @ek.grain
    class Floodlight(Lamp):
        async def on_activate(self):
            await trio.sleep(2.5)

    async with ek.open_system(":memory:", max_active=1) as system:
        calls = [await begin(system.lookup(Floodlight, key).use) for key in "ab"]
        assert [await call.result() for call in calls] == [1, 1]


async def test_passivated_grains_are_freed(location):
    instances = weakref.WeakSet()

    @ek.grain
    class Moth:
        async def fly(self):
            instances.add(self)

    async with ek.open_system(location, max_active=10) as system:
        for n in range(500):
            await system.lookup(Moth, f"moth {n}").fly()
        gc.collect()
        assert len(instances) <= 10


@pytest.mark.parametrize("value", [0, -1, 1.5, None])
async def test_max_active_must_be_a_positive_whole_number(value):
    with pytest.raises((TypeError, ValueError), match="max_active"):
        async with ek.open_system(":memory:", max_active=value):
            pass
