from dataclasses import dataclass

import pytest

import einkorn as ek


@dataclass
class Sold:
    seat: int


async def test_events_pass_between_the_host_and_its_clients(client, host, store):
    async with (
        ek.connect(store) as other,
        client.subscribe("sales", Sold) as theirs,
        host.subscribe("sales") as ours,
    ):
        await host.publish("sales", Sold(1))
        await other.publish("sales", "of another type")
        await other.publish("sales", Sold(2))
        assert [await theirs.receive() for _ in range(2)] == [Sold(1), Sold(2)]
        assert [await ours.receive() for _ in range(3)] == [Sold(1), "of another type", Sold(2)]


async def test_a_subscriber_that_falls_behind_is_told_where(client, host):
    async with client.subscribe("count") as events:
        for number in range(1100):
            await host.publish("count", number)
        await client.publish("other", "its answer comes after all those")
        assert [await events.receive() for _ in range(1024)] == list(range(1024))
        with pytest.raises(ek.Lagged):
            await events.receive()


async def test_a_subscription_ends_with_its_client(host, store):
    async with ek.connect(store) as client:
        events = await client.subscribe("sales").__aenter__()
    assert [event async for event in events] == []


async def test_a_bad_topic_is_refused(client):
    with pytest.raises(ValueError, match="empty"):
        client.subscribe("")
    with pytest.raises(ek.TooLarge):
        await client.publish("t" * 2000, 1)
