"""A durable message that keeps failing is retried, then parked, and never dropped."""

import itertools
import logging

import pytest
import trio
from post import Desk, World, elapse

import einkorn as ek
from einkorn.store import MemoryBackend
from einkorn.testing import settle


async def park(system, world, desk, item):
    world.plan(item, *[ValueError(item)] * 3)
    await ek.tell(desk.take, item)
    await elapse(system, 10, 20)
    return (await system.parked.list())[-1]


def pauses(attempts):
    return [round(b.at - a.at, 3) for a, b in itertools.pairwise(attempts)]


@ek.grain
class Plain:
    world: World = ek.consume()

    async def usual(self):
        await self.world.meet("x")

    @ek.retry(attempts=None, backoff=1, max_backoff=4)
    async def dogged(self):
        await self.world.meet("x")


@pytest.mark.parametrize(
    ("method", "expected", "parked"),
    [("usual", [0.5, 1, 2, 4, 8, 16, 32], 1), ("dogged", [1, 2] + [4] * 18, 0)],
)
async def test_the_pause_doubles_up_to_its_limit(autojump_clock, world, method, expected, parked):
    async with world.open(classes=[Plain]) as system:
        world.plan("x", *[ValueError] * 20)
        await ek.tell(getattr(system.lookup(Plain, 1), method))
        await trio.sleep(1000)
        assert pauses(world.attempts) == expected
        assert [a.number for a in world.attempts] == list(range(1, len(expected) + 2))
        assert len({a.message_id for a in world.attempts}) == 1
        assert system.statistics().parked == parked


async def test_only_the_failing_messages_own_sender_waits(mock_clock, office, world):
    a, b, hub = (office.lookup(Desk, key) for key in ("a", "b", "hub"))
    world.plan("a1", ValueError)
    await a.forward(hub, "a1", "a2")
    await b.forward(hub, "b1")
    await settle(office)
    await a.forward(hub, "a3")
    await hub.take("asked")
    await elapse(office, 9.9)
    assert await hub.read() == ["b1", "asked"]
    await elapse(office, 0.2)
    assert await hub.read() == ["b1", "asked", "a1", "a2", "a3"]
    assert len(await office.tombstones.list()) == 1


async def test_outside_a_handler_the_sender_is_the_task(mock_clock, office, world):
    desk = office.lookup(Desk, "a")
    world.plan(1, ValueError)
    await ek.tell(desk.take, 1)
    await ek.tell(desk.take, 2)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(ek.tell, desk.take, 3)
    await elapse(office, 10)
    assert await desk.read() == [3, 1, 2]


async def test_raising_retry_rolls_back_and_leaves_no_tombstone(autojump_clock, world):
    async with world.open() as system:
        world.plan("x", ek.Retry(after=3), ek.Retry(), ek.Retry())
        await ek.tell(system.lookup(Desk, "a").take, "x")
        await trio.sleep(100)
        assert pauses(world.of("x")) == [3, 20]
        assert [message.error_type for message in await system.parked.list()] == ["Retry"]
        assert await system.lookup(Desk, "a").read() == await system.tombstones.list() == []


async def test_a_retry_counts_when_it_comes_out_of_a_nursery(autojump_clock, world):
    alone = ExceptionGroup("", [ek.Retry(after=3), ExceptionGroup("", [ek.Retry(after=5)])])
    world.plan("x", alone, ExceptionGroup("", [ek.Refusal(), ek.Retry()]))
    async with world.open() as system:
        await ek.tell(system.lookup(Desk, "a").take, "x")
        await trio.sleep(100)
        assert pauses(world.of("x")) == [5, 20]
        assert await system.lookup(Desk, "a").read() == ["x"]
        assert await system.tombstones.list() == []


async def test_a_refused_tell_is_consumed_logged_and_counted(mock_clock, office, world, caplog):
    desk = office.lookup(Desk, "a")
    world.plan(1, ek.Refusal("not today"))
    await ek.tell(desk.take, 1)
    await ek.tell(desk.take, 2)
    await elapse(office, 100)
    assert await desk.read() == [2]
    assert "not today" in caplog.text
    counts = office.statistics()
    assert (counts.failed_tells, counts.parked, counts.backlog) == (1, 0, 0)


async def test_attempts_and_parked_mail_outlive_a_restart(mock_clock, location, world):
    world.plan("bad", *[ValueError("no good")] * 3)
    async with world.open(location) as system:
        await system.lookup(Desk, "a").forward(system.lookup(Desk, "b"), "bad", "next")
    for pause in 10, 20:
        async with world.open(location) as system:
            await elapse(system, pause)
    async with world.open(location) as system:
        (message,) = await system.parked.list()
        desk = system.lookup(Desk, "b")
        assert await desk.read() == ["next"]
        assert await desk.read_notices() == [("tell", "take", {"item": "bad"}, "ValueError")]
    assert [attempt.number for attempt in world.of("bad")] == [1, 2, 3]
    assert (message.subject, message.sender, message.attempts) == ("Desk/b", "Desk/a", 3)
    assert (message.error_message, message.message_id) == ("no good", world.of("bad")[0].message_id)


async def test_parked_mail_is_listed_retried_and_dropped(mock_clock, office, world):
    a, b = office.lookup(Desk, "a"), office.lookup(Desk, "b")
    first, second = await park(office, world, a, "x"), await park(office, world, b, "y")
    assert await office.parked.list(subject="Desk/b") == [second]
    assert await office.parked.list(limit=1) == [first]
    assert await office.parked.retry(first) == await office.parked.drop(second.sequence) == 1
    assert await office.parked.retry([first, second]) == 0
    await settle(office)
    assert (await a.read(), await b.read(), await office.parked.list()) == (["x"], [], [])
    assert world.of("x")[-1][1:3] == (1, first.message_id)


async def test_wrong_arguments_for_parked_mail_are_named(office):
    with pytest.raises(TypeError, match="parked message"):
        await office.parked.drop("all")
    with pytest.raises(TypeError, match="subject"):
        await office.parked.list(office.lookup(Desk, "a"))


async def test_an_on_parked_that_keeps_crashing_is_parked_and_that_is_the_end(
    mock_clock, office, world
):
    world.plan("notice", *[KeyError] * 10)
    await park(office, world, office.lookup(Desk, "a"), "x")
    await elapse(office, 10, 20, 100, 100)
    assert [message.method for message in await office.parked.list()] == ["take", "on_parked"]


async def test_mail_waits_uncounted_while_its_grain_cannot_activate(autojump_clock, world):
    async with world.open() as system:
        desk = system.lookup(Desk, "a")
        world.broken = OSError("no database")
        await ek.tell(desk.take, "x")
        await trio.sleep(400)
        world.broken = None
        await trio.sleep(600)
        assert await desk.read() == ["x"]
        assert [attempt.number for attempt in world.attempts] == [1]


@ek.grain
class Stillborn:
    def on_activate(self):
        raise OSError("no database")

    async def poke(self):
        pass


async def test_a_grain_that_never_activates_backs_off_and_harms_no_neighbour(
    autojump_clock, world, caplog
):
    caplog.set_level(logging.WARNING)
    async with world.open(classes=[Desk, Stillborn]) as system:
        broken, healthy = system.lookup(Stillborn, 1), system.lookup(Desk, 1)
        await ek.tell_every(0.1, broken.poke)
        for n in range(600):
            with pytest.raises(OSError, match="no database"):
                await broken.poke()
            await ek.tell(healthy.take, n)
            await trio.sleep(0.1)
        assert len(await healthy.read()) == 600
        assert len(await system.tombstones.list(limit=None)) < 40
        assert len(caplog.records) < 60


async def test_a_quarantined_message_is_parked_and_the_rest_are_served(mock_clock, office, world):
    office.quarantine.configure(enabled=True, threshold=1)
    desk = office.lookup(Desk, "a")
    world.plan("poison", ValueError)
    await ek.tell(desk.take, "poison")
    await ek.tell(desk.take, "good")
    await elapse(office, 10)
    (message,) = await office.parked.list()
    assert (message.error_type, await desk.read()) == ("Quarantined", ["good"])
    await office.quarantine.clear(desk)
    await office.parked.retry(message)
    await settle(office)
    assert await desk.read() == ["good", "poison"]


async def test_a_quarantined_activation_parks_all_mail_in_order(mock_clock, office, world):
    office.quarantine.configure(enabled=True, threshold=1)
    desk = office.lookup(Desk, "a")
    world.broken = OSError()
    for n in range(3):
        await ek.tell(desk.take, n)
        await elapse(office, 1)
    world.broken = None
    await office.quarantine.clear(desk)
    assert await office.parked.retry(await office.parked.list()) == 3
    await settle(office)
    assert await desk.read() == [0, 1, 2]


@pytest.mark.parametrize("wrong", [{"attempts": 0}, {"backoff": -1}, {"tries": 3}])
def test_a_wrong_retry_policy_names_its_field(wrong):
    with pytest.raises(ek.DeclarationError, match=next(iter(wrong))):
        ek.retry(**wrong)


def test_retry_on_an_actors_method_is_refused():
    with pytest.raises(ek.DeclarationError, match="only a grain's mail is retried") as caught:

        @ek.actor
        class Eager:
            @ek.retry(attempts=2)
            async def work(self):
                pass

    assert caught.value.field == "work"


async def test_a_notice_of_the_largest_message_may_crash_too(autojump_clock, world):
    large = "x" * 3980
    world.plan(large, *[ValueError()] * 3)
    world.plan("notice", ValueError())
    async with world.open(max_bytes=4000) as system:
        await ek.tell(system.lookup(Desk, 1).take, large)
        await trio.sleep(35)
        [newest] = await system.tombstones.list(limit=1)
        assert (newest.method, newest.error_type) == ("on_parked", "ValueError")


async def test_a_crash_is_recorded_though_its_values_can_no_longer_be_decoded(autojump_clock):
    readable = [True]

    class Fickle:
        pass

    ek.register(Fickle, encode=lambda _: 0, decode=lambda _: readable[0] and Fickle())

    @ek.grain
    @ek.retry(attempts=1)
    @ek.observe(state="full", current_message="full")
    @ek.tombstone(digest_includes=("payload", "state"))
    class Watched:
        kept: object = None

        async def keep(self, value):
            self.kept = value

        async def crash(self, value):
            readable.clear()
            raise ValueError

    async with ek.open_system(":memory:") as system:
        watched = system.lookup(Watched, 1)
        await watched.keep(Fickle())
        await ek.tell(watched.crash, Fickle())
        await settle(system)
        assert [one.error_type for one in await system.tombstones.list()] == ["ValueError"]
        assert [one.method for one in await system.parked.list()] == ["crash"]


async def test_an_actor_that_a_shutdown_has_stopped_costs_its_caller_no_attempt(autojump_clock):
    @ek.actor
    class Doorman:
        async def greet(self):
            pass

        def on_stop(self, exit):
            pass

    @ek.grain
    @ek.retry(attempts=1)
    class Latecomer:
        async def visit(self, doorman):
            await trio.sleep(9.5)
            await doorman.greet()

    store = MemoryBackend()
    async with ek.open_system(store, shutdown_timeout=10) as system:
        await ek.tell(system.lookup(Latecomer, 1).visit, await system.spawn(Doorman))
    assert (store.backlog().tells, store.backlog().parked) == (1, 0)
