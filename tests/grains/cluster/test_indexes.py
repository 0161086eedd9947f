"""Indexes and unique values between nodes whose code differs, or whose turns race."""

import pytest
import trio
from indexing import check_exact, ready, traces
from nodes import key_on
from postgres import PATIENCE
from promises.indexes.members import RELEASES

import einkorn as ek
from einkorn.grains.data.indexes._unique import UniqueObserver

PLAIN, INDEXED = RELEASES["plain"], RELEASES["indexed"]
RUNS = []


async def until(look):
    with trio.fail_after(PATIENCE):
        while not await look():
            await trio.sleep(0.02)


async def test_an_index_is_used_while_all_hosts_declare_it_and_goes_when_none_does(nodes):
    new = await nodes.start(classes=[INDEXED])
    backend = new._node.backend
    for id in range(10):
        await new.lookup(INDEXED, id).set(str(id))
    assert (await new.find(INDEXED, rank=0).explain()).index == ("rank",)

    old = await nodes.start(classes=[PLAIN])
    await nodes.balanced()
    await old.lookup(PLAIN, key_on(old, PLAIN)).set("theirs")
    assert (await new.find(INDEXED, rank=0).explain()).index is None
    assert await new.find(INDEXED, email="theirs").count() == 1
    own = new.lookup(INDEXED, key_on(new, INDEXED))
    await own.promote(1)
    with pytest.raises(ek.NotDelivered, match="some host of the class does not declare it"):
        await ek.options(own, timeout=1).set("theirs")

    await nodes.stop(old)
    with pytest.raises(ek.Duplicate):
        await own.set("theirs")
    await until(lambda: ready(backend, INDEXED))
    await check_exact(backend, INDEXED)

    old = await nodes.start(classes=[PLAIN])
    await nodes.stop(new)

    async def is_gone():
        return not await traces(old._node.backend, "Member")

    await until(is_gone)


@ek.grain
@ek.index("name", unique=True)
class Handle:
    name: str = ""
    visits: int = 0

    async def set(self, name: str, tags: list[str]) -> None:
        RUNS.append(name)
        self.name = name

    async def visit(self) -> int:
        self.visits += 1
        return self.visits


async def test_the_loser_of_a_race_at_the_commit_gets_an_ordinary_refusal(nodes, monkeypatch):
    async def finds_nothing(*_):
        return None

    one, other = await nodes.start_many(2, classes=[Handle])
    winner, key = one.lookup(Handle, key_on(one, Handle)), key_on(other, Handle)
    await winner.set("a", [])
    monkeypatch.setattr(UniqueObserver, "_find_taken", finds_nothing)  # as if it had looked first
    RUNS.clear()

    async def lose(ref):
        with pytest.raises(ek.Duplicate) as caught:
            await ref.set("a", ["x"])
        assert caught.value.fields == ("name",)

    async with ek.connect(nodes.url) as client:
        for caller in (one, other, client):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(lose, ref := caller.lookup(Handle, key))
                nursery.start_soon(lose, ek.options(ref, idempotency_key="k"))
                for _ in range(5):
                    nursery.start_soon(ref.visit)
        assert await ref.visit() == 16
        await winner.set("b", [])
        await lose(ek.options(ref, idempotency_key="k"))
    assert RUNS == ["a"] * 4 + ["b"]
    await check_exact(one._node.backend, Handle)
