"""Half an hour of churn, crashes and reminders, in which nothing may go on growing. Needs Linux.

It has a command of its own: `python -m benchmarks.soak`.
"""

import itertools
import logging
import os
import random
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import click
import trio

import einkorn as ek
from einkorn.store import verify
from einkorn.testing import settle

from . import _machine
from ._memory import heap_bytes
from ._model import ROOT, check
from ._report import table, write_block

DEVICES = 5000
SAMPLES = 180
TOLERANCE = 1.05  # of the peak in the last third over that in the middle one
# Small, so that every limit is reached early in the run.
LIMITS = {"max_active": 1000, "max_tombstones": 1000, "idempotency_window": 30}


@ek.grain
@ek.lifecycle(idle_timeout=10)
class Device:
    sent: int = 0
    received: int = 0
    recent: list[int] = ek.field([])

    async def report(self, to: str, reading: int) -> None:
        self.sent += 1
        self.recent = [*self.recent[-9:], reading]
        await ek.tell(ek.lookup(Device, to).receive)

    async def report_later(self) -> None:
        self.sent += 1
        await ek.tell_after(5, self.receive)
        await ek.tell_after(20, ek.options(ek.ref(self), reminder="watchdog").totals)

    @ek.retry(attempts=None, backoff=0.1)
    async def receive(self) -> None:
        self.received += 1
        if random.random() < 0.02:
            raise OSError("a passing fault")

    async def crash(self, reading: int) -> None:
        self.sent += 1
        raise ValueError(reading)

    async def totals(self) -> tuple[int, int]:
        return self.sent, self.received


@ek.grain
class Visit:
    """Each has an id that is never used again, and deletes itself by a reminder."""

    note: str = ""

    async def begin(self, note: str) -> None:
        self.note = note
        await ek.tell_every(3, self._end)

    async def _end(self) -> None:
        ek.delete_self()


@ek.actor
class Job:
    async def work(self, fail: bool) -> None:
        await trio.sleep(0.01)
        if fail:
            raise ValueError("a failed job")


class Churn:
    def __init__(self, system: ek.System) -> None:
        self.system = system
        self.chance = random.Random(1)
        self.done: Counter[str] = Counter()

    def name(self) -> str:
        return f"device-{self.chance.randrange(DEVICES)}"

    async def step(self, serial: int) -> None:
        device = self.system.lookup(Device, self.name())
        kinds = ["report", "keyed", "reminder", "visit", "job", "crash"]
        [kind] = self.chance.choices(kinds, [6, 3, 4, 3, 3, 1])
        if kind == "report":
            await device.report(self.name(), serial)
        elif kind == "keyed":
            await ek.options(device, idempotency_key=serial).report(self.name(), serial)
        elif kind == "reminder":
            await device.report_later()
        elif kind == "visit":
            await self.system.lookup(Visit, serial).begin(f"visit {serial}")
        elif kind == "job":
            job = await self.system.spawn(Job)
            with suppress(ValueError):
                await job.work(serial % 10 == 0)
            await ek.stop(job)
        else:
            with suppress(ValueError):
                await device.crash(serial)
        self.done[kind] += 1

    async def keep_up(self, rate: int, until: float) -> None:
        serials, due = itertools.count(), trio.current_time()
        while (due := due + 10 / rate) < until:
            await trio.sleep_until(due)
            async with trio.open_nursery() as nursery:
                for serial in itertools.islice(serials, 10):
                    nursery.start_soon(self.step, serial)

    async def check_totals(self) -> None:
        await trio.sleep(6)  # for the last reminders
        await settle(self.system)
        devices = [self.system.lookup(Device, f"device-{n}") for n in range(DEVICES)]
        totals = [sum(column) for column in zip(*[await d.totals() for d in devices], strict=True)]
        reports = self.done["report"] + self.done["keyed"] + self.done["reminder"]
        check("the reports sent and received", totals, [reports, reports])
        check("the visits left", [key async for key in self.system.keys(Visit)], [])


class Sample(NamedTuple):
    memory: float
    descriptors: float
    store: float


TITLES = ["Memory (MB)", "Open descriptors", "The store's file (MB)"]


async def soak(folder: Path, seconds: float, rate: int) -> tuple[list[Sample], str]:
    samples = []
    async with ek.open_system(folder, **LIMITS) as system:
        churn, began = Churn(system), trio.current_time()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(churn.keep_up, rate, began + seconds)
            for count in range(1, SAMPLES + 1):
                await trio.sleep_until(began + seconds * count / SAMPLES)
                descriptors, size = len(os.listdir("/proc/self/fd")), (folder / "data.mdb").stat()
                samples.append(Sample(heap_bytes() / 1e6, descriptors, size.st_size / 1e6))
        await churn.check_totals()
        crashes = max((t.sequence for t in await system.tombstones.list(limit=1)), default=0)
        turns = system.statistics().turns
    verify(folder)
    return samples, f"{churn.done.total():,} operations, {turns:,} turns and {crashes:,} crashes"


def peaks_by_third(samples: list[Sample]) -> list[list[float]]:
    third = len(samples) // 3
    columns = zip(*samples, strict=True)
    return [[max(column[n * third : (n + 1) * third]) for n in range(3)] for column in columns]


@click.command(context_settings={"show_default": True})
@click.option("--minutes", default=30.0, type=click.FloatRange(min=0.01), help="How long.")
@click.option("--rate", default=400, type=click.IntRange(min=1), help="Operations a second.")
@click.option("--data", default=ROOT / "build", type=Path, help="A folder on the disk to use.")
@click.option("--write", is_flag=True, help="Put the result in benchmarks/RESULTS.md too.")
def main(minutes: float, rate: int, data: Path, write: bool) -> None:
    """Run the soak. Exits with 1 if memory, descriptors or the store have not levelled off."""
    logging.getLogger("einkorn").addHandler(logging.NullHandler())
    code = _machine.describe_code()
    with TemporaryDirectory(dir=_machine.real_disk(data)) as folder:
        samples, work = trio.run(soak, Path(folder), 60 * minutes, rate)
    peaks = peaks_by_third(samples)
    level = [last <= TOLERANCE * middle for _, middle, last in peaks]
    thirds = ("First third", "Second third", "Last third")
    rows = [
        (title, *(f"{peak:.4g}" for peak in row), "yes" if is_level else "**no**")
        for title, row, is_level in zip(TITLES, peaks, level, strict=True)
    ]
    report = table(("Peak of", *thirds, "Level"), rows, numeric=thirds)
    report += f"\n\n{minutes:g} minutes on {code}: {work}.\n{_machine.describe(data.resolve())}"
    click.echo(report)
    if write:
        write_block("soak", report)
    sys.exit(not all(level))


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.soak")
