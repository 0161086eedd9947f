"""What is particular to a client on asyncio. The tests of `ek.connect` run against it too."""

import asyncio
import inspect
import os
import socket
import threading
import time
from contextlib import AsyncExitStack, ExitStack, contextmanager, suppress
from contextvars import ContextVar

import postgres
import pytest
import trio
import uvloop
from bridged import Till, TillIsShort
from processes import PATIENCE, python

import einkorn as ek
from einkorn.supervision import PROPAGATED

USER = ContextVar("aio_connect_user")


@ek.grain
class Turnstile:
    passed: list[object] = ek.field([])

    async def let_in(self, who=None):
        self.passed.append(who)
        return self.passed

    async def jam(self):
        await ek.publish("jams", "jammed")
        while not FREED.is_set():
            await trio.sleep(0.002)

    async def user(self):
        return USER.get(None)


FREED = threading.Event()


@pytest.fixture(params=[asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
def run(request):
    return request.param


def on_each_loop(test):
    def on_loop(run, **fixtures):
        run(asyncio.wait_for(test(**fixtures), PATIENCE))

    parameter = inspect.Parameter("run", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    on_loop.__signature__ = inspect.Signature(
        [parameter, *inspect.signature(test).parameters.values()]
    )
    return on_loop


class Host:
    """A host on a thread of its own, which can be replaced."""

    def __init__(self, where):
        self.where = where
        self._block = ExitStack()

    def start(self):
        block = ek.blocking.open_system(self.where, classes=[Till, Turnstile])
        self.system = self._block.enter_context(block)

    def stop(self):
        FREED.set()
        self._block.close()


@contextmanager
def hosting(where):
    FREED.clear()
    (host := Host(where)).start()
    try:
        yield host
    finally:
        host.stop()


@pytest.fixture
def host(tmp_path):
    with hosting(tmp_path) as host:
        yield host


@pytest.fixture(params=["folder", "postgres"])
def any_host(request, tmp_path):
    with hosting(tmp_path if request.param == "folder" else postgres.shared().url()) as host:
        yield host


@on_each_loop
async def test_it_starts_no_thread_and_leaves_nothing_behind(any_host, monkeypatch):
    started, start = [], threading.Thread.start

    def note_and_start(thread):
        if threading.current_thread() is threading.main_thread():
            started.append(thread)
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", note_and_start)
    tasks = asyncio.all_tasks()
    async with ek.aio.connect(any_host.where) as client, client.subscribe("bell") as bell:
        till = client.lookup(Till, "a")
        assert sorted(await asyncio.gather(*(till.add(1) for _ in range(100)))) == [*range(1, 101)]
        with pytest.raises(TillIsShort):
            await till.add(-101)
        await ek.tell_after(0, till.ring, "soon")
        assert await bell.receive() == "soon"
        assert (await ek.status(await till.hire())).lifecycle == "running"
    assert started == []
    assert asyncio.all_tasks() == tasks


@on_each_loop
async def test_it_goes_on_with_the_next_host_after_all_other_tasks_were_cancelled(any_host):
    tasks = asyncio.all_tasks()
    async with ek.aio.connect(any_host.where) as client, client.subscribe("bell") as bell:
        till = client.lookup(Till, "a")
        assert await till.add(1) == 1
        await asyncio.to_thread(any_host.stop)
        for _ in range(20):
            for task in asyncio.all_tasks() - tasks:
                task.cancel()
            await asyncio.sleep(0)
        with pytest.raises(ek.NotDelivered, match="no host took it"):
            await ek.options(till, timeout=0.01).add(1)
        adding = asyncio.create_task(till.add(1))
        await asyncio.to_thread(any_host.start)
        assert await adding == 2
        with pytest.raises(ek.Lagged):
            await bell.receive()


@on_each_loop
async def test_a_call_that_times_out_is_withdrawn_unless_it_has_begun(host):
    async with ek.aio.connect(host.where) as client, client.subscribe("jams") as jams:
        turnstile = client.lookup(Turnstile, 1)
        jamming = asyncio.create_task(turnstile.jam())
        queued = asyncio.create_task(turnstile.let_in("withdrawn"))
        while (await ek.status(turnstile)).mailbox_len != 1:
            pass
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(queued, 0)
        with pytest.raises(ek.NotDelivered):
            await ek.options(turnstile, timeout=0.01).let_in("late")
        FREED.set()
        await jamming
        assert await jams.receive() == "jammed"
        assert await turnstile.let_in("next") == ["next"]


@on_each_loop
async def test_a_call_that_is_cancelled_as_it_ends_harms_no_other(host):
    async with ek.aio.connect(host.where) as client:
        till = client.lookup(Till, "a")
        for steps in range(40):
            calls = [asyncio.create_task(till.add()) for _ in range(3)]
            for _ in range(steps):
                await asyncio.sleep(0)
            calls[1].cancel()
            first, _, last = await asyncio.gather(*calls, return_exceptions=True)
            assert (first, last) == (0, 0)
        ending = asyncio.create_task(till.add())
        await asyncio.sleep(0)
        ending.cancel()
    with pytest.raises(asyncio.CancelledError):
        await ending


@on_each_loop
async def test_an_ask_runs_after_its_tasks_tells_also_from_a_child_task(host):
    async with ek.aio.connect(host.where) as client:
        turnstile = client.lookup(Turnstile, 1)
        await ek.tell(turnstile.jam)
        for number in range(5):
            await ek.tell(turnstile.let_in, number)
        asking = asyncio.create_task(turnstile.let_in(5))
        while not (await ek.status(turnstile)).mailbox_len:
            pass
        FREED.set()
        assert await asking == list(range(6))


@on_each_loop
async def test_each_task_propagates_its_own_variables(host, request):
    request.addfinalizer(lambda: PROPAGATED.pop(USER.name))
    ek.propagate(USER)

    async def as_user(name):
        USER.set(name)
        return await client.lookup(Turnstile, 1).user()

    async with ek.aio.connect(host.where) as client:
        assert await asyncio.gather(as_user("ann"), as_user("bo")) == ["ann", "bo"]
        assert await client.lookup(Turnstile, 1).user() is None


@on_each_loop
async def test_a_cancelled_block_still_sends_what_try_tell_accepted(host):
    async def tell_and_wait():
        async with ek.aio.connect(host.where) as client:
            for number in range(100):
                ek.try_tell(client.lookup(Turnstile, 1).let_in, number)
            asyncio.current_task().cancel()
            await asyncio.Event().wait()

    with pytest.raises(asyncio.CancelledError):
        await asyncio.create_task(tell_and_wait())
    passed = host.system.call(host.system.lookup(Turnstile, 1).let_in, 100)
    assert passed == list(range(101))


@pytest.mark.parametrize("store", ["folder", "postgres"])
@on_each_loop
async def test_with_no_host_it_times_out_or_is_cancelled_and_leaks_nothing(store, tmp_path):
    where = tmp_path if store == "folder" else postgres.shared().url()
    tasks, descriptors = asyncio.all_tasks(), os.listdir("/proc/self/fd")
    with pytest.raises(ek.NotDelivered, match="found no host"):
        async with ek.aio.connect(where, call_timeout=0.02):
            pass
    for steps in range(12):
        entering = asyncio.create_task(ek.aio.connect(where).__aenter__())
        for _ in range(steps):
            await asyncio.sleep(0)
        entering.cancel()
        with pytest.raises(asyncio.CancelledError):
            await entering
    assert asyncio.all_tasks() == tasks
    assert len(os.listdir("/proc/self/fd")) <= len(descriptors)


@on_each_loop
async def test_a_thread_can_look_up_try_to_tell_and_close_a_subscription(host):
    async with ek.aio.connect(host.where) as client, client.subscribe("quiet") as quiet:
        turnstile = await asyncio.to_thread(client.lookup, Turnstile, 1)
        assert await asyncio.to_thread(ek.try_tell, turnstile.let_in, 1) is ek.Sent.ACCEPTED
        assert await turnstile.let_in(2) == [1, 2]
        reading = asyncio.create_task(anext(quiet, "over"))
        await asyncio.to_thread(quiet.close)
        assert await reading == "over"


@on_each_loop
async def test_a_thread_that_the_loop_blocks_on_gets_an_error_and_no_deadlock(host):
    errors = []

    def look_up():
        try:
            client.lookup(Turnstile, 1)
        except RuntimeError as error:
            errors.append(str(error))

    async with AsyncExitStack() as stack:
        client = None
        while client is None:
            with suppress(ek.NotDelivered):  # on a loaded machine
                block = ek.aio.connect(host.where, call_timeout=0.05)
                client = await stack.enter_async_context(block)
        (thread := threading.Thread(target=look_up)).start()
        thread.join()
    assert len(errors) == 1 and "do not block it on a thread" in errors[0]


@pytest.mark.parametrize(
    "elsewhere", [lambda use: asyncio.run(use()), trio.run], ids=["aio", "trio"]
)
@on_each_loop
async def test_another_loop_is_refused_and_so_is_use_after_the_block(host, elsewhere):
    async with ek.aio.connect(host.where) as client:
        till = client.lookup(Till, "a")
        uses = [
            lambda: till.add(1),
            lambda: ek.tell(till.add, 1),
            lambda: ek.status(till),
            lambda: client.publish("news", 1),
            lambda: client.subscribe("news").__aenter__(),
        ]
        for use in uses:

            async def attempt(use=use):
                await use()

            with pytest.raises(RuntimeError, match="run_coroutine_threadsafe"):
                await asyncio.to_thread(elsewhere, attempt)
        assert await till.add() == 0
    for use in uses:
        with pytest.raises(ek.SystemClosed):
            await use()
    assert ek.try_tell(till.add) is ek.Sent.CLOSED


@on_each_loop
async def test_a_reminder_goes_by_the_databases_clock(monkeypatch):
    real = time.time
    with hosting(postgres.shared().url()) as host:
        async with ek.aio.connect(host.where) as client, client.subscribe("bell") as bell:
            with monkeypatch.context() as patch:
                patch.setattr(time, "time", lambda: real() + 3600)
                await ek.tell_after(0, client.lookup(Till, "a").ring, "now")
            assert await bell.receive() == "now"


@on_each_loop
async def test_a_silent_first_host_of_the_url_is_passed_over(monkeypatch):
    monkeypatch.setattr("einkorn.store.postgres.connection._dial.TIME_FOR_THE_REST", 0.05)
    with hosting(postgres.shared().url()) as host, socket.create_server(("127.0.0.1", 0)) as mute:
        both = host.where.replace("@", f"@127.0.0.1:{mute.getsockname()[1]},")
        async with ek.aio.connect(f"{both}&connect_timeout=0") as client:
            assert await client.lookup(Till, "a").add(1) == 1


FORKING = """
import asyncio, os, sys, uvloop, einkorn as ek

def open_files():
    paths = [f"/proc/self/fd/{name}" for name in os.listdir("/proc/self/fd")]
    return {os.readlink(path) for path in paths if os.path.exists(path)}

async def main():
    before = open_files()
    async with ek.aio.connect(sys.argv[1]) as client:
        own = {name for name in open_files() - before if name.startswith("socket")}
        if child := os.fork():
            os.waitpid(child, 0)
            await client.publish("news", 1)
            return print("the parent goes on")
        try:
            await client.publish("news", 2)
        except ek.SystemClosed:
            print("the child has", len(own & open_files()), "of", len(own), flush=True)
    os._exit(0)

globals()[sys.argv[2]].run(main())
"""


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
def test_a_fork_leaves_the_client_and_its_socket_to_the_parent(host, loop):
    said = python("-c", FORKING, host.where, loop).stdout
    assert said.splitlines() == ["the child has 0 of 1", "the parent goes on"]


async def test_trio_is_told_the_way(tmp_path):
    with pytest.raises(RuntimeError, match=r"on trio, use .*ek\.connect"):
        async with ek.aio.connect(tmp_path):
            pass


class Relaying:
    upstream: ek.Client = ek.consume()
    count: int = 0

    async def relay(self):
        self.count += 1
        till = self.upstream.lookup(Till, "a")
        async with self.upstream.subscribe("bell") as bell:
            await ek.tell(till.add, 1)
            await self.upstream.publish("bell", self.count)
            return await bell.receive(), await till.add(1), (await ek.status(till)).lifecycle


@pytest.mark.parametrize("system_on", ["trio", "asyncio"])
@pytest.mark.parametrize("client_on", ["trio", "asyncio"])
def test_handlers_of_either_kind_can_use_a_client_of_either_kind(host, client_on, system_on):
    @ek.grain
    class OnTrio(Relaying):
        pass

    @ek.aio.grain
    class OnAsyncio(Relaying):
        pass

    async def relay_through_both(library):
        maker = ek if client_on == "trio" else ek.aio
        provide = {ek.Client: maker.resource(lambda: maker.connect(host.where))}
        async with library.open_system(":memory:", provide=provide) as system:
            return [await system.lookup(cls, 1).relay() for cls in (OnTrio, OnAsyncio) * 2]

    if system_on == "trio":
        answers = trio.run(relay_through_both, ek)
    else:
        answers = asyncio.run(relay_through_both(ek.aio))
    assert answers == [(1, 2, "running"), (1, 4, "running"), (2, 6, "running"), (2, 8, "running")]
