"""Workflows move between nodes without repeating a step, and share semaphores across them."""

from collections import Counter

import pytest
import trio
from flows import Ledger, OnAsyncio, OnTrio, Outside
from nodes import is_on, key_on, keys_on, open_nodes, shard_counts

import einkorn as ek
from einkorn.testing import settle

Shop = OnTrio.Shop


@ek.grain
class Chore:
    outside: Outside = ek.consume()

    async def begin(self, name):
        await ek.start_task(self._work, name)

    async def _work(self, name):
        await self.outside.do(name)


@pytest.fixture
def outside():
    return Outside()


@pytest.fixture
async def nodes(url, outside):
    classes = [Shop, Ledger, Chore]
    async with open_nodes(url, classes=classes, provide={Outside: outside}) as nodes:
        yield nodes


def on(system, task):
    return system._runtime.codec.decode(task._ref._runtime.codec.encode(task))


@pytest.mark.parametrize("library", [OnTrio, pytest.param(OnAsyncio, marks=pytest.mark.full)])
async def test_a_new_node_and_a_rolling_restart_repeat_no_step(url, outside, library, full):
    async def work(name):
        outside.note(name)
        await library.sleep(0.05)

    async def body(shop, number):
        rounds = 0
        while await ek.step("more", lambda: is_wanted):
            await ek.step("work", work, f"{number} {rounds}")
            await ek.lookup(Ledger, number).add(1)
            rounds += 1
        return rounds

    outside.bodies["body"], is_wanted, count = body, True, 200 if full else 12
    options = {"classes": [library.Shop, Ledger], "provide": {Outside: outside}}
    async with open_nodes(url, shutdown_timeout=60, **options) as nodes:
        first = await nodes.start()
        tasks = [await first.lookup(library.Shop, n).begin("body", n) for n in range(count)]
        await outside.reached(*(f"{n} 0" for n in range(count)))
        second = await nodes.start()
        await nodes.balanced()
        await nodes.stop(first)
        is_wanted = False
        for number, task in enumerate(tasks):
            assert await ek.result(on(second, task)) == await second.lookup(Ledger, number).add(0)
        assert await second.tombstones.list() == []
    assert set(Counter(outside.done).values()) == {1}
    assert outside.resumed >= 2 * count


async def test_spreading_takes_the_shards_that_have_no_task(nodes, outside):
    first = await nodes.start()
    names = [f"chore {n}" for n in range(10)]
    outside.hold(*names)
    for name in names:
        await first.lookup(Chore, name).begin(name)
    await outside.reached(*names)
    await nodes.start()
    await nodes.balanced()
    assert all(is_on(first, Chore, name) for name in names)
    outside.release(*names)
    await settle(first)
    assert sorted(outside.done) == names


@pytest.mark.full
async def test_spreading_waits_while_every_shard_has_one(nodes, outside):
    first = await nodes.start()
    names = [f"chore {n}" for n in range(64)]
    outside.hold(*names)
    for id, name in enumerate(names):
        await first.lookup(Chore, id).begin(name)
    await outside.reached(*names)
    await nodes.start()
    while sorted((await shard_counts(first, Shop)).values()) != [32, 32]:
        await trio.sleep(0.01)
    assert max((await shard_counts(first, Chore)).values()) > 32
    outside.release(*names)
    await nodes.balanced()
    await settle(first)
    assert len(outside.done) == len(names)


@pytest.mark.full
async def test_a_semaphore_holds_between_nodes(nodes, outside):
    inside, most = set(), []

    async def visit(key):
        inside.add(key)
        most.append(len(inside))
        outside.note(key)
        await outside.until(lambda: len(most) >= 3)
        inside.remove(key)

    async def body(shop):
        async with ek.semaphore("desk", 3):
            await ek.step("visit", visit, ek.context().key)

    outside.bodies["body"] = body
    tasks = []

    async def begin(system, key):
        tasks.append(await system.lookup(Shop, key).begin("body"))

    systems = await nodes.start_many(2)
    async with trio.open_nursery() as nursery:
        for system in systems:
            for key, _ in zip(keys_on(system, Shop), range(8), strict=False):
                nursery.start_soon(begin, system, key)
    for task in tasks:
        await ek.result(task)
    assert (len(most), max(most)) == (16, 3)


async def test_another_nodes_transaction_ends_a_wait_and_its_cancel_arrives(nodes, outside):
    async def body(shop):
        await ek.wait_until(lambda: shop.value == "flash")
        await outside.step("held")

    outside.bodies["body"] = body
    outside.hold("held")
    here, there = await nodes.start_many(2)
    shop = there.lookup(Shop, key_on(here, Shop))
    task = await shop.begin("body")
    await settle(here)
    await there.lookup(Ledger, key_on(there, Ledger)).flash(shop)
    await shop.set(None)
    await outside.reached("held")
    await ek.cancel(task)
    with pytest.raises(ek.WorkflowFailed, match="was cancelled"):
        await ek.result(task)
    assert [step.status for step in await there.steps(task)] == ["done", "interrupted"]
