"""In a transaction across grains, entries commit with all the rest, or are undone with a call."""

from contextlib import suppress

import pytest
import trio
from chats import Chat, numbered, take

import einkorn as ek


@ek.grain
class Host:
    lines: ek.Log[str] = ek.Log()

    @ek.atomic
    async def greet(self, key: int, then: str = "") -> list:
        chat = ek.lookup(Chat, key)
        self.lines.append("began")
        offsets = await chat.say("a")
        with suppress(ek.Refusal):
            await chat.say_and_refuse("undone")
        offsets += await chat.say("b")
        seen = await chat.say_and_read(["c"], 0), await chat.lines.read()
        if then == "refuse":
            raise ek.Refusal
        if then == "delete":
            await chat.close()
        return [offsets, *seen]

    async def through(self, key: int) -> None:
        await ek.lookup(Chat, key).say("beneath")
        raise ek.Refusal

    @ek.atomic
    async def catch(self, middle: int, key: int) -> None:
        with suppress(ek.Refusal):
            await ek.lookup(Host, middle).through(key)

    @ek.atomic
    async def count(self, *keys: int) -> None:
        self.lines.append("counted")
        for key in keys:
            await ek.lookup(Chat, key).count_on()
            await trio.lowlevel.checkpoint()


@pytest.mark.parametrize("key", [1, 2, 3])
async def test_later_calls_see_earlier_entries_but_not_undone_ones(system, key):
    host, chat = system.lookup(Host, 0), system.lookup(Chat, key)
    await chat.say("old")
    assert await host.greet(key) == [[1, 2], ["old", "a", "b", "c"], ["old"]]
    assert await chat.lines.read() == ["old", "a", "b", "c"]
    assert await host.lines.read() == ["began"]


async def test_a_root_that_raises_undoes_every_entry(system):
    host, chat = system.lookup(Host, 0), system.lookup(Chat, 1)
    with pytest.raises(ek.Refusal):
        await host.greet(1, "refuse")
    assert await chat.say("next") == [0]
    assert await host.lines.read() == []


async def test_a_joined_deletion_drops_the_transaction_s_entries(system):
    chat = system.lookup(Chat, 1)
    await system.lookup(Host, 0).greet(1, "delete")
    assert await chat.say("next") == [3]
    assert await chat.lines.last(9) == ["next"]


async def test_a_call_that_has_appended_beneath_it_cannot_be_undone_alone(system):
    with pytest.raises(ek.Refusal):
        await system.lookup(Host, 0).catch(1, 1)
    assert await system.lookup(Chat, 1).lines.read() == []


async def test_transactions_that_run_again_append_once(system):
    followers = [system.lookup(Chat, key).lines.follow() for key in (1, 2)]
    for key in 1, 2:
        await system.lookup(Chat, key).count_on()
    async with trio.open_nursery() as nursery:
        for id in range(10):
            nursery.start_soon(system.lookup(Host, id).count, *((1, 2) if id % 2 else (2, 1)))
        for follower in followers:
            assert await take(follower, 11) == numbered(11)
    for id in range(10):
        assert await system.lookup(Host, id).lines.read() == ["counted"]
    assert await system.lookup(Chat, 1).count_on(0) == 11
