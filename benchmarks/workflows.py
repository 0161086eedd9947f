"""Workflows: what a step costs, what a short run costs, and that a sleeping one costs nothing."""

import json
import statistics
import subprocess
import sys
from datetime import timedelta
from functools import partial
from pathlib import Path
from time import perf_counter

import trio

import einkorn as ek
from einkorn.testing import settle

from ._load import keep_calling
from ._memory import settled_heap_bytes
from ._model import ROOT, Target, Trial, Workload, check

AT_A_TIME = 100
WARM_UP_STEPS = 20
_SLEEPERS_IN_A_GRAIN = 100
_STARTS = 5


async def increment(number: int) -> int:
    return number + 1


class Counting:
    async def count(self, steps: int) -> ek.Task[int]:
        return await ek.start_task(self._count, steps)

    @ek.workflow
    async def _count(self, steps: int) -> int:
        number = 0
        for _ in range(steps):
            number = await ek.step("increment", increment, number)
        return number


@ek.grain
class Job(Counting):
    pass


@ek.aio.grain
class AsyncioJob(Counting):
    pass


@ek.grain
class Sleepers:
    started: int = 0

    async def start(self, count: int) -> int:
        for _ in range(count):
            await ek.start_task(self._sleep)
        self.started += count
        return self.started

    @ek.workflow
    async def _sleep(self) -> None:
        await ek.sleep(timedelta(days=30))


async def run_to_its_end(job: Counting, steps: int) -> None:
    check("the result", await ek.result(await job.count(steps)), steps)


async def step_rate(trial: Trial, cls: type[Counting]) -> float:
    steps = min(int(2000 * trial.seconds), 100_000)
    async with ek.open_system(trial.folder) as system:
        await run_to_its_end(job := system.lookup(cls, 1), WARM_UP_STEPS)
        began = perf_counter()
        await run_to_its_end(job, steps)
        return steps / (perf_counter() - began)


async def run_rate(trial: Trial, cls: type[Counting]) -> float:
    async with ek.open_system(trial.folder) as system:
        calls = [partial(run_to_its_end, system.lookup(cls, n), 3) for n in range(AT_A_TIME)]
        await keep_calling(calls, 0)
        return (await keep_calling(calls, trial.seconds)).rate


async def cost_of_sleepers(trial: Trial) -> dict[str, float]:
    """Each figure is set against a store with one sleeper. A short trial has fewer."""
    from einkorn.grains.workflows import list_runs

    count = 100_000 if trial.seconds >= 0.5 else 1000
    folders = few, many = trial.folder / "few", trial.folder / "many"
    async with ek.open_system(few) as system:
        await system.lookup(Sleepers, 0).start(1)
        await settle(system)
    async with ek.open_system(many) as system:
        before = settled_heap_bytes()
        for number in range(count // _SLEEPERS_IN_A_GRAIN):
            await system.lookup(Sleepers, number).start(_SLEEPERS_IN_A_GRAIN)
            if number % 5 == 4:
                await settle(system)
        added = settled_heap_bytes() - before
        runs = list_runs(system._node.backend, Sleepers.__name__)
        check("the sleepers", sum([head.state == "waiting" async for _, head in runs]), count)
    starts = [[_start_apart(folder) for folder in folders] for _ in range(_STARTS)]
    (time_of_few, bytes_of_few), (time_of_many, bytes_of_many) = (
        map(statistics.median, zip(*samples, strict=True)) for samples in zip(*starts, strict=True)
    )
    return {
        "memory": added / 1e6,
        "memory-restarted": (bytes_of_many - bytes_of_few) / 1e6,
        "start-few": time_of_few * 1e3,
        "start-many": time_of_many * 1e3,
    }


def _start_apart(folder: Path) -> list[float]:
    command = [sys.executable, "-m", __name__, str(folder)]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True)
    figures: list[float] = json.loads(done.stdout)
    return figures


async def _start(folder: str) -> tuple[float, int]:
    """Give the time until a grain with sleepers has answered and all is quiet, and the memory."""
    began = perf_counter()
    async with ek.open_system(folder, classes=[Sleepers]) as system:
        check("that it has sleepers", await system.lookup(Sleepers, 0).start(0) > 0, True)
        await settle(system)
        return perf_counter() - began, settled_heap_bytes()


_SLEEPERS = [
    ("memory", "Memory gained as 100,000 workflows go to sleep", "MB"),
    ("memory-restarted", "Memory that they add after a restart", "MB"),
    ("start-few", "Start a node, with one sleeping workflow", "ms"),
    ("start-many", "Start a node, with 100,000 sleeping workflows", "ms"),
]
WORKLOADS = [
    Workload("steps", "Steps of one workflow", "steps/s", partial(step_rate, cls=Job)),
    Workload("steps-aio", "The same, on asyncio", "steps/s", partial(step_rate, cls=AsyncioJob)),
    Workload("runs", "Three-step workflows, 100 at a time", "runs/s", partial(run_rate, cls=Job)),
    Workload("runs-aio", "The same, on asyncio", "runs/s", partial(run_rate, cls=AsyncioJob)),
    *(
        Workload(f"sleepers-{figure}", title, unit, cost_of_sleepers, once=True, figure=figure)
        for figure, title, unit in _SLEEPERS
    ),
]
TARGETS = [
    *(Target(name, over="steps:dbos", at_least=5) for name in ("steps", "steps-aio")),
    *(Target(name, over="runs:dbos", at_least=30) for name in ("runs", "runs-aio")),
    *(Target(f"sleepers-{figure}", under=50) for figure in ("memory", "memory-restarted")),
    Target("sleepers-start-many", over="sleepers-start-few", under=1.25),
]

if __name__ == "__main__":
    print(json.dumps(trio.run(_start, sys.argv[1])))
