"""History from clients, readers, asyncio and threads, and in copies of a store."""

import asyncio
import shutil
from contextlib import nullcontext

import postgres
import pytest
import trio
from chronicles import USER, Order, brief, fields, revisions, take

import einkorn as ek
from einkorn.store import backup, copy_store


async def use_all(source, host):
    order = source.lookup(Order, "a")
    await host.lookup(Order, "a").put({"tea": 1})
    assert brief([await anext(feed := source.changes(Order))]) == [("a", 1, "snapshot", 0)]
    await host.lookup(Order, "a").add(5)
    USER.set("ann")
    await host.restore(host.lookup(Order, "a"), 1, if_number=2)
    assert brief(await take(feed, 2)) == [("a", 2, "ask", 5), ("a", 3, "restore", 0)]
    assert [one.context for one in await revisions(source, order)] == [{}, {}, {USER.name: "ann"}]
    assert fields(await source.state_at(order, 2)) == (5, "", [("tea", 1)])
    with pytest.raises(LookupError, match="no revision 9"):
        await host.restore(host.lookup(Order, "a"), 9)


@pytest.fixture(params=["folder", pytest.param("postgres", marks=pytest.mark.full)])
def place(request, tmp_path):
    return tmp_path / "store" if request.param == "folder" else postgres.shared().url()


async def test_a_client_has_all_of_it(place):
    async with ek.open_system(place), ek.connect(place) as client:
        await use_all(client, client)


async def test_a_reader_follows_a_running_node(place):
    async with ek.open_system(place) as system, ek.open_reader(place) as reader:
        await use_all(reader, system)


@pytest.mark.parametrize("way", ["open_system", "connect", "open_reader"])
def test_asyncio_has_all_of_it(tmp_path, way):
    async def main():
        async with ek.aio.open_system(tmp_path) as system:
            if way == "open_system":
                await use_all(system, system)
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(take(system.changes(Order), 2), 0.02)
                return
            async with getattr(ek.aio, way)(tmp_path) as source:
                await use_all(source, system if way == "open_reader" else source)

    asyncio.run(main())


def test_threads_have_all_of_it(tmp_path):
    with ek.blocking.open_system(tmp_path) as system, ek.blocking.connect(tmp_path) as client:
        system.call(system.lookup(Order, 1).add, 5)
        with ek.blocking.open_reader(tmp_path) as reader:
            feeds = [source.changes(Order) for source in (system, client, reader)]
            assert [next(feed).kind for feed in feeds] == ["snapshot"] * 3
            system.restore(system.lookup(Order, 1), 0)
            client.restore(client.lookup(Order, 1), 1)
            for source, feed in zip((system, client, reader), feeds, strict=True):
                assert brief([next(feed), next(feed)])[1] == (1, 3, "restore", 5)
                assert [one.number for one in source.history(source.lookup(Order, 1))] == [3, 2, 1]
                assert source.state_at(source.lookup(Order, 1), 1).total == 5


async def test_a_revision_that_is_larger_than_any_message_reaches_a_client(tmp_path):
    async with ek.open_system(tmp_path, max_bytes=20_000) as system, ek.connect(tmp_path) as client:
        order = system.lookup(Order, 1)
        for n in range(12):
            await order.put({str(n) * 9000: n})
        await anext(feed := client.changes(Order))
        await order.close()
        assert len((await anext(feed)).changes["lines"][0]) == 12


@pytest.mark.full
async def test_a_cursor_goes_on_in_a_copy_of_the_store(tmp_path):
    places, cursor = [tmp_path / "first", postgres.shared().url(), tmp_path / "last"], None
    for number, place in enumerate(places, 1):
        async with ek.open_system(place) as system:
            await system.lookup(Order, "sender").ask(1)
            revision = await anext(system.changes(Order, after=cursor))
            assert (revision.number, revision.state.total) == (number, number)
            found, cursor = await revisions(system, system.lookup(Order, 1)), revision.cursor
            assert [one.sender for one in found] == ["Order/sender"] * number
        if number < len(places):
            await copy_store(
                str(place), str(places[number]), lambda _: nullcontext(lambda *_: None)
            )


@pytest.mark.parametrize("commits", [0, 1, 5])
async def test_a_cursor_from_after_a_backup_is_refused_by_that_backup(tmp_path, commits):
    store, saved = tmp_path / "store", tmp_path / "saved"
    async with ek.open_system(store) as system:
        await system.lookup(Order, 1).add()
        earlier = await anext(feed := system.changes(Order))
        await trio.to_thread.run_sync(backup, store, saved)
        await system.lookup(Order, 1).add()
        later = await anext(feed)
    shutil.rmtree(store)
    async with ek.open_system(saved) as system:
        for _ in range(commits):
            await system.lookup(Order, 1).add(10)
        with pytest.raises(ek.Lagged, match="put back from a backup"):
            await anext(system.changes(Order, after=later.cursor))
        await system.lookup(Order, 1).add(10)
        assert (await anext(system.changes(Order, after=earlier.cursor))).state.total == 11
