"""Under any faults, an erasure that has returned has left nothing, and harmed no other grain."""

from contextlib import suppress

import pytest
import trio
from people import ALIAS, NAME, Person, traces_in

import einkorn as ek

FAULTS = (ek.StoreError, ek.OutcomeUnknown, ek.NotDelivered)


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
