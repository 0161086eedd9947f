"""A cancel lets a workflow clean up. A shutdown lets its steps finish, and it goes on elsewhere."""

import asyncio
from contextlib import nullcontext, suppress
from functools import partial

import pytest
import trio
from flows import Bench, Ledger, OnAsyncio

import einkorn as ek
from einkorn.store import MemoryBackend


async def was_cancelled(task):
    with pytest.raises(ek.WorkflowFailed, match="was cancelled") as raised:
        await ek.result(task)
    return isinstance(raised.value.__cause__, ek.Interrupted)


async def test_a_cancel_is_raised_once_and_its_clean_up_survives_a_resume(
    bench, outside, mock_clock
):
    async def body(shop):
        try:
            await outside.step("work")
        except ek.Interrupted:
            await outside.step("undo")
            await ek.sleep(10)
            await outside.step("report")
            raise

    outside.hold("work")
    task = await bench.start(body)
    await outside.reached("work")
    await bench.shop().cancel(task)
    await bench.elapse()
    await bench.evict()
    await ek.cancel(task)
    await bench.elapse(10)
    assert await was_cancelled(task)
    assert outside.done == ["work", "undo", "report"]
    assert await bench.system.tombstones.list() == []


@pytest.mark.parametrize("is_put_away", [False, True])
async def test_no_call_after_a_cancel_gets_ahead_of_it(bench, outside, is_put_away, mock_clock):
    async def body(shop):
        try:
            await ek.wait_until(lambda: shop.value)
            await outside.step("pay")
        except ek.Interrupted:
            return "gave up"

    task = await bench.start(body)
    await bench.elapse()
    if is_put_away:
        await bench.evict()
    await bench.shop().cancel(task)
    await bench.shop().set("approved")
    assert await ek.result(task) == "gave up"
    assert outside.done == []


async def in_a_group(*functions):
    async with asyncio.TaskGroup() as group:
        for function in functions:
            group.create_task(function())


async def beside_the_body(first, *others):
    async with asyncio.TaskGroup() as group:
        for function in others:
            group.create_task(function())
        await first()


async def test_a_cancel_of_branches_is_in_no_group_and_each_cleans_up(
    bench, library, outside, mock_clock
):
    ways = [library.together, *[in_a_group, beside_the_body] * (library is OnAsyncio)]

    async def body(shop, way):
        async def one(name):
            with ek.branch(name):
                try:
                    await (ek.sleep(1e6) if name == "a" else outside.step(name))
                finally:
                    await outside.step(f"after {name}")

        try:
            await ways[way](*(partial(one, name) for name in "abc"))
        except ek.Interrupted:
            await ek.sleep(10)
            await outside.step("in the body")
            raise

    outside.hold("b", "c")
    for way in range(len(ways)):
        outside.done.clear()
        task = await bench.start(body, way)
        await outside.reached("b", "c")
        await ek.cancel(task)
        await bench.elapse()
        await bench.evict()
        await bench.elapse(10)
        assert await was_cancelled(task)
        assert sorted(outside.done) == ["after a", "after b", "after c", "b", "c", "in the body"]


@pytest.mark.parametrize("is_put_away", [False, True])
async def test_a_call_under_way_is_heard_out_before_a_cancel(bench, outside, is_put_away):
    async def body(shop):
        ledger = ek.lookup(Ledger, "books")
        await ledger.add_slowly(5)
        try:
            await ek.sleep(1000)
        except ek.Interrupted:
            return await ledger.add(-5)

    outside.hold("add_slowly")
    task = await bench.start(body)
    await outside.reached("add_slowly")
    if is_put_away:  # and the call takes effect while no run waits for it
        outside.bodies["body"] = lambda shop: ek.sleep(1e6, name="meanwhile")
        await bench.evict()
        outside.release("add_slowly")
        await bench.elapse()
        await bench.evict()
        outside.bodies["body"] = body
    await ek.cancel(task)
    await bench.store.quiet()
    outside.release("add_slowly")
    assert await ek.result(task) == 0


async def test_a_parked_run_can_be_cancelled(bench, outside, mock_clock):
    async def body(shop):
        try:
            await outside.step("a")
        except ek.Interrupted:
            return await outside.step("undo")

    outside.failures["a"] = 3
    task = await bench.start(body)
    await bench.elapse(10, 20)
    await ek.cancel(task)
    await bench.elapse()
    assert await ek.result(task) == "undo"
    assert await bench.system.parked.list() == []


async def test_a_shutdown_lets_a_step_finish_and_begins_no_other(library, outside, autojump_clock):
    async def slow(shop):
        outside.note("slow")
        await library.sleep(25)
        await ek.ref(shop).set("still served")

    async def body(shop):
        await ek.step("slow", slow, shop)
        await outside.step("next")

    bench = Bench(MemoryBackend(), library, outside)
    async with bench.open(shutdown_timeout=30):
        task = await bench.start(body)
        await outside.reached("slow")
        began = trio.current_time()
    assert (outside.done, trio.current_time() - began) == (["slow"], 25)
    async with bench.open():
        await ek.result(bench.own(task))
    assert outside.done == ["slow", "next"]


async def test_a_shutdown_cuts_a_step_that_takes_too_long(library, outside, autojump_clock):
    async def body(shop):
        try:
            await outside.step("stuck")
        finally:
            await outside.step("finally")

    outside.hold("stuck")
    bench = Bench(MemoryBackend(), library, outside)
    async with bench.open(shutdown_timeout=30):
        task = await bench.start(body)
        await outside.reached("stuck")
        began = trio.current_time()
    assert trio.current_time() - began <= 30
    outside.release("stuck")
    async with bench.open():
        await ek.result(bench.own(task))
    assert outside.done == ["stuck", "stuck", "finally"]


async def test_a_cancel_that_comes_as_a_run_is_being_parked_is_not_lost(
    virtual, library, outside, autojump_clock
):
    async def body(shop):
        try:
            with ek.step_options(attempts=1):
                await outside.step("a")
        except ConnectionError:
            await library.sleep(5)
            raise
        except ek.Interrupted:
            return await outside.step("undo")

    outside.failures["a"] = 1
    task = await virtual.start(body)
    await trio.sleep(1)
    await ek.cancel(task)
    assert await ek.result(task) == "undo"
    assert outside.done == ["a", "undo"]


@pytest.mark.parametrize("is_in_a_branch", [False, True])
async def test_a_timeout_around_a_cancel_cuts_neither_it_nor_its_clean_up(
    virtual, library, outside, is_in_a_branch, autojump_clock
):
    async def work():
        try:
            await ek.sleep(1000)
        finally:
            await ek.sleep(500, name="cool down")
            await outside.step("undo")

    async def body(shop):
        await library.within(9, partial(library.together, work) if is_in_a_branch else work)
        await outside.step("pay")

    task = await virtual.start(body)
    await trio.sleep(1)
    await ek.cancel(task)
    assert await was_cancelled(task)
    assert outside.done == ["undo"]


@pytest.mark.parametrize("refuses", [False, True])
async def test_a_body_that_catches_its_cancel_still_lets_its_branches_clean_up(
    virtual, library, outside, refuses, autojump_clock
):
    async def work():
        try:
            await ek.sleep(1000, name="work")
        finally:
            await ek.step("slow", library.sleep, 5)
            await outside.step("undo")

    async def body(shop):
        with suppress(ek.Interrupted):
            await library.together(partial(ek.sleep, 1000), work)
        if refuses:
            raise ek.Refusal

    task = await virtual.start(body)
    await trio.sleep(1)
    await ek.cancel(task)
    with pytest.raises(ek.Refusal) if refuses else nullcontext():
        await ek.result(task)
    assert outside.done == ["undo"]


async def test_an_interrupted_step_is_stored_with_the_time_in_its_arguments(
    virtual, library, outside, autojump_clock
):
    async def body(shop):
        await library.sleep(5)
        try:
            await ek.step("stamp", str, ek.now())
        except ek.Interrupted:
            await library.sleep(5)
            return await outside.step("undo")

    task = await virtual.start(body)
    await trio.sleep(1)
    await ek.cancel(task)
    await trio.sleep(6)
    await virtual.evict()
    assert await ek.result(task) == "undo"


async def test_a_childs_refusal_is_stored_with_the_time_read_before_it(
    virtual, library, autojump_clock
):
    async def child(shop):
        raise ek.Refusal

    async def parent(shop, task):
        times.append(ek.now())
        with suppress(ek.Refusal):
            await ek.result(task)
        await library.sleep(5)

    times, refused = [], await virtual.start(child, shop="b")
    await virtual.elapse()
    task = await virtual.start(parent, refused)
    await trio.sleep(1)
    await virtual.evict()
    await ek.result(task)
    assert times == [times[0]] * 2
