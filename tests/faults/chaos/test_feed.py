"""A consumer of `changes` is killed and resumed, while three real nodes commit and are killed."""

import os
import signal
import sqlite3
import time
from collections import defaultdict
from contextlib import ExitStack, aclosing, closing

import postgres
import pytest
import trio
from processes import PATIENCE, ROOT, Child, with_support

from einkorn._core.codec import Codec
from einkorn.store import REVISION, open_backend, prefix_end

pytestmark = [pytest.mark.full, pytest.mark.timeout(600)]


async def stored(url):
    """Each grain's count, and the number of its latest revision."""
    async with aclosing(await open_backend(url, "read")) as backend, backend.snapshot() as view:
        rows = await view.scan("Stock", None, 99)
        records = await view.records(
            "Stock", REVISION, prefix_end(REVISION), 10**6, max_bytes=2**30
        )
    latest = {int.from_bytes(key[1:9]): int.from_bytes(key[9:]) for key, _ in records}
    counts = {row.id: Codec().decode(row.slots["count"]) for row in rows}
    return {id: (latest[id], count) for id, count in counts.items()}


def out_of_step(db):
    """The grains whose numbers did not rise by one each time."""
    numbers = defaultdict(list)
    for key, number in db.execute("select key, number from seen order by rowid"):
        numbers[key].append(number)
    return [key for key, own in numbers.items() if own != [*range(own[0], own[0] + len(own))]]


@pytest.mark.parametrize("fault", ["none", "planted"])
def test_the_consumer_gets_each_revision_once_and_ends_with_what_the_store_has(tmp_path, fault):
    url, path = postgres.shared().url(), tmp_path / "projection.db"
    with ExitStack() as stack:
        db = stack.enter_context(closing(sqlite3.connect(path, timeout=PATIENCE)))
        db.execute("create table seen (key, number, count, cursor)")

        def start(role, *arguments):
            program, env = ROOT / "tests/faults/chaos/projector.py", with_support(os.environ)
            return stack.enter_context(closing(Child(program, role, url, *arguments, env=env)))

        nodes = [start("node") for _ in range(3)]
        for node in nodes:
            node.expect("ready")
        for life, count in enumerate([5, 100, 100, 100] if fault == "none" else [60, 60, 60]):
            consumer = start("consumer", path, count, fault)
            consumer.expect("stored")
            if life in (1, 2) and fault == "none":  # one of which may be serving the consumer
                nodes[life].kill()
                nodes[life] = start("node")
                nodes[life].expect("ready")
            assert consumer.wait() == -signal.SIGKILL, consumer.stderr
        last = start("consumer", path, 0, fault)
        for node in nodes:
            node.write("rest")
            node.expect("resting")

        def differences():
            rows = db.execute("select key, number, count from seen order by rowid").fetchall()
            latest = {key: (number, count) for key, number, count in rows}
            own = {key: row for key, row in latest.items() if row[1] is not None}
            return own.items() ^ trio.run(stored, url).items()

        deadline = time.monotonic() + PATIENCE
        while (left := differences()) and not out_of_step(db):
            assert time.monotonic() < deadline, (sorted(left), last.process.poll(), last.stderr)
            time.sleep(0.2)
        assert bool(out_of_step(db)) == (fault == "planted")
