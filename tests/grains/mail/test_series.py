"""`tell_every` of a pending series keeps it."""

from decimal import Decimal

import msgpack
import pytest
import trio
from post import elapse

import einkorn as ek
from einkorn.grains._keys import digest_of
from einkorn.store import Change, GrainAddress, NewMail


@ek.grain
class Plan:
    ticks: list[object] = []

    async def tick(self, what="tick", more=None):
        self.ticks.append(what)

    async def set(self, period=10, what="tick", name=None):
        return await ek.tell_every(period, ek.options(ek.ref(self), reminder=name).tick, what)

    async def set_twice(self):
        first = await ek.tell_every(10, self.tick, Decimal("1.0"), more=2)
        return first, await ek.tell_every(10, self.tick, more=2, what=Decimal("1.00"))

    async def cancel_and_set(self, handle):
        await ek.cancel(handle)
        return await self.set()

    async def begin_again(self):
        ek.delete_self()
        return await self.set()

    async def set_for(self, other):
        return await ek.tell_every(10, other.tick)

    async def leave(self):
        await ek.tell_after(1, ek.lookup(Plan, "alias").tick)
        ek.delete_self()

    async def read(self):
        return self.ticks


@ek.grain
class Subscriber:
    charges: int = 0

    async def on_activate(self):
        await ek.tell_every(10, self._charge)

    async def _charge(self):
        self.charges += 1

    async def read(self):
        return self.charges


@pytest.fixture
def plan(system):
    return system.lookup(Plan, "p")


async def test_on_activate_sets_one_series_however_often_it_runs(mock_clock, system):
    subscriber = system.lookup(Subscriber, "s")
    for _ in range(4):
        assert await subscriber.read() == 0
        await ek.stop(subscriber)
        await elapse(system, 2)
    await elapse(system, 2.5)
    assert await subscriber.read() == 1
    await elapse(system, 9)
    assert await subscriber.read() == 1


@pytest.mark.parametrize("name", [None, "billing"])
async def test_it_keeps_its_phase_and_its_handle(mock_clock, system, plan, name):
    first = await plan.set(name=name)
    await elapse(system, 6)
    second = await plan.set(name=name)
    assert second == first
    await elapse(system, 5)
    assert await plan.read() == ["tick"]
    await ek.cancel(second)
    await elapse(system, 30)
    assert await plan.read() == ["tick"]


async def test_equal_arguments_in_one_turn_are_one_series(mock_clock, system, plan):
    first, second = await plan.set_twice()
    await elapse(system, 11)
    assert (first, await plan.read()) == (second, [1])


async def test_other_arguments_or_periods_are_other_series(mock_clock, system, plan):
    assert len({await plan.set(), await plan.set(what="tock"), await plan.set(period=9)}) == 3
    await elapse(system, 11)
    assert sorted(await plan.read()) == ["tick", "tick", "tock"]


async def test_a_named_one_that_differs_replaces_it(mock_clock, system, plan):
    assert await plan.set(name="n") != await plan.set(what="tock", name="n")
    await elapse(system, 11)
    assert await plan.read() == ["tock"]


async def test_unnamed_series_that_others_set_add_up(mock_clock, system, plan):
    for _ in range(2):
        await system.lookup(Plan, "other").set_for(plan)
        await ek.tell_every(10, plan.tick)
    await plan.set()
    await elapse(system, 11)
    assert len(await plan.read()) == 5


@pytest.mark.parametrize("deleted", [False, True])
async def test_one_that_the_turn_has_ended_is_set_afresh(mock_clock, system, plan, deleted):
    old = await plan.set()
    await elapse(system, 6)
    assert await (plan.begin_again() if deleted else plan.cancel_and_set(old)) != old
    await ek.cancel(old)
    await elapse(system, 5)
    assert await plan.read() == []
    await elapse(system, 6)
    assert await plan.read() == ["tick"]


async def test_callers_that_set_a_named_one_at_once_get_one_handle(plan):
    handles = set()

    async def set_it():
        handles.add(await ek.tell_every(3600, ek.options(plan, reminder="n").tick))

    async with trio.open_nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(set_it)
    assert len(handles) == 1


async def test_a_client_gets_the_handle_of_the_named_series(tmp_path_factory):
    store = tmp_path_factory.mktemp("s")
    async with ek.open_system(store) as system, ek.connect(store) as client:
        refs = [ek.options(side.lookup(Plan, "p"), reminder="n") for side in (system, client)]
        first, second = [await ek.tell_every(3600, ref.tick) for ref in refs]
        assert first == second


async def test_a_reminder_to_an_alias_does_not_bring_a_deleted_grain_back(mock_clock, system, plan):
    await plan.tick()
    await system.bind("alias", plan)
    await plan.leave()
    await elapse(system, 2)
    assert [key async for key in system.keys(Plan)] == []


@ek.actor
class Metronome:
    def __init__(self):
        self.ticks = 0

    async def on_start(self):
        await ek.tell_every(10, self.tick)

    async def tick(self):
        self.ticks += 1

    async def crash(self):
        raise ValueError

    async def read(self):
        return self.ticks


async def test_an_actors_restart_keeps_its_own_series(mock_clock):
    async with ek.open_system(":memory:") as system:
        metronome = await system.spawn(Metronome)
        await elapse(system, 6)
        with pytest.raises(ValueError):
            await metronome.crash()
        await elapse(system, 5)
        assert await metronome.read() == 1
        await elapse(system, 8)
        assert await metronome.read() == 1
        named = ek.options(metronome, reminder="n")
        assert await ek.tell_every(5, named.tick) == await ek.tell_every(5, named.tick)


async def test_a_series_that_format_1_stored_is_kept(mock_clock, store):
    due = ek.now().timestamp() + 4
    body = [1, "_charge", b"\x80", 5, "Subscriber/5", 0.0, None, None, due, 10.0, 0, None]
    stream = digest_of("uid", "old")
    letter = NewMail(
        GrainAddress("Subscriber", 5), stream, "old", "reminder", msgpack.packb(body), due
    )
    async with ek.open_system(store) as system:
        await store.plant(Change("Subscriber", 5, sends=[letter]))
        assert await system.lookup(Subscriber, 5).read() == 0
        await elapse(system, 5, 6)
        assert await system.lookup(Subscriber, 5).read() == 1


async def test_a_repeated_reminder_may_be_due_after_its_key_is_forgotten(mock_clock, system, plan):
    keyed = ek.options(plan, idempotency_key="k")
    await ek.tell_after(1, keyed.tick)
    await elapse(system, 2)
    await ek.tell_after(2 * 86400, keyed.tick)
    await elapse(system, 3 * 86400)
    assert await plan.read() == ["tick"]
