"""A repeated key gives the first outcome, and has one effect."""

import pytest
import trio
from flaky_store import FlakyStore
from post import Desk, World, elapse

import einkorn as ek
from einkorn.testing import settle


class Closed(ek.Refusal):
    pass


def keyed(system, key="k", desk="a"):
    return ek.options(system.lookup(Desk, desk), idempotency_key=key)


async def test_a_repeat_gets_the_first_result_or_refusal_even_after_a_restart(location, world):
    world.plan("y", Closed("at noon", 12))
    for _ in range(2):
        async with world.open(location) as system:
            assert await keyed(system).take("x") == await keyed(system).take(item="x") == 1
            for _ in range(2):
                with pytest.raises(Closed) as refusal:
                    await keyed(system, "other").take("y")
                assert refusal.value.args == ("at noon", 12)
    assert len(world.attempts) == 2


async def test_a_key_belongs_to_one_grain_and_method_and_outlives_a_delete(office):
    await office.bind("alias", office.lookup(Desk, "a"))
    assert await keyed(office).take("x") == await keyed(office, desk="b").take("y") == 1
    assert await keyed(office).read() == ["x"]
    await office.delete(office.lookup(Desk, "a"))
    assert await keyed(office, desk="alias").take("x") == 1
    assert await office.lookup(Desk, "a").read() == []


async def test_tells_and_asks_share_their_keys(office, world):
    for _ in range(3):
        await ek.tell(keyed(office).take, "x")
    await settle(office)
    assert await keyed(office).take("x") == 1
    assert (len(world.attempts), office.statistics().backlog) == (1, 0)


@pytest.mark.parametrize("first", ["ask", "tell"])
async def test_other_arguments_raise_key_reused(office, first):
    await (keyed(office).take("x") if first == "ask" else ek.tell(keyed(office).take, "x"))
    with pytest.raises(ek.KeyReused, match=r"'k'.*other arguments"):
        await ek.tell(keyed(office).take, "y")
    await settle(office)
    with pytest.raises(ek.KeyReused):
        await keyed(office).take("y")
    assert await office.lookup(Desk, "a").read() == ["x"]
    assert await office.tombstones.list() == []


async def test_an_ask_cannot_take_the_key_of_a_tell_that_is_still_waiting(
    mock_clock, office, world
):
    world.plan("x", ek.Retry(5))
    await ek.tell(keyed(office).take, "x")
    await settle(office)
    with pytest.raises(ek.KeyReused):
        await keyed(office).take("y")
    await elapse(office, 5)
    assert await office.lookup(Desk, "a").read() == ["x"]


@ek.grain
class Careless:
    async def send(self, *items):
        for item in items:
            await ek.tell(ek.options(ek.lookup(Desk, "a"), idempotency_key="k").take, item)


async def test_a_key_reused_within_one_turn_is_noticed(store, world):
    async with world.open(store, classes=[Desk, Careless]) as system:
        with pytest.raises(ek.KeyReused):
            await system.lookup(Careless, 1).send("x", "y")
        await system.lookup(Careless, 1).send("y", "y")
        await settle(system)
        assert await system.lookup(Desk, "a").read() == ["y"]


async def test_equal_arguments_in_another_order_are_the_same(office):
    await keyed(office).take(frozenset([0, 8]))
    assert await keyed(office).take(frozenset([8, 0])) == 1


async def test_a_key_expires_however_often_it_is_repeated(mock_clock, location, world):
    async with world.open(location, idempotency_window=100) as system:
        await ek.tell(keyed(system).take, "x")
        await elapse(system, 99)
        await ek.tell(keyed(system).take, "x")
        await elapse(system, 2)
        await ek.tell(keyed(system).take, "y")
        await settle(system)
        assert await system.lookup(Desk, "a").read() == ["x", "y"]


@pytest.mark.parametrize("error", [ValueError, ek.Retry])
async def test_a_crash_is_not_remembered_but_the_message_id_is_the_same(office, world, error):
    world.plan("x", error)
    with pytest.raises(error):
        await keyed(office).take("x")
    assert await keyed(office).take("x") == 1
    await keyed(office, desk="b").take("x")
    first, second, elsewhere = (attempt.message_id for attempt in world.attempts)
    assert first == second != elsewhere


async def test_concurrent_repeats_run_once_and_all_wait_for_the_commit(office, store, start, world):
    with store.holding_commits():
        calls = [await start(keyed(office).take, "x") for _ in range(5)]
        assert not any(call.done for call in calls)
    assert [await call.result() for call in calls] == [1] * 5
    assert len(world.attempts) == 1


@pytest.mark.parametrize("fate", ["fail", "ambiguous"])
async def test_a_retry_after_a_bad_commit_has_one_effect(office, store, fate):
    store.fates.append(fate)
    with pytest.raises((ek.StoreError, ek.OutcomeUnknown)):
        await keyed(office).take("x")
    assert await keyed(office).take("x") == 1


@pytest.mark.parametrize("stage", ["queued", "running", "committing"])
async def test_a_cancelled_call_and_its_retry_have_one_effect(office, store, start, world, stage):
    released = world.hold({"queued": "ahead", "running": "x", "committing": None}[stage])
    with store.holding_commits():
        await start(office.lookup(Desk, "a").take, "ahead")
        first = await start(keyed(office).take, "x")
        first.scope.cancel()
        await trio.testing.wait_all_tasks_blocked()
        second = await start(keyed(office).take, "x")
        released.set()
    assert await second.result() == 2
    assert len(world.of("x")) == 1


@pytest.mark.parametrize("key", ["", "k" * 2000, 1.5])
async def test_a_wrong_key_is_refused(virtual, key):
    with pytest.raises((TypeError, ValueError), match="idempotency_key"):
        keyed(virtual, key)


async def test_the_ticks_of_a_keyed_series_take_no_other_key(mock_clock, office):
    desk = office.lookup(Desk, "a")
    await ek.tell_every(5, ek.options(desk, idempotency_key="rent").take, "tick")
    await ek.options(desk, idempotency_key="rent#1").take("other")
    await elapse(office, 5, 5, 5)
    assert await desk.read() == ["other", "tick", "tick", "tick"]


async def test_a_named_reminder_with_a_key_is_cancelled_by_its_repeats_handle(mock_clock, office):
    desk = ek.options(office.lookup(Desk, "a"), idempotency_key="k", reminder="due")
    await ek.tell_after(5, desk.take, "x")
    await ek.cancel(await ek.tell_after(5, desk.take, "x"))
    await elapse(office, 5)
    assert await office.lookup(Desk, "a").read() == []


@ek.grain
class Payer:
    world: World = ek.consume()

    async def pay(self):
        await ek.start_task(ek.options(ek.ref(self), idempotency_key="order").charge)

    async def charge(self):
        await self.world.meet("charge")


async def test_a_task_waits_for_a_running_one_with_its_key(autojump_clock, world):
    world.plan("charge", 5)
    async with world.open(classes=[Payer]) as system:
        await system.lookup(Payer, 1).pay()
        await system.lookup(Payer, 1).pay()
        await trio.sleep(100)
    assert len(world.of("charge")) == 1


async def test_no_turn_begins_when_time_runs_out_while_its_key_is_looked_up(autojump_clock, world):
    store = await FlakyStore.open(":memory:")
    look_up = store.stored_reply

    async def slowly(*arguments):
        await trio.sleep(11)
        return await look_up(*arguments)

    world.plan("slow", 100)
    async with world.open(store) as system:
        await ek.tell_after(1, ek.options(system.lookup(Desk, 1), idempotency_key="k").take, "slow")
        store.stored_reply = slowly
        await trio.sleep(1.5)
    assert trio.current_time() < 13 and not world.attempts
    store.stored_reply = look_up
    async with world.open(store) as system:
        await trio.sleep(101)
        assert await system.lookup(Desk, 1).read() == ["slow"]
        assert [attempt.number for attempt in world.attempts] == [1]


async def test_the_commit_of_a_crash_does_not_hide_the_next_attempts_outcome(begin, world):
    store = await FlakyStore.open(":memory:")
    permits, commit = trio.Semaphore(0), store.commit

    async def commit_on_request(changes):
        await permits.acquire()
        return await commit(changes)

    world.plan("x", ValueError)
    async with world.open(store) as system:
        store.commit = commit_on_request
        failed, second = [await begin(keyed(system).take, "x") for _ in range(2)]
        permits.release()
        with pytest.raises(ValueError):
            await failed.result()
        third = await begin(keyed(system).take, "x")
        store.commit = commit
        permits.release()
        assert await second.result() == await third.result() == 1


async def test_a_retry_that_comes_in_a_group_is_not_remembered(office, world):
    world.plan("x", ExceptionGroup("from a nursery", [ek.Retry()]))
    with pytest.raises(ExceptionGroup):
        await keyed(office).take("x")
    assert await keyed(office).take("x") == 1
