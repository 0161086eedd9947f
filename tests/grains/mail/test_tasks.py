"""A grain's task runs beside its mailbox, and is taken up again until it has finished."""

import math

import pytest
import trio
from flaky_store import FlakyStore
from post import Desk, elapse

import einkorn as ek
from einkorn.store import MemoryBackend
from einkorn.testing import settle


async def test_a_task_begins_after_the_commit_and_leaves_the_mailbox_free(
    office, store, start, world
):
    desk, released = office.lookup(Desk, "a"), world.hold("job")
    with store.holding_commits():
        await start(desk.begin, "job")
        assert world.of("job") == []
    await store.quiet()
    assert await desk.take("meanwhile") == len(world.of("job")) == 1
    released.set()
    await settle(office)
    assert await desk.read() == ["meanwhile", "job"]


async def test_a_failed_turn_starts_no_task(office, world):
    world.plan("begin", ek.Refusal)
    with pytest.raises(ek.Refusal):
        await office.lookup(Desk, "a").begin("job")
    await settle(office)
    assert world.of("job") == []


@ek.grain
@ek.retry(attempts=1)
class Meddler:
    n: int = 0

    async def begin(self, method, key=None):
        await ek.start_task(getattr(self if key is None else ek.lookup(Meddler, key), method))

    async def peek(self):
        return self.n

    async def poke(self):
        self.n = 5

    async def ask_myself(self):
        await ek.ref(self).poke()
        await ek.publish("news", "done")


@pytest.mark.parametrize("method", ["peek", "poke"])
async def test_a_task_cannot_touch_durable_fields(system, method):
    await system.lookup(Meddler, 1).begin(method)
    await settle(system)
    (message,) = await system.parked.list()
    assert "Meddler/1.n is durable" in message.error_message
    assert await system.lookup(Meddler, 1).peek() == 0


async def test_a_task_may_call_its_own_grain_and_publish(system):
    async with system.subscribe("news") as events:
        await system.lookup(Meddler, 1).begin("ask_myself")
        assert await anext(aiter(events)) == "done"
    assert await system.lookup(Meddler, 1).peek() == 5


async def test_a_task_is_a_method_of_ones_own(virtual):
    with pytest.raises(TypeError, match="method of self"):
        await virtual.lookup(Meddler, 1).begin("poke", 2)
    with pytest.raises(RuntimeError, match="inside a handler"):
        await ek.start_task(virtual.lookup(Meddler, 1).poke)


async def test_a_task_holds_off_passivation_and_has_no_deadline(autojump_clock, world):
    async with world.open() as system:
        world.plan("job", 5000)
        await system.lookup(Desk, "a").begin("job")
        await trio.sleep(4000)
        assert await system.passivate_idle(math.inf) == 0
        await trio.sleep(2000)
        assert system.statistics().active_grains == 0
        assert (await system.lookup(Desk, "a").read(), world.cut_short) == (["job"], [])


async def test_a_task_goes_on_through_a_crash_of_a_turn(office, store, world):
    desk, released = office.lookup(Desk, "a"), world.hold("job")
    await desk.begin("job")
    await store.quiet()
    world.plan("bad", ValueError)
    with pytest.raises(ValueError):
        await desk.take("bad")
    released.set()
    await settle(office)
    assert (await desk.read(), len(world.of("job"))) == (["job"], 1)


@pytest.mark.parametrize("how", ["in a turn", "from outside", "by delete"])
async def test_a_cancelled_task_is_interrupted_for_good(location, store, world, how):
    async with world.open(store) as system:
        desk = system.lookup(Desk, "a")
        world.hold("job")
        handle = await desk.begin("job")
        await store.quiet()
        if how == "in a turn":
            await desk.cancel("job")
        else:
            await (ek.cancel(handle) if how == "from outside" else system.delete(desk))
        await settle(system)
    async with world.open(location) as system:
        await settle(system)
        assert await system.parked.list() == await system.tombstones.list() == []
    assert (world.cut_short, len(world.of("job"))) == (["job"], 1)


@pytest.mark.parametrize("key", ["a", 1])
async def test_delete_self_takes_the_tasks_that_its_turn_has_started(system, key):
    ran = []

    @ek.grain
    class Tenant:
        async def move_out(self):
            await ek.start_task(self._work, "before")
            ek.delete_self()
            await ek.start_task(self._work, "after")

        async def _work(self, when):
            ran.append(when)

    await system.lookup(Tenant, key).move_out()
    await settle(system)
    assert ran == ["after"]


async def test_a_cancel_reaches_a_task_that_is_just_being_read(office, store, start, world):
    read, arrived = store.due_mail, trio.Event()

    async def read_slowly(*arguments):
        rows = await read(*arguments)
        await arrived.wait()
        return rows

    store.due_mail = read_slowly
    handle = await (await start(office.lookup(Desk, "a").begin, "job")).result()
    await ek.cancel(handle)
    arrived.set()
    await settle(office)
    assert world.of("job") == []


async def test_a_cancel_reaches_a_task_whose_key_is_being_looked_up(begin):
    store, arrived, runs = await FlakyStore.open(":memory:"), trio.Event(), []
    read = store.stored_reply

    async def read_slowly(*arguments):
        await arrived.wait()
        return await read(*arguments)

    @ek.grain
    class Courier:
        async def begin(self):
            once = ek.options(ek.ref(self), idempotency_key="parcel")
            handle = await ek.start_task(once.deliver)
            store.stored_reply = read_slowly
            return handle

        async def deliver(self):
            runs.append(1)

    async with ek.open_system(store) as system:
        await ek.cancel(await (await begin(system.lookup(Courier, 1).begin)).result())
        arrived.set()
        await settle(system)
        assert runs == []


async def test_a_failing_task_is_retried_and_parked(mock_clock, office, world):
    desk = office.lookup(Desk, "a")
    world.plan("job", OSError, ek.Retry(), OSError)
    await desk.begin("job")
    await elapse(office, 10, 20)
    assert [attempt.number for attempt in world.of("job")] == [1, 2, 3]
    assert await desk.read_notices() == [("task", "_work", {"item": "job"}, "OSError")]
    assert len(await office.tombstones.list()) == 2
    await office.parked.retry(await office.parked.list())
    await settle(office)
    assert await desk.read() == ["job"]


async def test_a_task_starts_again_after_a_stop(office, store, world):
    desk = office.lookup(Desk, "a")
    world.hold("job")
    await desk.begin("job")
    await store.quiet()
    await ek.stop(desk)
    await settle(office)
    assert (await desk.read(), world.cut_short) == (["job"], ["job"])


async def test_shutdowns_do_not_use_up_a_tasks_attempts(autojump_clock, world):
    store = MemoryBackend()
    world.plan("job", *[1000] * 5)
    async with world.open(store) as system:
        await system.lookup(Desk, "a").begin("job")
    for _ in range(5):
        async with world.open(store) as system:
            await trio.sleep(1)
            items = await system.lookup(Desk, "a").read()
    assert items == ["job"]
    assert len({attempt[1:3] for attempt in world.of("job")}) == 1


@pytest.mark.parametrize("fate", ["fail", "ambiguous"])
@pytest.mark.parametrize("good_commits", range(4))
async def test_a_task_is_finished_whichever_commit_goes_wrong(
    mock_clock, office, store, fate, good_commits
):
    desk = office.lookup(Desk, "a")
    store.fates += ["ok"] * (1 + good_commits) + [fate]
    await desk.begin("job")
    await elapse(office, 1, 10, 1)
    store.fates.clear()
    assert set(await desk.read()) == {"job"}
    assert await office.parked.list() == []


async def test_a_task_that_ends_while_its_row_is_being_read_does_not_start_again(
    autojump_clock, world
):
    store = await FlakyStore.open(":memory:")
    read = store.due_mail

    async def read_slowly(*arguments):
        rows = await read(*arguments)
        await trio.sleep(5)
        return rows

    world.plan("job", 2)
    async with world.open(store) as system:
        # Its first start fails, and its row is handed back only after the second.
        store.fates += ["ok", "fail", "fail"]
        await system.lookup(Desk, "a").begin("job")
        await trio.sleep(0.25)
        store.due_mail = read_slowly
        await trio.sleep(60)
        assert await system.lookup(Desk, "a").read() == ["job"]
