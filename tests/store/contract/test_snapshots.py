"""A snapshot shows one commit, and its rows leave out Tables and remains."""

import trio

from einkorn.store import ENTRY, FIRST_NAMED_ID, U64_END, Change, DropRecord, PutRecord

ALL = b"\1", b"\xff"


def state(id, name=None, **slots):
    return Change("A", id, name, version=2, slots=slots)


async def test_a_snapshot_keeps_its_commit_while_others_go_on(backend):
    puts = [PutRecord(ENTRY + n.to_bytes(2), b"old") for n in range(0, 3000, 2)]
    await backend.commit([state(1, n=1), state(2, n=2), Change(records_of="A", records=puts)])
    writes = [PutRecord(ENTRY + n.to_bytes(2), b"new") for n in range(1000, 3000)]
    writes += [DropRecord(key) for key, _ in puts[:500]]
    async with backend.snapshot() as first:
        assert await first.record("A", ENTRY) is None
        await backend.commit([state(1, n=10), Change("A", 2, erase=True), state(3, "c", n=3)])
        async with backend.snapshot() as second:
            assert await second.resolve("A", "c") == 3
            await backend.commit([Change(records_of="A", records=writes), state(1, n=100)])
            assert [row.slots for row in await second.scan("A", None, 9)] == [{"n": 10}, {"n": 3}]
        assert await first.scan("A", None, 9) == [(1, None, 2, {"n": 1}), (2, None, 2, {"n": 2})]
        assert await first.records("A", *ALL, 9999) == puts
        assert await first.records("A", *ALL, 9999, reverse=True) == puts[::-1]
        assert await first.records_at("A", [writes[1].key, puts[0].key]) == [None, b"old"]
        assert await first.record("A", writes[1].key) is await first.resolve("A", "c") is None
        assert (await first.load("A", 2)).slots == (await first.load("A", 2, limit=5)).slots
        assert (await first.load("A", 2)).slots == {"n": 2}
        assert (await backend.load("A", 1)).slots == {"n": 100}


async def test_rows_are_the_grains_with_state_without_their_tables(backend):
    table = {f"t/{n:016x}": b"entry" for n in range(1100)}
    own = {"a": b"", "t": b"", "t.": U64_END - 1, "t0": 0, "é" * 100: b"x" * 70_000}
    last = U64_END - 1
    await backend.commit(
        [
            Change("A", 0, version=0),
            state(1, "one", **own, **table),
            state(2, **table),
            Change("A", 2, erase=True),
            Change("A", 3, "no state"),
            state(FIRST_NAMED_ID, "named", **{"t/-0-1": b"gap", "u/1": b""}),
            state(last, n=1),
            Change("B", 0, version=1),
        ]
    )
    rows = [(0, None, 0, {}), (1, "one", 2, own), (FIRST_NAMED_ID, "named", 2, {})]
    rows.append((last, None, 2, {"n": 1}))
    async with backend.snapshot() as view:
        assert (found := await view.scan("A", None, 9)) == rows
        assert [row.key for row in found] == [0, 1, "named", last]
        assert await view.scan("A", 0, 2) == rows[1:3]
        assert await view.scan("A", None, 9, max_bytes=60_000) == rows[:2]
        assert await view.scan("A", last, 9) == await view.scan("C", None, 9) == []
        ids = [last, 2, 3, 4, 1, 0, 1]
        assert await view.grains("A", ids) == [rows[3], None, None, None, rows[1], rows[0], rows[1]]
        assert await view.grains("C", [0]) == [None]


async def test_many_snapshots_at_once_each_see_their_own_commit(backend):
    async def read(n):
        async with backend.snapshot() as view:
            seen = await view.grains("A", [1])
            assert seen[0].slots["n"] >= n
            await trio.lowlevel.checkpoint()
            assert await view.grains("A", [1]) == seen

    async with trio.open_nursery() as nursery:
        for n in range(3):
            await backend.commit([state(1, n=n)])
            for _ in range(50):
                nursery.start_soon(read, n)


async def test_a_cancelled_snapshot_gives_its_place_back(backend):
    await backend.commit([state(1, n=1)])
    for _ in range(10):
        with trio.CancelScope() as scope:
            async with backend.snapshot() as view:
                assert len(await view.scan("A", None, 9)) == 1
                scope.cancel()
                await view.scan("A", None, 9)
