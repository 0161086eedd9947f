"""An erased grain leaves nothing in the store, and its key begins again."""

from contextlib import suppress
from copy import deepcopy

import postgres
import pytest
import trio
from flaky_store import FlakyStore
from kept.stores_1 import dump
from people import ALIAS, NAME, TRACES, Person, Shop, live, traces_in

import einkorn as ek
from einkorn.grains.data.erasure._steps import erase_unhosted
from einkorn.store import MemoryBackend, backup, compact, verify
from einkorn.tombstones import ERASING

EMPTY = "", 0, 0


def in_memory(backend):
    return traces_in(b"".join(key + body for key, body in backend.map.items(b"")))


def in_folder(folder):
    return traces_in(b"".join(path.read_bytes() for path in folder.iterdir() if path.is_file()))


async def test_no_byte_is_in_a_new_backup_or_a_compacted_folder(tmp_path):
    folder = tmp_path / "store"
    async with ek.open_system(folder) as system, ek.connect(folder) as client:
        await live(system, client)
        backup(folder, tmp_path / "before")
        await client.erase(client.lookup(Person, ALIAS))
        backup(folder, tmp_path / "after")
    assert (in_folder(tmp_path / "before"), in_folder(tmp_path / "after")) == (TRACES, [])
    assert in_folder(folder)
    compact(folder)
    assert in_folder(folder) == [] and verify(folder).ok
    async with ek.open_system(folder) as system:
        assert await system.lookup(Person, "bob@example.com").look() == ("public-field", 1, 1)


async def test_no_byte_is_in_a_dump():
    url = postgres.shared().url()
    schema = url.partition("?schema=")[2]
    async with ek.open_system(url) as system, ek.connect(url) as client:
        await live(system, client)
        assert traces_in(dump(schema).encode()) == TRACES
        await client.erase(client.lookup(Person, NAME))
        assert traces_in(dump(schema).encode()) == []
        assert system.statistics().backlog == system.statistics().parked == 0


async def test_its_names_are_free_and_its_key_begins_again(system):
    id = await live(system)
    assert len(await system.quarantine.list()) == len(await system.parked.list()) == 1
    await system.erase(system.lookup(Person, id))
    assert await system.resolve(Person, NAME) is await system.resolve(Person, ALIAS) is None
    assert await system.quarantine.list() == await system.parked.list() == []
    assert await system.lookup(Person, NAME).diary.read() == []
    await system.lookup(Person, NAME).fill("new", 1)
    assert await system.lookup(Person, ALIAS).look() == EMPTY
    await system.bind(ALIAS, system.lookup(Person, "bob@example.com"))
    assert await system.lookup(Person, ALIAS).look() == ("public-field", 1, 1)
    assert await system.lookup(Person, id).look() == ("new", 1, 1)
    assert [key async for key in system.keys(Person)] == [NAME, "bob@example.com"]


async def test_others_keep_their_tombstones_without_what_came_from_it(system):
    await live(system)
    for key in (f"{NAME}pany", "al", "alan"):
        with suppress(ValueError):
            await system.lookup(Person, key).crash(f"{key} misses {NAME}.")
    for key in (NAME, "al"):
        await system.erase(system.lookup(Person, key))
    left = [
        (one.subject, one.method, one.sender, one.error_message, one.replayable)
        for one in await system.tombstones.list()
    ]
    assert left == [
        ("Person/alan", "crash", None, "alan misses (erased).", False),
        (f"Person/{NAME}pany", "crash", None, f"{NAME}pany misses (erased).", False),
        ("Shop/shop", "take", None, "(erased)", False),
        ("Shop/shop", "check", None, "(erased)", False),
    ]


async def test_a_key_that_was_used_does_not_run_again_under_any_name(system):
    await live(system)
    await system.erase(system.lookup(Person, NAME))
    for key in (NAME, ALIAS):
        again = ek.options(system.lookup(Person, key), idempotency_key="first")
        with pytest.raises(ek.KeyReused, match="before the grain was erased"):
            await again.note("private-keyed")
        await ek.tell(again.note, "private-keyed")
        assert await system.lookup(Person, key).look() == EMPTY


async def test_a_call_during_an_erasure_waits_and_finds_a_fresh_grain(system, store):
    await live(system)
    calls = []

    async def write(key):
        await system.lookup(Person, key).fill(key, 1)

    async def call_once_it_has_begun():
        if not calls and any(one.marks == ERASING for one in store.batches[-1]):
            calls.extend(nursery.start_soon(write, key) for key in (NAME, ALIAS))

    async with trio.open_nursery() as nursery:
        store.delay = call_once_it_has_begun
        await system.erase(system.lookup(Person, NAME))
    store.delay = None
    assert [await system.lookup(Person, key).look() for key in (NAME, ALIAS)] == [
        (NAME, 1, 1),
        (ALIAS, 1, 1),
    ]
    assert [key async for key in system.keys(Person, "ada")] == [ALIAS, NAME]


async def test_its_history_goes_and_the_feed_says_only_its_id(system):
    id, ada = await live(system), system.lookup(Person, NAME)
    order = await anext(system.history(system.lookup(Shop, "shop")))
    assert order.sender == f"Person/{NAME}"
    feed = system.changes(Person)
    cursor = [await anext(feed) for _ in range(2)][-1].cursor
    await ada.note("more")
    await system.erase(ada)
    assert [one async for one in system.history(system.lookup(Person, id))] == []
    order = await anext(system.history(system.lookup(Shop, "shop")))
    assert (order.sender, order.changes) == (None, {"orders": (0, 1)})
    last = await anext(system.changes(Person, after=cursor))
    assert (last.id, last.key, last.deleted, last.changes) == (id, None, True, {})


async def test_its_unique_values_are_free_and_no_query_finds_it(system):
    await live(system)
    heir = system.lookup(Person, "heir")
    with pytest.raises(ek.Duplicate):
        await heir.fill("private-field", 0)
    await system.erase(system.lookup(Person, NAME))
    assert await system.find(Person, street="private-field").list() == []
    await heir.fill("private-field", 0)
    assert [row.key async for row in system.find(Person, street="private-field")] == ["heir"]


async def test_its_workflows_go_and_free_their_places_and_others_lose_its_name(system):
    await live(system)
    ada, bob = system.lookup(Person, NAME), system.lookup(Person, "bob@example.com")
    done, survey = await ada.apply(wait=False), await system.lookup(Shop, "shop").survey()
    behind = await bob.apply(wait=True)
    await ek.testing.settle(system)
    assert [step.kind for step in await system.steps(behind)] == ["step", "semaphore"]
    await system.erase(ada)
    await ek.testing.settle(system)
    assert [step.kind for step in await system.steps(behind)] == ["step", "semaphore", "wait_until"]
    with pytest.raises(LookupError, match="nothing is kept"):
        await system.steps(done)
    [step] = await system.steps(survey)
    assert (step.name, step.status, step.result) == ("(erased).note", "done", None)


@ek.aio.grain
class Guest:
    visits: int = 0

    async def visit(self) -> int:
        self.visits += 1
        return self.visits

    async def evict(self, key: str) -> None:
        await ek.start_task(self._evict, key)

    async def _evict(self, key: str) -> None:
        await ek.erase(ek.lookup(Guest, key))


async def test_a_task_on_asyncio_erases_another_grain(system):
    await system.lookup(Guest, "a").visit()
    await system.lookup(Guest, "b").evict("a")
    while await system.resolve(Guest, "a") is not None:
        await trio.sleep(0.002)
    assert await system.lookup(Guest, "a").visit() == 1


async def test_a_follower_ends(system):
    ada, seen = system.lookup(Person, NAME), []
    await ada.fill("field", 2)
    async for offset, _ in ada.diary.follow():
        if seen.append(offset) or offset == 1:
            await system.erase(ada)
    assert seen == [0, 1]


async def test_a_task_erases_its_own_grain_and_a_turn_cannot(autojump_clock):
    async with ek.open_system(backend := MemoryBackend()) as system:
        await live(system)
        with pytest.raises(RuntimeError, match="call it in a task"):
            await system.lookup(Person, NAME).erase_in_a_turn()
        await system.lookup(Person, NAME).leave()
        await ek.testing.settle(system)
        assert in_memory(backend) == []


@pytest.mark.parametrize("classes", [None, [Shop]])
async def test_the_next_host_finishes_it_from_any_commit(autojump_clock, classes):
    class Filmed(MemoryBackend):
        stills = None

        async def commit(self, changes):
            left_out = await super().commit(changes)
            if self.stills is not None:
                self.stills.append(still := MemoryBackend())
                still.map, still.secret = deepcopy(self.map), self.secret
            return left_out

    async with ek.open_system(backend := Filmed()) as system:
        await live(system, rows=1100 if classes else 3)
        backend.stills = stills = []
        await system.erase(system.lookup(Person, NAME))
        backend.stills = None
    assert len(stills) > 5 and all(map(in_memory, stills[:-1]))
    for still in stills:
        async with ek.open_system(still, classes=classes) as system:
            assert [key async for key in system.keys(Person)] == ["bob@example.com"]
            await ek.testing.settle(system)
            assert in_memory(still) == [] and still.backlog() == (0, 0)


async def test_a_node_that_was_held_up_removes_nothing_of_a_fresh_grain(autojump_clock):
    async def commit(change):
        if change.unbind is not None:
            async with ek.open_system(backend) as successor:
                await successor.lookup(Person, NAME).fill("fresh", 1)
        for refusal in (await backend.commit([change])).values():
            raise refusal

    async with ek.open_system(backend := MemoryBackend()) as system:
        await live(system)
    await erase_unhosted(backend, commit, "Person", NAME)
    async with ek.open_system(backend) as system:
        assert await system.lookup(Person, NAME).look() == ("fresh", 1, 1)


async def test_a_failed_commit_delays_it_and_the_caller_is_told_so(autojump_clock):
    async with ek.open_system(store := FlakyStore(MemoryBackend())) as system:
        await live(system)
        store.fates.extend(["ok", "ok", "fail", "fail"])
        with pytest.raises(ek.OutcomeUnknown, match="has begun, and goes on"):
            await system.erase(system.lookup(Person, NAME))
        await ek.testing.settle(system, after=10)
        assert in_memory(store.real) == []
