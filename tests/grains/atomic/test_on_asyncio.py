"""Transactions of asyncio classes, and of both kinds together."""

import asyncio
import gc
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import trio
from boxes import AioBox, Box, box, counts, crashes, script

import einkorn as ek


def abox(key):
    return ek.lookup(AioBox, key)


async def stall(self):
    self.n += 1
    await asyncio.Event().wait()


async def swallow(self):
    with suppress(asyncio.CancelledError):
        await stall(self)


async def slow_to_clean_up(self):
    try:
        await stall(self)
    finally:
        await asyncio.sleep(0.5)


async def change_and_stall(self):
    await abox("c").add()
    await stall(self)


async def in_a_group(*calls):
    async with asyncio.TaskGroup() as group:
        for call in calls:
            group.create_task(call)


@pytest.mark.parametrize("together", [asyncio.gather, in_a_group])
@pytest.mark.parametrize("then_refuse", [False, True])
async def test_concurrent_calls_join(autojump_clock, virtual, together, then_refuse):
    async def through_trio(self):
        await trio.lowlevel.checkpoint()
        await abox("c").add()
        await ek.aio.call(abox("c").add)
        await ek.aio.call(ek.tell, abox("c").add)

    async def root(self):
        await together(abox("b").add(), abox("b").add(), box("t").play(script(through_trio)))
        if then_refuse:
            raise ek.Refusal

    with suppress(ek.Refusal):
        await virtual.lookup(AioBox, "a").atomically(script(root))
    await ek.testing.settle(virtual)
    assert await counts(virtual, "bc", AioBox) == ([0, 0] if then_refuse else [2, 3])
    assert await crashes(virtual) == []


@pytest.mark.parametrize("has_own_pool", [False, True])
@pytest.mark.parametrize("is_on_trio", [False, True])
@pytest.mark.parametrize("then_refuse", [False, True])
async def test_a_call_from_run_in_executor_joins(system, has_own_pool, is_on_trio, then_refuse):
    async def in_a_thread(b):
        loop = asyncio.get_running_loop()
        await loop.run_in_executor(
            pool if has_own_pool else None,
            lambda: asyncio.run_coroutine_threadsafe(b.add(), loop).result(20),
        )

    async def root(self):
        await (ek.aio.call(in_a_thread, abox("b")) if is_on_trio else in_a_thread(abox("b")))
        if then_refuse:
            raise ek.Refusal

    with ThreadPoolExecutor(1) as pool, suppress(ek.Refusal):
        await system.lookup(Box if is_on_trio else AioBox, "a").atomically(script(root))
    assert await counts(system, "b", AioBox) == [0 if then_refuse else 1]


@ek.aio.grain
class Forgetful:
    async def drop(self):
        asyncio.create_task(abox("b").add())  # noqa: RUF006

    async def wait_and_drop(self):
        await asyncio.sleep(0)
        asyncio.create_task(abox("b").add())  # noqa: RUF006

    @ek.atomic
    async def drop_atomically(self):
        await abox("c").add()
        asyncio.create_task(abox("b").add())  # noqa: RUF006


@pytest.mark.parametrize("method", ["drop", "wait_and_drop", "drop_atomically"])
async def test_a_call_in_a_dropped_task_is_reported_only_by_the_crash(system, caplog, method):
    with pytest.raises(RuntimeError, match=r"never awaited its ask of AioBox/b\.add"):
        await getattr(system.lookup(Forgetful, "a"), method)()
    await ek.aio.call(asyncio.sleep, 0)
    assert await counts(system, "bc", AioBox) == [0, 0]
    gc.collect()
    assert [one.getMessage() for one in caplog.records if one.name == "asyncio"] == []


async def by_timeout(call):
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(1):
            await call


async def by_wait_for(call):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(call, 1)


async def by_cancelling_its_task(call):
    task = asyncio.create_task(call)
    await asyncio.sleep(1)
    task.cancel()


@pytest.mark.parametrize("give_up", [by_timeout, by_wait_for, by_cancelling_its_task])
@pytest.mark.parametrize("callee", [stall, swallow, slow_to_clean_up])
async def test_a_call_that_is_given_up_is_undone(autojump_clock, virtual, give_up, callee):
    async def root(self):
        self.n = await abox("b").add(10)
        await give_up(abox("b").play(script(callee)))

    await virtual.lookup(AioBox, "a").atomically(script(root))
    assert (await counts(virtual, "ab", AioBox), await crashes(virtual)) == ([10, 10], [])


@pytest.mark.parametrize("give_up", [by_timeout, by_wait_for, by_cancelling_its_task])
async def test_one_that_had_changed_other_grains_fails_the_whole(autojump_clock, virtual, give_up):
    root = script(lambda _: give_up(abox("b").play(script(change_and_stall))))
    with pytest.raises(ek.NotDelivered, match=r"AioBox/b\.play was undone"):
        await virtual.lookup(AioBox, "a").atomically(root)
    assert await counts(virtual, "bc", AioBox) == [0, 0]


async def refuse_later(self):
    await asyncio.sleep(1)
    raise ek.Refusal("late")


def gather_with_a_refusal(callee):
    return asyncio.gather(abox("b").play(script(callee)), abox("d").play(script(refuse_later)))


async def test_when_gather_raises_in_the_root_its_other_calls_are_undone(autojump_clock, virtual):
    with pytest.raises(ek.Refusal, match="late"):
        await virtual.lookup(AioBox, "a").atomically(
            script(lambda _: gather_with_a_refusal(change_and_stall))
        )
    assert (await counts(virtual, "bcd", AioBox), await crashes(virtual)) == ([0, 0, 0], [])


async def test_when_gather_raises_in_a_joined_turn_the_root_can_catch_that(autojump_clock, virtual):
    async def root(self):
        with pytest.raises(ek.Refusal, match="late"):
            await abox("m").play(script(lambda _: gather_with_a_refusal(slow_to_clean_up)))
        self.n += 1

    await virtual.lookup(AioBox, "a").atomically(script(root))
    assert (await counts(virtual, "abd", AioBox), await crashes(virtual)) == ([1, 0, 0], [])


async def test_a_root_that_returns_while_a_call_of_gather_is_under_way_crashes(
    autojump_clock, virtual
):
    async def root(self):
        with suppress(ek.Refusal):
            await gather_with_a_refusal(stall)

    with pytest.raises(RuntimeError, match=r"its call of AioBox/b\.play was under way"):
        await virtual.lookup(AioBox, "a").atomically(script(root))
    assert await counts(virtual, "bd", AioBox) == [0, 0]


@pytest.mark.parametrize("pauses", [False, True])
async def test_a_refusal_after_changing_others_fails_the_whole_even_if_caught(
    autojump_clock, virtual, pauses
):
    async def middle(self):
        await box("c").add()
        if pauses:
            await trio.lowlevel.checkpoint()
        raise ek.Refusal("the middle's")

    async def root(self):
        with suppress(ek.Refusal):
            await box("b").play(script(middle))
        self.n += 1

    await counts(virtual, "bc")
    with pytest.raises(ek.Refusal, match="the middle's"):
        await virtual.lookup(AioBox, "a").atomically(script(root))
    assert await counts(virtual, "c") + await counts(virtual, "a", AioBox) == [0, 0]


@pytest.mark.parametrize("swallows", [False, True])
async def test_the_younger_is_cancelled_and_runs_again(autojump_clock, virtual, begin, swallows):
    unwound = []

    async def cross(self, other):
        self.n += 1
        try:
            await asyncio.sleep(1)
            await abox(other).add(10)
        except BaseException as error:
            unwound.append((ek.context().name, type(error)))
            if not swallows:
                raise

    older = await begin(virtual.lookup(AioBox, "a").atomically, script(cross), "b")
    await virtual.lookup(AioBox, "b").atomically(script(cross), "a")
    await older.result()
    assert unwound == [("b", asyncio.CancelledError)]
    assert (await counts(virtual, "ab", AioBox), await crashes(virtual)) == ([11, 11], [])


async def test_crowds_of_both_kinds_keep_their_total(autojump_clock, virtual):
    async def move(self, first, second):
        self.n -= 2
        await asyncio.gather(abox(first).add(), box(second).play(passes_on, second))

    async def pass_on(self, key):
        await abox(key).add()

    async def audit(self):
        return sum(await asyncio.gather(*(abox(key).read() for key in range(5))))

    async def caller(seed):
        rng = random.Random(seed)
        for _ in range(3):
            source, *others = rng.sample(range(5), 3)
            await virtual.lookup(AioBox, source).atomically(moves, *others)
            assert await virtual.lookup(AioBox, f"auditor {seed}").atomically(audits) == 0

    moves, passes_on, audits = script(move), script(pass_on), script(audit)
    began = trio.current_time()
    async with trio.open_nursery() as nursery:
        for seed in range(12):
            nursery.start_soon(caller, seed)
    assert (await crashes(virtual), trio.current_time()) == ([], began)
    assert await counts(virtual, range(5), Box) == [0] * 5
