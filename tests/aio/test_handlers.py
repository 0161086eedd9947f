"""Handlers, hooks and tasks of asyncio classes, and what their child tasks can do."""

import asyncio
import contextvars
import math
import subprocess
import sys
import threading
import time
from contextlib import aclosing

import anyio
import pytest
import sniffio
import trio
from on_asyncio import Agent, Counter, Script, TrioCounter

import einkorn as ek
from einkorn.testing import settle


async def test_gather_and_task_groups_call_grains_of_both_kinds(perform):
    async def script(self):
        ours, theirs = ek.lookup(Counter, "a"), ek.lookup(TrioCounter, "b")
        first = await asyncio.gather(ours.add(1), theirs.add(2), ours.add(3))
        async with asyncio.TaskGroup() as group:
            second = [group.create_task(theirs.add_to("a", n)) for n in (10, 20)]
        return first, [task.result() for task in second]

    assert await perform(script) == ([1, 2, 4], [14, 34])


async def test_child_tasks_touch_the_fields_and_their_tells_commit_with_the_turn(system, perform):
    async def script(self, fails):
        async def child(amount):
            await asyncio.sleep(0)
            self.total += amount
            await ek.tell(ek.lookup(Counter, "a").add, amount)

        await asyncio.gather(child(1), child(2))
        assert not fails

    await perform(script, False)
    with pytest.raises(AssertionError):
        await perform(script, True)
    await settle(system)
    assert await system.lookup(Script, "s").read() == await system.lookup(Counter, "a").add(0) == 3


async def test_a_grain_sets_reminders_for_methods_of_self(autojump_clock, system, perform):
    async def script(self):
        await ek.tell_after(1, self._count, "once")
        await ek.tell_at(ek.now(), self._count, "once")
        return await ek.tell_every(10, self._count, "series")

    assert await perform(script) == await perform(script)
    await settle(system, after=25)
    assert await system.lookup(Counter, "once").add(0) == 4000
    assert await system.lookup(Counter, "series").add(0) == 2000


async def test_every_function_works_in_a_child_task(autojump_clock, system, perform):
    async def child(self):
        counter = ek.lookup(Counter, "a")
        await ek.committed()
        await ek.tell_after(1, counter.add, 1)
        await ek.tell_at(ek.now(), counter.add, 10)
        await ek.cancel(await ek.tell_every(1, counter.add, 100))
        await ek.start_task(self._count, "a")
        await ek.publish("news", "sent")
        agent = await ek.spawn(Agent)
        assert (await ek.status(agent)).lifecycle == "running"
        await ek.stop(agent)
        return (await ek.wait(agent)).reason.value, ek.context().key

    async with system.subscribe("news") as events:
        result = await perform(lambda self: asyncio.create_task(child(self)))
        assert result == ("shutdown", "s")
        assert await events.receive() == "sent"
    await settle(system, after=5)
    assert await system.lookup(Counter, "a").add(0) == 1011


async def test_sleeps_and_timeouts_follow_the_virtual_clock(autojump_clock, perform):
    async def script(self):
        await asyncio.sleep(20)
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(5):
                await asyncio.sleep(3600)

    autojump_clock.jump(1e9)  # where floats no longer tell nanoseconds apart
    await perform(script)
    assert trio.current_time() == 1e9 + 25


async def test_a_virtual_clock_waits_for_threads_and_sockets(autojump_clock, perform):
    async def script(self):
        async def greet(reader, writer):
            await asyncio.to_thread(threading.Event().wait, 0.02)
            writer.write(b"hello")
            writer.close()

        async with await asyncio.start_server(greet, "127.0.0.1") as server:
            reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
            text = await reader.read()
            writer.close()
        return text

    assert await perform(script) == b"hello"
    assert trio.current_time() == 0


async def test_anyio_and_subprocesses_work(perform):
    async def script(self):
        async with anyio.create_task_group() as group:
            group.start_soon(ek.lookup(Counter, "a").add, 5)
        with anyio.move_on_after(0.001) as scope:
            await ek.lookup(Counter, "a").hang()
        assert await anyio.to_thread.run_sync(lambda: self.total) == 0
        return scope.cancelled_caught, (await anyio.run_process(["echo", "hi"])).stdout

    assert await perform(script) == (True, b"hi\n")


async def test_an_async_generator_that_is_dropped_is_closed_on_asyncio(perform):
    async def script(self):
        closed = asyncio.Event()

        async def numbers():
            try:
                yield await ek.lookup(Counter, "a").add(7)
            finally:
                await asyncio.sleep(0)
                closed.set()

        first = await anext(numbers())
        await closed.wait()
        return first

    assert await perform(script) == 7


async def test_a_call_copies_its_arguments_and_takes_its_place_at_once(perform):
    async def script(self):
        counter, amounts = ek.lookup(Counter, "a"), [1]

        async def change():
            amounts.append(100)

        calls = [counter.add_all(amounts), change(), *(counter.add(0) for _ in range(50))]
        return await asyncio.gather(*calls)

    assert await perform(script) == [1, None, *[1] * 50]


async def test_a_handler_that_cannot_suspend_has_the_loop_and_no_task(system):
    @ek.aio.actor
    class Latch:
        def __init__(self):
            self.opened = asyncio.get_running_loop().create_future()

        async def open(self):
            self.opened.set_result(None)
            return asyncio.current_task() is None, sniffio.current_async_library()

        async def run(self):
            await self.opened
            ek.terminate()

    latch = await system.spawn(Latch)
    await trio.testing.wait_all_tasks_blocked()
    assert await latch.open() == (True, "asyncio")
    assert await ek.wait(latch) == ek.Exited(0)
    assert sniffio.current_async_library() == "trio"
    assert asyncio._get_running_loop() is None


async def test_hooks_run_as_asyncio_tasks(system):
    ran = []

    async def note(name):
        async with asyncio.timeout(10):
            await asyncio.sleep(0)
        ran.append(name)

    @ek.aio.grain
    class Hooked:
        async def on_activate(self):
            await note("on_activate")

        async def on_deactivate(self):
            await note("on_deactivate")

        async def touch(self):
            await ek.stop(await ek.spawn(Starter))

    @ek.aio.actor
    class Starter:
        async def on_start(self):
            await note("on_start")

        async def on_stop(self, exit):
            await note("on_stop")

    await system.lookup(Hooked, 1).touch()
    await ek.stop(system.lookup(Hooked, 1))
    assert ran == ["on_activate", "on_start", "on_stop", "on_deactivate"]


async def test_an_owner_on_trio_accepts_a_child_that_starts_on_asyncio(system):
    @ek.aio.actor
    class Child:
        async def on_start(self):
            await asyncio.sleep(0)

    @ek.actor
    class Owner:
        accepted = 0

        @ek.accept(Child)
        def take(self, child):
            self.accepted += 1

        async def grow(self):
            await ek.spawn(Child)
            return self.accepted

    assert await (await system.spawn(Owner)).grow() == 1


async def test_a_cycle_through_a_child_task_is_a_deadlock(perform):
    async def script(self):
        await asyncio.gather(ek.ref(self).read())

    with pytest.raises(ek.Deadlock):
        await perform(script)


async def test_what_a_turn_sets_in_its_context_is_its_own(perform):
    variable = contextvars.ContextVar("variable", default=0)

    async def script(self):
        variable.set(variable.get() + 1)
        await ek.lookup(Counter, "a").add(1)
        return variable.get()

    assert [await perform(script), await perform(script), variable.get()] == [1, 1, 0]


async def test_the_system_can_be_used_from_an_asyncio_task(system):
    async def use():
        async with system.subscribe("news") as events:
            await system.publish("news", 1)
            assert await anext(events) == 1
        await ek.tell(system.lookup(Counter, "a").add, 2)
        assert await asyncio.wait_for(system.lookup(Counter, "a").add(0), 10) == 2
        await system.spawn(Agent)
        await settle(system)
        assert await system.tombstones.list() == []
        async with aclosing(system.keys(Counter)) as keys:
            return [key async for key in keys]

    assert await ek.aio.call(use) == ["a"]


async def test_a_class_can_change_its_decorator_by_a_reload(system):
    def declare(decorator, sleep):
        @decorator
        class Either:
            total: int = 0

            async def add(self):
                await sleep(0.001)
                self.total += 1
                return self.total

        return Either

    ref = system.lookup(declare(ek.grain, trio.sleep), "a")
    assert await ref.add() == 1
    await system.reload(declare(ek.aio.grain, asyncio.sleep))
    assert await ref.add() == 2
    await system.reload(declare(ek.grain, trio.sleep))
    assert await ref.add() == 3


async def test_a_loop_that_counts_reductions_lets_asyncio_run(system):
    @ek.aio.actor
    @ek.reductions(10, yield_at="loop_backedge")
    class Spinner:
        async def spin(self):
            asyncio.get_running_loop().call_soon((flags := []).append, True)
            for _ in range(100):
                pass
            return list(flags)

    assert await (await system.spawn(Spinner)).spin() == [True]


@pytest.mark.parametrize("wait", [lambda: trio.sleep(1), trio.lowlevel.checkpoint])
async def test_awaiting_trio_names_the_decorator_and_harms_no_other_grain(system, perform, wait):
    with pytest.raises(RuntimeError, match=r"Script runs on asyncio: .* with @ek\.grain"):
        await perform(lambda self: wait())
    assert await system.lookup(TrioCounter, "b").add_to("a", 1) == 1


@pytest.mark.parametrize(
    "wait", [lambda: asyncio.sleep(1), lambda: asyncio.sleep(0), lambda: asyncio.to_thread(int)]
)
async def test_awaiting_asyncio_on_trio_names_the_decorator(system, wait):
    @ek.grain
    class Plain:
        async def wait(self):
            await ek.lookup(Counter, "a").add(1)
            await wait()

    with pytest.raises((RuntimeError, TypeError), match=r"Plain runs on trio: .*@ek\.aio\.grain"):
        await system.lookup(Plain, 1).wait()


def test_a_program_with_no_asyncio_class_does_not_import_asyncio():
    program = """
import sys, trio, einkorn as ek

@ek.grain
class Plain:
    async def ping(self):
        await ek.publish("pings", 1)

async def main():
    async with ek.open_system(":memory:") as system:
        await system.lookup(Plain, 1).ping()

trio.run(main)
sys.exit("asyncio" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


async def test_a_told_turn_that_gathers_a_call_back_is_not_run_twice(system):
    runs = []

    @ek.aio.grain
    class Shop:
        async def order(self):
            for _ in range(1000):  # a backlog, behind which the next ask is held
                await ek.tell(ek.lookup(Depot, 1).count)
            await ek.tell(ek.lookup(Depot, 1).ship)

        async def check(self):
            await ek.lookup(Depot, 1).count()

        async def confirm(self):
            runs.append("confirm")

    @ek.aio.grain
    class Depot:
        async def ship(self):
            runs.append("ship")
            await asyncio.gather(*(ek.lookup(Shop, 1).confirm() for _ in range(2)))

        async def count(self):
            return 0

    await system.lookup(Shop, 1).order()
    await system.lookup(Shop, 1).check()
    await settle(system)
    assert runs == ["ship", "confirm", "confirm"]


@pytest.mark.parametrize("when", [math.nan, "soon"])
async def test_a_timer_with_no_time_fails_only_its_own_turn(system, perform, when):
    async def script(self):
        asyncio.get_running_loop().call_at(when, print)
        await asyncio.sleep(0.001)

    with pytest.raises((ValueError, TypeError)):
        await perform(script)
    await system.lookup(Counter, "a").hang(0.001)


async def test_the_loops_time_is_the_monotonic_clock_as_under_asyncio_run(perform):
    async def script(self):
        async with asyncio.timeout_at(time.monotonic() + 600):
            await asyncio.sleep(0.001)
        with pytest.raises(TimeoutError):
            async with asyncio.timeout_at(time.monotonic() + 0.001):
                await asyncio.Future()
        return asyncio.get_running_loop().time() - time.monotonic()

    assert await perform(script) == pytest.approx(0, abs=60)


async def test_a_ref_on_a_threads_own_loop_names_the_way_back(perform):
    async def script(self):
        await asyncio.to_thread(asyncio.run, ek.lookup(Counter, "a").add(1))

    with pytest.raises(RuntimeError, match="run_coroutine_threadsafe"):
        await perform(script)
