"""A grain's reminders are durable, never early, and do not drift."""

import time
from datetime import datetime, timedelta

import pytest
import trio
from flaky_store import FlakyStore
from post import Desk, elapse

import einkorn as ek
from einkorn.testing import settle


async def test_a_reminder_is_never_early_and_wakes_its_grain(mock_clock, office, world):
    desk = office.lookup(Desk, "a")
    await ek.tell_after(timedelta(hours=1), desk.take, "after")
    await ek.tell_at(ek.now() + timedelta(hours=2), desk.take, "at")
    await ek.tell_at(ek.now() - timedelta(days=30_000), desk.take, "past")
    for jump, expected in (3599.9, 1), (0.2, 2), (3599.8, 2), (0.2, 3), (10**6, 3):
        await elapse(office, jump)
        assert [attempt.item for attempt in world.attempts] == ["past", "after", "at"][:expected]


async def test_a_slow_handler_causes_no_drift(autojump_clock, world):
    async with world.open() as system:
        world.plan("tick", *[7] * 1000)
        began = trio.current_time()
        await ek.tell_every(60, system.lookup(Desk, "a").take, "tick")
        await trio.sleep(60_030)
    ticks = world.of("tick")
    assert [tick.at - began for tick in ticks] == [60 * n for n in range(1, 1001)]
    assert len({tick.message_id for tick in ticks}) == 1000
    assert {tick.missed for tick in ticks} == {0}


@pytest.mark.parametrize("down", [True, False], ids=["downtime", "clock jump"])
async def test_a_long_gap_gives_one_firing_that_says_how_many_were_missed(
    mock_clock, location, world, down
):
    async with world.open(location) as system:
        await system.lookup(Desk, "a").remind(60, "tick", every=True)
        await system.lookup(Desk, "a").remind(500, "once")
        await elapse(system, 0 if down else 6030)
    mock_clock.jump(6030 if down else 0)
    async with world.open(location) as system:
        await elapse(system, 29, 1)
        assert await system.lookup(Desk, "a").read() == ["tick", "once", "tick"]
    assert [tick.missed for tick in world.of("tick") + world.of("once")] == [99, 0, 0]


async def test_reminders_follow_the_real_calendar_when_it_jumps(world, monkeypatch):
    real, shift = time.time, [0]
    monkeypatch.setattr(time, "time", lambda: real() + shift[0])
    async with world.open() as system:
        desk = system.lookup(Desk, "a")
        await ek.tell_after(3600, desk.take, "later")
        await ek.tell_after(0, desk.take, "now")
        shift[0] = -3600
        await settle(system)
        assert "later" not in await desk.read()
        shift[0] = 3601
        await ek.tell(desk.take, "nudge")
        await settle(system)
        assert sorted(await desk.read()) == ["later", "now", "nudge"]


@pytest.mark.parametrize("fate", ["fail", "ambiguous"])
async def test_a_firing_whose_commit_goes_wrong_has_one_effect(mock_clock, office, store, fate):
    desk = office.lookup(Desk, "a")
    await desk.remind(5, "x")
    store.fates.append(fate)
    await elapse(office, 5, 1, 1)
    assert await desk.read() == ["x"]


@pytest.mark.parametrize("every", [False, True])
async def test_a_stored_handle_cancels_after_a_restart(mock_clock, location, world, every):
    async with world.open(location) as system:
        await system.lookup(Desk, "a").remind(5, "x", every)
    async with world.open(location) as system:
        await system.lookup(Desk, "a").cancel("x")
        await elapse(system, 100)
        await system.lookup(Desk, "a").cancel("x")
    assert world.of("x") == []


async def test_a_cancel_that_is_rolled_back_cancels_nothing(mock_clock, office, world):
    desk = office.lookup(Desk, "a")
    await desk.remind(5, "x")
    world.plan("cancel", ek.Refusal)
    with pytest.raises(ek.Refusal):
        await desk.cancel("x")
    await elapse(office, 5)
    assert await desk.read() == ["x"]


@ek.grain
class Racer:
    handle: ek.Reminder | None = None
    rung: int = 0

    async def arm(self, key):
        await ek.tell_after(5, self.disarm)
        self.handle = await ek.tell_after(5, ek.lookup(Racer, key).ring)

    async def disarm(self):
        await ek.cancel(self.handle)

    async def ring(self):
        self.rung += 1

    async def ring_thrice(self):
        self.handle = await ek.tell_every(1, self._ring_and_count)

    async def _ring_and_count(self):
        self.rung += 1
        if self.rung == 3:
            await ek.cancel(self.handle)

    async def read(self):
        return self.rung


@pytest.mark.parametrize("key", ["own", "alias"])
async def test_a_cancel_stops_a_reminder_that_is_already_due(mock_clock, system, key):
    racer = system.lookup(Racer, "own")
    await system.bind("alias", racer)
    await racer.arm(key)
    await ek.stop(racer)
    await elapse(system, 5, 5)
    assert await racer.read() == 0


async def test_a_series_can_end_itself(mock_clock, system):
    racer = system.lookup(Racer, 1)
    await racer.ring_thrice()
    await elapse(system, *[1] * 6)
    assert await racer.read() == 3


async def test_a_name_replaces_the_pending_reminder_of_that_grain_alone(mock_clock, office):
    a, b = office.lookup(Desk, "a"), office.lookup(Desk, "b")
    await a.remind(5, "old", every=True, name="watchdog")
    await b.remind(5, "other", name="watchdog")
    await ek.tell_after(8, ek.options(a, reminder="watchdog").take, "new")
    await a.cancel("old")  # it is spent, so its successor stays
    await elapse(office, 5, 5, 5)
    assert (await a.read(), await b.read()) == (["new"], ["other"])


async def test_a_parked_tick_does_not_end_its_series_and_is_retried_at_once(
    mock_clock, office, world
):
    desk = office.lookup(Desk, "a")
    await desk.remind(1000, "tick", every=True)
    await elapse(office, 1000)
    world.plan("tick", *[ValueError] * 3)
    await elapse(office, 1000, 10, 20)
    (message,) = await office.parked.list()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(office.parked.retry, message)
        nursery.start_soon(office.parked.retry, message)
    await settle(office)
    assert await desk.read() == ["tick"] * 2
    assert {tick.message_id for tick in world.of("tick")[1:]} == {message.message_id}
    await elapse(office, 970)
    await desk.cancel("tick")
    await elapse(office, 1000)
    assert await desk.read() == ["tick"] * 3


@ek.grain
@ek.retry(attempts=1)
class Doomed:
    async def tick(self):
        await trio.sleep(2)
        raise ValueError


@ek.grain
@ek.retry(attempts=1)
class Abrupt:
    async def tick(self):
        raise ValueError


async def test_parking_does_not_revive_a_series_cancelled_meanwhile(autojump_clock, virtual):
    series = await ek.tell_every(10, virtual.lookup(Doomed, 1).tick)
    await trio.sleep(11)
    await ek.cancel(series)
    await trio.sleep(100)
    assert len(await virtual.tombstones.list()) == 1


@pytest.mark.parametrize("replaced", [False, True])
async def test_nor_one_whose_cancel_is_still_being_written(
    mock_clock, system, store, start, replaced
):
    doomed = ek.options(system.lookup(Abrupt, 1), reminder="beat")
    series = await ek.tell_every(10, doomed.tick)
    await settle(system)
    with store.holding_commits():
        await (start(ek.tell_after, 15, doomed.tick) if replaced else start(ek.cancel, series))
        mock_clock.jump(10)
        await store.quiet()
    await elapse(system, 10, 10, 10)
    assert len(await system.tombstones.list()) == 1 + replaced
    assert len(await system.parked.list()) == replaced


async def test_nor_one_that_is_cancelled_through_an_alias(autojump_clock, virtual):
    await virtual.bind("alias", own := virtual.lookup(Doomed, "own"))
    series = await ek.tell_every(10, virtual.lookup(Doomed, "alias").tick)
    await ek.stop(own)
    await trio.sleep(11)
    await ek.cancel(series)
    await trio.sleep(100)
    assert len(await virtual.tombstones.list()) == 1


async def test_a_series_that_overruns_its_period_leaves_room_for_tells_and_tasks(
    autojump_clock, world
):
    world.plan("tick", *[1.5] * 100)
    async with world.open() as system:
        desk = system.lookup(Desk, "a")
        await ek.tell_every(1, desk.take, "tick")
        await trio.sleep(5)
        for item in range(20):
            await ek.tell(desk.take, item)
        await desk.begin("job")
        await trio.sleep(10)
        assert [item for item in await desk.read() if item != "tick"] == [*range(20), "job"]


@pytest.mark.parametrize("ticks", [["tick"] * 300, ["x" * 600_000]], ids=["many", "large"])
async def test_so_do_series_that_fill_a_page_of_mail(autojump_clock, world, ticks):
    world.plan(ticks[0], *[1.5] * 100)
    async with world.open() as system:
        desk = system.lookup(Desk, "a")
        for tick in ticks:
            await ek.tell_every(1, desk.take, tick)
        await trio.sleep(2)
        await ek.tell(desk.take, "letter")
        await trio.sleep(4)
        assert len(world.of("letter")) == 1


async def test_a_full_page_of_reminders_goes_once_and_with_the_tells(mock_clock, office, world):
    desk, bulk = office.lookup(Desk, "a"), "x" * 600_000
    released = world.hold("first")
    await ek.tell(desk.take, "first")
    await ek.tell_at(ek.now() - timedelta(hours=1), desk.take, bulk)
    await ek.tell(desk.take, "letter")
    released.set()
    await settle(office)
    assert sorted(await desk.read()) == ["first", "letter", bulk]


async def test_a_suspect_gets_its_turn_beside_a_series_that_overruns(autojump_clock, world):
    store = await FlakyStore.open(":memory:")
    read = store.due_mail

    async def read_as_after_a_death(*arguments):
        rows = await read(*arguments)
        for mail in rows:
            mail.deaths = 3 if mail.kind == "tell" else mail.deaths
        return rows

    store.due_mail = read_as_after_a_death
    world.plan("tick", *[1.5] * 100)
    async with world.open(store) as system:
        desk = system.lookup(Desk, "a")
        await ek.tell_every(1, desk.take, "tick")
        await trio.sleep(2)
        await ek.tell(desk.take, "suspect")
        await trio.sleep(4)
        assert [attempt.number for attempt in world.of("suspect")] == [2]
        assert world.attempts[-1].item == "tick"


@ek.grain
class Lease:
    heard: list[str] = ek.field([])

    async def end(self, other):
        await ek.tell_every(5, self.hear, "before")
        await ek.tell_after(5, other.hear, "elsewhere")
        ek.delete_self()
        await ek.tell_after(5, self.hear, "after")

    async def hear(self, word):
        self.heard.append(word)

    async def read(self):
        return self.heard


@pytest.mark.parametrize("key", ["a", 1])
async def test_delete_self_takes_the_reminders_that_its_turn_has_set(mock_clock, system, key):
    lease, other = system.lookup(Lease, key), system.lookup(Lease, "other")
    await lease.end(other)
    await elapse(system, 5, 5)
    assert (await lease.read(), await other.read()) == (["after"], ["elsewhere"])


@pytest.mark.parametrize(
    ("verb", "when", "error", "words"),
    [
        (ek.tell_at, datetime(2030, 1, 1), ValueError, "naive"),
        (ek.tell_at, 5, TypeError, "datetime"),
        (ek.tell_every, 0, ValueError, "period"),
        (ek.tell_every, timedelta(seconds=-1), ValueError, "period"),
        (ek.tell_every, float("nan"), ValueError, "period"),
        (ek.tell_after, -1, ValueError, "delay"),
        (ek.tell_after, "soon", TypeError, "delay"),
    ],
)
async def test_a_wrong_time_is_refused_and_stores_nothing(virtual, verb, when, error, words):
    with pytest.raises(error, match=words):
        await verb(when, virtual.lookup(Racer, 1).ring)
    assert virtual.statistics().commits == 0


async def test_a_replacement_that_is_refused_leaves_the_reminder_as_it_was(autojump_clock):
    @ek.grain
    class Kettle:
        heard: list[str] = []

        async def hear(self, what):
            self.heard.append(what)

        async def idle(self):
            pass

        async def set(self, what, other_tells=0):
            for _ in range(other_tells):
                await ek.tell(self.idle)
            try:
                await ek.tell_after(60, ek.options(ek.ref(self), reminder="boil").hear, what)
            except ek.TooLarge:
                return "refused"

        async def read(self):
            return self.heard

    async with ek.open_system(":memory:", max_items=30) as system:
        kettle = system.lookup(Kettle, 1)
        await kettle.set("first")
        assert await kettle.set("second", other_tells=29) == "refused"
        await trio.sleep(61)
        assert await kettle.read() == ["first"]
