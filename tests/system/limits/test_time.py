"""Each time at its default, on a virtual clock."""

from contextlib import AsyncExitStack, nullcontext, suppress

import pytest
import trio
from memory_network import MemoryNetwork
from trio.testing import wait_all_tasks_blocked

import einkorn as ek
from einkorn.store import MemoryBackend
from einkorn.store._open import DEAD_AFTER
from einkorn.store.simulated import Database, DatabaseLink, SimulatedBackend

both_sides = pytest.mark.parametrize("margin", [-0.01, 0.01], ids=["within", "past"])


def past(margin, error):
    return pytest.raises(error) if margin > 0 else nullcontext()


@ek.grain
class Oven:
    loaves: int = 0

    async def bake(self, seconds=0):
        self.loaves += 1
        await trio.sleep(seconds)
        return self.loaves


@ek.actor
class Baker:
    def __init__(self, done, tidying=0):
        self.done, self.tidying = done, tidying

    async def knead(self, seconds):
        await trio.sleep(seconds)
        self.done.append("kneaded")

    async def on_stop(self, exit):
        await trio.sleep(self.tidying)
        self.done.append("tidied")


@both_sides
async def test_a_call(autojump_clock, system, margin):
    with past(margin, ek.OutcomeUnknown):
        assert await system.lookup(Oven, 1).bake(30 + margin) == 1


@both_sides
async def test_a_grains_turn(autojump_clock, system, margin):
    oven = ek.options(system.lookup(Oven, 1), timeout=1000)
    with past(margin, TimeoutError):
        await oven.bake(300 + margin)
    assert await oven.bake() == (1 if margin > 0 else 2)


async def test_an_actors_turn_has_no_limit(autojump_clock, system):
    baker = await system.spawn(Baker, done := [])
    await ek.tell(baker.knead, 10**6)
    await trio.sleep(10**6 + 1)
    assert done == ["kneaded"]


@both_sides
async def test_an_idle_grain(autojump_clock, system, margin):
    await system.lookup(Oven, 1).bake()
    await trio.sleep(300 + margin)
    assert system.statistics().active_grains == (0 if margin > 0 else 1)


@both_sides
async def test_a_shutdown(autojump_clock, nursery, margin):
    async def bake(oven):
        with suppress(ek.SystemClosed):
            await oven.bake(10 + margin)

    async with ek.open_system(store := MemoryBackend()) as system:
        nursery.start_soon(bake, system.lookup(Oven, 1))
        await wait_all_tasks_blocked()
    async with ek.open_system(store) as system:
        assert await system.lookup(Oven, 1).bake() == (1 if margin > 0 else 2)


@both_sides
async def test_a_stopped_actors_turn_and_its_on_stop(autojump_clock, system, margin):
    baker = await system.spawn(Baker, done := [], 5 + margin)
    await ek.tell(baker.knead, 5 + margin)
    await wait_all_tasks_blocked()
    await ek.stop(baker)
    assert done == ([] if margin > 0 else ["kneaded", "tidied"])


@pytest.mark.parametrize(("margin", "loaves"), [(-60, 1), (1, 2)])  # real seconds count as well
async def test_an_idempotency_key(autojump_clock, system, margin, loaves):
    oven = ek.options(system.lookup(Oven, 1), idempotency_key="today's")
    await oven.bake()
    await trio.sleep(86_400 + margin)
    assert await oven.bake() == loaves


async def test_a_reminders_period(autojump_clock, system):
    oven = system.lookup(Oven, 1)
    await ek.cancel(await ek.tell_every(0.001, oven.bake))
    with pytest.raises(ValueError, match="period"):
        await ek.tell_every(0.000999, oven.bake)


class StallingLink(DatabaseLink):
    stalled_until = 0

    async def perform(self, operation, action):
        await trio.sleep_until(self.stalled_until)
        return action()


@pytest.mark.parametrize(("silence", "deposed"), [(4, False), (6, True)])  # a beat is half a second
async def test_a_silent_node(autojump_clock, silence, deposed):
    assert DEAD_AFTER == 5
    database, directory, lines = Database(), {}, [StallingLink(), DatabaseLink()]
    async with AsyncExitStack() as stack:
        for line in lines:
            store = SimulatedBackend(database, line, dead_after=DEAD_AFTER)
            block = ek.open_system(store, classes=[Oven])
            block.adjust(network=MemoryNetwork(directory))
            await stack.enter_async_context(block)
        await trio.sleep(10)
        first = min(database.terms)
        lines[0].stalled_until = trio.current_time() + silence
        await trio.sleep(20)
        assert (first not in database.terms) == deposed
