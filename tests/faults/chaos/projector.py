"""A node that keeps changing grains, or a consumer of that: `projector.py ROLE URL ...`."""

import json
import os
import random
import signal
import sqlite3
import sys
from contextlib import suppress
from functools import partial

import trio

import einkorn as ek

KEYS = range(30)


@ek.grain
@ek.history()
class Stock:
    count: int = 0

    async def add(self, amount):
        self.count += amount

    @ek.atomic
    async def move(self, to):
        self.count -= 1
        await ek.lookup(Stock, to).add(1)

    async def close(self):
        ek.delete_self()


def say(topic, value=None):
    print(json.dumps([topic, value]), flush=True)


async def keep_changing(system, resting):
    while not resting.is_set():
        key, other = random.sample(KEYS, 2)
        stock = system.lookup(Stock, key)
        calls = [partial(stock.move, other), partial(stock.add, 3)] * 4 + [stock.close]
        with suppress(ek.EinkornError):
            await random.choice(calls)()
        await trio.sleep(0.06)


async def node(url):
    async with ek.open_system(url, classes=[Stock], dead_after=2) as system:
        say("ready")
        resting = trio.Event()
        async with trio.open_nursery() as nursery:
            for _ in range(3):
                nursery.start_soon(keep_changing, system, resting)
            await trio.to_thread.run_sync(sys.stdin.readline)
            resting.set()
        say("resting")
        await trio.sleep_forever()


async def consumer(url, path, count, fault):
    """Dies after that many revisions, in the middle of a transaction's; or never, if it is 0."""
    if fault == "planted":
        from promises.planted import PLANTED

        planted = PLANTED["resume-after-the-whole-commit"].in_place()
        planted.__enter__()  # for as long as the process lives
    db, last, left = sqlite3.connect(path), None, int(count) or sys.maxsize
    db.execute("pragma synchronous = off")
    latest = db.execute("select cursor from seen order by rowid desc limit 1").fetchone()
    async with ek.connect(url) as client:
        async for revision in client.changes(Stock, after=latest and latest[0]):
            with db:
                row = revision.key, revision.number, revision.state and revision.state.count
                db.execute("insert into seen values (?, ?, ?, ?)", (*row, revision.cursor))
            say("stored")
            if (left := left - 1) < 0 and revision.transaction not in (None, last):
                os.kill(os.getpid(), signal.SIGKILL)
            last = revision.transaction


if __name__ == "__main__":
    trio.run(globals()[sys.argv[1]], *sys.argv[2:])
