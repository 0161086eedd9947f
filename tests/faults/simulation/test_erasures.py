"""Under any faults, an erasure that has returned has left nothing, and harmed no other grain."""

from contextlib import suppress
from itertools import product

import pytest
import trio
from people import ALIAS, NAME, Person, traces_in

import einkorn as ek

FAULTS = (ek.StoreError, ek.OutcomeUnknown, ek.NotDelivered, TimeoutError)


async def insist(call, *args):
    while True:
        with suppress(*FAULTS):
            return await call(*args)
        await trio.sleep(0.1)


async def scenario(system):
    def person(key, call):
        return ek.options(system.lookup(Person, key), idempotency_key=call)

    async def live_on():
        for n in range(5):
            await insist(person("bob", f"note {n}").note, "public")

    await insist(person(NAME, "fill").fill, "private-field", 2)
    await insist(system.bind, ALIAS, system.lookup(Person, NAME))
    await insist(person(ALIAS, "note").note, "private-keyed")
    with suppress(ValueError, ek.Quarantined):
        await insist(person(ALIAS, "crash").crash, "private-crash")
    store = system._world.database.map
    async with trio.open_nursery() as nursery:
        nursery.start_soon(live_on)
        await insist(system.erase, system.lookup(Person, ALIAS))
        assert traces_in(b"".join(key + body for key, body in store.items(b""))) == []
    await insist(person(ALIAS, "anew").fill, "fresh", 1)
    await ek.testing.settle(system)
    looks = [await system.lookup(Person, key).look() for key in (NAME, ALIAS, "bob")]
    assert looks == [("", 0, 0), ("fresh", 1, 1), ("", 5, 0)]


@pytest.mark.parametrize(("nodes", "quick", "many"), [(1, 6, 60), (3, 1, 30)])
def test_an_erasure_under_faults(nodes, quick, many, full):
    ek.testing.simulate(scenario, seeds=range(many if full else quick), nodes=nodes)


@ek.grain
@ek.history()
class Inbox:
    seen: frozenset = frozenset()

    async def put(self, item: str) -> None:
        self.seen |= {item}

    async def read(self) -> frozenset:
        return self.seen


@ek.grain
class Relay:
    async def ask(self, key: str, item: str) -> None:
        await ek.lookup(Inbox, key).put(item)

    async def tell(self, key: str, item: str) -> None:
        await ek.tell(ek.lookup(Inbox, key).put, item)

    @ek.atomic
    async def transact(self, key: str, item: str) -> None:
        await ek.lookup(Inbox, key).put(item)


async def racing(system):
    """Relays on any node go on using both names, of which each then leads to a grain of its own."""

    async def use(how, key):
        call = getattr(system.lookup(Relay, how), how)
        while not erased.is_set():
            await insist(call, key, key)
            await trio.sleep(0.01)
        await insist(call, key, f"{key} {how}")

    erased, ways = trio.Event(), ("ask", "tell", "transact")
    await insist(system.lookup(Inbox, "name").put, "old")
    await insist(system.bind, "alias", system.lookup(Inbox, "name"))
    async with trio.open_nursery() as nursery:
        for how, key in product(ways, ("name", "alias")):
            nursery.start_soon(use, how, key)
        await trio.sleep(0.02)
        await insist(system.erase, system.lookup(Inbox, "name"))
        erased.set()
    await ek.testing.settle(system, after=100)
    for key in "name", "alias":
        assert await system.lookup(Inbox, key).read() - {key} == {f"{key} {how}" for how in ways}


@pytest.mark.parametrize(("nodes", "quick", "many"), [(1, 3, 40), (3, 1, 10)])
def test_calls_tells_and_transactions_that_race_an_erasure(nodes, quick, many, full):
    ek.testing.simulate(racing, seeds=range(many if full else quick), nodes=nodes)
