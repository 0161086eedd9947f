"""The id 7 and the name "7"."""

from uuid import uuid4

import pytest
import trio

import einkorn as ek
from einkorn.store import Change, id_for_name
from einkorn.testing import settle

both_ways = pytest.mark.parametrize(("key", "twin"), [(7, "7"), ("7", 7)])


@ek.grain
class Order:
    total: ek.u64 = 0

    async def add(self, n):
        self.total += n
        return self.total

    async def add_slowly(self, n):
        await trio.lowlevel.checkpoint()
        self.total += n
        return self.total

    async def get(self):
        return self.total

    async def who(self):
        key = ek.context().key
        return key, ek.lookup(Order, key) == ek.ref(self)

    @ek.retry(attempts=1)
    async def crash(self):
        raise ValueError


async def plant_both(store):
    await store.plant(Change("Order", 7, version=1, slots={"total": 1}))
    await store.plant(Change("Order", id_for_name("7"), name="7", version=1, slots={"total": 2}))


@both_ways
@pytest.mark.parametrize("active", [True, False])
async def test_a_key_is_refused_while_its_twin_has_state(system, key, twin, active):
    await system.lookup(Order, key).add(100)
    if not active:
        await ek.stop(system.lookup(Order, key))
    with pytest.raises(ek.InvalidKey, match=f"use the key {key!r}"):
        await system.lookup(Order, twin).get()
    assert [found async for found in system.keys(Order)] == [key]
    assert await system.tombstones.list() == []


@both_ways
async def test_a_client_is_refused_too(tmp_path, key, twin):
    async with ek.open_system(tmp_path, classes=[Order]), ek.connect(tmp_path) as client:
        await client.lookup(Order, key).add(100)
        with pytest.raises(ek.InvalidKey, match=f"use the key {key!r}"):
            await client.lookup(Order, twin).add(1)


@both_ways
async def test_a_twin_that_was_only_read_before_is_refused(system, key, twin):
    assert await system.lookup(Order, twin).get() == 0
    await system.lookup(Order, key).add(100)
    with pytest.raises(ek.InvalidKey):
        await system.lookup(Order, twin).add(1)


@pytest.mark.parametrize("method", ["add", "add_slowly"])
async def test_of_twins_that_are_first_used_at_once_just_one_gets_state(system, method):
    answered = []

    async def add(key):
        try:
            await getattr(system.lookup(Order, key), method)(1)
        except ek.InvalidKey:
            return
        answered.append(key)

    keys = [key for n in range(40) for key in (n, str(n))]
    for key in keys[:40]:
        await system.lookup(Order, key).get()
    async with trio.open_nursery() as nursery:
        for key in keys:
            nursery.start_soon(add, key)
    assert sorted(map(int, answered)) == list(range(40))
    assert {key async for key in system.keys(Order)} == set(answered)


@both_ways
async def test_after_a_deletion_the_other_may_be_used(system, key, twin):
    await system.lookup(Order, key).add(100)
    await system.delete(system.lookup(Order, twin))  # which has nothing, and is not refused
    await system.delete(system.lookup(Order, key))
    assert await system.lookup(Order, twin).add(1) == 1
    with pytest.raises(ek.InvalidKey):
        await system.lookup(Order, key).add(1)


@both_ways
async def test_mail_to_the_twin_is_parked_until_it_can_run(system, key, twin):
    await system.lookup(Order, key).add(100)
    await ek.tell(system.lookup(Order, twin).add, 5)
    await settle(system)
    [parked] = await system.parked.list()
    assert (parked.error_type, parked.method) == ("InvalidKey", "add")
    await system.delete(system.lookup(Order, key))
    await system.parked.retry(parked)
    await settle(system)
    assert await system.lookup(Order, twin).get() == 5


async def test_tells_to_both_twins_at_once_are_each_run_or_parked(system):
    async with trio.open_nursery() as nursery:
        for key in (key for n in range(10) for key in (n, str(n))):
            nursery.start_soon(ek.tell, system.lookup(Order, key).add_slowly, 1)
    with trio.fail_after(30):  # a turn that its twin cut short is tried again after a pause
        while len(await system.parked.list()) < 10:
            await trio.sleep(0.02)
    await settle(system)
    assert sorted([int(key) async for key in system.keys(Order)]) == list(range(10))
    assert [parked.error_type for parked in await system.parked.list()] == ["InvalidKey"] * 10


async def test_twins_that_are_both_stored_go_on_working(system, store):
    await plant_both(store)
    assert await system.lookup(Order, 7).add(10) == 11
    assert await system.lookup(Order, "7").add(10) == 12


@pytest.mark.parametrize("target", [7, 8, "alice"])
@pytest.mark.parametrize("order", [1, -1])
async def test_a_name_that_bind_added_is_no_twin(system, target, order):
    await system.bind("7", system.lookup(Order, target))
    for key in [7, "7"][::order]:
        await system.lookup(Order, key).add(1)
    assert await system.lookup(Order, "7").get() == (2 if target == 7 else 1)


async def test_the_id_of_a_named_grain_has_a_twin_too(system):
    await system.lookup(Order, "alice").add(1)
    id = await system.resolve(Order, "alice")
    assert await system.lookup(Order, id).get() == 1
    with pytest.raises(ek.InvalidKey, match=f"use the key {id}"):
        await system.lookup(Order, str(id)).add(1)


@pytest.mark.parametrize(
    "name", ["07", "+7", " 7", "7\n", "7.0", "\u0667", "name:7", str(2**64 + 7)]
)
async def test_other_spellings_are_names_like_any(system, name):
    await system.lookup(Order, 7).add(100)
    assert await system.lookup(Order, name).add(1) == 1


async def test_only_a_numbered_grain_with_no_state_asks_for_its_twin(system, store, monkeypatch):
    await system.lookup(Order, 7).add(1)
    await ek.stop(system.lookup(Order, 7))
    asked, real = [], type(store).id_with_state
    monkeypatch.setattr(type(store), "id_with_state", lambda *a: asked.append(a[2]) or real(*a))
    for key in 7, "alice", 8, 8:
        await system.lookup(Order, key).add(1)
    assert asked == ["8"]


async def test_twins_have_subjects_of_their_own(system, store):
    await plant_both(store)
    subjects = {7: "Order/7", "7": "Order/name:7", "name:7": "Order/name:name:7"}
    for key, subject in subjects.items():
        order = system.lookup(Order, key)
        assert (await ek.status(order)).name == subject
        await ek.tell(order.crash)
        await settle(system)
        assert (await ek.status(order)).name == subject
    for subject in subjects.values():
        assert [one.subject for one in await system.tombstones.list(subject)] == [subject]
        assert [one.subject for one in await system.parked.list(subject)] == [subject]


async def test_the_contexts_key_leads_back_to_the_grain(system):
    uuid = uuid4()
    await system.bind("seven", system.lookup(Order, 7))
    for key, own in (7, 7), ("seven", 7), ("8", "8"), ("alice", "alice"), (uuid, str(uuid)):
        assert await system.lookup(Order, key).who() == (own, True)


async def test_an_actor_has_no_key(system):
    @ek.actor
    class Clerk:
        async def key(self):
            return ek.context().key

    with pytest.raises(RuntimeError, match=r"ek\.ref\(self\)"):
        await (await system.spawn(Clerk)).key()
