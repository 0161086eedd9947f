"""The scenarios: a race for one unique value, and rolling upgrades under writes."""

import random

import trio

import einkorn as ek
from einkorn.grains.data.indexes import _keeper
from einkorn.testing._simulator import Setup

from . import members
from .members import RELEASES, NotUnique, require

GRAINS, WRITERS = 24, 3
ROLLOUTS = [
    ["plain", "indexed"],
    ["indexed", "plain", "indexed"],
    ["plain", "migrated"],
    ["indexed", "migrated"],
]


def setup_for(nodes, seed):
    rollout = ROLLOUTS[seed // 2 % len(ROLLOUTS)] if seed % 2 else ["indexed"]
    options = {"classes": [RELEASES[rollout[0]]], "call_timeout": 3, "shutdown_timeout": 1}
    if seed % 3 == 2:
        options["max_active"] = 4

    async def scenario(system):
        world = system._world
        world.patches.callback(options.update, dict(options))  # for the seed's next run
        world.patches.callback(setattr, _keeper, "_PAGE", _keeper._PAGE)
        _keeper._PAGE = 2  # so that a build takes many steps
        try:
            await (roll_out(system, options, rollout[1:]) if seed % 2 else one_wins(system))
        except* AssertionError as errors:
            while isinstance(errors, BaseExceptionGroup):
                errors = errors.exceptions[0]
            raise errors from None

    return Setup(scenario, nodes, dead_after=1.0, max_steps=400_000, options=options)


async def watch(database, is_over):
    commits = []
    database.on_commit.append(lambda *_: commits.append(None))
    while not is_over.is_set():
        await trio.sleep(0.1)
        if commits:
            commits.clear()
            await members.check_what_is_built(database)


async def one_wins(system):
    winner = await members.race(system, "ann@example.com")
    await ek.testing.settle(system)
    seen = await members.check_the_end(system._world.database, system, RELEASES["indexed"], 30)
    holders = [id for id, (email, _) in seen.items() if email]
    require(holders == [winner], NotUnique, f"{winner} was told yes, and {holders} have it")


async def roll_out(system, options, releases):
    world, ids, is_over = system._world, range(GRAINS), trio.Event()
    await members.sign_up(system, ids)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch, world.database, is_over)
        for _ in range(WRITERS):
            nursery.start_soon(members.churn, system, ids, lambda: not is_over.is_set(), 0.04)
        for release in releases:
            options["classes"] = [RELEASES[release]]
            for process in list(world.running.values()):
                await trio.sleep(random.choice((0, 0.02, 0.2)))
                if not process.over:
                    process.stop()
                await world.until(lambda process=process: process.over)
                await world.until(lambda machine=process.machine: machine in world.running)
            await trio.sleep(0.2)
        is_over.set()
    await ek.testing.settle(system)
    await members.check_the_end(world.database, system, RELEASES[releases[-1]], 30)
