"""An erasure frees names that other processes have learnt, and resent calls still run once."""

import pytest
from nodes import key_on, keys_on
from people import Person

import einkorn as ek
from einkorn.grains.transport.server import _incoming

CLASSES = [Person]


async def test_no_node_or_client_follows_a_freed_name_to_its_old_grain(url, three):
    old, heir = key_on(three[0], Person), key_on(three[2], Person)
    freed, given = (name for name, _ in zip(keys_on(three[1], Person), "12", strict=False))
    await three[0].lookup(Person, old).fill("old", 1)
    await three[0].lookup(Person, heir).fill("heir", 1)
    async with ek.connect(url) as client:
        callers = [client, *three]

        async def streets(name):
            return {(await caller.lookup(Person, name).look())[0] for caller in callers}

        for name in (freed, given):
            await three[2].bind(name, three[2].lookup(Person, old))
            assert await streets(name) == {"old"}
        await three[2].erase(three[2].lookup(Person, freed))
        await three[0].lookup(Person, old).fill("reborn", 1)
        await three[2].bind(given, three[2].lookup(Person, heir))
        await client.lookup(Person, freed).fill("fresh", 1)
        assert [await streets(name) for name in (old, freed, given)] == [
            {"reborn"},
            {"fresh"},
            {"heir"},
        ]


@pytest.mark.parametrize("key", [pytest.param("ada", marks=pytest.mark.full), "alias"])
async def test_a_call_and_a_tell_that_are_resent_after_it_do_not_run_again(
    url, nodes, monkeypatch, key
):
    system = await nodes.start()
    await system.bind("alias", system.lookup(Person, "ada"))
    seen, receiver = [], _incoming._receiver
    monkeypatch.setattr(_incoming, "_receiver", lambda *call: seen.append(call) or receiver(*call))
    async with ek.connect(url) as client:
        await client.lookup(Person, key).note("asked")
        await ek.tell(client.lookup(Person, key).note, "told")
        await client.erase(client.lookup(Person, key))
    (host, ask), (_, tell) = seen[-2:]
    errors = []
    _incoming.admit_ask(host, ask._replace(resent=True), 0, lambda *a: errors.append(a[2]), None)
    await _incoming.admit_tell(host, tell._replace(resent=True), None)
    await ek.testing.settle(system)
    assert [str(error).partition(", but ")[2] for error in errors] == [
        "its answer was erased with the grain"
    ]
    assert await system.lookup(Person, key).look() == ("", 0, 0)
