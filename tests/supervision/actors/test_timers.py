"""An actor's reminders and tasks, which live in memory."""

import time
from dataclasses import make_dataclass
from datetime import timedelta

import pytest
import trio
from post import World

import einkorn as ek


@ek.actor
class Clerk:
    def __init__(self, world):
        self.world = world

    async def take(self, item):
        await self.world.meet(item)

    async def begin(self, item):
        return await ek.start_task(self.take, item)

    async def cancel_after(self, seconds, handle):
        await trio.sleep(seconds)
        await ek.cancel(handle)


@pytest.fixture
def world():
    return World()


@pytest.fixture
async def clerk(system, world):
    return await system.spawn(Clerk, world)


def times(world, item):
    return [attempt.at for attempt in world.of(item)]


async def test_reminders_are_on_time_and_do_not_drift(autojump_clock, clerk, world):
    world.plan("tick", *[7] * 1000)
    await ek.tell_every(60, clerk.take, "tick")
    await ek.tell_after(30, clerk.take, "after")
    await ek.tell_at(ek.now() + timedelta(seconds=90), clerk.take, "at")
    await trio.sleep(60_030)
    assert times(world, "tick") == [60 * n for n in range(1, 1001)]
    assert (times(world, "after"), times(world, "at")) == ([30], [90])


async def test_a_clock_jump_or_a_busy_actor_gives_one_firing(autojump_clock, clerk, world):
    await ek.tell_every(10, clerk.take, "tick")
    autojump_clock.jump(1005)
    await trio.sleep(1)
    world.plan("busy", 25)
    await clerk.take("busy")
    await trio.sleep(1)
    assert [tick.missed for tick in world.of("tick")] == [99, 2]


@ek.actor
class Bell:
    async def ring(self):
        await ek.publish("bell", ek.context().missed)


async def test_reminders_follow_the_real_calendar_when_it_jumps(monkeypatch):
    real, shift = time.time, [0]
    monkeypatch.setattr(time, "time", lambda: real() + shift[0])
    async with ek.open_system(":memory:") as system, system.subscribe("bell") as rings:
        await ek.tell_every(10, (await system.spawn(Bell)).ring)
        shift[0] = 1000
        assert await anext(rings) == 99  # it would be 100 had the timer run its ten seconds out


@pytest.mark.parametrize("action", [ek.tell_after, ek.tell_every])
async def test_a_cancel_withdraws_a_firing_that_is_queued(autojump_clock, clerk, world, action):
    reminder = await action(5, clerk.take, "x")
    await clerk.cancel_after(7, reminder)
    await trio.sleep(100)
    await ek.cancel(reminder)
    assert world.attempts == []


async def test_a_name_replaces_the_pending_reminder(autojump_clock, clerk, world):
    watchdog = ek.options(clerk, reminder="watchdog")
    old = await ek.tell_every(5, watchdog.take, "old")
    await ek.tell_after(8, watchdog.take, "new")
    await ek.cancel(old)
    await trio.sleep(100)
    assert [attempt.item for attempt in world.attempts] == ["new"]


async def test_reminders_outlive_a_restart_and_end_with_the_actor(autojump_clock, clerk, world):
    world.plan("tick", ValueError)
    await ek.tell_every(10, clerk.take, "tick")
    await trio.sleep(35)
    await ek.stop(clerk)
    await trio.sleep(100)
    assert times(world, "tick") == [10, 20, 30]
    with pytest.raises(ek.ActorGone):
        await ek.tell_after(1, clerk.take, "late")


@ek.grain
class Boss:
    async def remind(self, clerk, item):
        await ek.tell_after(5, clerk.take, item)
        if item == "refused":
            raise ek.Refusal


async def test_a_grain_reminds_an_actor_only_if_it_commits(autojump_clock, system, clerk, world):
    with pytest.raises(ek.Refusal):
        await system.lookup(Boss, 1).remind(clerk, "refused")
    await system.lookup(Boss, 1).remind(clerk, "kept")
    await trio.sleep(10)
    assert [attempt.item for attempt in world.attempts] == ["kept"]


@pytest.mark.parametrize("end", ["cancel", "stop", "crash"])
async def test_a_task_runs_beside_the_mailbox_until_it_is_ended(autojump_clock, clerk, world, end):
    world.hold("job")
    task = await clerk.begin("job")
    await trio.sleep(1)
    await clerk.take("meanwhile")
    if end == "crash":
        world.plan("bad", ValueError)
        await ek.tell(clerk.take, "bad")
    else:
        await (ek.cancel(task) if end == "cancel" else ek.stop(clerk))
    await trio.sleep(100)
    assert (world.cut_short, len(world.of("job"))) == (["job"], 1)


@pytest.mark.parametrize(("error", "crashes"), [(ValueError, 1), (ek.Refusal, 0)])
async def test_a_task_that_raises_is_judged_as_a_turn_is(
    autojump_clock, system, clerk, world, error, crashes
):
    world.plan("job", error)
    await clerk.begin("job")
    await trio.sleep(10)
    assert len(await system.tombstones.list()) == (await ek.status(clerk)).restarts == crashes


async def test_a_shutdown_does_not_wait_for_reminders_and_ends_tasks(autojump_clock, world):
    async with ek.open_system(":memory:") as system:
        clerk = await system.spawn(Clerk, world)
        world.hold("job")
        await clerk.begin("job")
        await ek.tell_every(0.5, clerk.take, "tick")
    assert (world.cut_short, world.of("tick")) == (["job"], [])
    assert trio.current_time() <= 10


async def test_cancel_takes_only_a_handle(clerk):
    with pytest.raises(TypeError, match="reminder or a task"):
        await ek.cancel(clerk)


async def test_a_reminder_whose_argument_no_longer_fits_fails_alone(autojump_clock, system, caplog):
    def define(*fields):
        return ek.register(make_dataclass("Memo", fields))

    @ek.actor
    class Reader:
        async def read(self, memo):
            return "read"

    reader, memo = await system.spawn(Reader), define("text")("hello")
    await ek.tell_after(1, reader.read, memo)
    await ek.tell_every(2, reader.read, memo)
    define("text", "author")
    await trio.sleep(5)
    assert system.statistics().failed_tells == 3
    assert "Reader/1.read ended in SchemaError" in caplog.text
    assert await reader.read(None) == "read"
