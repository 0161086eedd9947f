"""Sleeps, conditions, results and semaphores are waits that outlast the process."""

import gc
import math
import weakref
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial

import pytest
import trio
from flows import Bench, Ledger, OnTrio

import einkorn as ek
from einkorn.grains.mail import _tasks
from einkorn.grains.workflows import _host, list_runs
from einkorn.store import RUNNING, Change, MemoryBackend


async def heads(bench):
    return [(head.state, head.waits_for) async for _, head in list_runs(bench.store.real, "Shop")]


async def test_a_sleep_ends_at_the_same_time_after_restarts(closed, outside, mock_clock):
    async def body(shop):
        began = ek.now()
        try:
            await ek.sleep(timedelta(days=7))
        finally:
            await outside.step("woke")
        return ek.now() - began

    async with closed.open():
        task = await closed.start(body)
        await closed.elapse(86_400)
        assert await heads(closed) == [("waiting", ["sleep"])]
    if closed.store.membership is not None:  # whose calendar is not a virtual one
        return
    async with closed.open() as system:
        await closed.elapse(6 * 86_400 - 1)
        assert (outside.done, outside.resumed, system.statistics().active_grains) == ([], 1, 0)
        await closed.elapse(1)
        assert await ek.result(closed.own(task)) == timedelta(days=7)
        assert await heads(closed) == []


async def test_a_waiting_run_lets_its_grain_go_and_runs_no_clean_up(bench, outside, mock_clock):
    async def body(shop):
        try:
            await ek.sleep(1000)
        except BaseException:
            await outside.step("except")
            raise
        finally:
            await ek.tell(shop._add, "finally")

    task = await bench.start(body)
    await bench.elapse(301)
    assert bench.system.statistics().active_grains == 0
    assert await bench.shop().read() == []
    await bench.elapse(699)
    await ek.result(task)
    assert (outside.done, await bench.shop().read()) == ([], ["finally"])


async def test_only_so_many_sleepers_stay_in_memory(virtual, outside, monkeypatch, autojump_clock):
    async def body(shop):
        await ek.sleep(100)

    monkeypatch.setattr(_host, "_MOST_RESTING", 3)
    for task in [await virtual.start(body) for _ in range(10)]:
        await ek.result(task)
    assert outside.resumed == 10 + 7


@pytest.mark.parametrize("is_put_away", [False, True])
async def test_a_condition_that_held_for_one_turn_is_not_missed(bench, is_put_away, mock_clock):
    async def body(shop):
        await ek.step("first", int)
        async with ek.semaphore("room", 5):
            return await ek.wait_until(lambda: shop.value == "flash" and [shop.value, shop.items])

    task = await bench.start(body)
    await bench.elapse()
    if is_put_away:
        await bench.evict()
    for value in ("other", "flash", None):
        await ek.tell(bench.shop().set, value)
    assert await ek.result(task) == ["flash", []]


async def test_the_end_of_a_wait_commits_with_the_turn_that_causes_it(bench, mock_clock):
    async def body(shop):
        return await ek.wait_until(lambda: shop.value)

    await bench.start(body)
    await bench.elapse()
    bench.store.batches.clear()
    await bench.shop().set(7)
    (change,) = [change for batch in bench.store.batches for change in batch if change.slots]
    assert change.records
    assert change.rewrite


async def test_a_condition_sees_a_transaction_and_a_log(bench, mock_clock):
    async def body(shop):
        await ek.wait_until(lambda: shop.value == "flash", name="atomic")
        return await ek.wait_until(lambda: shop.lines.end, name="log")

    task = await bench.start(body)
    await bench.elapse()
    await bench.evict()
    await bench.ledger.flash(bench.shop())
    await bench.shop().set(None)
    await bench.elapse()
    await bench.shop().say("hello")
    assert await ek.result(task) == 1


async def test_a_wait_for_a_condition_gives_none_at_its_timeout(bench, mock_clock):
    async def body(shop):
        return await ek.wait_until(lambda: shop.value, timeout=1000)

    task = await bench.start(body)
    await bench.elapse(999)
    assert await bench.steps(task) == [("wait_until", "waiting")]
    await bench.elapse(1)
    assert await ek.result(task) is None


async def test_a_condition_may_not_change_a_field(bench, mock_clock):
    async def body(shop):
        await ek.wait_until(lambda: shop.value and shop.items.append(1))

    task = await bench.start(body)
    await bench.elapse()
    await bench.shop().set(True)
    with pytest.raises(ek.WorkflowFailed, match="has changed a field"):
        await ek.result(task)
    assert await bench.shop().read() == []


async def test_a_workflow_waits_for_another_while_it_is_put_away(bench, outside, mock_clock):
    async def child(shop):
        return await ek.wait_until(lambda: shop.value)

    async def parent(shop, task):
        return await ek.result(task) + 1

    task = await bench.start(parent, await bench.start(child, shop="b"))
    await bench.elapse(10_000)
    assert bench.system.statistics().active_grains == 0
    await bench.shop("b").set(41)
    assert await ek.result(task) == 42


async def test_outcomes_and_steps_expire_and_leave_the_store(closed, mock_clock):
    async def body(shop):
        return await ek.step("a", int)

    async with closed.open(idempotency_window=100):
        task = await closed.start(body)
        await closed.elapse(99)
        assert await ek.result(task) == 0
        of_one = await closed.count_records()
        await closed.elapse(2)
        for read in (ek.result, closed.system.steps):
            with pytest.raises(LookupError, match="expired"):
                await read(task)
        await closed.run(body)
        await closed.elapse()
        assert await closed.count_records() == of_one


async def inside(shop, name):
    async with ek.semaphore("desk", 2):
        await shop.outside.step(name)
        await ek.wait_until(lambda: shop.value)


async def line_up(bench, names):
    tasks = {}
    for name in names:
        tasks[name] = await bench.start(inside, name, shop=name)
        await bench.elapse()
    return tasks


async def test_a_semaphore_lets_them_in_as_they_came_across_a_restart(closed, outside, mock_clock):
    async with closed.open():
        await line_up(closed, "abcde")
    async with closed.open():
        await closed.elapse()
        assert outside.done == ["a", "b"]
        for name, expected in zip("bacde", ("abc", "abcd", *["abcde"] * 3), strict=True):
            await closed.shop(name).set(True)
            await closed.elapse()
            assert outside.done == list(expected)
        assert await closed.store.real.records("einkorn.semaphores", b"M", b"N", 9) == []


async def test_a_place_is_freed_however_its_workflow_ends(bench, outside, mock_clock):
    tasks = await line_up(bench, "abcde")
    await ek.cancel(tasks["c"])
    await bench.elapse()
    await bench.system.delete(bench.shop("a"))
    await bench.elapse()
    assert outside.done == ["a", "b", "d"]
    await ek.cancel(tasks["b"])
    await bench.elapse()
    assert outside.done == ["a", "b", "d", "e"]


async def test_a_parked_run_gives_its_place_up_and_waits_for_one_again(bench, outside, mock_clock):
    outside.failures["a"] = 3
    await line_up(bench, "abc")
    await bench.elapse(10, 20)
    assert outside.done == ["a", "b", "a", "a", "c"]
    outside.done.clear()
    await bench.system.parked.retry(await bench.system.parked.list())
    await bench.elapse(1000)
    assert outside.done == []
    await bench.shop("b").set(True)
    await bench.elapse()
    assert outside.done == ["a"]


async def test_a_deletion_or_a_drop_leaves_nothing_and_wakes_who_waits(
    bench, outside, nursery, mock_clock
):
    async def wait(task):
        with pytest.raises(ek.WorkflowFailed, match="deleted"):
            await ek.result(task)
        outside.note("heard")

    outside.failures["b"] = 3
    tasks = await line_up(bench, "ab")
    nursery.start_soon(wait, tasks["a"])
    await bench.elapse(10, 20)
    assert sorted(await heads(bench)) == [
        ("parked", ["ConnectionError: b is down"]),
        ("waiting", ["wait_until"]),
    ]
    await bench.system.parked.drop(await bench.system.parked.list())
    await bench.system.delete(bench.shop("a"))
    await outside.reached("heard")
    await bench.elapse()
    assert await bench.count_records() == 0


async def test_a_waiting_run_takes_no_tasks_place_and_then_no_memory(
    virtual, outside, monkeypatch, autojump_clock
):
    class Local:
        pass

    async def body(shop):
        held.add(local := Local())
        async with ek.semaphore("room", 9):
            await virtual.library.within(1e6, lambda: ek.wait_until(lambda: local and shop.value))

    held = weakref.WeakSet()
    monkeypatch.setattr(_tasks, "_MAX_RUNNING_TASKS", 1)
    for _ in range(3):
        await virtual.start(body)
    await trio.sleep(10)
    assert len(held) == 3
    await trio.sleep(400)
    gc.collect()
    assert not held


async def test_what_was_never_committed_ends_no_wait(virtual, autojump_clock):
    async def body(shop):
        return await ek.wait_until(lambda: shop.value)

    task = await virtual.start(body)
    await virtual.elapse()
    virtual.store.fates.append("fail")
    with pytest.raises(ek.StoreError):
        await virtual.shop().set("lost")
    await virtual.shop().set("kept")
    assert await ek.result(task) == "kept"


async def test_new_code_may_change_durations_and_sizes(virtual, autojump_clock):
    async def body(shop):
        number = numbers.pop()
        await ek.tell_after(number, virtual.ledger.add, 1)
        async with ek.semaphore("room", number):
            await ek.wait_until(lambda: shop.value, timeout=number)

    numbers = [5000, 1000]
    await virtual.run(body)
    assert (trio.current_time(), numbers) == (pytest.approx(1000), [])


async def test_runs_on_more_grains_than_may_be_active_all_end(library, outside, autojump_clock):
    async def body(shop, number):
        async with ek.semaphore("room", 3):
            await ek.lookup(Ledger, number).add(1)
            await ek.sleep(1)
        await ek.wait_until(lambda: shop.value)
        return await ek.lookup(Ledger, number).add(1)

    async with (bench := Bench(":memory:", library, outside)).open(max_active=3):
        tasks = [await bench.start(body, number, shop=number) for number in range(9)]
        for number in range(9):
            await bench.shop(number).set(True)
        assert [await ek.result(task) for task in tasks] == [2] * 9
        assert await bench.system.tombstones.list() == []


async def test_a_run_that_is_postponed_after_deaths_misses_no_turn(outside, autojump_clock):
    @ek.grain
    @ek.retry(attempts=9, backoff=50)
    class Door:
        is_open: bool = False

        async def begin(self):
            return await ek.start_task(self._run)

        async def set(self, is_open):
            self.is_open = is_open

        @ek.workflow
        async def _run(self):
            wait = partial(ek.wait_until, lambda: self.is_open, 1000)
            return await OnTrio.together(wait, partial(outside.step, "deadly"))

    async def rows():
        return await store.due_mail("Door", 1, math.inf, 9, 9999)

    outside.hold("deadly")
    async with ek.open_system(store := MemoryBackend(), classes=[Door]) as system:
        task = await system.lookup(Door, 1).begin()
        await trio.sleep(1)
        handle = system._runtime.codec.encode(task)
    await store.commit([Change(rewrite=[replace(*await rows(), due=RUNNING, deaths=3)])])
    outside.release("deadly")
    async with ek.open_system(store, classes=[Door]) as system:
        await trio.sleep(40)
        assert outside.done == ["deadly"]
        await system.lookup(Door, 1).set(True)
        await system.lookup(Door, 1).set(False)
        assert await ek.result(system._runtime.codec.decode(handle)) == [True, "deadly"]


async def test_a_place_that_is_left_after_a_caught_failure_goes_to_a_waiting_branch(
    virtual, library, outside, autojump_clock
):
    async def first():
        async with ek.semaphore("room", 1):
            await ek.sleep(2)
            with ek.step_options(attempts=1), suppress(ConnectionError):
                await outside.step("a")

    async def second():
        with ek.branch("second"):
            await ek.sleep(1)
            async with ek.semaphore("room", 1):
                return await outside.step("b")

    outside.failures["a"] = 1
    with trio.fail_after(9):
        assert await virtual.run(lambda shop: library.together(first, second)) == [None, "b"]
