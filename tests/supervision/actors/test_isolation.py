"""Whatever one actor does, and in whatever order things happen, the system goes on."""

import contextlib
import random
import subprocess
import sys

import pytest
import trio
from trio.testing import MockClock

import einkorn as ek


@ek.actor
class Bystander:
    async def ping(self):
        await trio.sleep(1)
        return "pong"


@contextlib.asynccontextmanager
async def connection():
    async with trio.open_nursery() as nursery:
        nursery.start_soon(trio.sleep_forever)
        yield
        nursery.cancel_scope.cancel()


@ek.actor
class Careless:
    """Leaves a nursery or a cancel scope open at the end of a turn, which trio forbids."""

    def __init__(self):
        self.stack = contextlib.AsyncExitStack()

    async def connect(self):
        await self.stack.enter_async_context(connection())

    async def set_deadline(self):
        self.stack.enter_context(trio.move_on_after(0.5))

    async def on_stop(self, exit):
        await self.stack.aclose()


@ek.actor
class Client(Careless):
    async def on_start(self):
        await self.connect()


async def leave_a_scope_open(where):
    async with ek.open_system(":memory:") as system:
        bystander = await system.spawn(Bystander)
        with contextlib.suppress(RuntimeError):
            careless = await system.spawn(Client if where == "on_start" else Careless)
            if where != "on_start":
                await ek.tell(getattr(careless, where))
            await trio.sleep(0.1)
            await ek.tell(bystander.ping)
            await trio.sleep(0.5)
            await ek.stop(careless)
        print(await bystander.ping(), await bystander.ping())


@pytest.mark.parametrize("where", ["connect", "set_deadline", "on_start"])
def test_a_scope_left_open_by_a_turn_harms_no_other_actor(where):
    # In a process of its own: a corrupted trio run would fail the tests that come after it.
    command = [sys.executable, __file__, where]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (0, "pong pong\n"), done.stderr
    assert "Bystander" not in done.stderr


async def test_a_handler_may_use_threads_and_is_still_in_its_turn_there(system):
    @ek.actor
    class Threaded:
        async def same(self):
            return ek.ref(self) == await trio.to_thread.run_sync(ek.ref, self)

    assert await (await system.spawn(Threaded)).same()


@ek.actor
@ek.mailbox(capacity=2)
@ek.reductions(limit=3)
@ek.raises(ek.EinkornError)
class Dancer:
    def __init__(self, dice, troupe, seen):
        self.dice, self.troupe, self.seen, self.busy = dice, troupe, seen, False

    async def on_start(self):
        await trio.sleep(self.dice.choice([0, 1]))

    async def on_stop(self, exit):
        self.seen.append("overlap" if self.busy else object())
        await trio.sleep(self.dice.choice([0, 1, 10]))

    async def fast(self, number):
        self.seen.append("overlap" if self.busy else number)
        self._stumble()
        return number

    async def slow(self, number):
        self.seen.append("overlap" if self.busy else number)
        self.busy = True
        try:
            await trio.sleep(self.dice.choice([0, 0, 1, 2]))
            if self.dice.random() < 0.4:
                await self.dice.choice(self.troupe).slow(self.dice.random())
            self._stumble()
        finally:
            self.busy = False
        return number

    def _stumble(self):
        if self.dice.random() < 0.1:
            raise OSError
        if self.dice.random() < 0.03:
            ek.terminate(self.dice.choice([0, 1, 1]))


@pytest.mark.parametrize("seed", range(10))
async def test_in_a_random_crowd_each_message_runs_alone_and_at_most_once(autojump_clock, seed):
    async def act(system):
        number, index = dice.random(), dice.randrange(len(troupe))
        ref = ek.options(troupe[index], timeout=dice.choice([0, 1, 2, 30]))
        method = dice.choice([ref.fast, ref.slow])
        if number < 0.05:
            await ek.stop(ref, dice.choice(list(ek.StopReason)))
        elif number < 0.15:
            troupe[index] = await system.spawn(Dancer, dice, troupe, seen)
        elif number < 0.4:
            await ek.tell(method, number)
        else:
            assert await method(number) in (number, None)
            assert number in seen

    async def caller(system):
        for _ in range(30):
            patience = trio.move_on_after(dice.choice([0, 1, 2, 100]))
            with patience, contextlib.suppress(ek.EinkornError, OSError):
                await act(system)
            await trio.sleep(dice.choice([0, 1]))

    dice, troupe, seen = random.Random(seed), [], []
    async with trio.open_nursery() as nursery, ek.open_system(":memory:") as system:
        troupe += [await system.spawn(Dancer, dice, troupe, seen) for _ in range(4)]
        for _ in range(8):
            nursery.start_soon(caller, system)
        await trio.sleep(dice.randrange(10, 50))
    assert "overlap" not in seen
    assert len(seen) == len(set(seen))


if __name__ == "__main__":
    trio.run(leave_a_scope_open, sys.argv[1], clock=MockClock(autojump_threshold=0))
