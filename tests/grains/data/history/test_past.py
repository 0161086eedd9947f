"""`state_at` gives a grain as it was, and `restore` puts that back."""

import random
from datetime import timedelta

import pytest
import trio
from chronicles import USER, Order, fields, revisions

import einkorn as ek
from einkorn.testing import settle

TICK = timedelta(microseconds=1)


async def test_a_state_is_found_by_its_number_or_by_a_time(system):
    order = system.lookup(Order, "a")
    assert await system.state_at(order, ek.now()) is None
    await order.put({"tea": 1})
    await order.add(5)
    await order.close()
    states = [None, (0, "", [("tea", 1)]), (5, "", [("tea", 1)]), None]
    assert [fields(await system.state_at(order, number)) for number in range(4)] == states
    for one in await revisions(system, order):
        assert fields(await system.state_at(order, one.time)) == states[one.number]
        assert fields(await system.state_at(order, one.time - TICK)) == states[one.number - 1]
    with pytest.raises(LookupError, match="Order/a has no revision 4: its latest is 3"):
        await system.state_at(order, 4)
    with pytest.raises(RuntimeError, match="detached"):
        await (await system.state_at(order, 1)).add()


@pytest.mark.parametrize("large", [0, pytest.param(1100, marks=pytest.mark.full)])
async def test_each_revision_of_a_random_life_has_the_state_that_a_call_saw(system, large, full):
    chance, order = random.Random(large), system.lookup(Order, "a")
    states = [None]

    def some_lines():
        size = chance.choice([1, 3, large])
        return {chance.randrange(size + 5): chance.randrange(3) for _ in range(size * 3)}

    steps = [
        lambda: order.add(),
        lambda: order.write(chance.choice("xy") * chance.choice([1, 3000])),
        lambda: order.put(some_lines()),
        lambda: order.put(some_lines(), clear=True),
        lambda: system.lookup(Order, 0).run(
            [("a", "put", some_lines()), ("a", "put", some_lines(), (), chance.random() < 0.5)]
        ),
        lambda: system.restore(order, chance.randrange(len(states))),
        lambda: system.restore(order, chance.randrange(len(states))),
        lambda: ek.stop(order),
        lambda: system.delete(order),
    ]
    for _ in range((12 if large else 50) * (3 if full else 1)):
        await chance.choice(steps)()
        if (latest := await anext(system.history(order), None)) and latest.number == len(states):
            states.append(None if latest.deleted else await order.read())
        assert await order.read() == (states[-1] or (0, "", []))
    assert len(states) > 7
    assert [fields(await system.state_at(order, n)) for n in range(len(states))] == states


async def test_a_restore_is_a_revision_and_so_can_be_undone(system):
    order = system.lookup(Order, "a")
    await order.put({"tea": 1, "jam": 2, "ham": 3})
    await order.put({"egg": 4}, remove=["tea"])
    await order.add(5)
    USER.set("ann")
    await system.restore(order, 1)
    assert await order.read() == (0, "", [("tea", 1), ("jam", 2), ("ham", 3)])
    latest = await anext(system.history(order))
    assert (latest.number, latest.kind, latest.context) == (4, "restore", {USER.name: "ann"})
    assert latest.changes == {"lines": ({"egg": 4}, {"tea": 1}), "total": (5, 0)}
    await system.restore(order, 3)
    assert await order.read() == (5, "", [("jam", 2), ("ham", 3), ("egg", 4)])


async def test_a_restore_revives_and_deletes(system):
    order, before = system.lookup(Order, "a"), ek.now() - timedelta(seconds=1)
    await order.add(5)
    await system.restore(order, before)
    assert [key async for key in system.keys(Order)] == []
    await system.restore(order, 1)
    assert [key async for key in system.keys(Order)] == ["a"]
    assert await order.read() == (5, "", [])
    found = await revisions(system, order)
    assert [(one.kind, one.deleted) for one in found[1:]] == [("restore", True), ("restore", False)]


async def test_a_restore_is_refused_if_the_grain_has_moved_on(system):
    order = system.lookup(Order, "a")
    await order.add()
    await order.add()
    await ek.tell(order.add)  # which runs first
    with pytest.raises(ek.Refusal, match="latest revision is 3, not 2"):
        await system.restore(order, 1, if_number=2)
    with pytest.raises(LookupError):
        await system.restore(order, 9)
    assert (await order.read())[0] == 3
    await system.restore(order, 1, if_number=3)
    assert ((await order.read())[0], await system.tombstones.list()) == (1, [])


async def test_a_large_table_is_restored_while_its_clearing_is_being_tidied_up(system):
    order, lines = system.lookup(Order, 1), dict.fromkeys(range(1600), 1)
    await order.put(lines)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(order.put, {"new": 2}, (), True)
        while len(await revisions(system, order)) < 2:
            pass
        await system.restore(order, 1)
    for _ in range(2):
        assert (await order.read())[2] == list(lines.items())
        await settle(system)
        await ek.stop(order)
    assert [one.kind for one in await revisions(system, order)] == ["ask", "ask", "restore"]


@ek.grain
@ek.history()
class Room:
    guests: int = 0
    said: ek.Log[str] = ek.Log()
    doubled = ek.ephemeral()

    def reconstruct(self):
        self.doubled = 2 * self.guests

    async def on_activate(self):
        if self.guests > 1:
            raise ValueError("too many")

    async def enter(self):
        self.guests += 1
        self.said.append("hello")
        await ek.tell_after(3600, ek.ref(self).enter)

    async def read(self):
        return self.guests, self.doubled


async def test_a_restore_mends_a_grain_that_cannot_activate_and_leaves_logs_and_mail(store, system):
    room = system.lookup(Room, 1)
    await room.enter()
    await room.enter()
    await ek.stop(room)
    with pytest.raises(ValueError, match="too many"):
        await room.read()
    await system.restore(room, 1)
    assert (await room.read(), await room.said.read()) == ((1, 2), ["hello"] * 2)
    assert await store.pending_mail("Room", 9) == 2
