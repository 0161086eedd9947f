"""A Log costs the same however long it is, and its followers keep up."""

import statistics
import subprocess
import sys
from contextlib import AsyncExitStack
from functools import partial
from time import perf_counter

import trio

import einkorn as ek
from einkorn.testing import settle

from ._model import ROOT, Target, Trial, Workload, check

LINE = "a line of a conversation, about as long as most of them"
FOLLOWERS = 1000
BURST = 20  # calls, after which the other Log has its turn


class Talk:
    lines: ek.Log[str | float] = ek.Log()

    async def append(self, count: int = 1) -> int:
        for _ in range(count):
            self.lines.append(LINE)
        return self.lines.end

    async def stamp(self) -> None:
        self.lines.append(perf_counter())

    async def stream(self, count: int) -> None:
        await ek.start_task(self._stream, count)

    async def _stream(self, count: int) -> None:
        for _ in range(count):
            await self.lines.write(LINE)


@ek.grain
class Room(Talk):
    pass


@ek.aio.grain
class AsyncioRoom(Talk):
    pass


async def costs_by_size(trial: Trial) -> dict[str, float]:
    """The two sizes take turns, each in a store of its own. A short trial has a shorter Log."""
    sizes = {"100": 100, "1m": 1_000_000 if trial.seconds >= 0.5 else 10_000}
    times: dict[str, list[float]] = {}
    async with AsyncExitStack() as stack:
        rooms = {}
        for label, size in sizes.items():
            system = await stack.enter_async_context(ek.open_system(trial.folder / label))
            rooms[label] = room = system.lookup(Room, "room")
            for _ in range(100):
                await room.append(size // 100)
        end, rounds = perf_counter() + trial.seconds, 0
        while perf_counter() < end:
            rounds += 1
            for label, room in rooms.items():
                for _ in range(BURST):
                    await ek.stop(room)
                    for what, count in ("activate", 0), ("append", 1):
                        began = perf_counter()
                        await room.append(count)
                        times.setdefault(f"{what}-{label}", []).append(perf_counter() - began)
        for label, room in rooms.items():
            check("the Log's end", await room.append(0), sizes[label] + rounds * BURST)
    return {figure: statistics.median(seconds) * 1e6 for figure, seconds in times.items()}


async def write_rate(trial: Trial, cls: type[Talk]) -> float:
    count = int(50_000 * trial.seconds)
    async with ek.open_system(trial.folder) as system:
        room = system.lookup(cls, "room")
        await room.append()
        began = perf_counter()
        await room.stream(count)
        await settle(system)
        seconds = perf_counter() - began
        check("the Log's end", await room.append(0), count + 1)
    return count / seconds


async def time_to_last_follower(room: Talk, seconds: float) -> float:
    """From the turn that appends, so with its commit. Gives the 90th percentile of the entries."""
    delays: list[float] = []
    left = FOLLOWERS

    async def follow() -> None:
        nonlocal left
        async for offset, stamp in room.lines.follow():
            check("the offset", offset, len(delays))
            if not (left := left - 1):
                delays.append(perf_counter() - float(stamp))
                left = FOLLOWERS
                all_have_it.release()

    all_have_it = trio.Semaphore(0)
    async with trio.open_nursery() as nursery:
        for _ in range(FOLLOWERS):
            nursery.start_soon(follow)
        for _ in range(max(3, int(20 * seconds))):
            await room.stamp()
            await all_have_it.acquire()
            await trio.sleep(0.02)
        nursery.cancel_scope.cancel()
    return statistics.quantiles(delays[1:], n=10, method="inclusive")[-1] * 1e3


async def followers_on_the_host(trial: Trial) -> float:
    async with ek.open_system(trial.folder) as system:
        return await time_to_last_follower(system.lookup(Room, "room"), trial.seconds)


async def followers_in_a_client(trial: Trial) -> float:
    command = [sys.executable, "-m", "einkorn", "run", __name__, "--store", str(trial.folder)]
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as host:
        try:
            assert host.stdout is not None
            host.stdout.readline()
            async with ek.connect(trial.folder) as client:
                return await time_to_last_follower(client.lookup(Room, "room"), trial.seconds)
        finally:
            host.kill()


COSTS = {"append": "Append to a Log", "activate": "Activate a grain with a Log"}
WORKLOADS = [
    *(
        Workload(
            f"log-{what}-{label}",
            f"{title} of {size} entries, on disk",
            "µs",
            costs_by_size,
            figure=f"{what}-{label}",
        )
        for what, title in COSTS.items()
        for label, size in [("100", "100"), ("1m", "1,000,000")]
    ),
    Workload("log-write", "One task writes to a Log", "entries/s", partial(write_rate, cls=Room)),
    Workload(
        "log-write-aio", "The same, on asyncio", "entries/s", partial(write_rate, cls=AsyncioRoom)
    ),
    Workload("log-follow", "An entry reaches 1,000 followers, p90", "ms", followers_on_the_host),
    Workload("log-follow-client", "The same, in a client", "ms", followers_in_a_client),
]
TARGETS = [
    *(Target(f"log-{what}-1m", over=f"log-{what}-100", under=1.25) for what in COSTS),
    *(Target(name, at_least=20_000) for name in ("log-write", "log-write-aio")),
    *(Target(name, under=50) for name in ("log-follow", "log-follow-client")),
]
