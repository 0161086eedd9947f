"""What indexes cost a durable call, and how quickly a new one is built."""

import itertools
from functools import partial
from time import perf_counter

import einkorn as ek
from einkorn.testing import settle

from ._load import WARM_UP_SECONDS, Call, keep_calling
from ._model import Target, Trial, Workload, check

CALLERS = 256
STATUSES = ("open", "paid", "sent")
BURSTS = 4  # for each class, which take turns


class Fields:
    status: str = ""
    total: int = 0
    reference: str = ""

    async def advance(self, reference: str) -> int:
        self.total += 1
        self.status, self.reference = STATUSES[self.total % len(STATUSES)], reference
        return self.total


@ek.grain
class Plain(Fields):
    pass


@ek.grain
@ek.index("status")
@ek.index("total")
class Indexed(Fields):
    pass


@ek.grain
@ek.index("status")
@ek.index("reference", unique=True)
class Unique(Fields):
    pass


async def call_rates(trial: Trial) -> dict[str, float]:
    """Each call changes three fields, and so both indexes."""
    references = map(str, itertools.count())

    def caller(order: Fields) -> Call:
        return lambda: order.advance(next(references))

    async with ek.open_system(trial.folder) as system:
        kinds = {"none": Plain, "two": Indexed, "unique": Unique}
        calls = {k: [caller(system.lookup(c, n)) for n in range(CALLERS)] for k, c in kinds.items()}
        warm_ups = {kind: await keep_calling(calls[kind], WARM_UP_SECONDS) for kind in kinds}
        counts, seconds = dict.fromkeys(kinds, 0), dict.fromkeys(kinds, 0.0)
        for _, kind in itertools.product(range(BURSTS), kinds):
            done = await keep_calling(calls[kind], trial.seconds / BURSTS)
            counts[kind] += done.calls
            seconds[kind] += done.seconds
        for kind, cls in kinds.items():
            rows = await system.find(cls, status__in=STATUSES).list()
            total = sum(row.state.total for row in rows)
            check("the stored total", total, warm_ups[kind].calls + counts[kind])
    return {kind: counts[kind] / seconds[kind] for kind in kinds}


async def build_rate(trial: Trial) -> float:
    count = int(50_000 * trial.seconds)

    def release() -> type[Fields]:
        return ek.grain(type("Order", (Fields,), {"__module__": __name__}))

    async with ek.open_system(trial.folder, classes=[cls := release()]) as system:
        for first in range(0, count, CALLERS):
            ids = range(first, min(count, first + CALLERS))
            await keep_calling([partial(system.lookup(cls, n).advance, "") for n in ids], 0)
    cls, began = ek.index("status", "total")(release()), perf_counter()
    async with ek.open_system(trial.folder, classes=[cls]) as system:
        await settle(system)
        seconds = perf_counter() - began
        query = system.find(cls, status="paid")
        check("the index", (await query.explain()).index, ("status", "total"))
        check("its entries", await query.count(), count)
    return count / seconds


TITLES = {"none": "no index", "two": "two indexes that change", "unique": "two indexes, one unique"}
WORKLOADS = [
    *(
        Workload(
            f"index-{kind}",
            f"Durable call, 256 callers, {title}",
            "calls/s",
            call_rates,
            figure=kind,
        )
        for kind, title in TITLES.items()
    ),
    Workload("index-build", "A new index is built", "grains/s", build_rate),
]
TARGETS = [
    Target("index-two", over="index-none", at_least=0.6),
    Target("index-unique", over="index-none"),
]
