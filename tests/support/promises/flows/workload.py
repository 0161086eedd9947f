"""The scenario: runs are started, signalled, cancelled, retried and followed, under faults."""

import random
from contextlib import suppress
from functools import partial

import trio

import einkorn as ek
from einkorn.testing._simulator import Setup

from ..calling import FAULTS, insist, pauses
from . import witness as current
from .desks import AsyncioBook, AsyncioDesk, TrioBook, TrioDesk
from .plans import BOOKS, DESKS, Planner
from .witness import ENDS, FOLLOWER, PLACES, Witness, outcome_in

RUNS = 3
STORM = 4.0  # seconds, at most
PATIENCE = 15.0  # once the faults are over

_CLASSES = [TrioDesk, TrioBook], [AsyncioDesk, AsyncioBook], [TrioDesk, AsyncioDesk, TrioBook]


def setup_for(nodes, seed):
    options = {"classes": _CLASSES[seed % 3], "call_timeout": 3, "shutdown_timeout": 1}
    if seed % 7 == 6:
        options["max_active"] = 2
    return Setup(scenario, nodes, dead_after=1.0, max_steps=16_000 * nodes, options=options)


async def scenario(system):
    world, planner = system._world, Planner()
    *desks, book = world.setup.options["classes"]
    runs = [planner.run() for _ in range(RUNS)]
    for run in runs:
        world.trace.add("plan", f"{run.desk}: {run.outline()}")
    classes = {key: random.choice(desks) for key in DESKS}, dict.fromkeys(BOOKS, book)
    current.now = witness = Witness(world, planner.parts, *classes)
    async with trio.open_nursery() as beside:
        witness.on_wait = partial(beside.start_soon, signal, system)
        followers = [witness.new_follower(key) for key in sorted({r.desk for r in runs}, key=str)]
        for follower in followers:
            beside.start_soon(follow, system, follower)
        await see_through(system, runs, ENDS)
        await until_all_have_ended(system)
        await see_through(system, [planner.probe()], PLACES)
        await ek.testing.settle(system)
        beside.cancel_scope.cancel()
    await reckon(system, followers)


async def see_through(system, runs, promise):
    witness = current.now

    async def end_the_storm():
        await trio.sleep(STORM)
        await ek.testing.settle(system)
        await trio.sleep(PATIENCE)
        stuck = [str(run) for run in runs if run not in witness.outcomes]
        witness.require(False, promise, f"{stuck} would not end")

    async with trio.open_nursery() as timer:
        timer.start_soon(end_the_storm)
        async with trio.open_nursery() as nursery:
            for run in runs:
                nursery.start_soon(attend, system, run, len(runs) > 1 and random.random() < 0.3)
        timer.cancel_scope.cancel()


async def attend(system, run, is_to_cancel):
    witness = current.now
    await trio.sleep(random.choice((0, 0, 0.003, 0.05)))
    desk = ek.options(witness.desk(system, run.desk), idempotency_key=f"begin {run.id}")
    task = await insist(desk.begin, run.id)
    if is_to_cancel:
        await trio.sleep(random.choice((0, 0.01, 0.03, 0.1, 0.3)))
        witness.cancelled.add(run)
        await insist(ek.cancel, task)
    while "is parked: Boom" in str(outcome := await result_of(task)):
        witness.mended.add(run)
        if run not in witness.cancelled:  # or that resumes it
            with suppress(*FAULTS):
                parked = await system.parked.list()
                await system.parked.retry(p for p in parked if p.message_id == witness.ids[run])
        await trio.sleep(0.05)
    witness.note_outcome(run, outcome)


async def result_of(task):
    try:
        return await insist(ek.result, task)
    except ek.WorkflowFailed as failed:
        return outcome_in(failed)


async def signal(system, wait):
    """Make a wait's condition hold for one turn."""
    witness, key = current.now, f"signal {wait.id}"
    if wait.way == "in vain":
        return
    await trio.sleep(*pauses(1))
    desk, book = witness.desk(system, wait.desk), witness.book(system, wait.book)
    if wait.way == "signalled":
        await insist(ek.options(desk, idempotency_key=key).signal, wait.id)
    else:
        await insist(ek.options(book, idempotency_key=key).signal, wait.desk, wait.id)
    await insist(desk.signal, -1)


async def follow(system, followed):
    """Follow a Log, with waits that are given up now and then."""
    follower = current.now.desk(system, followed.desk).lines.follow()
    while True:
        with trio.move_on_after(random.choice((0.01, 5, 5))), suppress(*FAULTS):
            followed.take(*await anext(follower))
            continue
        await trio.sleep(0)


async def until_all_have_ended(system):
    """Wait for reminders, and for the children that their parents have given up."""
    await ek.testing.settle(system)
    deadline, database = trio.current_time() + PATIENCE, system._world.database
    while left := database.heads():
        current.now.require(trio.current_time() < deadline, ENDS, f"{left} is left")
        await trio.sleep(0.1)


async def reckon(system, followers):
    witness = current.now
    entries = {("book", key): await witness.book(system, key).read() for key in BOOKS}
    entries |= {("desk", key): await witness.desk(system, key).read() for key in DESKS}
    lines = {key: await witness.desk(system, key).lines.read() for key in DESKS}
    witness.judge(entries, lines)
    for follower in followers:
        missed = lines[follower.desk][len(follower.lines) :]
        witness.require(not missed, FOLLOWER, f"{missed} was never given")
    witness.require(not (parked := await system.parked.list()), ENDS, f"{parked} is parked")
