import pytest
import trio

from einkorn._core.errors import InvalidKey, NameTaken, SchemaError, StoreError
from einkorn.store import U64_END, Change, GrainStore, StoredGrain, check_id, check_name


@pytest.fixture
async def store(location):
    async with GrainStore.open(location) as store:
        yield store


async def test_slots_and_names_survive_reopening(location):
    async with GrainStore.open(location) as store:
        assert await store.get_slot("A", 1, "n") is await store.resolve("A", "alice") is None
        await store.put_slot("A", 1, "n", U64_END - 1)
        await store.store_slots("A", 1, {"a": 0, "b": 2})
        await store.bind("A", "alice", 1)
    async with GrainStore.open(location) as store:
        assert await store.get_slot("A", 1, "a") == 0
        assert await store.load_slots("A", 1) == {"a": 0, "b": 2, "n": U64_END - 1}
        assert await store.load_slots("A", 2) == {}
        assert await store.resolve("A", "alice") == 1


async def test_only_a_grain_with_no_state_gets_version_one(location, opened):
    async with opened(location) as backend:
        await backend.commit([Change("A", 1, version=7, slots={"n": 0})])
    async with GrainStore.open(location) as store:
        await store.put_slot("A", 1, "n", 1)
        await store.put_slot("A", 2, "n", 1)
        await store.store_slots("A", 3, {})
    async with opened(location) as backend:
        assert [(await backend.load("A", id)).version for id in (1, 2, 3)] == [7, 1, None]


async def test_an_encoded_slot_is_not_a_u64(location, opened):
    async with opened(location) as backend:
        await backend.commit([Change("A", 1, version=1, slots={"n": 1, "items": bytes(8)})])
    async with GrainStore.open(location) as store:
        assert await store.load_slots("A", 1) == {"n": 1}
        with pytest.raises(SchemaError, match="'items' of A/1"):
            await store.get_slot("A", 1, "items")


async def test_a_name_has_one_id(store):
    await store.bind("A", "alice", 1)
    await store.bind("A", "alice", 1)
    with pytest.raises(NameTaken, match="'alice' belongs to A/1"):
        await store.bind("A", "alice", 2)
    assert await store.resolve("A", "alice") == 1


async def test_concurrent_tasks_lose_nothing_and_one_wins_a_name(store):
    winners = []

    async def work(n):
        await store.put_slot("A", 1, f"s{n}", n)
        try:
            await store.bind("A", "prize", n)
        except NameTaken:
            return
        winners.append(n)

    async with trio.open_nursery() as nursery:
        for n in range(30):
            nursery.start_soon(work, n)
    assert await store.load_slots("A", 1) == {f"s{n}": n for n in range(30)}
    assert winners == [await store.resolve("A", "prize")]


async def test_bad_input_is_refused_before_anything_is_written(location, opened):
    bad = [
        (ValueError, "'b' must be in 0..2", "A", 1, {"a": 1, "b": -1}),
        (ValueError, "'b' must be in 0..2", "A", 1, {"a": 1, "b": U64_END}),
        (TypeError, "not bool", "A", 1, {"a": 1, "b": True}),
        (TypeError, "not NoneType", "A", 1, {"a": None}),
        (TypeError, "not bytes", "A", 1, {"a": b"1"}),
        (TypeError, "must be a mapping", "A", 1, [("a", 1)]),
        (InvalidKey, "slot's name", "A", 1, {"a": 1, "": 1}),
        (InvalidKey, "slot's name", "A", 1, {"é" * 128: 1}),
        (InvalidKey, "slot's name", "A", 1, {0: 1}),
        (InvalidKey, "class's stored name", "", 1, {"a": 1}),
        (InvalidKey, "class's stored name", int, 1, {"a": 1}),
        (InvalidKey, "id", "A", "alice", {"a": 1}),
    ]
    async with GrainStore.open(location) as store:
        for error, words, *arguments in bad:
            with pytest.raises(error, match=words):
                await store.store_slots(*arguments)
        with pytest.raises(InvalidKey):
            await store.bind("A", "", 1)
        with pytest.raises(InvalidKey):
            await store.resolve("A", "\ud800")
        with pytest.raises(InvalidKey):
            await store.get_slot("A", -1, "a")
    async with opened(location) as backend:
        assert (await backend.types(), await backend.load("A", 1)) == ([], StoredGrain())


async def test_a_cancelled_write_has_not_happened(store):
    with trio.CancelScope() as scope:
        scope.cancel()
        await store.put_slot("A", 1, "n", 1)
    assert scope.cancelled_caught
    assert await store.get_slot("A", 1, "n") is None


async def test_use_after_close_is_an_error(location):
    with pytest.raises(ZeroDivisionError):
        async with GrainStore.open(location) as store:
            raise ZeroDivisionError
    for call in (
        lambda: store.get_slot("A", 1, "n"),
        lambda: store.put_slot("A", 1, "n", 1),
        lambda: store.load_slots("A", 1),
        lambda: store.bind("A", "a", 1),
        lambda: store.resolve("A", "a"),
    ):
        with pytest.raises(StoreError, match="closed"):
            await call()


def test_a_name_is_1_to_1024_bytes_of_text():
    for name in ("a", "\0", "x" * 1024, "😀" * 256):
        check_name(name)
    for name in ("", "x" * 1025, "é" * 513, "\ud800", b"a", 1, None):
        with pytest.raises(InvalidKey):
            check_name(name)


def test_an_id_is_a_u64():
    for id in (0, U64_END - 1):
        check_id(id)
    for id in (-1, U64_END, 10**5000, True, 1.0, "1", None):
        with pytest.raises(InvalidKey):
            check_id(id)
