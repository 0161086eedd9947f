"""The workload `history`: a consumer of `changes` is killed and resumed while grains change.

It must be given each grain's revisions once and in order, and end with what the store has.
"""

import random
from collections import Counter
from contextlib import suppress
from functools import partial

import trio

import einkorn as ek
from einkorn.testing._simulator import Setup

from .calling import FAULTS, pauses

KEYS = ["ann", "bob", 7, 8, "eve"]
CALLERS, CALLS_EACH = 4, 7


class Broken(AssertionError):
    promise = "history"


class Stock:
    count: int = 0
    label: str = ""
    bins: ek.Table[int, int] = ek.Table()

    async def add(self, amount):
        self.count += amount
        self.bins[amount % 3] = self.count

    async def name(self, label):
        self.label = label

    async def send(self, to, amount):
        self.count -= amount
        await ek.tell(ek.lookup(type(self), to).add, amount)

    @ek.atomic
    async def move(self, to, amount):
        self.count -= amount
        await ek.lookup(type(self), to).add(amount)

    async def refuse(self):
        self.count += 1000
        raise ek.Refusal

    async def close(self):
        ek.delete_self()

    async def read(self):
        return self.count, self.label, dict(self.bins)


@ek.grain
@ek.history()
class Kept(Stock):
    pass


@ek.aio.grain
@ek.history(keep=0.3)
class Expiring(Stock):
    pass


def setup_for(nodes, seed):
    cls = Expiring if seed % 3 == 2 else Kept
    options = {"classes": [cls], "call_timeout": 3, "shutdown_timeout": 1}
    return Setup(partial(scenario, cls), nodes, dead_after=1.0, max_steps=200_000, options=options)


class Projection:
    """Holds what the consumer has stored, which outlives it."""

    def __init__(self, world, may_lag):
        self.world, self.may_lag = world, may_lag
        self.cursor = None
        self.rows, self.numbers, self.past = {}, {}, {}
        self.committed = Counter()  # changes of state by id, as the disk saw them
        world.database.on_commit.append(self._count)

    def _count(self, term, changes):
        self.committed.update(change.id for change in changes if change.revision)

    def require(self, condition, problem):
        if not condition:
            self.world.fail(Broken(problem), problem)

    def apply(self, revision):
        id, number, what = revision.id, revision.number, f"{revision.key}'s {revision.number}"
        self.require(number <= self.committed[id], f"{what} was given before it was committed")
        state = revision.state and (revision.state.count, revision.state.label)
        if (last := self.numbers.get(id)) is not None:
            self.require(number == last + 1, f"{what} came after its revision {last}")
            was, now = self.rows.get(revision.key) or (0, ""), state or (0, "")
            pairs = dict(zip(("count", "label"), zip(was, now, strict=True), strict=True))
            changes = {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}
            found = {name: pair for name, pair in revision.changes.items() if name != "bins"}
            self.require(found == changes, f"{what} has {found}, and its states {changes}")
        self.rows[revision.key] = self.past[revision.key, number] = state
        self.numbers[id], self.cursor = number, revision.cursor

    def begin_again(self):
        self.require(self.may_lag, "it was told that it lags, though nothing has expired")
        self.cursor, self.rows, self.numbers = None, {}, {}


async def consume(system, cls, projection):
    """Live a few revisions or a short while, die with no clean-up, and come back."""
    while True:
        await trio.sleep(*pauses(1))
        with trio.move_on_after(random.choice((0.004, 0.1, 2))), suppress(*FAULTS):
            try:
                feed = system.changes(cls, after=projection.cursor)
                for _ in range(random.choice((1, 1, 2, 9))):
                    projection.apply(await anext(feed))
            except ek.Lagged:
                projection.begin_again()


async def call_some(system, cls):
    for pause in pauses(CALLS_EACH):
        await trio.sleep(pause)
        key, other = random.sample(KEYS, 2)
        stock, amount = system.lookup(cls, key), random.randint(1, 9)
        calls = [
            *[partial(method, other, amount) for method in (stock.send, stock.move, stock.move)],
            *(
                partial(stock.add, amount),
                partial(stock.name, str(amount) * random.choice((1, 3000))),
            ),
            *(stock.refuse, random.choice((stock.close, partial(system.delete, stock)))),
            partial(system.restore, stock, amount // 2),
        ]
        with suppress(ek.Refusal, LookupError, *FAULTS):
            await random.choice(calls)()


async def scenario(cls, system):
    projection = Projection(system._world, may_lag=cls is Expiring)
    async with trio.open_nursery() as consumer:
        async with trio.open_nursery() as callers:
            for _ in range(CALLERS):
                callers.start_soon(call_some, system, cls)
            await trio.sleep(*pauses(1))
            consumer.start_soon(consume, system, cls, projection)
        await ek.testing.settle(system)
        consumer.cancel_scope.cancel()
    await catch_up(system, cls, projection)
    await reckon(system, cls, projection)


async def catch_up(system, cls, projection):
    with trio.move_on_after(1):
        while True:
            try:
                async for revision in system.changes(cls, after=projection.cursor):
                    projection.apply(revision)
            except ek.Lagged:
                projection.begin_again()


async def reckon(system, cls, projection):
    stored = {key: await system.lookup(cls, key).read() async for key in system.keys(cls)}
    rows = {key: row for key, row in projection.rows.items() if row is not None}
    wanted = {key: state[:2] for key, state in stored.items()}
    projection.require(rows == wanted, f"the consumer has {rows}, and the store {wanted}")
    for id, number in projection.numbers.items():
        count = projection.committed[id]
        projection.require(number == count, f"{id} ends at revision {number} of {count}")
    past = [] if projection.may_lag else list(projection.past.items())
    for (key, number), row in random.sample(past, min(3, len(past))):
        state = await system.state_at(system.lookup(cls, key), number)
        found = state and (state.count, state.label)
        projection.require(found == row, f"{key} had {row} at {number}, and state_at gives {found}")
