"""What the dashboard costs each call, and how long it holds the loop of a very large node."""

import gc
from functools import partial
from time import thread_time

import trio

import einkorn as ek
from einkorn import dashboard

from ._model import Target, Trial, Workload, check
from .in_memory import Tally, ask_rate

GRAINS = 1_000_000
CALLERS = 256
ACTORS = 100_000
VIEWS = ("overview", "activity", "supervision", "tombstones", "quarantine", "parked", "nodes")
SEARCHES = ("api/grains", "api/workflows", "api/tombstones?q=nothing")
PATHS = ("metrics", "api/tombstones/1", *SEARCHES, *(f"api/{view}" for view in VIEWS))
VISITS = 5


@ek.grain
@ek.lifecycle(idle_timeout=None)
class Idler:
    async def stir(self) -> None:
        pass


async def activate(system: ek.System, ids: range) -> None:
    for id in ids:
        await system.lookup(Idler, id).stir()


async def asks(trial: Trial, page: bool) -> float:
    async with ek.open_system(":memory:") as system:
        dashboard.serve(system, 0, page=page)
        return await ask_rate(system, trial.seconds)


class Steps(trio.abc.Instrument):
    """The processor time of the longest step of any task, and of them all."""

    longest = total = 0.0

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        self._began = thread_time()

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        took = thread_time() - getattr(self, "_began", thread_time())
        self.longest, self.total = max(self.longest, took), self.total + took


async def fetch(url: str, path: str) -> None:
    async with await trio.open_tcp_stream("127.0.0.1", int(url.split(":")[2].strip("/"))) as stream:
        await stream.send_all(f"GET /{path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        answer = b"".join([data async for data in stream])
    check(f"the status of {path}", answer.split()[1], b"200")


async def very_large(trial: Trial) -> dict[str, float]:
    from .crashes import fill  # it writes to the store directly, which the baseline need not allow

    await fill(trial.folder)
    async with ek.open_system(trial.folder, shutdown_timeout=0) as system:
        async with trio.open_nursery() as nursery:
            for first in range(CALLERS):
                nursery.start_soon(activate, system, range(first, GRAINS, CALLERS))
        url = dashboard.serve(system, 0)
        for _ in range(ACTORS):
            await system.spawn(Tally)
        await trio.sleep(3)
        gc.collect()  # or the filling's last collection could fall into a step of the dashboard
        trio.lowlevel.add_instrument(steps := Steps())
        for _ in range(VISITS):
            for path in PATHS:
                await fetch(url, path)
            await trio.sleep(1)
        trio.lowlevel.remove_instrument(steps)
        check("the active grains", system.statistics().active_grains, GRAINS)
    return {"step": 1000 * steps.longest, "visit": 1000 * steps.total / VISITS}


def large(name: str, what: str, figure: str) -> Workload:
    title = f"{what}, with a million grains, 100,000 actors and 100,000 tombstones"
    return Workload(name, title, "ms", very_large, once=True, figure=figure)


WORKLOADS = [
    Workload("ask-metrics", "Asks of an actor, with metrics", "asks/s", partial(asks, page=False)),
    Workload(
        "ask-dashboard", "Asks of an actor, with the page", "asks/s", partial(asks, page=True)
    ),
    large("dashboard-step", "The dashboard's longest hold on the loop", "step"),
    large("dashboard-visit", "Fetching every view and the metrics", "visit"),
]
TARGETS = [
    Target("ask-dashboard", over="ask"),
    Target("dashboard-step", under=20),
]
