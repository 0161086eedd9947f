"""Durable mail: its punctuality, and what a great deal of it costs a starting node."""

import sys
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from time import perf_counter, time

import trio

import einkorn as ek
from einkorn.grains.mail._body import MailBody
from einkorn.store import AT_ONCE, Change, GrainAddress, MailKind, NewMail, open_backend
from einkorn.testing import settle

from ._memory import heap_bytes
from ._model import Result, Target, Trial, Workload, check
from .durable import Purse

PENDING, RECEIVERS, BATCH = 1_000_000, 10_000, 100_000
SECONDS_WATCHED = 1.0  # memory is read after the node has been delivering for this long


@ek.grain
class Bell:
    late: float = -1.0

    async def ring(self, due: float) -> None:
        self.late = time() - due

    async def read(self) -> float:
        return self.late


async def lateness(trial: Trial) -> float:
    """200 reminders a second, each of which has to bring its grain into memory."""
    async with ek.open_system(trial.folder) as system:
        bells = [system.lookup(Bell, n) for n in range(int(200 * trial.seconds))]
        first = time() + 0.5
        async with trio.open_nursery() as nursery:
            for n, bell in enumerate(bells):
                due = first + n / 200
                nursery.start_soon(ek.tell_at, datetime.fromtimestamp(due, UTC), bell.ring, due)
        await trio.sleep(max(0, first + trial.seconds - time()))
        await settle(system)
        late = sorted([await bell.read() for bell in bells])
    check("every reminder fired, and none early", late[0] > -1e-6, True)
    return 1000 * late[int(0.99 * (len(late) - 1))]


async def fill(folder: Path, kind: MailKind) -> None:
    """Writes the rows straight to the store, in big commits and in the order of their keys."""
    async with ek.open_system(folder) as system:
        arguments = system._runtime.codec.encode({"amount": 1})
    backend, now = await open_backend(folder, "host"), time()

    def letter(n: int) -> NewMail:
        id, due = n * RECEIVERS // PENDING, now + 86400 + n if kind == "reminder" else None
        body = MailBody("receive", arguments, id, None, now, first=due).pack()
        stream = n.to_bytes(16) if due else bytes(16)
        return NewMail(
            GrainAddress(Purse.__name__, id), stream, f"filled-{n}", kind, body, due or AT_ONCE
        )

    for start in range(0, PENDING, BATCH):
        await backend.commit([Change(sends=[letter(n) for n in range(start, start + BATCH)])])
    await backend.aclose()


async def start_up(folder: str) -> tuple[float, float]:
    """The seconds until a first call is answered, and the most memory seen from then on."""
    began, megabytes = perf_counter(), []
    async with ek.open_system(folder, shutdown_timeout=1) as system:
        await system.lookup(Bell, 0).read()
        seconds = perf_counter() - began
        while perf_counter() < began + seconds + SECONDS_WATCHED:
            megabytes.append(heap_bytes() / 1e6)
            await trio.sleep(0.02)
        check("the parked messages", system.statistics().parked, 0)
    return seconds, max(megabytes)


async def added_cost(trial: Trial, kind: MailKind) -> Result:
    """Over an empty store. Each start has a process of its own, which the filling has not grown."""
    await fill(trial.folder / "full", kind)
    empty, full = [await _start_apart(trial.folder / name) for name in ("empty", "full")]
    return {"start": 1000 * (full[0] - empty[0]), "memory": full[1] - empty[1]}


async def _start_apart(folder: Path) -> list[float]:
    program = f"import sys, trio, {__name__} as m; print(*trio.run(m.start_up, sys.argv[1]))"
    done = await trio.run_process([sys.executable, "-c", program, folder], capture_stdout=True)
    return [float(word) for word in done.stdout.split()]


PILES = [
    ("reminders", "A million pending reminders", partial(added_cost, kind="reminder")),
    ("backlog", "A backlog of a million messages", partial(added_cost, kind="tell")),
]
COSTS = [("start", "time added to start-up", "ms", 1000), ("memory", "memory added", "MB", 50)]
WORKLOADS = [
    Workload("lateness", "A reminder's lateness at p99, on an idle node", "ms", lateness),
    *(
        Workload(f"{pile}-{cost}", f"{title}, {what}", unit, measure, once=True, figure=cost)
        for pile, title, measure in PILES
        for cost, what, unit, _ in COSTS
    ),
]
TARGETS = [
    Target("lateness", under=50),
    *(Target(f"{pile}-{cost}", under=limit) for pile, *_ in PILES for cost, *_, limit in COSTS),
]
