"""Actors in memory: how fast they answer, and what an idle one costs."""

import gc
import tracemalloc
from functools import partial

import trio

import einkorn as ek

from ._load import keep_calling
from ._model import Target, Trial, Workload, check

IDLE_ACTORS = 10_000


@ek.actor
class Tally:
    def __init__(self) -> None:
        self.count = 0

    async def add(self) -> int:
        self.count += 1
        return self.count

    async def add_after_yielding(self) -> int:
        await trio.lowlevel.checkpoint()
        self.count += 1
        return self.count


async def ask_rate(
    system: ek.System, seconds: float, callers: int = 1, method: str = "add"
) -> float:
    tally = await system.spawn(Tally)
    done = await keep_calling([getattr(tally, method)] * callers, seconds)
    check("the actor's count", await tally.add(), done.calls + 1)
    return done.rate


async def asks(trial: Trial, callers: int = 1, method: str = "add") -> float:
    async with ek.open_system(":memory:") as system:
        return await ask_rate(system, trial.seconds, callers, method)


async def idle_actor_bytes(trial: Trial) -> float:
    async with ek.open_system(":memory:") as system:
        tracemalloc.start()
        tallies = [await system.spawn(Tally) for _ in range(IDLE_ACTORS)]
        check("the first answers", {await tally.add() for tally in tallies}, {1})
        gc.collect()
        allocated, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    return allocated / IDLE_ACTORS


WORKLOADS = [
    Workload("ask", "Ask an actor, one caller", "asks/s", asks),
    Workload("ask-100", "Ask an actor, 100 callers", "asks/s", partial(asks, callers=100)),
    Workload(
        "ask-suspending",
        "Ask an actor whose handler suspends, one caller",
        "asks/s",
        partial(asks, method="add_after_yielding"),
    ),
    Workload("idle-actor", "An idle actor, with its ref", "bytes", idle_actor_bytes),
]
TARGETS = [Target("ask", at_least=100_000), Target("idle-actor", under=1000)]
