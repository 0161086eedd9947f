"""The map grows under its readers, and the file does not grow for nothing."""

import threading
from contextlib import AsyncExitStack

import pytest
import trio

from einkorn.store import Change, PutRecord, StoredTombstone, backup, verify
from einkorn.store.lmdb import _environment

MIB = 2**20


@pytest.fixture(autouse=True)
def small_map(monkeypatch):
    monkeypatch.setattr(_environment, "MIN_MAP_BYTES", MIB // 4)


def big(id):
    return Change("Big", id, version=1, slots={"b": bytes([id]) * MIB})


async def test_one_commit_may_need_the_map_to_grow_many_times(folder, opened):
    tombstone = StoredTombstone(b"once")
    async with opened(folder) as host:
        await host.commit([Change(tombstone=tombstone), *map(big, range(8))])
        assert (await host.load("Big", 7)).slots == big(7).slots
        assert await host.tombstones(None, 5) == [(tombstone.sequence, b"once")] == [(1, b"once")]


RECORDS = [PutRecord(b"E%04d" % n, b"%d" % n * 50) for n in range(600)]


async def rewrite_and_grow(host):
    """Free every page that there was, and make enough commits to use them again."""
    for id in range(12):
        records = [PutRecord(key, b"new") for key, _ in RECORDS]
        await host.commit([big(id), Change("Big", 0, slots={"b": b"new"}, records=records)])


async def test_snapshots_outlast_the_map(folder, opened):
    async with opened(folder) as host, AsyncExitStack() as stack:
        await host.commit([big(0), Change("Big", 20, "name", version=1, records=RECORDS)])
        views = [await stack.enter_async_context(host.snapshot()) for _ in range(200)]
        await rewrite_and_grow(host)
        for view in views[0], views[-1]:
            assert await view.records("Big", b"E", b"F", 999) == RECORDS
            assert await view.records("Big", b"E", b"E0500", 999, reverse=True) == RECORDS[499::-1]
            assert await view.records_at("Big", [b"E0007", b"E000"]) == [RECORDS[7].value, None]
            assert await view.scan("Big", None, 9, 2 * MIB) == [
                (0, None, 1, big(0).slots),
                (20, "name", 1, {}),
            ]
            assert (await view.resolve("Big", "name"), await view.grains("Big", [1])) == (
                20,
                [None],
            )


async def test_a_snapshot_in_another_process_outlasts_the_map(folder, opened, start):
    async with opened(folder) as host:
        await host.commit([big(0), Change(records_of="Big", records=RECORDS)])
        child = start("""
            from einkorn.store.lmdb import _environment
            _environment.MIN_MAP_BYTES = 2**18
            reader = await open_backend(folder, "read")
            async with reader.snapshot() as view:
                say("held")
                for _ in sys.stdin:
                    say(await reader.record("Big", b"E0001"))
                    old = await view.records("Big", b"E", b"F", 999)
                    say(old == [(b"E%04d" % n, b"%d" % n * 50) for n in range(600)])
        """)
        assert child.hear() == "held"
        for _ in range(2):
            await rewrite_and_grow(host)
            child.tell()
            assert (child.hear(), child.hear()) == ("b'new'", "True")
        assert child.finish() == []


@pytest.mark.parametrize("mode", ["read", "guest"])
async def test_a_reader_in_another_process_follows_the_map(folder, opened, start, mode):
    async with opened(folder) as host:
        child = start(f"""
            from einkorn.store.lmdb import _environment
            _environment.MIN_MAP_BYTES = 2**18
            reader = await open_backend(folder, {mode!r})
            say("open")
            for id, _ in enumerate(sys.stdin):
                say((await reader.load("Big", id)).slots["b"] == bytes([id]) * 2**20)
            say(await outcome(reader.commit(put(1))))
        """)
        assert child.hear() == "open"
        for id in range(6):
            await host.commit([big(id)])
            child.tell()
            assert child.hear() == "True"
        await host.commit([big(id) for id in range(6, 30)])
    assert (child.finish() == ["ok"]) == (mode == "guest")


async def test_readers_in_other_threads_follow_the_map(filled, opened):
    done = threading.Event()

    async def read(mode):
        while not done.is_set():
            async with opened(filled, mode) as reader:
                for id in range(100, 120):
                    assert (await reader.load("Account", id)).slots == {"n": b"value-%03d" % id}

    async with trio.open_nursery() as nursery:
        for mode in ("read", "guest"):
            nursery.start_soon(trio.to_thread.run_sync, trio.run, read, mode)
        try:
            await trio.lowlevel.checkpoint()
            async with opened(filled) as host:
                for id in range(12):
                    await host.commit([big(id)])
                    await trio.lowlevel.checkpoint()
        finally:
            done.set()


@pytest.mark.parametrize("task", ["verify", "backup"])
async def test_a_long_read_starts_again_if_its_own_process_grows_the_map(filled, opened, task):
    starts = []

    def progress(done, total):
        if not done:
            starts.append(total)
        if not done and len(starts) == 1:
            trio.from_thread.run(host.commit, [big(1)])
            for n in range(5):
                churn = [Change("Account", id, slots={"n": n}) for id in range(200)]
                trio.from_thread.run(host.commit, churn)

    async with opened(filled) as host:
        if task == "verify":
            report = await trio.to_thread.run_sync(verify, filled, progress)
        else:
            await trio.to_thread.run_sync(backup, filled, filled.with_name("copy"), progress)
            report = verify(filled.with_name("copy"))
    assert (report.problems, report.grains, len(starts)) == ([], 201, 2)


async def test_a_killed_reader_does_not_make_the_file_grow(filled, opened, start, monkeypatch):
    monkeypatch.setattr(_environment, "READER_CHECK_SECONDS", 0)
    async with opened(filled) as host:
        start("verify(folder, lambda *_: os.kill(os.getpid(), signal.SIGKILL))").wait()
        for _ in range(20):
            await host.commit([big(1)])
    assert (filled / "data.mdb").stat().st_size < 10 * MIB
