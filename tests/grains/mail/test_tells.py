"""A tell to a grain commits with its sender, and takes effect once and in order."""

import math
import random
from dataclasses import replace

import pytest
import trio
from flaky_store import FlakyStore
from post import Desk, elapse

import einkorn as ek
from einkorn.store import Change, MemoryBackend
from einkorn.testing import settle


def desks(system, *keys):
    return [system.lookup(Desk, key) for key in keys]


async def test_tells_arrive_once_and_in_order_for_each_sender(office):
    a, b, hub = desks(office, "a", 7, "hub")
    for n in range(0, 150, 50):
        await a.forward(hub, *[("a", n + i) for i in range(50)])
        await b.forward(hub, *[("b", n + i) for i in range(50)])
    for n in range(150):
        await ek.tell(hub.take, ("outside", n))
    await settle(office)
    items = await hub.read()
    for sender in "a", "b", "outside":
        assert [n for who, n in items if who == sender] == list(range(150))
    assert office.statistics().backlog == 0


async def test_a_tell_does_not_leave_before_its_senders_commit(office, store, start, world):
    a, b = desks(office, "a", "b")
    with store.holding_commits():
        inside, outside = await start(a.forward, b, 1), await start(ek.tell, b.take, 2)
        assert not (inside.done or outside.done or world.of(1) or world.of(2))
    await settle(office)
    assert sorted(await b.read()) == [1, 2]


@ek.grain
class Planner:
    plans: dict[str, list[list[int]]] = ek.field({"today": [[]]})

    async def plan(self, n, error=None):
        self.plans["today"][0].append(n)
        await ek.tell(ek.lookup(Desk, "other").take, n)
        await ek.tell_after(60, ek.lookup(Desk, "other").take, -n)
        if error:
            raise ek.Refusal if error == "refuse" else ZeroDivisionError
        return self.plans


@pytest.mark.parametrize("error", ["refuse", "crash"])
async def test_a_failed_turn_leaves_no_trace_anywhere(mock_clock, location, world, error):
    async with world.open(location, classes=[Desk, Planner]) as system:
        with pytest.raises((ek.Refusal, ZeroDivisionError)):
            await system.lookup(Planner, "p").plan(1, error)
        assert await system.lookup(Planner, "p").plan(2) == {"today": [[2]]}
    async with world.open(location, classes=[Desk, Planner]) as system:
        await elapse(system, 60)
        assert await system.lookup(Desk, "other").read() == [2, -2]
        assert await system.lookup(Planner, "p").plan(3) == {"today": [[2, 3]]}


async def test_a_tell_wakes_a_passivated_grain(office, world):
    (desk,) = desks(office, "a")
    await desk.take(1)
    assert await office.passivate_idle(math.inf) == 1
    await ek.tell(desk.take, 2)
    await settle(office)
    assert len(world.of(2)) == 1


async def test_mail_waits_for_a_host_of_its_class_and_then_needs_no_call(location, world):
    async with world.open(location, classes=[]) as system:
        for n in range(300):
            await ek.tell(system.lookup(Desk, "a").take, n)
        await settle(system)
        assert (system.statistics().backlog, world.attempts) == (300, [])
    async with world.open(location) as system:
        await settle(system)
        assert [(a.item, a.number) for a in world.attempts] == [(n, 1) for n in range(300)]


async def test_tells_keep_their_order_across_a_grains_keys(office):
    sender, named = desks(office, "sender", "name")
    await office.bind("alias", named)
    keys = ["name", "alias", await office.resolve(Desk, "name")]
    await office.passivate_idle(math.inf)
    for n in range(30):
        await sender.forward(office.lookup(Desk, keys[n % 3]), n)
    await settle(office)
    assert await named.read() == list(range(30))


async def test_delete_takes_reminders_and_parked_mail_and_later_tells_start_afresh(
    mock_clock, office, world
):
    (desk,) = desks(office, "a")
    world.plan("bad", *[ValueError] * 3)
    await ek.tell(desk.take, "bad")
    await elapse(office, 10, 20)
    await desk.remind(5, "tick", every=True)
    world.plan("late", ek.Retry(5))
    await desk.take("old")
    await ek.tell(desk.take, "late")
    await settle(office)
    await office.delete(desk)
    await elapse(office, 5, 5)
    assert await desk.read() == ["late"]
    assert await office.parked.list() == []


@pytest.mark.parametrize("fate", ["fail", "ambiguous", "break"])
async def test_a_tell_shares_the_fate_of_its_senders_commit(mock_clock, office, store, fate):
    a, b = desks(office, "a", "b")
    store.fates.append(fate)
    with pytest.raises(ek.StoreError if fate == "fail" else ek.OutcomeUnknown):
        await a.forward(b, 1)
    await elapse(office, 1)
    assert await b.read() == ([] if fate == "fail" else [1])


@pytest.mark.parametrize("seed", range(3))
async def test_a_faulty_store_neither_loses_nor_doubles_nor_parks(
    mock_clock, location, world, seed
):
    chance = random.Random(seed)
    async with world.open(location, classes=[]) as system:
        for n in range(200):
            await ek.tell(system.lookup(Desk, n % 4).forward, system.lookup(Desk, "hub"), n)
    store = await FlakyStore.open(location)
    store.fates += chance.choices(["ok", "fail", "ambiguous"], k=60)
    store.load_fates += chance.choices(["ok", "fail"], k=20)
    async with world.open(store, max_active=2) as system:
        await elapse(system, *[1] * 80)
        store.fates.clear()
        store.load_fates.clear()
        items = await system.lookup(Desk, "hub").read()
        assert system.statistics().parked == 0
    for first in range(4):
        assert [n for n in items if n % 4 == first] == list(range(first, 200, 4))


@ek.grain
@ek.lifecycle(idle_timeout=0.001)
class Mayfly:
    seen: list[int] = ek.field([])

    async def on_deactivate(self):
        await trio.sleep(0.002)

    async def pass_on(self, n, hops):
        self.seen.append(n)
        if hops:
            await ek.tell(ek.lookup(Mayfly, hops - 1).pass_on, n, hops - 1)

    async def read(self):
        return self.seen


@pytest.mark.parametrize("max_active", [1, 2, 100])
async def test_constant_passivation_keeps_the_order(autojump_clock, max_active):
    async with ek.open_system(":memory:", max_active=max_active) as system:
        for n in range(60):
            await ek.tell(system.lookup(Mayfly, 4).pass_on, n, 4)
            await trio.sleep(n % 5 * 0.001)
        await settle(system)
        assert [await system.lookup(Mayfly, n).read() for n in range(5)] == [list(range(60))] * 5


@pytest.mark.parametrize("slow", [1, 2500])
async def test_slow_receivers_do_not_starve_another(autojump_clock, world, slow):
    async with world.open() as system:
        world.plan("slow", *[100] * 2 * slow)
        for n in range(2 * slow):
            await ek.tell(system.lookup(Desk, n % slow).take, "slow")
        await ek.tell(system.lookup(Desk, "quick").take, "quick")
        await trio.sleep(1)
        assert world.of("quick")


async def test_a_backlog_does_not_keep_calls_or_reminders_waiting(autojump_clock, world):
    async with world.open() as system:
        a, b = desks(system, "a", "b")
        world.plan("slow", *[1] * 200)
        await b.remind(5, "tick")
        await a.forward(b, *["slow"] * 200)
        await ek.options(b, timeout=2.5).read()
        await trio.sleep(7)
        assert world.of("tick")


async def test_shutdown_leaves_pending_mail_to_the_next_host_however_often(autojump_clock, world):
    store = MemoryBackend()
    async with world.open(store, classes=[]) as system:
        for n in range(3):
            await ek.tell(system.lookup(Desk, "a").take, n)
    for _ in range(12):
        world.hold(0)
        async with world.open(store) as system:
            await trio.sleep(1)
    async with world.open(store) as system:
        await settle(system)
        assert await system.lookup(Desk, "a").read() == [0, 1, 2]
        assert await system.tombstones.list() == await system.parked.list() == []
    assert {attempt.number for attempt in world.attempts} == {1}


async def test_restarts_are_not_held_against_mail_that_never_got_its_turn(autojump_clock, world):
    store = MemoryBackend()
    async with world.open(store, classes=[]) as system:
        for n in range(40):
            world.plan(n, 1)
            await ek.tell(system.lookup(Desk, "a").take, n)
    for _ in range(40):
        async with world.open(store):
            pass
    assert [(a.item, a.number) for a in world.attempts] == [(n, 1) for n in range(40)]


launches = []


@ek.grain
class Rocket:
    stage: int = 0

    async def fly(self):
        self.stage += 1

    async def launch(self):
        await ek.committed()
        launches.append(self.stage)


@pytest.mark.parametrize("fate", ["ok", "fail"])
async def test_committed_holds_an_outside_effect_until_the_earlier_turns_are_stored(
    store, start, world, fate
):
    launches.clear()
    async with world.open(store, classes=[Rocket]) as system:
        rocket = system.lookup(Rocket, "r")
        with store.holding_commits():
            await start(rocket.fly)
            await start(rocket.launch)
            assert launches == []
            store.fates.append(fate)
    assert launches == ([1] if fate == "ok" else [])


async def test_a_tell_that_cannot_be_sent_stores_nothing(office):
    (desk,) = desks(office, "a")
    with pytest.raises(ek.NotSendable):
        await ek.tell(desk.take, object())
    with pytest.raises(TypeError, match="item"):
        await ek.tell(desk.take)
    assert office.statistics().commits == 0


async def test_no_tell_is_read_twice_when_a_full_page_ends_with_a_retry(autojump_clock, world):
    """In a cluster, a tell that commits late can land ahead of one that has already failed."""
    store, bulk = MemoryBackend(), "x" * 600_000
    async with world.open(store, classes=[]) as system:
        desk = system.lookup(Desk, 1)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(ek.tell, desk.take, "other")
        for item in ("late", bulk):
            await ek.tell(desk.take, item)
    *_, failed = await store.due_mail("Desk", 1, 1.0, 3, 2**20)
    await store.commit([Change("Desk", 1, rewrite=[replace(failed, due=1.0, failures=1)])])
    async with world.open(store) as system:
        await ek.testing.settle(system)
        assert await system.lookup(Desk, 1).read() == ["other", "late", bulk]


@ek.grain
class Envoy:
    calls: int = 0

    async def count(self) -> int:
        self.calls += 1
        return self.calls

    async def send(self, how: str, to: "Envoy", reminder: ek.Reminder) -> None:
        self.calls += 1
        match how:
            case "tell":
                await ek.tell(to.count)
            case "remind":
                await ek.tell_after(0, to.count)
            case "cancel":
                await ek.cancel(reminder)


@pytest.mark.parametrize("how", ["tell", "remind", "cancel"])
async def test_a_turn_cannot_commit_mail_for_another_systems_store(virtual, how):
    async with ek.open_system(":memory:") as other:
        here, there = virtual.lookup(Envoy, 1), other.lookup(Envoy, 2)
        reminder = await ek.tell_after(3600, there.count)
        with pytest.raises(ek.NotSendable, match="another system"):
            await here.send(how, there, reminder)
        assert (await here.count(), await there.count()) == (1, 1)
        assert virtual.statistics().backlog == 0
