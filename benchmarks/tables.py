"""Appending to a Table costs the same however long it is."""

from functools import partial
from time import perf_counter

import einkorn as ek

from ._load import keep_calling
from ._model import Target, Trial, Workload, check

LINE = "a line of history, about as long as most of them"
BURST = 50  # appends, after which the table is cut back to its size


@ek.grain
class History:
    lines: ek.Table[int, str] = ek.Table()

    async def append(self) -> None:
        self.lines[len(self.lines)] = LINE

    async def resize(self, size: int) -> int:
        """Returns the size that it had."""
        before = len(self.lines)
        for number in range(size, before):
            del self.lines[number]
        self.lines.update((number, LINE) for number in range(before, size))
        return before


async def append_cost(trial: Trial, size: int, on_disk: bool) -> float:
    async with ek.open_system(trial.folder if on_disk else ":memory:") as system:
        history = system.lookup(History, "room")
        await history.resize(size)
        await ek.stop(history)  # so that the table is one that was read from the store
        await keep_calling([partial(history.resize, size)], 0.05)
        appends, spent = 0, 0.0
        while spent < trial.seconds:
            began = perf_counter()
            for _ in range(BURST):
                await history.append()
            spent += perf_counter() - began
            appends += BURST
            check("the table's size", await history.resize(size), size + BURST)
    return spent / appends * 1e6


PLACES = [("table", "on disk", True), ("table-mem", "in memory", False)]
WORKLOADS = [
    Workload(
        f"{prefix}-{label}",
        f"Append to a Table of {size:,} entries, {where}",
        "µs",
        partial(append_cost, size=size, on_disk=on_disk),
    )
    for prefix, where, on_disk in PLACES
    for label, size in [("100", 100), ("100k", 100_000)]
]
TARGETS = [Target(f"{prefix}-100k", over=f"{prefix}-100", under=2) for prefix, _, _ in PLACES]
