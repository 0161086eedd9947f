"""100,000 crashes: what they leave behind, and how fast the command reads it. Needs Linux."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import aclosing, suppress
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import trio

import einkorn as ek
from einkorn.store import Change, StoredTombstone, open_backend, verify
from einkorn.tombstones import Archive, pack

from ._memory import heap_bytes
from ._model import Result, Target, Trial, Workload, check

CRASHES = 100_000
CALLERS = 256
KEPT = 10_000  # a tenth of the default, so that most of the storm is past the limit
WARM_UP = 2 * KEPT


@ek.grain
class Fragile:
    note: str = "a field for the recording to hold"

    async def crash(self, number: int) -> None:
        raise ValueError(f"crash number {number}")


async def crash(system: ek.System, numbers: Iterator[int]) -> None:
    """Every crash has a pattern of its own, which is the worst for the index."""

    async def caller(grain: Fragile) -> None:
        for number in numbers:
            with suppress(ValueError):
                await grain.crash(number)

    async with trio.open_nursery() as nursery:
        for id in range(CALLERS):
            nursery.start_soon(caller, system.lookup(Fragile, id))


async def storm(trial: Trial) -> float:
    """The growth of memory. The trial fails if the store or the log kept growing."""
    store, log = trial.folder / "store", trial.folder / "log"
    logging.basicConfig(filename=log)
    async with ek.open_system(store, max_tombstones=KEPT) as system:
        await crash(system, iter(range(WARM_UP)))
        memory, file_bytes = heap_bytes(), (store / "data.mdb").stat().st_size
        await crash(system, iter(range(WARM_UP, CRASHES)))
        growth = heap_bytes() - memory
        [newest] = await system.tombstones.list(limit=1)
    report = verify(store)
    check("the crashes", newest.sequence, CRASHES)
    check("the tombstones kept", report.tombstones, KEPT)
    check("the file grew by under a quarter", report.file_bytes < 1.25 * file_bytes, True)
    check("the log is under 100 KB", 0 < log.stat().st_size < 100_000, True)
    return max(growth, 0) / 1000


async def fill(store: Path) -> None:
    """One real crash, and copies of it with other subjects and inputs, which is quicker."""
    logging.disable()
    async with ek.open_system(store) as system:
        await crash(system, iter([0]))
    async with aclosing(await open_backend(store, "host")) as backend:
        real = await Archive(backend).read_full(1)
        assert real is not None
        for start in range(1, CRASHES, KEPT):
            changes = []
            for number in range(start, min(start + KEPT, CRASHES)):
                copy = replace(real.tombstone, subject=f"Fragile/{number % 1000}")
                record = pack(replace(copy, input_digest=f"{number:024x}"), real.observed)
                changes.append(Change(tombstone=StoredTombstone(record, real.recording)))
            await backend.commit(changes)


async def timed(*words: str) -> tuple[float, bytes]:
    """The best of three, since the figure is a difference and noise would count twice."""
    argv, runs = [sys.executable, "-m", "einkorn", *words], []
    for _ in range(3):
        began = perf_counter()
        done = await trio.run_process(argv, capture_stdout=True, capture_stderr=True)
        runs.append((perf_counter() - began, done.stdout))
    return min(runs)


COMMANDS = {  # each with the rows that it must print
    "crash-list": ("tombstones list", 100),
    "crash-filter": ("tombstones list --error KeyError", 0),
    "crash-groups": ("tombstones groups", 100),
}


async def commands_ms(trial: Trial) -> Result:
    """Beyond the time that `einkorn --version` takes."""
    await fill(trial.folder)
    start_up, _ = await timed("--version")
    figures = {}
    for name, (words, rows) in COMMANDS.items():
        seconds, output = await timed(*words.split(), "--json", "--store", str(trial.folder))
        check("the rows", len(json.loads(output)), rows)
        figures[name] = max(seconds - start_up, 0) * 1000
    return figures


def command(name: str) -> Workload:
    title = f"`einkorn {COMMANDS[name][0]}` on 100,000 tombstones, beyond start-up"
    return Workload(name, title, "ms", commands_ms, once=True, figure=name)


WORKLOADS = [
    Workload(
        "crash-storm", "Memory gained from crash 20,000 to crash 100,000", "KB", storm, once=True
    ),
    *map(command, COMMANDS),
]
TARGETS = [
    Target("crash-storm", under=5000),
    *(Target(workload.name, under=1000) for workload in WORKLOADS[1:]),
]
