"""Starting an actor, and the ref that comes of it."""

import threading

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

import einkorn as ek


@ek.actor
class Worker:
    size = 3

    def __init__(self, log, *, delay=0, error=None):
        self.log, self.delay, self.error = log, delay, error
        log.append("init")

    async def on_start(self):
        try:
            await trio.sleep(self.delay)
        except trio.Cancelled:
            self.log.append("cancelled")
            raise
        if self.error:
            raise self.error
        self.log.append("start")

    def on_stop(self, exit):
        self.log.append("stop")

    async def run(self):
        pass

    def plain(self):
        pass

    async def _private(self):
        pass

    async def me(self):
        return ek.ref(self)

    async def hire(self):
        return await ek.spawn(Worker, self.log)

    async def crash(self):
        raise ValueError


class Http:
    pass


@ek.actor
class Fetcher:
    http: Http = ek.consume()

    def __init__(self, seen):
        seen.append(self.http)


async def test_spawn_returns_once_init_and_on_start_are_done(system, autojump_clock):
    await system.spawn(Worker, log := [], delay=3)
    assert log == ["init", "start"]


async def test_arguments_are_passed_as_they_are(system):
    await system.spawn(Worker, log := [threading.Lock()])
    assert log[1:] == ["init", "start"]


@pytest.mark.parametrize("error", [OSError("no disk"), ek.Refusal("no")])
async def test_a_failed_start_comes_out_of_spawn_and_is_not_retried(system, autojump_clock, error):
    with pytest.raises(type(error)):
        await system.spawn(Worker, log := [], error=error)
    await trio.sleep(100)
    assert log == ["init"]


async def test_the_exit_of_a_failed_start_is_startup_failed(system, autojump_clock):
    @ek.actor
    class Doomed:
        async def on_start(self):
            refs.append(ek.ref(self))
            raise OSError("no disk")

    refs = []
    for _ in range(20):
        with pytest.raises(OSError, match="no disk"):
            await system.spawn(Doomed)
    exits = [await ek.wait(ref) for ref in refs]
    assert {type(exit) for exit in exits} == {ek.StartupFailed}
    assert (exits[0].error.type, exits[0].reason) == ("OSError", "abnormal")


async def test_wrong_arguments_to_spawn_are_a_type_error(system):
    with pytest.raises(TypeError, match="colour"):
        await system.spawn(Worker, [], colour="red")


@pytest.mark.parametrize("cls", [Http, type("Undeclared", (Worker,), {}), 5])
async def test_spawn_takes_only_a_declared_actor(system, cls):
    with pytest.raises(TypeError, match=r"@ek\.actor"):
        await system.spawn(cls)


async def test_a_cancelled_spawn_leaves_no_actor_behind(system, autojump_clock):
    with trio.move_on_after(1):
        await system.spawn(Worker, log := [], delay=10)
    await trio.sleep(100)
    assert log == ["init", "cancelled"]


async def test_a_start_that_never_ends_meets_the_deadline(system, autojump_clock):
    with pytest.raises(ek.OutcomeUnknown):
        await system.spawn(Worker, log := [], delay=1000)
    await wait_all_tasks_blocked()
    assert log == ["init", "cancelled"]


async def test_an_actor_spawned_in_a_handler_restarts_too(system, autojump_clock):
    hired = await (await system.spawn(Worker, [])).hire()
    with pytest.raises(ValueError):
        await hired.crash()
    assert await hired.me() == hired


async def test_refs_compare_and_hash_by_actor(system):
    one, two = await system.spawn(Worker, []), await system.spawn(Worker, [])
    assert one != two
    assert len({one, await one.me(), ek.options(one, timeout=1), two}) == 2


async def test_actors_of_two_systems_are_never_equal(system):
    async with ek.open_system(":memory:") as other:
        assert await system.spawn(Worker, []) != await other.spawn(Worker, [])


@pytest.mark.parametrize("name", ["size", "log", "plain", "_private", "on_start", "on_stop", "run"])
async def test_a_ref_reaches_only_public_async_methods(system, name):
    worker = await system.spawn(Worker, [])
    with pytest.raises(AttributeError, match=name):
        getattr(worker, name)


async def test_the_verbs_of_a_handler_refuse_to_work_outside_one(system):
    for action in (ek.context, ek.terminate, ek.abandon, lambda: ek.ref(object())):
        with pytest.raises(RuntimeError, match="handler"):
            action()
    with pytest.raises(RuntimeError, match=r"system\.spawn"):
        await ek.spawn(Worker, [])


@pytest.mark.parametrize("key", [Http, type("FakeHttp", (Http,), {})])
async def test_a_consumed_field_is_provided_by_type_before_init(key):
    async with ek.open_system(":memory:", provide={key: (http := key())}) as system:
        await system.spawn(Fetcher, seen := [])
    assert seen == [http]


async def test_a_consumed_field_that_nobody_provides_fails_the_start(system):
    with pytest.raises(ek.EinkornError, match=r"Fetcher\.http.*provide="):
        await system.spawn(Fetcher, [])


@pytest.mark.parametrize("method", ["__init__", "on_start"])
async def test_the_tombstone_of_a_failed_start_names_what_raised(system, method):
    @ek.actor
    class Stillborn:
        def __init__(self):
            if method == "__init__":
                raise OSError

        def on_start(self):
            raise OSError

    with pytest.raises(OSError):
        await system.spawn(Stillborn)
    assert [tombstone.method for tombstone in await system.tombstones.list()] == [method]
