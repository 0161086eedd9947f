"""A task's change to a durable object, through an ephemeral field, is saved or the task fails."""

from dataclasses import dataclass

import pytest
import trio

import einkorn as ek
from einkorn.testing import settle


@dataclass
class Job:
    done: int = 0


def define():
    @ek.grain
    @ek.retry(backoff=0)
    class Shop:
        jobs: list[Job] = [Job()]
        refusals: int = 0
        current: Job = ek.ephemeral()

        def reconstruct(self):
            self.current = self.jobs[0]

        async def start(self, before, after):
            await ek.start_task(self._work, before, after)

        async def _work(self, before, after):
            steps.attempts += 1
            steps.has_begun.set()
            await steps.may_work.wait()
            self.current.done += before
            steps.has_worked.set()
            await steps.may_end.wait()
            self.current.done += after
            steps.has_ended.set()

        async def refuse(self):
            self.current.done += 100
            raise ek.Refusal("no")

        async def refuse_later(self):
            self.refusals += 1
            await steps.may_refuse.wait()
            raise ek.Refusal("no")

        async def read(self):
            return self.jobs[0].done

    return Shop


class Steps:
    def reset(self):
        self.attempts = 0
        for name in ["has_begun", "may_work", "has_worked", "may_end", "has_ended", "may_refuse"]:
            setattr(self, name, trio.Event())


steps = Steps()


@pytest.fixture
async def shop(system):
    steps.reset()
    return system.lookup(define(), "s")


async def work():
    steps.may_work.set()
    await steps.has_worked.wait()


async def outcome(system, shop):
    """Give what is stored once the task is over, and how often it ran."""
    steps.may_end.set()
    await steps.has_ended.wait()
    await settle(system)
    await ek.stop(shop)
    return await shop.read(), steps.attempts


@pytest.mark.parametrize("event", ["refusal", "reload"])
@pytest.mark.parametrize("before, after, attempts", [(1, 0, 1), (0, 1, 2), (0, 0, 1)])
async def test_an_earlier_change_is_saved_and_a_later_one_fails_the_task(
    system, shop, event, before, after, attempts
):
    await shop.start(before, after)
    await work()
    if event == "reload":
        await system.reload(define())
        await shop.read()
    else:
        with pytest.raises(ek.Refusal):
            await shop.refuse()
    assert await outcome(system, shop) == (before + after, attempts)
    assert len(await system.tombstones.list()) == attempts - 1


@pytest.mark.parametrize("ends_first", [False, True])
@pytest.mark.parametrize("change, attempts", [(1, 2), (0, 1)])
async def test_a_change_during_a_turn_that_rolls_back_fails_the_task(
    system, shop, start, ends_first, change, attempts
):
    await shop.start(change, 0)
    await steps.has_begun.wait()
    call = await start(shop.refuse_later)
    await work()
    if ends_first:
        steps.may_end.set()
        await steps.has_ended.wait()
    steps.may_refuse.set()
    with pytest.raises(ek.Refusal):
        await call.result()
    assert await outcome(system, shop) == (change, attempts)
