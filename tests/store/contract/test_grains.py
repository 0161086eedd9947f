"""The one suite that every back end passes."""

import pytest
import trio
import trio.testing

from einkorn._core.errors import NameTaken
from einkorn.store import FIRST_NAMED_ID as NAMED
from einkorn.store import U64_END, Change, StoredGrain, StoredTombstone

LONG = "é" * 500


def state(id, name=None, type="A"):
    return Change(type, id, name, version=1, slots={"n": 1})


def crash(record=b"record", recording=None):
    return Change(tombstone=StoredTombstone(record, recording))


async def all_keys(backend, prefix="", limit=2):
    keys = []
    while page := await backend.keys("A", prefix, keys[-1] if keys else None, limit):
        assert len(page) <= limit
        keys += page
    return keys


async def test_a_new_store_is_empty(backend):
    assert await backend.commit([]) == {}
    assert await backend.load("A", 1) == StoredGrain()
    assert await backend.resolve("A", "a") is None
    assert await backend.types() == await all_keys(backend) == []
    assert await backend.marked(None, 5) == await backend.tombstones(None, 5) == []
    assert await backend.tombstone(1) is None
    assert await backend.prune_tombstones(10) == 0


async def test_everything_survives_reopening(location, opened):
    slots = {"a": 0, "b": U64_END - 1, "c": b"", "d": bytes(8), "e" * 255: b"x" * 100_000}
    tombstone = StoredTombstone(b"record", b"capsule")
    async with opened(location) as backend:
        secret = backend.secret
        await backend.commit([Change("T" * 255, 1, "a", False, 3, slots, b"marks", tombstone)])
    async with opened(location) as backend:
        assert backend.secret == secret and len(secret) == 32
        assert await backend.load("T" * 255, 1) == StoredGrain("a", 3, slots, b"marks")
        assert await backend.resolve("T" * 255, "a") == 1
        assert await backend.tombstone(1) == tombstone


async def test_slots_change_one_by_one_and_load_in_order(backend):
    await backend.commit([Change("A", 1, version=1, slots={"z": 1, "é": 2, "b": 3, "gone": 4})])
    await backend.commit([Change("A", 1, slots={"a": b"new", "b": 9, "gone": None, "never": None})])
    slots = (await backend.load("A", 1)).slots
    assert list(slots.items()) == [("a", b"new"), ("b", 9), ("z", 1), ("é", 2)]


async def test_the_store_shares_no_dict_with_its_caller(backend):
    slots = {"n": 1}
    await backend.commit([Change("A", 1, version=1, slots=slots), Change("A", 1, slots={"m": 2})])
    assert slots == {"n": 1}
    slots["n"] = 5
    (await backend.load("A", 1)).slots.clear()
    assert (await backend.load("A", 1)).slots == {"m": 2, "n": 1}


async def test_neighbours_do_not_mix(backend):
    grains = [(type, id) for type in ("A", "AA", "B") for id in (0, 1, 255, 256, U64_END - 1)]
    await backend.commit([Change(t, id, version=1, slots={t: id}) for t, id in grains])
    await backend.commit([Change("A", 255, erase=True)])
    for type, id in grains:
        assert (await backend.load(type, id)).slots == (
            {} if (type, id) == ("A", 255) else {type: id}
        )


async def test_a_batch_applies_in_order(backend):
    await backend.commit(
        [
            Change("A", 1, version=1, slots={"old": 1, "n": 1}, marks=b"m"),
            Change("A", 1, erase=True, version=2, slots={"n": 2}),
            Change("A", 1, slots={"n": 3}),
        ]
    )
    assert await backend.load("A", 1) == StoredGrain(None, 2, {"n": 3})


async def test_an_erase_leaves_only_the_names(backend):
    await backend.commit(
        [state(NAMED, "first"), Change("A", NAMED, "alias", marks=b"m", alias=True)]
    )
    await backend.commit([Change("A", NAMED, erase=True)])
    assert await backend.load("A", NAMED) == StoredGrain(name="first")
    assert await backend.resolve("A", "alias") == NAMED
    assert await all_keys(backend) == await backend.marked(None, 5) == []


async def test_names_are_compared_exactly(backend):
    names = ["020235", "20235", "a", "A", " a ", "a/b", "a\0", "\0", "😀" * 256, LONG, LONG + "a"]
    await backend.commit([state(NAMED + n, name) for n, name in enumerate(names)])
    for n, name in enumerate(names):
        assert await backend.resolve("A", name) == NAMED + n
        assert (await backend.load("A", NAMED + n)).name == name
    assert await backend.resolve("A", LONG + "b") is await backend.resolve("B", "a") is None
    assert await all_keys(backend) == sorted(names)


async def test_a_taken_name_leaves_out_that_grain_from_there_on(backend):
    lost = StoredTombstone(b"lost")
    left_out = await backend.commit(
        [
            state(1, "a"),
            state(2),
            Change("A", 2, "a", slots={"n": 2}, tombstone=lost),
            Change("A", 2, "b", slots={"n": 3}),
            state(1, "a"),
            state(2, "a", type="B"),
        ]
    )
    assert {index: type(error) for index, error in left_out.items()} == {2: NameTaken, 3: NameTaken}
    assert await backend.load("A", 2) == StoredGrain(None, 1, {"n": 1})
    assert await backend.resolve("A", "b") is None
    assert (lost.sequence, await backend.tombstones(None, 5)) == (0, [])
    assert await backend.resolve("B", "a") == 2


@pytest.mark.parametrize("limit", [1, 2, 100])
async def test_keys_are_first_names_and_then_ids(backend, limit):
    await backend.commit(
        [
            *(state(NAMED + n, name) for n, name in enumerate(["b", "ab", "a"])),
            *(Change("A", NAMED, f"alias {n}", alias=True) for n in range(9)),
            Change("A", NAMED + 5, "no state"),
            state(7, "named, with a plain id"),
            state(0),
            state(U64_END - 1),
            state(3, type="B"),
        ]
    )
    assert await all_keys(backend, "", limit) == ["a", "ab", "b", 0, 7, U64_END - 1]
    assert await all_keys(backend, "a", limit) == ["a", "ab"]
    assert await all_keys(backend, "\ud800", limit) == []


async def test_a_late_name_replaces_a_named_id_as_the_key(backend):
    await backend.commit([state(NAMED)])
    assert await all_keys(backend) == [NAMED]
    await backend.commit([Change("A", NAMED, "late")])
    assert await all_keys(backend) == ["late"]


async def test_long_names_that_begin_alike_are_listed_in_order(backend):
    names = [f"{LONG}{n:02}" for n in range(25)]
    await backend.commit([state(NAMED + n, name) for n, name in enumerate(names)])
    assert await all_keys(backend, limit=3) == names
    assert await all_keys(backend, LONG + "1") == names[10:20]


async def test_types_are_the_classes_that_stored_something(backend):
    only_a_crash = Change("C", 1, tombstone=StoredTombstone(b""))
    await backend.commit([state(1, type="B"), state(1), only_a_crash, Change("D", 1, erase=True)])
    assert await backend.types() == ["A", "B"]


async def test_marks_are_paged_replaced_and_removed(backend):
    grains = [("B", 1), ("A", U64_END - 1), ("A", 2), ("A", 3)]
    await backend.commit([Change(type, id, marks=b"old") for type, id in grains])
    await backend.commit([Change("A", 2, marks=b"new"), Change("A", 3, marks=b"")])
    assert await backend.marked(None, 2) == [("A", 2, b"new"), ("A", U64_END - 1, b"old")]
    assert await backend.marked(("A", U64_END - 1), 2) == [("B", 1, b"old")]
    assert await backend.marked(("B", 1), 2) == []


async def test_tombstones_are_numbered_and_paged_newest_first(backend):
    crashes = [crash(b"1", b"capsule"), crash(b"2"), crash(b"3", b"")]
    await backend.commit(crashes)
    assert [change.tombstone.sequence for change in crashes] == [1, 2, 3]
    assert [await backend.tombstone(n) for n in (1, 2, 3)] == [c.tombstone for c in crashes]
    assert await backend.tombstones(None, 2) == [(3, b"3"), (2, b"2")]
    assert await backend.tombstones(2, 2) == [(1, b"1")]
    for sequence in (-1, 0, 4, U64_END):
        assert await backend.tombstone(sequence) is None


async def test_a_sequence_is_never_used_twice(location, opened):
    async with opened(location) as backend:
        await backend.commit([crash(), crash(), crash()])
        assert await backend.prune_tombstones(2) == 1
        assert await backend.prune_tombstones(U64_END) == 2
    async with opened(location) as backend:
        await backend.commit([crash()])
        assert await backend.tombstones(None, 5) == [(4, b"record")]


async def test_the_oldest_tombstones_and_capsules_go_first(backend):
    backend.max_tombstones, backend.max_recording_bytes = 3, 20
    for _ in range(5):
        await backend.commit([crash(recording=bytes(10))])
    kept = [await backend.tombstone(n) for n, _ in await backend.tombstones(None, 9)]
    assert [(t.sequence, t.recording) for t in kept] == [(5, bytes(10)), (4, bytes(10)), (3, None)]


async def test_pruning_may_overlap_a_commit(backend):
    await backend.commit([crash()])
    async with trio.open_nursery() as nursery:
        nursery.start_soon(backend.commit, [crash(recording=bytes(2**22))])
        nursery.start_soon(backend.prune_tombstones, 2)
    assert await backend.tombstones(None, 5) == [(2, b"record")]


async def test_cancellation_stops_neither_a_commit_nor_a_close(location, opened):
    with trio.CancelScope() as scope:
        async with opened(location) as backend:
            scope.cancel()
            await backend.commit([Change("A", n, version=1, slots={"n": n}) for n in range(5000)])
    assert not scope.cancelled_caught
    async with opened(location) as backend:
        assert (await backend.load("A", 4999)).slots == {"n": 4999}


async def test_a_read_never_sees_part_of_a_commit(backend):
    async def write(scope):
        for n in range(1, 20):
            await backend.commit([Change("A", 1, version=1, slots={f"{s}": n}) for s in range(500)])
            await trio.lowlevel.checkpoint()
        scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(write, nursery.cancel_scope)
        while True:
            assert len(set((await backend.load("A", 1)).slots.values())) <= 1
            await trio.lowlevel.checkpoint()


async def test_an_id_or_a_name_tells_whether_its_grain_has_state(backend):
    assert await backend.id_with_state("A", 7) is await backend.id_with_state("A", "7") is None
    stored = Change("A", 0, "zero", version=1), Change("A", U64_END - 1, version=0)
    await backend.commit([*stored, Change("A", 7, "stateless", marks=b"m")])
    await backend.adopt("B", ["A"])
    for type in "AB":
        keys = 0, "zero", U64_END - 1, 7, "stateless", 8, "0"
        found = [await backend.id_with_state(type, key) for key in keys]
        assert found == [0, 0, U64_END - 1, None, None, None, None]
    await backend.commit([Change("B", 0, erase=True)])
    assert await backend.id_with_state("B", "zero") is None
