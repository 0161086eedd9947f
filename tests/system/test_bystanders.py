"""The runtime meets users' code and data outside any turn too. There also, what is wrong with one
value or exception costs only its own call."""

import asyncio
import enum
import errno
import logging
import sys
import zoneinfo
from dataclasses import dataclass
from datetime import datetime, timedelta

import pytest
import trio
import trio.testing

import einkorn as ek
import einkorn.testing


class Word(enum.StrEnum):
    NO = "no"


@dataclass(frozen=True)
class Frozen(Exception):
    code: int = 1


class Worded(Exception):
    def __str__(self):
        return Word.NO


class Speechless(Exception):
    def __str__(self):
        raise asyncio.CancelledError


class Forwarding(Exception):
    __slots__ = ("never_set",)

    def __getattr__(self, name):
        return {}[name]


class Empty(Exception):
    def __len__(self):
        return 0


class Argless(Exception):
    args = property(lambda self: 1 / 0)


class Untraceable(Exception):
    __traceback__ = property(lambda self: 1 / 0)


class Secretive(ExceptionGroup):
    exceptions = property(lambda self: 1 / 0)

    def __new__(cls):
        return super().__new__(cls, "some", [ValueError()])

    def __init__(self):
        pass


ERRORS = {
    cls.__name__: cls
    for cls in (Frozen, Worded, Speechless, Forwarding, Empty, Argless, Untraceable, Secretive)
}
each_error = pytest.mark.parametrize("name", ERRORS)


async def error_of(call):
    """Not `pytest.raises`, which would trip over some of these itself."""
    try:
        await call
    except Exception as error:
        return type(error)
    return None


class Comparable(type):
    def __eq__(cls, other):
        return cls is other


class OfUnhashableClass(metaclass=Comparable):
    pass


class Touchy:
    """Its hooks raise what is no Exception."""

    def __init__(self, fails_in):
        self.fails_in = fails_in


def touch(fails_in, step):
    if fails_in == step:
        raise asyncio.CancelledError
    return fails_in


ek.register(
    Touchy,
    encode=lambda touchy: touch(touchy.fails_in, "encode"),
    decode=lambda fails_in: Touchy(touch(fails_in, "decode")),
)

VALUES = {
    "unhashable class": lambda: OfUnhashableClass(),
    "in a list": lambda: [OfUnhashableClass()],
    "encode": lambda: Touchy("encode"),
    "decode": lambda: Touchy("decode"),
}
each_value = pytest.mark.parametrize("name", VALUES)


class Stray:
    async def ping(self):
        return "pong"

    async def crash(self, name):
        await trio.lowlevel.checkpoint()
        raise ERRORS[name]()

    @ek.raises(*ERRORS.values())
    async def refuse(self, name):
        await trio.lowlevel.checkpoint()
        raise ERRORS[name]()

    async def give(self, name):
        await trio.lowlevel.checkpoint()
        return VALUES[name]()

    async def carry(self, name):
        await trio.lowlevel.checkpoint()
        raise ek.Refusal(VALUES[name]())


@ek.actor
@ek.observe(state="full")
@ek.tombstone(digest_includes=("state",))
class StrayActor(Stray):
    async def keep_and_crash(self, name):
        self.kept = VALUES[name]()
        await self.crash("Frozen")

    async def take_attributes_and_crash(self, attributes):
        vars(self).update(attributes)
        await self.crash("Frozen")

    async def end(self, digits):
        await trio.lowlevel.checkpoint()
        ek.terminate(10**digits)


@ek.grain
@ek.retry(attempts=1)
class StrayGrain(Stray):
    async def on_parked(self, message, error):
        await ek.publish("parked", type(error).__name__)


@ek.actor
class Bystander:
    async def ping(self):
        return "pong"


@pytest.fixture
async def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("b") / "store"
    async with ek.open_system(folder, classes=[StrayGrain]), ek.connect(folder) as client:
        yield client


# Exceptions.


@each_error
async def test_an_odd_exception_is_parked_and_reported(system, name):
    grain = system.lookup(StrayGrain, 1)
    async with system.subscribe("parked") as parked:
        await ek.tell(grain.crash, name)
        assert await parked.receive() == name
    assert [one.error_type for one in await system.tombstones.list()] == [name]


async def test_odd_exceptions_reach_a_client(client):
    grain = client.lookup(StrayGrain, 1)
    for name, cls in ERRORS.items():
        assert await error_of(grain.crash(name)) is cls
    assert await grain.ping() == "pong"


@each_error
async def test_an_odd_refusal_is_given_again_under_its_key(system, name):
    grain = ek.options(system.lookup(StrayGrain, 1), idempotency_key="k")
    assert await error_of(grain.refuse(name)) is ERRORS[name]
    assert await error_of(grain.refuse(name)) is ERRORS[name]


@each_error
async def test_an_odd_exception_of_an_activation_goes_to_its_caller(system, name):
    @ek.grain
    class Stillborn(Stray):
        async def on_activate(self):
            raise ERRORS[name]()

    assert await error_of(system.lookup(Stillborn, 1).ping()) is ERRORS[name]


class Busy(ek.Retry):
    def __init__(self, **attributes):
        vars(self).update(attributes)


@pytest.mark.parametrize(
    ("attributes", "pause"),
    [({}, 5), ({"after": timedelta(seconds=7)}, 7), ({"after": float("nan")}, 5)],
)
async def test_a_retry_with_an_init_of_its_own(autojump_clock, system, attributes, pause):
    @ek.grain
    @ek.retry(backoff=5)
    class Clerk:
        async def work(self):
            if ek.context().attempt == 1:
                raise Busy(**attributes)
            await ek.publish("done", trio.current_time())

    began = trio.current_time()
    async with system.subscribe("done") as done:
        await ek.tell(system.lookup(Clerk, 1).work)
        assert await done.receive() - began == pytest.approx(pause, abs=0.01)


async def test_an_exit_code_too_long_to_print_is_refused(system):
    actor = await system.spawn(StrayActor)
    with pytest.raises(ValueError, match="64 bits"):
        await actor.end(5000)
    assert await actor.ping() == "pong"


@pytest.mark.parametrize("name", ["x" * 1025, "\udc80"], ids=["long", "surrogate"])
async def test_a_child_cannot_have_a_name_that_no_frame_could_carry(system, name):
    @ek.supervisor
    class Tree:
        pass

    tree = await system.spawn(Tree)
    with pytest.raises(ek.DeclarationError, match="1,024 bytes of UTF-8"):
        await ek.start_child(tree, name, ek.child(Bystander))
    assert await (await ek.start_child(tree, "x" * 1024, ek.child(Bystander))).ping() == "pong"


# Values.


@each_value
@pytest.mark.parametrize("role", ["actor", "grain"])
async def test_an_odd_value_in_an_answer_fails_only_its_call(system, role, name):
    ref = await system.spawn(StrayActor) if role == "actor" else system.lookup(StrayGrain, 1)
    with pytest.raises((ek.NotSendable, ek.SchemaError)):
        await ref.give(name)
    with pytest.raises(ek.Refusal):
        await ref.carry(name)
    assert await ref.ping() == "pong"


@each_value
async def test_an_odd_result_of_a_tell_with_a_key_is_dropped(system, name):
    grain = system.lookup(StrayGrain, 1)
    await ek.tell(ek.options(grain, idempotency_key="k").give, name)
    await ek.testing.settle(system)
    assert await grain.ping() == "pong"


@each_value
async def test_an_odd_value_in_the_state_does_not_stop_the_tombstone(system, name):
    with pytest.raises(Frozen):
        await (await system.spawn(StrayActor)).keep_and_crash(name)
    assert len(await system.tombstones.list()) == 1


async def test_attributes_that_are_no_names_do_not_stop_the_tombstone(system):
    with pytest.raises(Frozen):
        await (await system.spawn(StrayActor)).take_attributes_and_crash({(1, 2): 3, "a": 4})
    assert len(await system.tombstones.list()) == 1


async def test_the_search_for_refs_runs_none_of_the_users_code(system):
    @ek.actor
    class Holder(Stray):
        async def hold(self):
            self.held = [await ek.spawn(Bystander), OfUnhashableClass()]

    @ek.grain
    class Lazy:
        cache: dict = ek.ephemeral()

        def reconstruct(self):
            pass

        def __getattr__(self, name):
            return {}[name]

        async def hold(self):
            await ek.spawn(Bystander)

    holder = await system.spawn(Holder)
    await holder.hold()
    await system.lookup(Lazy, 1).hold()
    assert await error_of(holder.refuse("Argless")) is Argless


async def test_an_actor_that_awaits_a_proxy_can_be_killed(system):
    class Proxy:
        def __await__(self):
            self.inner = trio.sleep_forever().__await__()
            return self

        def __next__(self):
            return next(self.inner)

        def send(self, value):
            return self.inner.send(value)

        def __getattr__(self, name):
            return {}[name]

    @ek.actor
    class Waiter:
        async def wait_for_ever(self):
            await Proxy()

    waiter = await system.spawn(Waiter)
    await ek.tell(waiter.wait_for_ever)
    await trio.testing.wait_all_tasks_blocked()
    await ek.stop(waiter, "killed")
    assert "in wait_for_ever" in (await system.tombstones.list())[0].traceback


@dataclass(unsafe_hash=True)
class Spot:
    x: object


@ek.grain
class Board:
    marks: ek.Table[Spot, int] = ek.Table()

    async def fill(self, count):
        spot = Spot(0)
        for spot.x in range(count):
            self.marks[spot] = self.marks.get(spot, 0) + spot.x

    async def spoil(self):
        asked, removed, absent = Spot(0), Spot(1), Spot(-1)
        assert absent not in self.marks
        self.marks[asked] = -1
        del self.marks[removed]
        for spot in (asked, removed, absent, next(iter(self.marks))):
            spot.x = []
        raise ValueError

    async def read(self):
        return {spot.x: mark for spot, mark in self.marks.items()}


@pytest.mark.parametrize("count", [3, 70])  # the larger is recorded only in part
async def test_a_table_shares_no_key_with_a_handler_that_changes_it(system, count):
    board = system.lookup(Board, 1)
    await board.fill(count)
    await board.fill(count)
    assert await board.read() == {x: 2 * x for x in range(count)}
    with pytest.raises(ValueError):
        await board.spoil()
    assert await board.read() == {x: 2 * x for x in range(count)}


# Code that is no handler.


def cancelled(*_):
    raise asyncio.CancelledError


async def cancelled_later(*_):
    await trio.lowlevel.checkpoint()
    raise asyncio.CancelledError


@pytest.mark.parametrize("sink", [cancelled, cancelled_later])
async def test_a_sink_that_raises_no_exception_proper_has_failed(sink, caplog):
    async with ek.open_system(":memory:", tombstone_sink=sink) as system:
        with pytest.raises(Frozen):
            await system.lookup(StrayGrain, 1).crash("Frozen")
    assert "the tombstone sink failed" in caplog.text


async def test_a_migration_that_raises_no_exception_proper_has_failed(system):
    def define(version):
        @ek.grain
        @ek.persist(version=version, migrate=cancelled)
        class Ledger:
            total: int = 0

            async def add(self):
                self.total += 1

        return Ledger

    ledger = system.lookup(define(1), 1)
    await ledger.add()
    await ek.stop(ledger)
    await system.reload(define(2))
    with pytest.raises(ek.SchemaError, match="CancelledError"):
        await ledger.add()


@dataclass
class Quitter:
    at: float


ek.register(
    Quitter,
    encode=lambda quitter: quitter.at,
    decode=lambda at: Quitter(at) if trio.current_time() < at else sys.exit(3),
)


def quitting(version=1):
    @ek.grain
    @ek.persist(version=version, migrate=lambda *_: sys.exit(3))
    class Quits(Stray):
        turns: int = 0

        async def take(self, value=None):
            self.turns += 1

        async def give(self):
            await trio.lowlevel.checkpoint()
            return Quitter(0)

        async def post(self):
            await ek.tell_after(2, self.take, Quitter(trio.current_time() + 1))

    return Quits


async def exit_later(_):
    await trio.lowlevel.checkpoint()
    sys.exit(3)


@pytest.mark.parametrize("where", ["sink", "async sink", "result", "mail", "migration"])
async def test_sys_exit_outside_a_turn_shuts_down_in_good_order(autojump_clock, where):
    stopped = []
    sink = {"sink": lambda _: sys.exit(3), "async sink": exit_later}.get(where)

    @ek.actor
    class Tidy:
        async def on_stop(self, exit):
            await trio.sleep(0.1)
            stopped.append(exit)

    async def provoke(system, grain):
        if where == "migration":
            await grain.take()
            await ek.stop(grain)
            await system.reload(quitting(2))
        method = {"result": grain.give, "mail": grain.post, "migration": grain.take}.get(where)
        await error_of(method() if method else grain.crash("Frozen"))
        await trio.sleep(100)

    with pytest.raises(SystemExit, match="3"):
        async with ek.open_system(":memory:", tombstone_sink=sink) as system:
            await system.spawn(Tidy)
            await provoke(system, system.lookup(quitting(), 1))
    assert len(stopped) == 1
    assert system.statistics().parked == 0


async def test_mail_waits_while_its_time_zone_cannot_be_opened(autojump_clock, system, monkeypatch):
    got = []

    @ek.grain
    class Almanac:
        async def note(self, when):
            got.append(when)

    def short_of_descriptors(key):
        raise OSError(errno.EMFILE, "Too many open files")

    when = datetime(2026, 3, 1, tzinfo=zoneinfo.ZoneInfo("Europe/Oslo"))
    await ek.tell_after(1, system.lookup(Almanac, 1).note, when)
    with monkeypatch.context() as patch:
        patch.setattr(zoneinfo, "ZoneInfo", short_of_descriptors)
        await trio.sleep(10)
    await trio.sleep(10)
    assert (got, await system.parked.list()) == ([when], [])


@pytest.mark.parametrize(("base", "migrate"), [(object, cancelled), (dict, None)])
async def test_an_actor_that_cannot_take_up_new_code_keeps_the_old(system, base, migrate):
    def define(answer, base, migrate):
        @ek.actor
        @ek.reloadable(migrate=migrate)
        class Changing(base):
            async def ping(self):
                return answer

        return Changing

    actor = await system.spawn(define("old", object, None))
    with pytest.raises(ek.SchemaError, match="keeps its old code"):
        await system.reload(define("new", base, migrate))
    assert await actor.ping() == "old"
    await ek.testing.settle(system)
    assert [one.reason for one in await system.tombstones.list()] == ["migration_aborted"]


@pytest.mark.parametrize("verb", ["ask", "tell"])
async def test_a_runaway_recursion_that_sends_does_not_stall_the_others(autojump_clock, verb):
    @ek.actor
    class Slow:
        async def ping(self):
            await trio.lowlevel.checkpoint()
            return "pong"

    async def recurse(ref):
        await (ref.ping() if verb == "ask" else ek.tell(ref.ping))
        await trio.sleep(0.001)
        await recurse(ref)

    async with ek.open_system(":memory:") as system:
        receiver, other = await system.spawn(Slow), await system.spawn(Slow)
        with pytest.raises(RecursionError):
            await recurse(receiver)
        assert await other.ping() == await receiver.ping() == "pong"


async def test_a_log_handler_that_raises_loses_only_its_line(system, monkeypatch, capsys):
    class Unplugged(logging.Handler):
        def emit(self, record):
            raise ConnectionError("the collector is down")

    monkeypatch.setattr(logging.getLogger("einkorn"), "handlers", [Unplugged()])
    with pytest.raises(Frozen):
        await system.lookup(StrayGrain, 1).crash("Frozen")
    assert len(await system.tombstones.list()) == 1
    assert "the collector is down" in capsys.readouterr().err


async def test_frozen_errors_of_resources_do_not_keep_the_others_open():
    closed = []

    class Leaky:
        async def __aenter__(self):
            return self

        async def __aexit__(self, *_):
            closed.append(self)
            raise Frozen

    async def run():
        provide = {key: ek.resource(lambda: Leaky()) for key in (int, str, bytes)}
        async with ek.open_system(":memory:", provide=provide):
            pass

    assert await error_of(run()) is Frozen
    assert len(closed) == 3
