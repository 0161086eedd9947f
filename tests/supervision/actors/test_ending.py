"""stop, wait, terminate and abandon."""

import contextlib
import gc
import weakref

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

import einkorn as ek


@ek.actor
class Worker:
    def __init__(self, log, action=None):
        self.log, self.action = log, action

    def on_stop(self, exit):
        self.log.append(exit)

    async def work(self, seconds):
        await trio.sleep(seconds)
        self.log.append("worked")

    async def act(self):
        await self.action(self)
        return "returned"


async def expect(error, call, *args):
    with pytest.raises(error):
        await call(*args)


@pytest.mark.parametrize("reason", list(ek.StopReason))
async def test_stop_never_restarts_whatever_the_reason(system, autojump_clock, reason):
    worker = await system.spawn(Worker, log := [])
    await ek.stop(worker, reason.value)
    assert log == [await ek.wait(worker)] == [ek.Killed(reason)]
    await trio.sleep(100)
    await expect(ek.ActorGone, worker.work, 0)
    await expect(ek.ActorGone, ek.tell, worker.work, 0)
    assert ek.try_tell(worker.work, 0) is ek.Sent.CLOSED


async def test_a_second_stop_changes_nothing(system):
    worker = await system.spawn(Worker, log := [])
    await ek.stop(worker)
    await ek.stop(worker, "killed")
    assert log == [await ek.wait(worker)] == [ek.Killed("shutdown")]


async def test_stop_lets_the_running_turn_end_but_not_the_queue(system, autojump_clock):
    worker = await system.spawn(Worker, log := [])
    await ek.tell(worker.work, 4)
    async with trio.open_nursery() as nursery:
        for _ in range(3):
            nursery.start_soon(expect, ek.ActorGone, worker.work, 0)
        await wait_all_tasks_blocked()
        await ek.stop(worker)
    assert log == ["worked", ek.Killed("shutdown")]


@pytest.mark.parametrize(("reason", "seconds"), [("shutdown", 6), ("killed", 0.001)])
async def test_a_turn_past_its_grace_is_cut_short(system, autojump_clock, reason, seconds):
    worker = await system.spawn(Worker, log := [])
    async with trio.open_nursery() as nursery:
        nursery.start_soon(expect, ek.ActorGone, worker.work, seconds)
        await wait_all_tasks_blocked()
        await ek.stop(worker, reason)
    assert log == [ek.Killed(reason)]


async def test_cutting_one_turn_short_harms_no_other_actor(system, autojump_clock):
    workers = [await system.spawn(Worker, []) for _ in range(10)]
    bystander = await system.spawn(Worker, log := [])
    for worker in workers:
        await ek.tell(worker.work, 100)
        await ek.tell(bystander.work, 1)
        await wait_all_tasks_blocked()
        await ek.stop(worker, "killed")
    await bystander.work(0)
    assert log == ["worked"] * 11


async def test_a_cancelled_stop_still_ends_the_actor(system, autojump_clock):
    worker = await system.spawn(Worker, [])
    await ek.tell(worker.work, 100)
    await wait_all_tasks_blocked()
    with trio.move_on_after(1):
        await ek.stop(worker)
    assert await ek.wait(worker) == ek.Killed("shutdown")


async def test_stopping_oneself_returns_at_once(system, autojump_clock):
    worker = await system.spawn(Worker, [], lambda self: ek.stop(ek.ref(self)))
    assert await worker.act() == "returned"
    assert await ek.wait(worker) == ek.Killed("shutdown")


async def test_stop_and_wait_refuse_wrong_arguments(system):
    worker = await system.spawn(Worker, [])
    await expect(ValueError, ek.stop, worker, "bored")
    await expect(TypeError, ek.stop, Worker([]))
    await expect(TypeError, ek.wait, "worker")
    await worker.work(0)


async def plainly(end):
    end()


async def caught(end):
    with contextlib.suppress(BaseException):
        end()


async def replaced(end):
    try:
        end()
    finally:
        raise ValueError


async def grouped(end):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(trio.sleep_forever)
        nursery.start_soon(plainly, end)


@pytest.mark.parametrize("how", [plainly, caught, replaced, grouped])
@pytest.mark.parametrize(
    ("end", "exit"), [(ek.terminate, ek.Exited(0)), (ek.abandon, ek.Abandoned())]
)
async def test_an_actors_own_exit_stands(system, autojump_clock, how, end, exit):
    worker = await system.spawn(Worker, log := [], lambda self: how(end))
    assert await worker.act() is None
    await expect(ek.ActorGone, worker.work, 0)
    assert log == [await ek.wait(worker)] == [exit]
    assert exit.reason is ek.StopReason.normal


async def test_a_task_that_outlives_its_turn_can_end_the_actor(system, autojump_clock):
    @ek.actor
    class Server(Worker):
        async def run(self):
            async with trio.open_nursery() as self.nursery:
                await trio.sleep_forever()

        async def quit_later(self):
            self.nursery.start_soon(plainly, ek.terminate)

    server = await system.spawn(Server, log := [])
    await wait_all_tasks_blocked()
    await server.quit_later()
    await trio.sleep(1)
    assert log == [ek.Exited(0)]


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("how", ["stop", "kill", "quit", "quit_slowly", "crash", "crash_slowly"])
async def test_ending_frees_everything_at_once(system, autojump_clock, no_collector, how):
    class Resource:
        pass

    @ek.actor
    class Holder:
        def __init__(self, resource):
            self.resource = resource
            watched.extend([weakref.ref(self), weakref.ref(resource)])

        async def run(self):
            await trio.sleep_forever()

        @ek.on_idle(1000)
        def _tick(self):
            pass

        async def stop(self):
            pass

        async def kill(self):
            await trio.sleep_forever()

        async def quit(self):
            ek.terminate()

        async def quit_slowly(self):
            await trio.sleep(0)
            ek.terminate()

        async def crash(self):
            raise ValueError

        async def crash_slowly(self):
            await trio.sleep(0)
            raise ValueError

    watched = []
    holder = await system.spawn(Holder, Resource())
    await ek.tell(getattr(holder, how))
    await trio.sleep(1)
    await ek.stop(holder, "killed" if how == "kill" else "shutdown")
    await wait_all_tasks_blocked()
    assert [ref() for ref in watched if ref() is not None] == []


@ek.grain
class RefDrawer:
    refs: list[object] = ek.field([])

    async def put(self, refs: list[object]):
        self.refs = refs

    async def get(self):
        return self.refs


@ek.actor
class Quitter:
    async def quit(self):
        ek.terminate()


async def through_the_store(system, drawer):
    await ek.stop(drawer)
    await ek.testing.settle(system)
    return await drawer.get()


@pytest.mark.parametrize("stored", ["before the end", "after it"])
async def test_an_exit_is_known_through_a_ref_that_was_only_in_the_store(system, stored):
    drawer, quitter = system.lookup(RefDrawer, 1), await system.spawn(Quitter)
    if stored == "before the end":
        await drawer.put([quitter])
    await quitter.quit()
    await ek.wait(quitter)
    if stored == "after it":
        await drawer.put([quitter])
    del quitter
    [ref] = await through_the_store(system, drawer)
    assert await ek.wait(ref) == (await ek.status(ref)).last_exit == ek.Exited(0)


async def test_only_the_latest_exits_of_stored_refs_are_kept(system):
    drawer, refs = system.lookup(RefDrawer, 1), [await system.spawn(Quitter) for _ in range(1025)]
    await drawer.put(refs)
    while refs:
        await ek.stop(refs.pop(0), "normal")
    first, second, *_ = await through_the_store(system, drawer)
    assert [(await ek.wait(ref)).reason for ref in (first, second)] == ["shutdown", "normal"]
