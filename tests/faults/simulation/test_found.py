"""Faults of the engine that take a coincidence, each brought about on purpose."""

from contextlib import suppress

import pytest
import trio
from scenes import inject, play

import einkorn as ek
from einkorn.testing._simulator import Setup, failure_of, plan_faults, run_once
from einkorn.testing._simulator._faults import drain, store_outage


def test_a_task_goes_on_after_a_handover_that_an_outage_broke_off():
    interruptions = []

    @ek.grain
    class Job:
        done: bool = False

        async def begin(self) -> None:
            await ek.start_task(self._work)

        async def _work(self) -> None:
            try:
                await trio.sleep(3)
            except trio.Cancelled:
                if interruptions:
                    interruptions.pop()()
                raise
            await ek.tell(self.finish)

        async def finish(self) -> None:
            self.done = True

        async def is_done(self) -> bool:
            return self.done

    async def scenario(system):
        world, jobs = system._world, [system.lookup(Job, n) for n in range(24)]
        for job in jobs:
            await job.begin()
        await trio.sleep(0.5)
        interruptions.append(lambda: inject(world, store_outage, world.scheduler.owner, 0.3))
        inject(world, drain, world.processes[-1], 100)  # a node that stays keeps its tasks
        await trio.sleep(8)
        assert not interruptions
        assert [n for n, job in enumerate(jobs) if not await job.is_done()] == []

    play(scenario, nodes=2, classes=[Job])


@pytest.mark.parametrize(("nodes", "seeds"), [(1, 8), (3, 5)])
def test_no_event_is_lost_without_lagged(nodes, seeds):
    @ek.grain
    class Meter:
        count: int = 0

        async def step(self) -> int:
            self.count += 1
            await ek.publish("steps", self.count)
            return self.count

    async def follow(system, heard, task_status):
        with suppress(ek.Lagged):  # what follows it is the reader's to catch up on
            async with system.subscribe("steps") as events:
                task_status.started()
                async for count in events:
                    heard.append(count)

    async def scenario(system):
        heard = []
        async with trio.open_nursery() as nursery:
            await nursery.start(follow, system, heard)
            for _ in range(12):
                with suppress(ek.StoreError, ek.OutcomeUnknown, ek.NotDelivered):
                    await system.lookup(Meter, 1).step()
            await ek.testing.settle(system)
            nursery.cancel_scope.cancel()
        assert heard == list(range(1, len(heard) + 1))

    setup = Setup(scenario, nodes, dead_after=1.0, options={"classes": [Meter]})
    for seed in range(seeds):
        faults = plan_faults(seed, nodes, ["ambiguous commit"])
        if (run := run_once(setup, seed, faults)).failure is not None:
            raise failure_of(run, len(run.faults)) from run.failure
