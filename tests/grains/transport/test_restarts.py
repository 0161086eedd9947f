"""Real hosts come and go under a client's load."""

import runpy
import signal
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import trio
from processes import PATIENCE, Child

import einkorn as ek

PROGRAM = Path(__file__).with_name("journal_host.py")
Journal = runpy.run_path(str(PROGRAM))["Journal"]
CALLERS = 16
CALLS_IN_EACH_LIFE = 200


class Load:
    def __init__(self, client):
        self.journals = [client.lookup(Journal, f"j{n}") for n in range(CALLERS)]
        self.asked, self.told = [0] * CALLERS, [0] * CALLERS
        self.over = False

    async def ask(self, n):
        while not self.over:
            assert await self.journals[n].count() == self.asked[n] + 1
            self.asked[n] += 1

    async def tell(self, n):
        while not self.over:
            await ek.tell(self.journals[n].append, self.told[n])
            self.told[n] += 1

    async def progress(self):
        goal = sum(self.asked) + CALLS_IN_EACH_LIFE
        while sum(self.asked) < goal:
            await trio.sleep(0.005)


def kill_after_a_commit(host):
    host.write("die")
    assert host.wait() == -signal.SIGKILL


@pytest.mark.parametrize("end", [Child.kill, kill_after_a_commit, Child.finish])
async def test_no_call_fails_or_counts_twice_and_tells_keep_their_order(store, end, full):
    with ExitStack() as hosts:
        host = hosts.enter_context(closing(Child(PROGRAM, store)))
        async with ek.connect(store, call_timeout=PATIENCE) as client:
            load = Load(client)
            async with trio.open_nursery() as nursery:
                for n in range(CALLERS):
                    nursery.start_soon(load.ask, n)
                    nursery.start_soon(load.tell, n)
                for _ in range(20 if full else 2):
                    await load.progress()
                    await trio.to_thread.run_sync(end, host)
                    host = hosts.enter_context(closing(Child(PROGRAM, store)))
                await load.progress()
                load.over = True
        host.finish()
    async with ek.open_system(store, classes=[Journal]) as system:
        await ek.testing.settle(system)
        stored = [await system.lookup(Journal, f"j{n}").read() for n in range(CALLERS)]
        assert await system.tombstones.list() == []
    assert stored == [(a, list(range(t))) for a, t in zip(load.asked, load.told, strict=True)]
