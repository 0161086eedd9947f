"""On three real nodes that are killed, one racer wins a value, and a new index ends exact."""

import os
from contextlib import ExitStack, aclosing, asynccontextmanager, closing

import postgres
import pytest
import trio
from processes import PATIENCE, ROOT, Child, with_support
from promises.indexes import members
from promises.indexes.members import RACERS, RELEASES, NotExact, NotUnique

import einkorn as ek
from einkorn.store import open_backend

pytestmark = [pytest.mark.full, pytest.mark.timeout(600), pytest.mark.trio_client]


class Nodes(ExitStack):
    def __init__(self, fault):
        super().__init__()
        self.url, self.running = postgres.shared().url(), []
        self._fault = [fault] if fault else []

    async def start(self, release):
        program, env = ROOT / "tests/faults/chaos/indexed_node.py", with_support(os.environ)
        env |= {"PYTHONDONTWRITEBYTECODE": ""}
        node = self.enter_context(closing(Child(program, self.url, release, *self._fault, env=env)))
        await trio.to_thread.run_sync(node.expect, "ready")
        self.running.append(node)

    async def replace_oldest(self, release, *, kill):
        node = self.running.pop(0)
        await trio.to_thread.run_sync(node.kill if kill else node.finish)
        await self.start(release)


@asynccontextmanager
async def cluster(release, fault):
    with Nodes(fault) as nodes:
        async with trio.open_nursery() as nursery:
            for _ in range(3):
                nursery.start_soon(nodes.start, release)
        async with (
            ek.connect(nodes.url) as client,
            aclosing(await open_backend(nodes.url, "read")) as backend,
        ):
            yield nodes, client, backend


async def races(fault=None):
    async with cluster("indexed", fault) as (nodes, client, backend):
        winners, is_over = {}, trio.Event()

        async def kill_each():
            for _ in range(3):
                await trio.sleep(0.3)
                await nodes.replace_oldest("indexed", kill=True)
            is_over.set()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(kill_each)
            while not is_over.is_set():
                email = f"{len(winners)}@example.com"
                winners[await members.race(client, email, len(winners) * RACERS)] = email
        seen = await members.check_the_end(backend, client, RELEASES["indexed"], PATIENCE)
        assert {id: email for id, (email, _) in seen.items() if email} == winners


async def rollout(first, releases, fault=None):
    async with cluster(first, fault) as (nodes, client, backend):
        ids, is_over = range(200), trio.Event()
        await members.sign_up(client, ids)
        async with trio.open_nursery() as nursery:
            for _ in range(8):
                nursery.start_soon(members.churn, client, ids, lambda: not is_over.is_set(), 0.05)
            for number, release in enumerate(releases):
                await nodes.replace_oldest(release, kill=number % 2 == 0)
                await trio.sleep(1.5)  # until it has shards, and has been written to
                await members.check_what_is_built(backend)
            is_over.set()
        await members.check_the_end(backend, client, RELEASES[releases[-1]], PATIENCE)


async def test_exactly_one_of_a_hundred_callers_wins():
    await races()


async def test_an_index_that_is_built_under_writes_and_rolling_upgrades_ends_exact():
    await rollout("plain", ["indexed"] * 3 + ["migrated"] * 3)


async def test_two_winners_are_caught():
    with pytest.raises(ExceptionGroup) as caught:
        await races("take-a-value-without-expecting-it-to-be-free")
    assert caught.group_contains(NotUnique)


async def test_an_index_that_is_trusted_after_a_rollback_is_caught():
    with pytest.raises(ExceptionGroup) as caught:
        await rollout("indexed", ["plain"] * 3, "trust-an-index-that-a-host-does-not-keep")
    assert caught.group_contains((NotExact, NotUnique))  # a stale claim may refuse a call first
