"""A follower gets each entry once and in order, wherever it is and whatever befalls the grain."""

import asyncio
import gc
import tracemalloc

import pytest
import trio
from chats import Chat, Said, numbered, take

import einkorn as ek
from einkorn.testing import settle


async def collect(follower, into):
    async for entry in follower:
        into.append(entry)


async def test_it_gets_the_stored_entries_and_then_new_ones_through_passivation(system, nursery):
    chat, seen = system.lookup(Chat, "a"), []
    await chat.count_on(1500)
    nursery.start_soon(collect, chat.lines.follow(), seen)
    for end in range(1501, 1504):
        await ek.stop(chat)
        await settle(system)
        assert system.statistics().active_grains == 0
        await chat.count_on()
        await settle(system)
        assert seen == numbered(end)
    nursery.cancel_scope.cancel()


@pytest.mark.parametrize(("start", "first"), [(4, 4), (-2, 3), (-9, 2), (6, 6)])
async def test_it_begins_where_it_is_told_to(system, start, first, nursery):
    chat, seen = system.lookup(Chat, 1), []
    await chat.count_on(5)
    await chat.trim(2)
    nursery.start_soon(collect, chat.lines.follow(start), seen)
    await settle(system)
    await chat.count_on(3)
    await settle(system)
    assert seen == numbered(first, 8)
    nursery.cancel_scope.cancel()


async def test_it_sees_nothing_before_the_commit(system, store, start):
    chat = system.lookup(Chat, "new")
    waiting = await start(anext, chat.lines.follow())
    with store.holding_commits():
        await start(chat.count_on)
        assert not waiting.done
    assert await waiting.result() == (0, 0)


async def test_one_that_has_lagged_is_told_so_and_can_go_on(system):
    chat = system.lookup(Chat, 1)
    follower = chat.recent.follow()
    await chat.note(0)
    assert await anext(follower) == (0, 0)
    await chat.note(*range(1, 10))
    with pytest.raises(ek.Lagged) as lagged:
        await anext(follower)
    assert lagged.value.start == 7
    assert await take(follower, 3) == numbered(7, 10)


async def test_it_goes_on_after_a_deletion(system, start):
    chat = system.lookup(Chat, 1)
    await chat.count_on(2)
    waiting = await start(anext, chat.lines.follow(2))
    await system.delete(chat)
    await chat.count_on()
    assert await waiting.result() == (2, 2)


async def test_it_ends_with_an_erasure_and_offsets_begin_again(system, start):
    chat = system.lookup(Chat, 1)
    await chat.count_on(2)
    away = chat.lines.follow()
    await take(away, 2)
    waiting = [await start(collect, log.follow(2), []) for log in (chat.lines, chat.recent)]
    await system.erase(chat)
    assert await chat.count_on(5) == 5
    assert [await call.result() for call in waiting] == [None, None]
    assert [entry async for entry in away] == []
    assert await chat.lines.read() == [0, 1, 2, 3, 4]


async def test_it_follows_a_name_that_is_bound_meanwhile(system, start):
    await system.lookup(Chat, 7).count_on()
    waiting = await start(anext, system.lookup(Chat, "seven").lines.follow())
    await system.bind("seven", system.lookup(Chat, 7))
    assert await waiting.result() == (0, 0)


async def test_a_cancelled_read_loses_nothing(system):
    chat, seen = system.lookup(Chat, 1), []
    follower = chat.lines.follow()

    async def read():
        seen.append(await anext(follower))

    for steps in range(24):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(read)
            await chat.count_on(2)
            for _ in range(steps % 6):
                await trio.lowlevel.checkpoint()
            nursery.cancel_scope.cancel()
    assert seen + await take(follower, 48 - len(seen)) == numbered(48)


async def test_many_share_their_reads_and_outlast_whichever_leave(system, store, start):
    chat = system.lookup(Chat, 1)
    await chat.count_on()
    followers = [chat.lines.follow() for _ in range(30)]
    for follower in followers:
        await anext(follower)
    calls = [await start(anext, follower) for follower in followers]
    for call in calls[0], calls[-1], calls[-2]:
        call.scope.cancel()
    await store.quiet()
    reads = []

    async def count():
        reads.append(None)

    store.delay = count
    await chat.say(Said("ann", "hi"))
    entries = [await call.result() for call in calls[1:-2]]
    assert entries == [(1, Said("ann", "hi"))] * 27
    assert len({id(item) for _, item in entries}) == 27
    assert len(reads) < 27


@pytest.mark.full
async def test_followers_that_were_left_or_are_slow_cost_no_memory():
    async with ek.open_system(":memory:") as system:
        chat = system.lookup(Chat, 1)

        async def churn(keys):
            for key in keys:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(anext, system.lookup(Chat, key).lines.follow())
                    await trio.testing.wait_all_tasks_blocked()
                    nursery.cancel_scope.cancel()
                await chat.note(key)
                await chat.say("x" * 1000)
                await chat.trim(2**40)
            gc.collect()
            return tracemalloc.get_traced_memory()[0]

        await chat.count_on()
        await anext(slow := chat.lines.follow())
        tracemalloc.start()
        try:
            before = await churn(range(100, 150))
            assert await churn(range(150, 300)) - before < 150 * 400
        finally:
            tracemalloc.stop()
        with pytest.raises(ek.Lagged):
            await anext(slow)


async def test_a_shutdown_ends_the_wait_with_an_error(location, nursery):
    errors = []

    async def follow(chat):
        with pytest.raises(ek.SystemClosed) as closed:
            await collect(chat.lines.follow(), [])
        errors.append(closed.value)
        done.set()

    done = trio.Event()
    async with ek.open_system(location) as system:
        nursery.start_soon(follow, system.lookup(Chat, 1))
        await settle(system)
    await done.wait()
    assert errors


async def test_a_client_follows_from_one_host_to_the_next(tmp_path, nursery):
    seen, arrived = [], trio.Semaphore(0)

    async def host(count, task_status):
        async with ek.open_system(tmp_path, classes=[Chat]) as system:
            await system.lookup(Chat, "a").count_on(count)
            task_status.started((system, stop := trio.Event(), stopped := trio.Event()))
            await stop.wait()
        stopped.set()

    async def follow(follower):
        async for entry in follower:
            seen.append(entry)
            arrived.release()
            if len(seen) == 9:
                return

    system, stop, stopped = await nursery.start(host, 2)
    async with ek.connect(tmp_path) as client, trio.open_nursery() as following:
        chat = client.lookup(Chat, "a")
        assert await chat.lines.last(1) == [1]
        following.start_soon(follow, chat.lines.follow())
        for again in True, True, False:
            await system.lookup(Chat, "a").count_on()
            for _ in range(3):
                await arrived.acquire()
            stop.set()
            await stopped.wait()
            if again:
                system, stop, stopped = await nursery.start(host, 2)
    assert seen == numbered(9)


async def test_a_client_reads_the_largest_entries_and_no_private_log(tmp_path):
    options = {"max_bytes": 4096, "max_items": 64}
    async with ek.open_system(tmp_path, **options), ek.connect(tmp_path) as client:
        chat, items = client.lookup(Chat, 1), ["x" * 3965, "y" * 3965, *range(50), *range(50)]
        for item in items:
            await chat.say(item)
        assert await chat.lines.read() == items
        with pytest.raises(ek.SchemaError, match="private"):
            await chat._read_log("_notes", 0)
        with pytest.raises(ValueError, match="malformed"):
            await chat._read_log("lines", "0")


@pytest.mark.parametrize("is_client", [False, True])
def test_asyncio_follows_with_timeouts(tmp_path, is_client):
    async def main():
        async with ek.aio.open_system(tmp_path) as system, ek.aio.connect(tmp_path) as client:
            chat = (client if is_client else system).lookup(Chat, 1)
            follower = chat.lines.follow()
            for number in range(3):
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(anext(follower), 0.005)
                others = asyncio.gather(*(anext(chat.lines.follow(number)) for _ in range(5)))
                await chat.count_on()
                assert [await anext(follower), *await others] == [(number, number)] * 6
            assert await chat.lines.last(2) == [1, 2]

    asyncio.run(main())


@pytest.mark.parametrize("is_client", [False, True])
def test_a_thread_follows_with_a_plain_loop(tmp_path, is_client):
    with ek.blocking.open_system(tmp_path) as system, ek.blocking.connect(tmp_path) as client:
        door = client if is_client else system
        chat = door.lookup(Chat, 1)
        follower = chat.lines.follow()
        with pytest.raises(TimeoutError):
            follower.receive(timeout=0.01)
        door.call(chat.stream, 50)
        assert [entry for _, entry in zip(range(50), follower, strict=False)] == numbered(50)
        assert door.call(chat.lines.read, 48) == [48, 49]


async def test_a_plain_loop_on_the_system_s_own_thread_is_refused(system):
    with pytest.raises(RuntimeError, match="async for"):
        next(system.lookup(Chat, 1).lines.follow())
