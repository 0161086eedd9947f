import itertools
from contextlib import AsyncExitStack
from functools import partial

import postgres
import pytest
import trio
from nodes import until_balanced
from releases import sack

import einkorn as ek
from einkorn.cli.commands.data import _migrate

COUNT = 150
MEMBERS = """
n: int = 0
async def on_activate(self): HOOKS.append(self.n)
async def add(self): self.n += 1
async def plan(self): await ek.tell_after(0.001, self.add)
"""
MIGRATE = """
HOOKS, BROKEN = [], set()
def migrate(version, fields):
    if fields["n"] in BROKEN:
        raise ValueError("no good")
    return {"n": fields["n"] + 1000}
"""
OBSERVED = '@ek.index("n")\n@ek.history()\n'


@pytest.fixture
def upgrade(release, put):
    """Stores grains whose `n` is their id, and gives the next release, which adds 1,000."""

    def upgrade(store="data", persist="version=2, migrate=migrate"):
        old = release(MIGRATE, OBSERVED + sack(MEMBERS))
        put(old.Sack, {id: {"n": id} for id in range(COUNT)}, store)
        return release(MIGRATE, OBSERVED + sack(MEMBERS, persist))

    return upgrade


def values(einkorn, *words):
    """Without --app, which any grain that is left would need."""
    return [row["fields"]["n"] for row in einkorn.json("grains", "find", "Sack", *words)]


@pytest.mark.parametrize("nodes", [1, pytest.param(2, marks=pytest.mark.full)])
async def test_nodes_migrate_each_grain_once_beside_live_calls(einkorn, upgrade, nodes):
    store = "data" if nodes == 1 else postgres.shared().url()
    bank, added = await trio.to_thread.run_sync(upgrade, store), [0] * COUNT
    async with AsyncExitStack() as stack:
        opened = (ek.open_system(store, classes=[bank.Sack]) for _ in range(nodes))
        systems = [await stack.enter_async_context(one) for one in opened]
        if nodes > 1:
            await until_balanced(systems)
        command = partial(einkorn.json, "grains", "migrate", "Sack", "--store", store)
        results = []

        async def run_it():
            results.append(await trio.to_thread.run_sync(command))

        async with trio.open_nursery() as nursery:
            nursery.start_soon(run_it)
            for id in itertools.cycle(range(0, COUNT, 5)):
                await systems[0].lookup(bank.Sack, id).add()
                added[id] += 1
                if results:
                    break
    assert results[0]["version"] == 2 and COUNT * 4 // 5 <= results[0]["migrated"] <= COUNT
    assert len(bank.HOOKS) == COUNT - added.count(0)
    found = await trio.to_thread.run_sync(values, einkorn, "--store", store)
    assert found == [1000 + id + more for id, more in enumerate(added)]


def test_it_is_stopped_and_goes_on(einkorn, upgrade, monkeypatch):
    bank, note = upgrade(), _migrate._Migration._note

    def stop_after_some(self, rows, outcomes):
        note(self, rows, outcomes)
        if len(rows) > 1:
            raise KeyboardInterrupt

    with ek.blocking.open_system("data", classes=[bank.Sack]):
        with monkeypatch.context() as patch:
            patch.setattr(_migrate._Migration, "_note", stop_after_some)
            einkorn("grains", "migrate", "Sack", status=130)
        rest = COUNT - 1 - _migrate._AT_A_TIME
        assert einkorn("grains", "migrate", "Sack").out == f"Migrated {rest} grains to version 2.\n"
        assert "Every grain of Sack is at version 2" in einkorn("grains", "migrate", "Sack").out
    assert values(einkorn, "n__gte=0") == [*range(1000, 1000 + COUNT)]
    einkorn("store", "verify")


def test_grains_that_fail_are_named_and_the_others_are_done(einkorn, upgrade):
    bank = upgrade()
    bank.BROKEN |= {0, 77}
    printed = einkorn("grains", "migrate", "Sack", "--app", "bank", status=1)
    assert f"Migrated {COUNT - 2} grains" in printed.out
    assert "Sack/77 could not be migrated" in printed.err and "2 grains could not" in printed.err
    bank.BROKEN.clear()
    assert einkorn.json("grains", "migrate", "Sack", "--app", "bank")["migrated"] == 2


@pytest.mark.parametrize("kind", ["folder", pytest.param("postgres", marks=pytest.mark.full)])
def test_with_no_node_it_needs_the_app_and_runs_no_hook_and_no_mail(einkorn, release, kind):
    store = "data" if kind == "folder" else postgres.shared().url()
    old = release(MIGRATE, sack(MEMBERS))
    with ek.blocking.open_system(store, classes=[old.Sack]) as system:
        system._inner._registry.scheduler.stop()
        system.call(system.lookup(old.Sack, "a").plan)
    bank = release(MIGRATE, sack(MEMBERS, "version=2, migrate=migrate"))
    migrate = "grains", "migrate", "Sack", "--store", store
    assert "add --app" in einkorn.mistake(*migrate)
    assert einkorn.json(*migrate, "--app", "bank")["migrated"] == 1
    assert (values(einkorn, "--store", store), bank.HOOKS) == ([1000], [])
    assert len(einkorn.json("reminders", "list", "--store", store)) == 1


def test_a_version_with_no_migration_is_stored_too_and_history_has_no_gap(einkorn, upgrade):
    bank = upgrade(persist="version=2")
    with ek.blocking.open_system("data", classes=[bank.Sack]) as system:
        system.call((active := system.lookup(bank.Sack, 3)).get, "n")
        assert einkorn.json("grains", "migrate", "Sack")["migrated"] == COUNT
        assert system.state_at(active, 1).n == 3
    assert {einkorn.json("grains", "show", "Sack", f"id:{id}")["version"] for id in (3, 4)} == {2}
    assert values(einkorn, "n=3") == [3]
    einkorn("store", "verify")


def test_a_node_with_older_code_is_named(einkorn, release, put):
    old = release(sack("n: int = 0"))
    put(old.Sack, {1: {"n": 1}})
    with ek.blocking.open_system("data", classes=[old.Sack]):
        release(sack("n: int = 0", "version=2"))
        assert "runs version 1" in einkorn.mistake("grains", "migrate", "Sack", "--app", "bank")
