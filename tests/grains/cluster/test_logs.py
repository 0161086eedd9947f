"""A follower on any node, or in a client, goes with its grain's shard."""

import pytest
import trio
from chats import Chat, numbered, take
from nodes import is_on

import einkorn as ek

CLASSES = [Chat]
KEYS = [f"k{number}" for number in range(8)]


@pytest.fixture(autouse=True)
def no_second_look(monkeypatch):
    """A follower that is not woken would otherwise ask again by itself."""
    for module in "_follower", "_serving":
        monkeypatch.setattr(f"einkorn.grains.logs.{module}.LONGEST_WAIT", 1e4)


async def test_followers_go_with_the_shards_as_nodes_come_and_go(nodes):
    first, stays = await nodes.start_many(2)
    seen, owners = {}, set()

    async def follow(door, key, task_status):
        follower = ek.options(door.lookup(Chat, key), timeout=1e5).lines.follow()
        seen[door, key] = await take(follower, 1)
        task_status.started()
        for _ in range(3):
            seen[door, key] += await take(follower, 1)
            arrived.release()

    async def count_everywhere():
        await nodes.balanced()
        owners.update((key, n) for key in KEYS for n in nodes.running if is_on(n, Chat, key))
        for key in KEYS:
            await stays.lookup(Chat, key).count_on()
            await ek.stop(stays.lookup(Chat, key))  # or its shard would be the last to move
        for _ in seen:
            await arrived.acquire()

    arrived = trio.Semaphore(0)
    await count_everywhere()
    async with ek.connect(nodes.url) as client, trio.open_nursery() as nursery:
        for key in KEYS:
            for door in stays, client:
                await nursery.start(follow, door, key)
        await nodes.start()
        await count_everywhere()
        assert len(owners) > len(KEYS)
        await nodes.stop(first)
        await count_everywhere()
        await nodes.start()
        await count_everywhere()
    assert list(seen.values()) == [numbered(4)] * 2 * len(KEYS)
