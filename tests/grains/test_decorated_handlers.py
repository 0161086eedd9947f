"""A handler and its decorators get a call as it was made, however it travels."""

import base64
import enum
import random
from contextlib import AsyncExitStack, suppress
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import partial

import decorators
import pytest
import stores
import trio
from decorators import for_tenant, passing, supplying

import einkorn as ek
from einkorn._system.admin._calling import call_grain
from einkorn.store import Change, GrainAddress, MemoryBackend, NewMail, StoredReply
from einkorn.testing import settle


class Planned(Exception):
    pass


class Case:
    """A random signature under random decorators, and a call that fits."""

    def __init__(self, seed):
        self.log, self.crashes = [], False
        self._random = chance = random.Random(seed)
        self.source = self._draw_source()
        scope = {"note": self._note}
        exec(self.source, scope)
        self.decorators = chance.choices(decorators.FUNCTIONS, k=chance.randrange(3))
        self.decorators += chance.choices(decorators.OBJECTS, k=chance.randrange(2))
        method = scope["act"]
        for decorate in self.decorators:
            method = decorate(method, self.log)

        async def begin(instance):
            await ek.start_task(instance.act, *self.args, **self.kwargs)

        async def tell_self(instance):
            await ek.tell(instance.act, *self.args, **self.kwargs)

        members = {"act": method, "begin": begin, "tell_self": tell_self}
        self.plain, self.grain, self.actor = (
            type(f"{role}{seed}", (), members) for role in ("Plain", "Drawn", "Acting")
        )

    def __repr__(self):
        return f"{self.source} under {self.decorators} with {self.args}, {self.kwargs}"

    def _draw_source(self):
        chance, names = self._random, list("abcde")
        chance.shuffle(names)
        required, optional = chance.randrange(3), chance.randrange(3)
        parts = [names.pop() + ("=0" if n >= required else "") for n in range(required + optional)]
        parts.insert(chance.randint(0, len(parts)), "/")
        parts += chance.choice([[], ["*rest"], ["*", "only=0"], ["*rest", "only"]])
        parts += chance.choice([[], ["**more"]])
        return f"async def act(self, {', '.join(parts)}): note(dict(locals(), self=None))"

    def _note(self, received):
        self.log.append(received)
        if self.crashes:
            raise Planned

    async def draw_call(self):
        """Return whether one was found. What plain Python makes of it is then `expected`."""
        chance, keywords = self._random, [*"abcde", "only", "tenant", "verbose", "0", "**a", "args"]
        for _ in range(200):
            self.args = tuple(range(1, 1 + chance.randrange(5)))
            drawn = chance.sample(keywords, chance.randrange(4))
            self.kwargs = {name: 10 + n for n, name in enumerate(drawn)}
            self.log.clear()
            with suppress(TypeError):
                await self.plain().act(*self.args, **self.kwargs)
                self.expected = list(self.log)
                self.log.clear()
                return True
        return False

    def check(self, way):
        assert self.log == self.expected, way
        self.log.clear()


async def call_through(case, ref, system, place):
    ways = {
        "ask": ref.act,
        "tell": partial(ek.tell, ref.act),
        "reminder": partial(ek.tell_after, 0, ref.act),
        "task": lambda *_, **__: ref.begin(),
        "tell to self": lambda *_, **__: ref.tell_self(),
    }
    for way, send in ways.items():
        await send(*case.args, **case.kwargs)
        with trio.fail_after(20):
            await settle(system)
            while not case.log:  # a reminder's time is the calendar's
                await trio.sleep(0.001)
                await settle(system)
        case.check(f"{way}, {place}")


async def crash_and_repeat(case, ref, system):
    case.crashes = True
    await ek.tell(ref.act, *case.args, **case.kwargs)
    await settle(system)
    case.check("a tell that crashes")
    case.crashes = False
    [parked] = await system.parked.list()
    assert sorted(parked.arguments.values()) == sorted([*case.args, *case.kwargs.values()])
    await system.parked.retry(parked)
    await settle(system)
    case.check("a retry of parked mail")

    [tombstone] = await system.tombstones.list(f"{case.grain.__name__}/1")
    capsule = (await system._node.archive.read_full(tombstone.sequence)).recording
    recording = base64.b64encode(capsule).decode()
    await trio.to_thread.run_sync(ek.testing.replay, case.grain, recording)
    case.check("a replay")


@pytest.mark.parametrize("kind", stores.KINDS)
async def test_any_signature_under_any_decorators_gets_the_same_call_every_way(kind, tmp_path):
    for first in range(0, stores.examples(kind), 10):  # each class slows down a system's `settle`
        cases = [Case(seed) for seed in range(first, first + 10)]
        cases = [case for case in cases if await case.draw_call()]
        assert cases
        await call_every_way(cases, stores.new_location(kind, tmp_path / str(first)))


async def call_every_way(cases, location):
    for case in cases:
        ek.grain(ek.retry(attempts=1)(case.grain))
        ek.actor(case.actor)
    async with AsyncExitStack() as blocks:
        opening = ek.open_system(location, classes=[case.grain for case in cases])
        system = await blocks.enter_async_context(opening)
        callers = {"here": system}
        if not isinstance(location, MemoryBackend):
            callers["client"] = await blocks.enter_async_context(ek.connect(location))
        for case in cases:
            for place, caller in callers.items():
                await call_through(case, caller.lookup(case.grain, 1), system, place)
            await call_through(case, await system.spawn(case.actor), system, "actor")
            await crash_and_repeat(case, system.lookup(case.grain, 1), system)
            if all(map(str.isidentifier, case.kwargs)):
                words = [*map(str, case.args), *(f"{k}={v}" for k, v in case.kwargs.items())]
                said = await call_grain(system, case.grain.__name__, 1, "act", words, None, 20)
                assert said[0] == "returned", (said, case)
                case.check("einkorn call")


def ledger(method):
    @ek.grain
    class Ledger:
        add = method

    return Ledger


@pytest.mark.parametrize("decorate", [*decorators.FUNCTIONS, *decorators.OBJECTS])
async def test_each_argument_counts_for_an_idempotency_key(system, decorate):
    async def add(self, *args, amount=0, **kwargs):
        pass

    ref = ek.options(system.lookup(ledger(decorate(add, [])), 1), idempotency_key="k")
    args = () if decorate is decorators.keywords_only else ("acme",)
    await ref.add(*args, amount=5)
    await ref.add(*args, amount=5)
    with pytest.raises(ek.KeyReused):
        await ref.add(*args, amount=6)
    with pytest.raises(ek.KeyReused):
        await ref.add(*["other" for _ in args], amount=5, **({} if args else {"tenant": "other"}))


NOON = datetime(2030, 1, 1, 12, tzinfo=UTC)


@pytest.mark.parametrize("decorate", [None, passing, supplying, decorators.without_wraps])
@pytest.mark.parametrize("tells", [False, True])
async def test_equal_arguments_are_a_repeat_however_they_are_passed(system, decorate, tells):
    runs = []

    async def add(self, amount, when):
        runs.append(amount)

    async def add_in_session(self, session, amount, when):
        runs.append(amount)

    method = add_in_session if decorate is supplying else add
    cls = ledger(decorate(method, []) if decorate else method)
    ref = ek.options(system.lookup(cls, 1), idempotency_key="k")
    send = partial(ek.tell, ref.add) if tells else ref.add
    await send(Decimal("10.0"), NOON)
    await send(when=NOON.astimezone(timezone(timedelta(hours=2))), amount=Decimal("10.00"))
    await ref.add(Decimal(10), when=NOON)
    await settle(system)
    assert runs == [10]


@pytest.mark.parametrize("decorate", [passing, supplying, for_tenant, decorators.partly_applied])
async def test_a_stored_message_survives_reordered_parameters(location, decorate):
    seen = []
    supplied = "session, " if decorate in (supplying, decorators.partly_applied) else ""
    first = ("acme",) if decorate is for_tenant else ()

    def release(parameters, body):
        scope = {"seen": seen, "Planned": Planned}
        exec(f"async def add(self, {supplied}{parameters}): {body}", scope)
        return ek.retry(attempts=1)(ledger(decorate(scope["add"], [])))

    old = release("amount, note=''", "raise Planned")
    async with ek.open_system(location, classes=[old]) as system:
        ref = system.lookup(old, 1)
        await ek.tell(ref.add, *first, 1, "both")
        await ek.tell(ref.add, *first, 2, note="one")
        await ek.tell(ref.add, *first, 3)
        await settle(system)
    new = release("note='', amount=0", "seen.append((amount, note))")
    async with ek.open_system(location, classes=[new]) as system:
        parked = await system.parked.list()
        assert sorted(message.arguments["amount"] for message in parked) == [1, 2, 3]
        await system.parked.retry(parked)
        await settle(system)
    assert sorted(seen) == [(1, "both"), (2, "one"), (3, "")]


async def test_einkorn_call_reads_each_word_by_the_parameter_that_it_reaches(system):
    seen = []

    async def add(self, session: object, amount: Decimal, note: str = ""):
        seen.append((amount, note))

    system.lookup(ledger(for_tenant(supplying(add, []), [])), 1)
    for words in ["acme", "1.10", "007"], ["note=007", "amount=1.10"]:
        assert (await call_grain(system, "Ledger", 1, "add", words, None, 20))[0] == "returned"
    assert seen == [(Decimal("1.10"), "007")] * 2


class Door(enum.Enum):
    OPEN = 1
    SHUT = 2


@pytest.mark.parametrize("decorate", [decorators.without_wraps, *decorators.OBJECTS])
async def test_einkorns_own_decorators_hold_beneath_others(system, decorate):
    @ek.raises(KeyError)
    async def find(self, *args):
        raise KeyError

    @ek.in_state(Door.OPEN)
    async def enter(self, *args):
        return "in"

    members = {"find": decorate(find, []), "enter": decorate(enter, []), "state": Door.SHUT}
    room = await system.spawn(ek.actor(type("Room", (), members)))
    with pytest.raises(KeyError):
        await room.find()
    with pytest.raises(ek.Refusal, match="OPEN"):
        await room.enter()
    assert await system.tombstones.list() == []


@pytest.mark.parametrize("decorate", decorators.OBJECTS)
async def test_a_hook_may_be_under_a_decorators_object(system, decorate):
    async def on_activate(self, *args):
        self.n += 1

    async def read(self):
        return self.n

    members = {"on_activate": decorate(on_activate, []), "read": read, "n": 0}
    cls = ek.grain(type("Hooked", (), members | {"__annotations__": {"n": int}}))
    assert await system.lookup(cls, 1).read() == 1


@ek.grain
class Purse:
    seen: list[object] = ek.field([])

    @partial(supplying, log=[])
    async def put(self, session, amount, note=""):
        self.seen.append((amount, note))
        return len(self.seen)

    async def read(self):
        return self.seen


# What store format 1 wrote for put(Decimal("10.0"), note="x") with the key "asked", and for a tell
# of put(Decimal("20.0"), note="y") with the key "told": the outcome, the claim and the message.
OUTCOMES_1 = {
    "7ff5e78810144eb998d65c86b00075da": "93c410dec8d3f4086319a956b0d31b98eaac87c40101c0",
    "7799fd8a45b8b65e1b2c1b7506ba7692": "91c41090be6212f1ca25ddcde70b11d50ea0da",
}
TELL_1 = (
    "9c01a3707574c41682a773657373696f6ed60332302e30a46e6f7465a179"
    "01c0cb41dacdb8abbbf425a4746f6c64c0c0c000c0"
)


async def test_keys_and_mail_of_format_1_match_their_true_repeats(store):
    here, now = GrainAddress("Purse", 1), datetime.now(UTC).timestamp()
    outcomes = [
        StoredReply(here, bytes.fromhex(digest), bytes.fromhex(body), now, now + 600)
        for digest, body in OUTCOMES_1.items()
    ]
    pending = NewMail(here, bytes(16), "uid", "tell", bytes.fromhex(TELL_1))
    async with ek.open_system(store) as system:
        await store.plant(Change("Purse", 1, replies=outcomes, sends=[pending]))
        purse = system.lookup(Purse, 1)
        asked, told = (ek.options(purse, idempotency_key=key) for key in ("asked", "told"))
        with trio.fail_after(20):
            while not await purse.read():  # the system was not told of the planted message
                await ek.tell(purse.read)
        assert await asked.put(Decimal("10.0"), note="x") == 1
        await ek.tell(asked.put, Decimal("10.0"), note="x")
        assert await told.put(Decimal("20.0"), note="y") == 1
        await ek.tell(told.put, Decimal("20.0"), note="y")
        for ref in asked, told:
            for send in ref.put, partial(ek.tell, ref.put):
                with pytest.raises(ek.KeyReused):
                    await send(Decimal("10.0"), note="z")
        await settle(system)
        assert await purse.read() == [(20, "y")]
