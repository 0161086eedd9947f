import asyncio
import threading

import pytest

import einkorn as ek


def test_a_spawn_that_is_cancelled_as_it_succeeds_leaves_no_actor():
    started, stopped = threading.Event(), threading.Event()

    @ek.actor
    class Worker:
        def __init__(self):
            started.set()

        async def on_stop(self, exit):
            stopped.set()

    async def main():
        async with ek.aio.open_system(":memory:") as system:
            spawning = asyncio.create_task(system.spawn(Worker))
            await asyncio.sleep(0)
            # Each call lets the other thread go on, while this loop hears of no answer.
            while not started.is_set():
                system.statistics()
            system.statistics()
            spawning.cancel()
            with pytest.raises(asyncio.CancelledError):
                await spawning
            assert await asyncio.to_thread(stopped.wait, 20)

    asyncio.run(main())
