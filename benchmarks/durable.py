"""Calls that are on disk when they are answered, beside sqlite3 with the same promise."""

import itertools
import random
import sqlite3
from collections.abc import Awaitable, Callable, Sequence
from contextlib import closing
from functools import partial
from time import perf_counter
from typing import Any

import lmdb
import trio

import einkorn as ek
from einkorn.testing import settle

from ._load import WARM_UP_SECONDS, Call, in_background, keep_calling, keep_doing
from ._model import Target, Trial, Workload, check

# Past its first checkpoint, at 1,000 pages, the WAL stops growing, and syncs are far cheaper.
SQLITE_WARM_UP_COMMITS = 1500
ACCOUNTS, CALLERS = 100, 256
AMOUNT = 3
ORDERS = [{"item": item, "amount": AMOUNT} for item in ("flour", "salt", "yeast", "honey")]


@ek.grain
class Counter:
    count: int = 0

    async def add(self) -> int:
        self.count += 1
        return self.count

    async def add_some(self, amount: int) -> int:
        self.count += amount
        return self.count

    async def total(self) -> int:
        return self.count


@ek.grain
class Basket:
    items: dict[str, int] = {}

    async def add(self, order: dict[str, Any]) -> dict[str, Any]:
        item = order["item"]
        self.items[item] = self.items.get(item, 0) + order["amount"]
        return {"item": item, "held": self.items[item]}

    async def total(self) -> int:
        return sum(self.items.values())


@ek.grain
class Purse:
    balance: int = 0
    received: ek.u64 = 0

    async def pay(self, to: int) -> None:
        self.balance -= 1
        await ek.tell(ek.lookup(Purse, to).receive, 1)

    async def receive(self, amount: int) -> None:
        self.balance += amount
        self.received += 1

    async def read(self) -> tuple[int, int]:
        return self.balance, self.received


async def stored_total(trial: Trial, grains: int, kind: type[Counter | Basket] = Counter) -> int:
    async with ek.open_system(trial.folder) as system:
        return sum([await system.lookup(kind, f"c{n}").total() for n in range(grains)])


async def durable_calls(trial: Trial, callers: int, grains: int, busy_tasks: int = 0) -> float:
    async with ek.open_system(trial.folder) as system:
        calls = [system.lookup(Counter, f"c{n % grains}").add for n in range(callers)]
        warm_up = await keep_calling(calls, WARM_UP_SECONDS)
        async with in_background([trio.lowlevel.checkpoint] * busy_tasks):
            done = await keep_calling(calls, trial.seconds)
    check("the stored total", await stored_total(trial, grains), warm_up.calls + done.calls)
    return done.rate


async def calls_with_argument(
    trial: Trial, kind: type[Counter | Basket], method: str, arguments: Sequence[object]
) -> float:
    """Have each caller pass its own grain the `arguments` in turn, each of which adds `AMOUNT`."""

    def caller(ask: Callable[[object], Awaitable[object]]) -> Call:
        upcoming = itertools.cycle(arguments)
        return lambda: ask(next(upcoming))

    async with ek.open_system(trial.folder) as system:
        calls = [caller(getattr(system.lookup(kind, f"c{n}"), method)) for n in range(CALLERS)]
        warm_up = await keep_calling(calls, WARM_UP_SECONDS)
        done = await keep_calling(calls, trial.seconds)
    total = await stored_total(trial, CALLERS, kind)
    check("the stored total", total, AMOUNT * (warm_up.calls + done.calls))
    return done.rate


async def transfers(trial: Trial) -> float:
    chance = random.Random(1)
    async with ek.open_system(trial.folder) as system:
        purses = [system.lookup(Purse, n) for n in range(ACCOUNTS)]

        async def transfer() -> None:
            await chance.choice(purses).pay(chance.randrange(ACCOUNTS))

        began = perf_counter()
        done = await keep_calling([transfer] * CALLERS, trial.seconds)
        await settle(system)
        seconds = perf_counter() - began
        totals = [sum(column) for column in zip(*[await p.read() for p in purses], strict=True)]
    check("the money, and the transfers that arrived", totals, [0, done.calls])
    return done.calls / seconds


async def sqlite_commits(trial: Trial) -> float:
    """At its best: one thread, one row, a cached statement, and no locking between commits."""
    add = "UPDATE counter SET count = count + 1 WHERE id = 1"
    with closing(sqlite3.connect(trial.folder / "sqlite.db", isolation_level=None)) as db:
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        check("the journal mode", db.execute("PRAGMA journal_mode = WAL").fetchone(), ("wal",))
        db.execute("PRAGMA synchronous = FULL")
        db.execute("CREATE TABLE counter (id INTEGER PRIMARY KEY, count INTEGER)")
        db.execute("INSERT INTO counter VALUES (1, ?)", [-SQLITE_WARM_UP_COMMITS])
        for _ in range(SQLITE_WARM_UP_COMMITS):
            db.execute(add)
        done = keep_doing(partial(db.execute, add), trial.seconds)
        stored = db.execute("SELECT count FROM counter").fetchone()
    check("the stored total", stored, (done.calls,))
    return done.rate


async def lmdb_commits(trial: Trial, batch: int) -> float:
    """The limit: one thread that commits records of a slot's size, with LMDB's usual syncs."""
    keys, commits = [n.to_bytes(18) for n in range(batch)], 0
    with lmdb.open(str(trial.folder), lib_version=0) as env:

        def commit() -> None:
            nonlocal commits
            commits += 1
            with env.begin(write=True) as txn:
                txn.cursor().putmulti(zip(keys, itertools.repeat(commits.to_bytes(8))))

        warm_up = keep_doing(commit, WARM_UP_SECONDS)
        done = keep_doing(commit, trial.seconds)
        with env.begin() as txn:
            total = sum(int.from_bytes(value) for _, value in txn.cursor())
    check("the stored total", total, (warm_up.calls + done.calls) * batch)
    return done.rate * batch


SQLITE = "sqlite3 in one thread, a commit for each call"
SHAPES = [
    ("1", "one caller", 1, 1),
    ("256", "256 callers on 256 grains", 256, 256),
    ("hot", "256 callers on one grain", 256, 1),
]
WORKLOADS = [
    *(
        Workload(
            f"{prefix}-{shape}",
            f"Durable call, {title}{beside}",
            "calls/s",
            partial(durable_calls, callers=callers, grains=grains, busy_tasks=busy_tasks),
        )
        for prefix, beside, busy_tasks in [("durable", "", 0), ("busy", ", 100 busy tasks", 100)]
        for shape, title, callers, grains in SHAPES
    ),
    *(
        Workload(f"durable-{batch}:{peer}", title, "calls/s", measure)
        for batch in (1, 256)
        for peer, title, measure in [
            ("sqlite3", SQLITE, sqlite_commits),
            ("bare", f"LMDB alone, {batch} to a commit", partial(lmdb_commits, batch=batch)),
        ]
    ),
    Workload(
        "durable-int",
        "Durable call with an int as argument, 256 callers",
        "calls/s",
        partial(calls_with_argument, kind=Counter, method="add_some", arguments=[AMOUNT]),
    ),
    Workload("durable-int:sqlite3", SQLITE, "calls/s", sqlite_commits),
    Workload(
        "durable-dict",
        "Durable call with a small dict each way, changing a dict field, 256 callers",
        "calls/s",
        partial(calls_with_argument, kind=Basket, method="add", arguments=ORDERS),
    ),
    Workload("transfers", "Transfers until delivered, 256 callers", "transfers/s", transfers),
]
TARGETS = [
    Target("transfers", at_least=5000),
    Target("durable-1", over="durable-1:sqlite3"),
    Target("durable-256", over="durable-256:sqlite3", at_least=7),
    Target("durable-256", over="durable-256:bare"),
    Target("durable-hot", over="durable-256:sqlite3", at_least=3),
    Target("busy-1", over="durable-1"),
    Target("busy-256", over="durable-256", at_least=0.25),
    Target("busy-hot", over="durable-hot", at_least=0.25),
]
