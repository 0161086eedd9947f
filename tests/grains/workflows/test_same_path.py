"""A resumed run takes the first one's path, however long the store took over either."""

from functools import partial

import pytest
import trio
from flows import Ledger, OnTrio

import einkorn as ek
from einkorn.store import STEP


async def test_a_timeout_stays_ahead_of_a_result_that_was_on_its_way_to_disk(
    bench, library, outside, mock_clock
):
    orders = []

    async def body(shop):
        async def note(function):
            order.append(await function())

        orders.append(order := [])
        timed = partial(library.within, 5, partial(outside.step, "slow"))
        await library.together(partial(note, timed), partial(note, partial(outside.step, "quick")))
        await ek.sleep(1000)

    outside.hold("slow", "quick")
    task = await bench.start(body)
    await outside.reached("slow", "quick")
    with bench.store.holding_commits():
        outside.release("quick")
        await bench.store.quiet()
        mock_clock.jump(5)
        await spin_until(lambda: orders[0])
    await bench.resume_after_its_sleep(task)
    assert orders == [["late", "quick"]] * 2


async def spin_until(condition):
    while not condition():
        await trio.lowlevel.checkpoint()


async def test_leaving_a_semaphore_loses_no_race(bench, library, outside, mock_clock):
    winners = []

    async def held():
        async with ek.semaphore("desk", 1):
            return await outside.step("held")

    async def body(shop):
        winners.append(await library.race(held, partial(outside.step, "free")))
        await ek.sleep(1000)

    async def record_slowly(*arguments):
        for _ in range(100):
            await trio.lowlevel.checkpoint()
        return await record(*arguments)

    outside.hold("held", "free")
    task = await bench.start(body)
    await outside.reached("held", "free")
    with bench.store.holding_commits():
        for name in "held", "free":
            outside.release(name)
            await bench.store.quiet()
        record, bench.store.record = bench.store.record, record_slowly
    await bench.resume_after_its_sleep(task)
    assert winners == [["held"]] * 2


async def test_a_slow_store_uses_up_no_timeout_around_stored_steps(
    bench, library, outside, mock_clock
):
    seen = []

    async def held():
        async with ek.semaphore("desk", 1):
            seen.append(await outside.step("first"))
            await outside.step("second")

    async def body(shop):
        await library.within(5, held)

    async def stall():
        if outside.resumed == 2 and len(seen) == 1:
            mock_clock.jump(5)
            await trio.testing.wait_all_tasks_blocked()

    outside.hold("second")
    task = await bench.start(body)
    await outside.reached("second")
    bench.store.delay = stall
    await bench.evict()
    outside.release("second")
    await ek.result(task)
    assert seen == ["first"] * 2


async def test_a_read_that_timed_out_does_so_again_in_any_branch(
    bench, library, outside, mock_clock
):
    async def body(shop):
        async def timed():
            with ek.branch("timed"):
                ek.now()  # the read waits until this is on disk
                outside.note("reading")
                read = partial(shop.lines.last, 1)
                found.append(await library.within(500, partial(library.together, read)))

        outside.note("ready")
        await outside.reached("go")
        await library.together(timed)
        await ek.sleep(1000)

    found, task = [], await bench.start(body)
    await outside.reached("ready")
    with bench.store.holding_commits():
        outside.note("go")
        await outside.reached("reading")
        await bench.store.quiet()
        mock_clock.jump(500)
        await spin_until(lambda: found)
    await bench.resume_after_its_sleep(task)
    assert found == ["late"] * 2


async def test_a_cancelled_child_has_the_same_cause_again(bench, mock_clock):
    causes = []

    async def child(shop):
        await ek.sleep(5000)

    async def body(shop):
        await ek.cancel(task := await ek.start_task(shop._run, "child"))
        with pytest.raises(ek.WorkflowFailed) as raised:
            await ek.result(task)
        causes.append(type(raised.value.__cause__))
        await ek.sleep(1000)

    bench.outside.bodies["child"] = child
    await bench.resume_after_its_sleep(await bench.start(body))
    assert causes == [ek.Interrupted] * 2


@pytest.mark.parametrize("library", [OnTrio])
async def test_a_cancel_is_in_no_group_though_it_meets_a_shielded_step(
    virtual, library, outside, autojump_clock
):
    async def shielded():
        with trio.CancelScope(shield=True):
            await outside.step("b")

    async def body(shop):
        try:
            await library.together(partial(outside.step, "a"), shielded)
        except ek.Interrupted:
            return "cleaned up"

    outside.hold("a", "b")
    task = await virtual.start(body)
    await outside.reached("a", "b")
    await ek.cancel(task)
    assert await ek.result(task) == "cleaned up"


@pytest.mark.parametrize("is_given_up_by", ["putting away", "its timeout"])
async def test_a_cancel_hides_no_call_that_is_still_running(
    bench, outside, is_given_up_by, mock_clock
):
    async def body(shop):
        with ek.step_options(timeout=50):
            await ek.lookup(Ledger, "books").add_slowly(5)
        try:
            await ek.sleep(1000)
        except ek.Interrupted:
            return await ek.lookup(Ledger, "books").add(-5)

    outside.hold("add_slowly")
    task = await bench.start(body)
    await outside.reached("add_slowly")
    if is_given_up_by == "putting away":
        await bench.evict()
    else:
        mock_clock.jump(50)
        await bench.store.quiet()
    await ek.cancel(task)
    await bench.store.quiet()
    outside.release("add_slowly")
    await bench.elapse()
    assert await bench.ledger.add(0) == 0


async def test_a_run_that_is_put_away_as_it_begins_to_rest_comes_back(bench, outside, mock_clock):
    async def body(shop):
        outside.note("ready")
        await outside.reached("go")
        await ek.sleep(1000)
        outside.note("awake")

    await bench.start(body)
    await outside.reached("ready")
    async with trio.open_nursery() as nursery:
        with bench.store.holding_commits():
            outside.note("go")
            await bench.store.quiet()
            nursery.start_soon(bench.evict)
            await bench.store.quiet()
    await bench.elapse(1000)
    assert outside.done[-1] == "awake"


async def test_a_condition_misses_no_turn_though_its_run_could_not_be_read(bench, mock_clock):
    async def body(shop):
        return await ek.wait_until(lambda: shop.value, 1000)

    async def fail_once(type, low, *arguments, **options):
        if low.startswith(STEP) and low[9:10] == b"r":  # a journal
            bench.store.records = records
            raise ek.StoreError("the read failed")
        return await records(type, low, *arguments, **options)

    task = await bench.start(body)
    await bench.elapse()
    await bench.evict()
    await bench.elapse()
    records, bench.store.records = bench.store.records, fail_once
    await bench.shop().set("flash")
    await bench.shop().set(None)
    await bench.elapse(1, 1000)
    assert bench.store.records is records
    assert await ek.result(task) == "flash"


async def test_two_semaphores_can_be_left_at_once(bench, outside):
    async def body(shop):
        for _ in range(2):
            async with ek.semaphore("outer", 1), ek.semaphore("inner", 1):
                await outside.step("work")
        return "done"

    assert await bench.run(body) == "done"
