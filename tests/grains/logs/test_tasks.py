"""What a task writes to a Log is in order, between turns, and on disk before the task is done."""

import asyncio

import pytest
import trio
from chats import Chat

import einkorn as ek
from einkorn.testing import settle


async def test_many_writes_share_a_commit(system, store):
    chat = system.lookup(Chat, 1)
    await chat.stream(3000)
    await settle(system)
    assert await chat.lines.read() == list(range(3000))
    assert len(store.batches) < 300
    changes = [change for batch in store.batches for change in batch]
    assert changes[-1].consume  # the task's end comes last


async def test_a_task_waits_while_the_store_is_slow(system, store):
    written = []

    @ek.grain
    class Pump:
        lines: ek.Log[int] = ek.Log()

        async def begin(self) -> None:
            await ek.start_task(self._pump)

        async def _pump(self) -> None:
            await go.wait()
            for number in range(5000):
                await self.lines.write(number)
                written.append(number)

    go, pump = trio.Event(), system.lookup(Pump, 1)
    await pump.begin()
    await store.quiet()
    with store.holding_commits():
        go.set()
        await store.quiet()
        assert len(written) < 1100
    await settle(system)
    assert await pump.lines.read() == list(range(5000))


@pytest.fixture
def cues():
    CUES.clear()
    CUES.update({name: trio.Event() for name in ("task", "turn")})
    return CUES


CUES = {}


@ek.grain
class Talk:
    lines: ek.Log[str] = ek.Log()

    async def begin(self, then: str = "") -> None:
        await ek.start_task(self._talk, then)

    async def _talk(self, then: str) -> None:
        await CUES["task"].wait()
        await self.lines.write("a")
        await self.lines.write("b")
        if then == "ask":
            await ek.ref(self).add("done")
        elif then == "read":
            await self.lines.write("".join(await self.lines.read()))
        elif then == "retry" and ek.context().attempt == 1:
            raise ek.Retry(after=0)
        elif then == "append":
            with pytest.raises(RuntimeError, match="a task has") as refused:
                self.lines.append("c")
            await self.lines.write(refused.typename)

    async def add(self, item: str) -> None:
        self.lines.append(item)

    async def slowly(self, end: str) -> list[int]:
        offsets = [self.lines.append("first")]
        await CUES["turn"].wait()
        offsets.append(self.lines.append("second"))
        if end == "refuse":
            raise ek.Refusal
        if end == "delete":
            ek.delete_self()
        return offsets

    @ek.atomic
    async def hold(self, other: int) -> None:
        await ek.lookup(Talk, other).add("first")
        await CUES["turn"].wait()
        await ek.lookup(Talk, other).add("second")


@pytest.mark.parametrize(
    ("then", "expected"),
    [
        ("ask", ["a", "b", "done"]),
        ("read", ["a", "b", "ab"]),
        ("retry", ["a", "b", "a", "b"]),
        ("append", ["a", "b", "RuntimeError"]),
    ],
)
async def test_what_a_task_does_next_comes_after_its_writes(system, cues, then, expected):
    talk = system.lookup(Talk, 1)
    await talk.begin(then)
    cues["task"].set()
    await settle(system)
    assert await talk.lines.read() == expected


@pytest.mark.parametrize(
    ("end", "expected"),
    [
        ("return", ["first", "second", "a", "b"]),
        ("refuse", ["a", "b"]),
        ("delete", []),
        ("transaction", ["first", "second", "a", "b"]),
    ],
)
async def test_writes_wait_for_the_running_turn(system, store, start, cues, end, expected):
    talk = system.lookup(Talk, 1)
    await talk.begin()
    await store.quiet()
    call = (system.lookup(Talk, 2).hold, 1) if end == "transaction" else (talk.slowly, end)
    await start(*call)
    cues["task"].set()
    await store.quiet()
    assert await talk.lines.read() == []
    cues["turn"].set()
    await settle(system)
    assert await talk.lines.last(9) == expected


async def test_a_task_whose_writes_fail_to_commit_runs_again(system, store, cues):
    talk = system.lookup(Talk, 1)
    await talk.begin()
    await store.quiet()
    store.fates.append("fail")
    cues["task"].set()
    follower = talk.lines.follow()
    assert [await anext(follower), await anext(follower)] == [(0, "a"), (1, "b")]


async def test_an_asyncio_class_writes_reads_and_follows(system):
    @ek.aio.grain
    class Echo:
        heard: ek.Log[int] = ek.Log()
        _said: ek.Log[int] = ek.Log()

        async def begin(self) -> None:
            await ek.start_task(self._echo)

        async def say(self, number: int) -> list[int]:
            self._said.append(number)
            return (await asyncio.gather(self._said.last(2)))[0]

        async def _echo(self) -> None:
            async for _, number in self._said.follow():
                await asyncio.gather(self.heard.write(number), self.heard.write(-number))
                if number == 2:
                    return

    echo = system.lookup(Echo, "a")
    await echo.begin()
    assert await echo.say(1) == [1]
    assert await echo.say(2) == [1, 2]
    await settle(system)
    assert await echo.heard.read() == [1, -1, 2, -2]
