"""A page by an index costs the same however many grains there are, and a scan holds up no call."""

from functools import partial
from pathlib import Path
from statistics import median, quantiles
from time import perf_counter

import trio

import einkorn as ek
from einkorn.grains import grain_spec
from einkorn.grains.data.indexes._definitions import Indexes
from einkorn.store import Change, PutRecord, open_backend

from ._model import Result, Target, Trial, Workload, check

TENANTS = 10
PAGE = 50
SCANNED = 200_000
BATCH = 20_000  # grains in one commit of the setup


@ek.grain
@ek.index("tenant", "placed")
class Order:
    tenant: str = ""
    placed: int = 0
    total: int = 0
    note: str = "leave it at the door"

    async def touch(self) -> None:
        self.placed = -1


@ek.grain
class Till:
    sales: int = 0

    async def sell(self) -> None:
        self.sales += 1


async def stock(folder: Path, count: int) -> None:
    """Write orders and their entries straight into the store, as calls would take minutes."""
    async with ek.open_system(folder) as system:
        await system.lookup(Order, count).touch()
        reader = await system._source.reader(grain_spec(Order, "find"))
    indexes, encode = Indexes(reader), reader.codec.encode

    def order(id: int) -> Change:
        values = {"tenant": f"shop {id % TENANTS}", "placed": id, "total": id * 7919 % 1000}
        slots = reader.layout.defaults | {name: encode(value) for name, value in values.items()}
        entries = [PutRecord(key, b"") for key in indexes.keys_of_slots(id, id, slots).entries]
        return Change("Order", id, version=1, slots=slots, records=entries)

    backend = await open_backend(folder, "host")
    for start in range(0, count, BATCH):
        refused = await backend.commit([*map(order, range(start, min(start + BATCH, count)))])
        check("the changes left out", refused, {})
    await backend.aclose()


async def page_cost(trial: Trial, count: int) -> float:
    await stock(trial.folder, count)
    async with ek.open_system(trial.folder) as system:
        times, cursors, deadline = [], [None] * TENANTS, perf_counter() + trial.seconds
        check("the index", bool((await system.find(Order, tenant="").explain()).index), True)
        while perf_counter() < deadline:
            tenant, began = len(times) % TENANTS, perf_counter()
            query = system.find(Order, tenant=f"shop {tenant}").order_by("-placed")
            page = await query.page(PAGE, cursors[tenant])
            times.append(perf_counter() - began)
            cursors[tenant] = page.next
            check("the page's rows", len(page.rows), PAGE)
    return median(times) * 1e3


async def scan(trial: Trial) -> Result:
    count = SCANNED if trial.seconds >= 0.5 else SCANNED // 10
    await stock(trial.folder, count)
    async with ek.open_system(trial.folder) as system, trio.open_nursery() as nursery:
        waits, till = [], system.lookup(Till, "front")

        async def sell() -> None:
            while True:
                began = perf_counter()
                await till.sell()
                waits.append(perf_counter() - began)
                await trio.sleep(0.001)

        await till.sell()
        nursery.start_soon(sell)
        query, scans, began = system.find(Order, total__gte=500), 0, perf_counter()
        while len(waits) < 100 or perf_counter() < began + trial.seconds:
            rows = (await query.order_by("-total").page(PAGE)).rows
            check("the largest total", rows[0].state.total, 999)
            scans += 1
        rate = scans * count / (perf_counter() - began)
        nursery.cancel_scope.cancel()
    return {"rate": rate, "p99": quantiles(waits, n=100, method="inclusive")[98] * 1e3}


WORKLOADS = [
    *(
        Workload(
            f"page-{label}",
            f"A page of {PAGE} by an index, among {count:,} grains",
            "ms",
            partial(page_cost, count=count),
            once=count > 100_000,
        )
        for label, count in [("10k", 10_000), ("1m", 1_000_000)]
    ),
    Workload("scan", "A filtered, ordered query with no index", "grains/s", scan, figure="rate"),
    Workload("scan-p99", "A durable call beside that query, p99", "ms", scan, figure="p99"),
]
TARGETS = [
    Target("page-1m", over="page-10k", at_most=2),
    Target("page-1m", under=5),
    Target("scan", at_least=50_000),
    Target("scan-p99", under=20),
]
