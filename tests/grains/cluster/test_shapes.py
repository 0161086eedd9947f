"""Nodes with different releases of a class share one store."""

import pytest
import trio
from nodes import key_on
from releases import releasing, sack

import einkorn as ek

RENAME = '{"balance": "funds"}'


@pytest.fixture
def release():
    with releasing() as release:
        yield lambda *source: release(sack(*source)).Sack


async def test_a_rolling_upgrade_and_the_way_back_keep_a_renamed_field(nodes, release):
    old, new = release("balance: int = 0"), release("funds: int = 0", f"renamed={RENAME}")
    first, second = await nodes.start(classes=[old]), await nodes.start(classes=[new])
    await nodes.balanced()
    here, there = key_on(first, old), key_on(second, new)
    await first.lookup(old, here).put(balance=1)
    await second.lookup(new, there).put(funds=2)
    await nodes.stop(first)
    assert await second.lookup(new, here).get("funds") == 1
    third = await nodes.start(classes=[old])
    await nodes.stop(second)
    assert await third.lookup(old, there).get("balance") == 2


@pytest.mark.parametrize("has_stored", [False, True])
async def test_of_two_nodes_that_open_at_once_and_disagree_one_is_refused(
    nodes, release, has_stored
):
    if has_stored:
        cls = release("a: int = 0")
        await (system := await nodes.start(classes=[cls])).lookup(cls, "a").put(a=1)
        await nodes.stop(system)
    refusals = []

    async def start(cls):
        try:
            await nodes.start(classes=[cls])
        except ek.SchemaError as error:
            refusals.append(str(error))

    async with trio.open_nursery() as nursery:
        for kind in ("str", "int"):
            nursery.start_soon(start, release(f"a: int = 0; x: {kind} = 0"))
    assert len(nodes.running) == len(refusals) == 1 and "Sack.x was" in refusals[0]


async def test_a_dead_node_that_stored_nothing_holds_nobody_to_its_shape(nodes, release, sql):
    system = await nodes.start(classes=[release("balance: int = 0")], dead_after=0.5)
    sql("create table left_behind as select * from nodes")
    await nodes.stop(system)
    sql("insert into nodes select * from left_behind")
    cls = release("funds: int = 0")
    system = await nodes.start(classes=[cls], dead_after=0.5)
    assert await system.lookup(cls, "a").get("funds") == 0


@pytest.mark.parametrize("classes", [None, []])
async def test_a_node_that_does_not_fit_cannot_call_through_another(nodes, release, classes):
    old = release("balance: int = 0")
    host = await nodes.start(classes=[old])
    await host.lookup(old, "a").put(balance=1)
    new = release("funds: int = 0")
    ref = (await nodes.start(classes=classes)).lookup(new, "a")
    for send in (lambda: ref.run("self.balance = 2"), lambda: ek.tell(ref.run, "self.balance = 2")):
        with pytest.raises(ek.SchemaError, match=RENAME):
            await send()
    assert await host.lookup(old, "a").get("balance") == 1
