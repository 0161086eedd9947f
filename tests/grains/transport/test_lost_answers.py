"""The connection breaks after the host has acted, and before the client hears of it."""

import pytest
import trio

import einkorn as ek


@ek.actor
class Scribe:
    lines = 0

    async def write(self):
        self.lines += 1
        return self.lines


@ek.grain
class Till:
    total: int = 0
    scribe: object = None

    async def add(self, amount):
        self.total += amount
        return self.total

    async def employ(self, scribe=None):
        self.scribe = scribe or self.scribe
        return self.scribe


@pytest.fixture
async def client(cable):
    async with ek.connect(cable.folder) as client:
        yield client


@pytest.mark.parametrize("key", [None, "mine"])
async def test_an_ask_is_resent_and_has_one_effect(client, cable, host, key):
    lost = cable.lose_next_answer()
    assert await ek.options(client.lookup(Till, "t"), idempotency_key=key).add(5) == 5
    assert lost.is_set()
    assert await host.lookup(Till, "t").add(0) == 5


@pytest.mark.parametrize("key", [None, "mine"])
@pytest.mark.parametrize("send", [ek.tell, lambda *call: ek.tell_after(0, *call)])
async def test_a_tell_or_reminder_is_resent_and_has_one_effect(client, cable, host, send, key):
    lost = cable.lose_next_answer()
    await send(ek.options(client.lookup(Till, "t"), idempotency_key=key).add, 5)
    await ek.testing.settle(host)
    assert lost.is_set()
    assert await host.lookup(Till, "t").add(0) == 5


async def test_a_call_to_an_actor_is_not_resent(client, cable, host):
    await host.lookup(Till, "t").employ(await host.spawn(Scribe))
    scribe = await client.lookup(Till, "t").employ()
    cable.lose_next_answer()
    with pytest.raises(ek.OutcomeUnknown):
        await scribe.write()
    assert await scribe.write() == 2


async def test_a_call_that_cannot_be_resent_in_time_is_in_doubt(client, cable):
    cable.lose_next_answer(unplug=True)
    with pytest.raises(ek.OutcomeUnknown):
        await ek.options(client.lookup(Till, "t"), timeout=0.2).add(5)


async def test_a_reconnect_is_a_gap_and_the_subscription_goes_on(client, cable, host):
    async with client.subscribe("news") as news:
        cable.lose_next_answer()
        await host.publish("news", "lost")
        with pytest.raises(ek.Lagged):
            await news.receive()
        await host.publish("news", "heard")
        assert await news.receive() == "heard"


async def test_a_shutdown_hands_its_unfinished_calls_to_the_next_host(store):
    began, results = trio.Event(), []

    @ek.grain
    class Sleeper:
        turns: int = 0

        async def work(self):
            self.turns += 1
            if not began.is_set():
                began.set()
                await trio.sleep_forever()
            return self.turns

    async def call():
        async with ek.connect(store) as client:
            results.append(await client.lookup(Sleeper, 1).work())
        done.set()

    done = trio.Event()
    async with trio.open_nursery() as nursery:
        async with ek.open_system(store, shutdown_timeout=0):
            nursery.start_soon(call)
            await began.wait()
        async with ek.open_system(store):
            await done.wait()
    assert results == [1]
