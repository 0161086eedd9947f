"""Entering and leaving the block of ek.aio.open_system or ek.aio.connect."""

import asyncio
import threading

import pytest
from bridged import Doorman, Till, on_asyncio

import einkorn as ek


@pytest.fixture(autouse=True)
def no_thread_is_left():
    yield
    assert [thread for thread in threading.enumerate() if thread.name == "einkorn"] == []


@on_asyncio
async def test_what_keeps_it_from_opening_is_raised_as_itself(tmp_path):
    with pytest.raises(ek.NotDelivered, match="no host"):
        async with ek.aio.connect(tmp_path, call_timeout=0.01):
            pass
    block = ek.aio.open_system(tmp_path)
    async with block:
        with pytest.raises(ek.StoreLocked):
            async with ek.aio.open_system(tmp_path):
                pass
        with pytest.raises(RuntimeError, match="only once"):
            await block.__aenter__()


@on_asyncio
async def test_waiting_for_a_host_can_be_cancelled(tmp_path):
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0.02), ek.aio.connect(tmp_path, call_timeout=1000):
            pass


@on_asyncio
async def test_an_exception_comes_out_as_itself_after_the_hooks():
    stopped = threading.Event()
    with pytest.raises(KeyError):
        async with ek.aio.open_system(":memory:") as system:
            await system.spawn(Doorman, None, stopped)
            raise KeyError
    assert stopped.is_set()


@on_asyncio
async def test_however_often_it_is_cancelled_the_shutdown_finishes_accepted_work():
    released, stopped, holding = threading.Event(), threading.Event(), asyncio.Future()

    async def host():
        async with ek.aio.open_system(":memory:") as system, system.subscribe("door") as door:
            asking = asyncio.create_task((await system.spawn(Doorman, released, stopped)).hold())
            await door.receive()
            holding.set_result([asking])
            await asyncio.Future()

    hosting = asyncio.create_task(host())
    [asking] = await holding
    for _ in range(5):
        hosting.cancel()
        await asyncio.sleep(0.002)
    assert not hosting.done()
    released.set()
    with pytest.raises(asyncio.CancelledError):
        await hosting
    assert stopped.is_set()
    assert await asking is None


@on_asyncio
async def test_calls_that_race_the_shutdown_are_counted_or_refused(tmp_path):
    under_way = asyncio.Event()

    async def keep_adding(till):
        added = 0
        with pytest.raises(ek.SystemClosed):
            while True:
                await till.add(1)
                added += 1
                if added == 2:
                    under_way.set()
        return added

    async with ek.aio.open_system(tmp_path) as system:
        till = system.lookup(Till, "a")
        callers = asyncio.gather(*(keep_adding(till) for _ in range(50)))
        await under_way.wait()
    added = sum(await callers)
    async with ek.aio.open_system(tmp_path) as system:
        assert await system.lookup(Till, "a").add() == added > 0


@on_asyncio
async def test_a_system_that_ends_by_itself_ends_the_block():
    with pytest.raises(SystemExit, match="3"):
        async with ek.aio.open_system(":memory:") as system:
            await ek.tell((await system.spawn(Doorman)).leave)
            await asyncio.Future()
    assert asyncio.current_task().cancelling() == 0
