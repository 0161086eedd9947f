"""Steps may run side by side, and a resumed run takes the path that the first took."""

import asyncio
from functools import partial

import pytest
from flows import OnAsyncio

import einkorn as ek


async def test_results_come_in_the_order_in_which_they_finished(
    bench, library, outside, mock_clock
):
    orders = []

    async def body(shop):
        async def one(name):
            with ek.branch(name):
                order.append(await ek.step("work", outside.do, name))

        orders.append(order := [])
        await library.together(*(partial(one, name) for name in "abcd"))
        await ek.sleep(1000)

    outside.hold(*"abcd")
    task = await bench.start(body)
    await outside.reached(*"abcd")
    for name in "cadb":
        outside.release(name)
        await bench.store.quiet()
    await bench.resume_after_its_sleep(task)
    assert orders == [list("cadb")] * 2
    assert ("c/work", "done") in await bench.steps(task)


async def test_the_loser_of_a_race_loses_again_and_does_not_run(
    bench, library, outside, mock_clock
):
    winners = []

    async def body(shop):
        winners.append(await library.race(*(partial(outside.step, name) for name in "ab")))
        await ek.sleep(1000)

    outside.hold("a", "b")
    task = await bench.start(body)
    await outside.reached("a", "b")
    outside.release("b")
    await bench.resume_after_its_sleep(task)
    assert winners == [["b"], ["b"]]
    assert sorted(outside.done) == ["a", "b"]
    assert ("a", "cancelled") in await bench.steps(task)


async def test_a_step_that_timed_out_does_so_again_at_once(bench, library, outside, mock_clock):
    async def body(shop):
        found = await library.within(500, partial(outside.step, "slow"))
        await ek.sleep(1000)
        return found

    outside.hold("slow")
    task = await bench.start(body)
    await outside.reached("slow")
    mock_clock.jump(500)
    assert await bench.resume_after_its_sleep(task) == "late"
    assert outside.done == ["slow"]


async def wait_for(seconds, function):
    try:
        return await asyncio.wait_for(function(), seconds)
    except TimeoutError:
        return "late"


async def test_the_workflows_own_timeout_around_a_wait_outlasts_putting_away(
    bench, library, mock_clock
):
    async def body(shop, way):
        within = [library.within, wait_for][way]
        return await within(1000, lambda: ek.wait_until(lambda: shop.value))

    tasks = [await bench.start(body, way) for way in range(1 + (library is OnAsyncio))]
    await bench.elapse(600)
    await bench.shop().set(False)
    await bench.elapse(399)
    assert await bench.steps(tasks[-1]) == [("wait_until", "waiting")]
    await bench.elapse(1)
    assert {await ek.result(task) for task in tasks} == {"late"}


async def test_one_name_in_two_tasks_at_once_points_to_branch(
    virtual, library, outside, autojump_clock
):
    async def body(shop):
        await library.together(*[partial(ek.sleep, 5)] * 2)

    with pytest.raises(ek.WorkflowFailed):
        await virtual.run(body)
    assert "with ek.branch(name)" in (await virtual.system.tombstones.list())[0].traceback


async def test_new_code_may_drop_a_branch(virtual, library, outside, autojump_clock):
    async def body(shop):
        await library.together(*(partial(outside.step, name) for name in names))
        await ek.sleep(1000)

    names = list("abc")
    task = await virtual.start(body)
    await virtual.elapse()
    await virtual.evict()
    names = [outside.done[-1], "d"]
    await ek.result(task)
    assert sorted(outside.done) == list("abcd")


@pytest.mark.parametrize("library", [OnAsyncio], ids=["asyncio"])
async def test_tasks_that_took_turns_by_a_lock_do_so_again(virtual, outside, autojump_clock):
    orders = []

    async def body(shop):
        async def one(name):
            for number in "12":
                async with lock:
                    order.append(await outside.step(name + number))

        orders.append(order := [])
        lock = asyncio.Lock()
        await asyncio.gather(one("a"), one("b"))
        await ek.sleep(1000)

    await virtual.run(body)
    assert orders == [["a1", "b1", "a2", "b2"]] * 2
