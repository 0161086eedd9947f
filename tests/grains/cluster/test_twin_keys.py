"""The id 7 and the name "7", on different nodes."""

import pytest
import trio
from nodes import is_on

import einkorn as ek


@ek.grain
class Ticket:
    uses: int = 0

    async def use(self):
        self.uses += 1

    async def get(self):
        return self.uses


CLASSES = [Ticket]


@pytest.fixture
async def apart(nodes, two):
    """Numbers whose id is on one node, and whose name is on the other. All are active."""
    await nodes.balanced()
    numbers = [n for n in range(200) if is_on(two[0], Ticket, n) != is_on(two[0], Ticket, str(n))]
    for key in (key for n in numbers[:30] for key in (n, str(n))):
        assert await two[0].lookup(Ticket, key).get() == 0
    assert len(numbers) >= 30
    return numbers[:30]


async def test_a_twin_that_is_active_on_another_node_gets_no_state(two, apart):
    for key, twin in (apart[0], str(apart[0])), (str(apart[1]), apart[1]):
        await two[0].lookup(Ticket, key).use()
        for method in "use", "get":
            with pytest.raises(ek.InvalidKey, match=f"use the key {key!r}"):
                await getattr(two[0].lookup(Ticket, twin), method)()


async def test_of_twins_that_commit_at_once_on_two_nodes_just_one_gets_state(two, apart):
    answered = []

    async def use(key):
        [system] = [system for system in two if is_on(system, Ticket, key)]
        try:
            await system.lookup(Ticket, key).use()
        except ek.InvalidKey:
            return
        answered.append(key)

    for number in apart:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(use, number)
            nursery.start_soon(use, str(number))
    assert list(map(int, answered)) == apart
    assert {key async for key in two[0].keys(Ticket)} == set(answered)
