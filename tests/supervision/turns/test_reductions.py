"""A busy actor yields to the others when its budget is spent."""

import itertools

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

import einkorn as ek


@ek.actor
@ek.reductions(limit=4)
class Busy:
    def __init__(self, log):
        self.log = log

    async def note(self, name):
        self.log.append(name)

    async def spin(self, left):
        self.log.append("spin")
        if left:
            await ek.tell(self.spin, left - 1)

    async def shout(self, other):
        for _ in range(100):
            self.log.append("sent")
            await ek.tell(other.note, "heard")


def longest_run(log):
    return max(len(list(run)) for _, run in itertools.groupby(log))


@pytest.mark.parametrize("count", [2, 3, 10])
async def test_actors_with_full_mailboxes_take_turns(system, count):
    log = []
    actors = [await system.spawn(Busy, log) for _ in range(count)]
    for _ in range(20):  # trio shuffles its tasks, so one round could pass by luck
        log.clear()
        for name, actor in enumerate(actors):
            for _ in range(40):
                ek.try_tell(actor.note, name)
        await wait_all_tasks_blocked()
        assert len(log) == 40 * count
        assert longest_run(log) == 4


async def test_an_actor_that_feeds_itself_starves_nobody(system):
    spinner, other = await system.spawn(Busy, log := []), await system.spawn(Busy, log)
    await ek.tell(spinner.spin, 1000)
    await trio.lowlevel.checkpoint()
    await ek.tell(other.note, "other")
    await wait_all_tasks_blocked()
    assert log.index("other") < 20


async def test_sends_cost_reductions_too(system):
    shouter, other = await system.spawn(Busy, log := []), await system.spawn(Busy, log)
    await shouter.shout(other)
    assert log.index("heard") < 20


async def test_waiting_handlers_do_not_hold_up_other_actors(system):
    @ek.actor
    class Waiter:
        async def wait(self):
            waiting.append(self)
            await gate.wait()

    gate, waiting = trio.Event(), []
    for waiter in [await system.spawn(Waiter) for _ in range(2000)]:
        ek.try_tell(waiter.wait)
    await wait_all_tasks_blocked()
    gate.set()
    assert len(waiting) == 2000
