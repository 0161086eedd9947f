"""A transaction's waits end as on one node, when they pass through others."""

from contextlib import nullcontext

import pytest
import trio
from boxes import Box, Porter, box, counts, crashes, script
from three_boxes import across

import einkorn as ek


async def porter_at(place):
    async def spawn(self):
        return await place.process.system.spawn(Porter)

    return await place.box.play(script(spawn))


def side_by_side(pairs, outcomes):
    """Call the first of each pair, which a moment later calls the second."""

    async def pass_on(self, key):
        self.n += 1
        await trio.sleep(0.1)
        try:
            await (box(key).add() if key is not None else trio.sleep(1))
            outcomes.append("done")
        except ek.Deadlock:
            outcomes.append("deadlock")

    async def root(self):
        async with trio.open_nursery() as nursery:
            for first, second in pairs:
                nursery.start_soon(box(first).play, script(pass_on), second)

    return script(root)


@pytest.mark.parametrize("ring", ["bc", "Ab", "Abc", "bBc"])
@across
async def test_one_of_the_siblings_that_wait_for_each_other_gets_deadlock(system, a, b, c, ring):
    keys = [{"A": a.other, "b": b.key, "B": b.other, "c": c.key}[one] for one in ring]
    outcomes, began = [], trio.current_time()
    await a.box.atomically(side_by_side(zip(keys, keys[1:] + keys[:1], strict=True), outcomes))
    assert outcomes == ["deadlock"] + ["done"] * (len(keys) - 1)
    assert trio.current_time() - began < 1
    assert sum(await counts(system, keys)) == 2 * len(keys) - 1


@across
async def test_siblings_that_only_queue_across_nodes_do_not(system, a, b, c):
    outcomes, pairs = [], [(b.key, c.key), (c.key, b.other), (b.other, None), (c.other, b.key)]
    await a.box.atomically(side_by_side(pairs, outcomes))
    assert outcomes == ["done"] * 4


@pytest.mark.parametrize("actor_at", "abc")
@pytest.mark.parametrize(
    ("wanted_at", "asker_at", "pause"),
    [
        *[("a", "b", 0.3), ("b", "a", 0.3), ("b", "b", 0.3)],
        *(pytest.param(wanted_at, "a", 0, marks=pytest.mark.full) for wanted_at in "ab"),
    ],
)
@across
async def test_an_actor_that_keeps_asking_its_grains_does_not_starve_it(
    system, a, b, c, actor_at, wanted_at, pause, asker_at
):
    async def report(self):
        await trio.sleep(0.1)
        await box(places[wanted_at].key).add()

    async def keep_busy():
        while not is_over:
            await actor.play(reports)

    async def ask(self, actor):
        for _ in range(2):
            await trio.sleep(pause)
            await actor.play(rest)

    async def audit(self, actor):
        runs.append(await box(b.key).read())
        await (ask(self, actor) if asker_at == "a" else box(b.other).play(script(ask), actor))

    places, runs, is_over = {"a": a, "b": b, "c": c}, [], False
    reports, rest = script(report), script(lambda _: trio.sleep(0.01))
    actor = await porter_at(places[actor_at])
    async with trio.open_nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(keep_busy)
        await trio.sleep(0.05)
        await a.box.atomically(script(audit), actor)
        before = await places[wanted_at].box.read()
        await trio.sleep(0.5)
        assert await places[wanted_at].box.read() >= before + 3  # the actor has gone on
        is_over = True
    assert 2 <= len(runs) <= 5


@pytest.mark.parametrize("between_at", "ab")
@pytest.mark.parametrize(("held_for", "works_for"), [(8, 9.5), (8, 11), (15, 1)])
@across
async def test_a_wait_for_a_turn_that_waits_for_another_transaction_does_not_count(
    system, a, b, c, between_at, held_for, works_for
):
    async def hold(self):
        await box(c.key).add()
        await trio.sleep(held_for)

    async def work(self):
        await box(between).add()
        await trio.sleep(works_for)

    async def pass_on(self):
        await box(c.key).add()

    between = a.other if between_at == "a" else b.key
    async with trio.open_nursery() as nursery:
        nursery.start_soon(system.lookup(Box, c.other).patiently, script(hold))
        await trio.sleep(0.1)
        nursery.start_soon(system.lookup(Box, between).play, script(pass_on))
        await trio.sleep(0.1)
        with pytest.raises(TimeoutError, match="of 10 s") if works_for > 10 else nullcontext():
            await a.box.atomically(script(work))
    assert len(await crashes(system)) == (works_for > 10)
