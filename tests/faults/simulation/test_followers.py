"""Under any faults, each follower of a Log gets every entry once, in order."""

from contextlib import suppress

import pytest
import trio
from chats import numbered

import einkorn as ek

FAULTS = (ek.StoreError, ek.OutcomeUnknown, ek.NotDelivered, ek.SystemClosed)


@ek.grain
@ek.lifecycle(idle_timeout=0.3)
class Feed:
    counts: ek.Log[int] = ek.Log()
    tokens: ek.Log[int] = ek.Log()

    async def count(self) -> None:
        self.counts.append(self.counts.end)

    @ek.atomic
    async def count_with(self, other: int) -> None:
        await self.count()
        await ek.lookup(Feed, other).count()

    async def stream(self) -> None:
        await ek.start_task(self._stream)

    async def _stream(self) -> None:
        for token in range(4):
            await self.tokens.write(token)
            await trio.sleep(0.05)


async def insist(call, *args):
    while True:
        with suppress(*FAULTS):
            return await call(*args)
        await trio.sleep(0.05)


async def scenario(system):
    feeds = [system.lookup(Feed, id) for id in range(3)]
    logs = [feeds[0].tokens, *(feed.counts for feed in feeds)]
    seen = [[] for _ in logs]

    async def follow(log, into, task_status):
        follower = log.follow()
        into.append(await insist(anext, follower))
        task_status.started()
        async for entry in follower:
            into.append(entry)

    def keyed(id, key):
        return ek.options(feeds[id], idempotency_key=key)

    async with trio.open_nursery() as nursery:
        await insist(keyed(0, "stream").stream)
        for id in range(3):
            await insist(keyed(id, "first").count)
        for log, into in zip(logs, seen, strict=True):
            await nursery.start(follow, log, into)
        for step in range(6):
            await insist(keyed(step % 3, step).count_with, (step + 1) % 3)
            await trio.sleep(0.2)
        await ek.testing.settle(system)
        nursery.cancel_scope.cancel()
    assert seen[1:] == [numbered(5)] * 3
    tokens = await feeds[0].tokens.read()
    assert seen[0] == list(enumerate(tokens))
    assert tokens[-4:] == [0, 1, 2, 3]
    assert all(
        token in (0, before + 1) for before, token in zip([-1, *tokens], tokens, strict=False)
    )


@pytest.mark.parametrize(("nodes", "quick", "many"), [(1, 6, 150), (3, 2, 40)])
def test_followers_miss_and_repeat_nothing(full, nodes, quick, many):
    ek.testing.simulate(scenario, seeds=range(many if full else quick), nodes=nodes, dead_after=1)
