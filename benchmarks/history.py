"""Durable calls with history against none, a store whose history expires, and the feed."""

from functools import partial
from time import perf_counter

import trio

import einkorn as ek

from ._load import WARM_UP_SECONDS, keep_calling
from ._model import Result, Target, Trial, Workload, check

CALLERS = 256
BURSTS = 4  # of each class in turn, so that both meet the same disk
KEEP = 0.25
PERIODS = 24


class Counting:
    count: int = 0

    async def add(self) -> int:
        self.count += 1
        return self.count


@ek.grain
class Bare(Counting):
    pass


@ek.grain
@ek.history()
class Audited(Counting):
    pass


@ek.grain
@ek.history(keep=KEEP)
class Expiring(Counting):
    pass


async def latest_numbers(system: ek.System, cls: type, grains: int) -> int:
    refs = [system.lookup(cls, f"c{n}") for n in range(grains)]
    return sum([(await anext(system.history(ref))).number for ref in refs])


async def with_and_without(trial: Trial, callers: int, grains: int) -> Result:
    calls, seconds = {Bare: 0, Audited: 0}, {Bare: 0.0, Audited: 0.0}
    async with ek.open_system(trial.folder) as system:
        adds = {
            cls: [system.lookup(cls, f"c{n % grains}").add for n in range(callers)] for cls in calls
        }
        await keep_calling(adds[Bare], WARM_UP_SECONDS)
        warm_up = await keep_calling(adds[Audited], WARM_UP_SECONDS)
        for cls in [*calls] * BURSTS:
            done = await keep_calling(adds[cls], trial.seconds / BURSTS)
            calls[cls], seconds[cls] = calls[cls] + done.calls, seconds[cls] + done.seconds
        found = await latest_numbers(system, Audited, grains)
        check("the revisions", found, warm_up.calls + calls[Audited])
    return {"none": calls[Bare] / seconds[Bare], "kept": calls[Audited] / seconds[Audited]}


async def levelling_off(trial: Trial) -> Result:
    """Call for many times `keep`. A file never shrinks, so its size is the most that it needed."""
    sizes, calls, began = [], 0, perf_counter()
    async with ek.open_system(trial.folder) as system:
        adds = [system.lookup(Expiring, f"c{n}").add for n in range(CALLERS)]
        for _ in range(2):
            calls += (await keep_calling(adds, KEEP * PERIODS / 2)).calls
            sizes.append(sum(file.stat().st_blocks for file in trial.folder.iterdir()) * 512 / 1e6)
        rate = calls / (perf_counter() - began)
        check("the calls", sum([await add() - 1 for add in adds]), calls)
    return {"half": sizes[0], "whole": sizes[1], "rate": rate}


async def feed_rate(trial: Trial) -> float:
    async with ek.open_system(trial.folder) as system:
        adds = [system.lookup(Audited, f"c{n}").add for n in range(CALLERS)]
        await adds[0]()
        await anext(feed := system.changes(Audited))
        done = await keep_calling(adds, trial.seconds)
        total, began = 0, perf_counter()
        with trio.fail_after(600):
            for _ in range(done.calls):
                old, new = (await anext(feed)).changes["count"]
                total += new - old
        check("the changes", total, done.calls)
        return done.calls / (perf_counter() - began)


SHAPES = {
    "256": (
        "256 callers on 256 grains",
        partial(with_and_without, callers=CALLERS, grains=CALLERS),
    ),
    "hot": ("256 callers on one grain", partial(with_and_without, callers=CALLERS, grains=1)),
    "1": ("one caller", partial(with_and_without, callers=1, grains=1)),
}
WORKLOADS = [
    *(
        Workload(
            f"history-{shape}{end}", f"Durable call {how}, {title}", "calls/s", run, figure=key
        )
        for shape, (title, run) in SHAPES.items()
        for end, how, key in [("", "with history", "kept"), ("-none", "with none", "none")]
    ),
    *(
        Workload(f"history-{name}", title, unit, levelling_off, once=True, figure=key)
        for name, key, title, unit in [
            ("expiring", "rate", "Durable call with history that expires, 256 callers", "calls/s"),
            ("size-half", "half", f"The store after {PERIODS // 2} times its `keep`", "MB"),
            ("size", "whole", f"The store after {PERIODS} times its history's `keep`", "MB"),
        ]
    ),
    Workload("history-feed", "Revisions that one consumer reads from `changes`", "/s", feed_rate),
]
TARGETS = [
    *(Target(f"history-{shape}", over=f"history-{shape}-none", at_least=0.7) for shape in SHAPES),
    Target("history-expiring", over="history-256-none"),
    Target("history-size", over="history-size-half", under=1.25),
]
