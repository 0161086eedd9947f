"""A workflow's own timeouts keep their time, however often it is put away."""

import asyncio
from functools import partial

import pytest
import trio
from flows import OnAsyncio, OnTrio

import einkorn as ek

on_asyncio = pytest.mark.parametrize("library", [OnAsyncio], ids=["asyncio"])


async def wait_for(seconds, function):
    try:
        return await asyncio.wait_for(function(), seconds)
    except TimeoutError:
        return "late"


async def wait(seconds, function):
    done, _ = await asyncio.wait([task := asyncio.ensure_future(function())], timeout=seconds)
    task.cancel()
    await asyncio.wait([task])
    return task.result() if done else "late"


ways = pytest.mark.parametrize(
    ("library", "within"),
    [(OnTrio, OnTrio.within), *((OnAsyncio, way) for way in (OnAsyncio.within, wait_for, wait))],
    ids=["trio", "timeout", "wait_for", "wait"],
)


@ways
async def test_a_timeout_around_many_waits_ends_on_time(virtual, within, outside, autojump_clock):
    async def poll():
        for _ in range(9):
            await outside.step("poll")
            await ek.sleep(400)

    assert await virtual.run(lambda shop: within(1000, poll)) == "late"
    assert (trio.current_time(), outside.done) == (pytest.approx(1000), ["poll"] * 3)
    assert outside.resumed == 3


@ways
async def test_a_timeout_keeps_its_time_around_shorter_ones(virtual, within, autojump_clock):
    async def body(shop):
        async def remind():
            for _ in range(9):
                await within(400, lambda: ek.wait_until(lambda: shop.value))

        return await within(1000, remind)

    assert await virtual.run(body) == "late"
    assert trio.current_time() == pytest.approx(1000)


@ways
async def test_a_timeout_in_a_branch_keeps_its_time(virtual, library, within, autojump_clock):
    async def body(shop):
        approval = partial(library.together, lambda: ek.wait_until(lambda: shop.value))
        return await library.together(partial(within, 1000, approval), partial(ek.sleep, 9))

    task = await virtual.start(body)
    with trio.fail_after(1001):
        assert await ek.result(task) == ["late", None]


@ways
async def test_a_timeout_that_ran_out_meanwhile_cancels_only_what_was_left(
    virtual, within, outside, autojump_clock
):
    async def nap_and_work():
        await ek.sleep(500)
        await outside.step("too late")

    async def body(shop):
        in_time = await within(1000, partial(ek.sleep, 500))
        return in_time, await within(1000, nap_and_work)

    task = await virtual.start(body)
    for _ in range(2):
        await virtual.elapse()
        await virtual.evict()
        await virtual.elapse(5000)
    assert (await ek.result(task), outside.done) == ((None, "late"), [])


@pytest.mark.parametrize("library", [OnTrio], ids=["trio"])
async def test_a_deadline_that_was_put_off_stays_so(virtual, autojump_clock):
    async def body(shop):
        with trio.fail_after(500) as scope:
            for _ in range(4):
                await ek.sleep(400)
                scope.deadline += 400

    await virtual.run(body)


@on_asyncio
async def test_a_timeout_that_has_ended_does_not_keep_waking_a_run(virtual, autojump_clock):
    async def body(shop):
        nap = asyncio.create_task(ek.sleep(200))
        async with asyncio.timeout(5):
            await ek.step("a", asyncio.sleep, 1)
        await nap

    await virtual.run(body)
    assert len(virtual.store.batches) < 30


@on_asyncio
async def test_a_step_that_swallowed_its_cancellation_gives_its_result_again(
    virtual, autojump_clock
):
    seen = []

    async def deaf():
        try:
            await asyncio.sleep(100)
        except asyncio.CancelledError:
            return "so far"

    async def body(shop):
        search = asyncio.create_task(ek.step("search", deaf))
        await ek.sleep(1)
        search.cancel()
        seen.append(await search)
        await ek.sleep(1000)

    await virtual.run(body)
    assert seen == ["so far"] * 2


async def test_a_timer_that_is_not_stored_is_not_lost(virtual, library, autojump_clock):
    async def body(shop):
        async def alarm():
            await library.sleep(1000)
            return "late"

        return await library.race(alarm, lambda: ek.wait_until(lambda: shop.value))

    with trio.fail_after(1001):
        assert await virtual.run(body) == ["late"]


async def test_a_run_is_put_away_once_its_own_timer_is_over(virtual, library, autojump_clock):
    def body(shop):
        return library.together(
            partial(library.sleep, 9), lambda: ek.wait_until(lambda: shop.value)
        )

    await virtual.start(body)
    await trio.sleep(400)
    assert virtual.system.statistics().active_grains == 0


@on_asyncio
async def test_a_timeout_around_a_wait_that_began_earlier_fires(virtual, outside, autojump_clock):
    async def body(shop):
        approval = asyncio.create_task(ek.wait_until(lambda: shop.value))
        await outside.step("ask")
        return await wait_for(1000, lambda: approval)

    with trio.fail_after(1001):
        assert await virtual.run(body) == "late"


async def test_a_pause_in_a_replay_does_not_cancel_the_stored_steps(
    virtual, library, outside, autojump_clock
):
    async def then_pause():
        await outside.step("a")
        if outside.resumed == 2:
            autojump_clock.jump(60)
        await outside.step("b")

    async def body(shop):
        both = partial(library.together, then_pause, partial(outside.step, "c"))
        outcome = await library.within(5, both)
        await ek.sleep(1000)
        return outcome

    assert await virtual.run(body) == [None, "c"]
    assert sorted(outside.done) == ["a", "b", "c"]


async def test_a_timeout_that_no_replay_can_meet_parks_the_run(
    virtual, library, outside, autojump_clock
):
    async def then_pause():
        await outside.step("a")
        autojump_clock.jump(60 * (outside.resumed > 1))
        await outside.step("b")

    async def body(shop):
        await library.within(5, partial(library.together, then_pause, partial(outside.step, "c")))
        await ek.sleep(1000)

    with pytest.raises(ek.WorkflowFailed, match="in every replay"):
        await virtual.run(body)


async def test_a_timeout_does_not_fire_while_a_retried_run_waits_for_its_place(
    virtual, library, outside, autojump_clock
):
    async def work():
        async with ek.semaphore("room", 1):
            await outside.step("a")
            with ek.step_options(attempts=1):
                return await outside.step("b")

    async def occupy(shop):
        async with ek.semaphore("room", 1):
            await ek.sleep(100)

    outside.failures["b"] = 1
    task = await virtual.start(lambda shop: library.within(9, work))
    await virtual.elapse()
    await virtual.start(occupy, shop="b")
    await virtual.elapse()
    await virtual.system.parked.retry(await virtual.system.parked.list())
    assert (await ek.result(task), outside.done) == ("b", ["a", "b", "b"])
    assert trio.current_time() >= 100
