"""`changes` gives each grain, and then each revision once, from any cursor that it has given."""

import pytest
import trio
from chronicles import KEEP, Order, brief, revisions, take

import einkorn as ek
from einkorn.store import MemoryBackend
from einkorn.testing import settle


async def test_it_gives_a_snapshot_of_each_grain_and_then_what_happens(system, nursery):
    one, two = system.lookup(Order, 1), system.lookup(Order, "two")
    for order in one, one, two:
        await order.add()
    feed = system.changes(Order)
    assert brief(await take(feed, 2)) == [(1, 2, "snapshot", 2), ("two", 1, "snapshot", 1)]
    nursery.start_soon(two.add, 4)
    assert (await anext(feed)).changes == {"total": (1, 5)}
    await system.delete(one)
    await one.add(7)
    await system.restore(one, 2)
    found = await take(feed, 3)
    assert brief(found) == [(1, 3, "ask", None), (1, 4, "ask", 7), (1, 5, "restore", 2)]
    assert found[0].deleted


async def test_it_resumes_after_any_cursor_while_the_grains_go_on_changing(system):
    orders = [system.lookup(Order, n) for n in range(4)]
    await orders[0].run([(n, "add") for n in range(1, 4)])
    seen = [await anext(system.changes(Order))]
    await orders[0].run([(n, "add") for n in range(1, 6)])  # many revisions in one commit
    await orders[2].close()
    await orders[3].add()
    while len(seen) < 12:
        seen.append(await anext(system.changes(Order, after=seen[-1].cursor)))
    assert brief(seen[:4]) == [(n, 1, "snapshot", 1) for n in range(4)]  # with the deleted one
    assert sorted(brief(seen[4:10])) == [(n, 1 + (n < 4), "ask", 1 + (n < 4)) for n in range(6)]
    assert brief(seen[10:]) == [(2, 3, "ask", None), (3, 3, "ask", 3)]


async def test_it_gives_nothing_of_a_grain_whose_erasure_has_only_begun(autojump_clock):
    class Stalling(MemoryBackend):
        async def commit(self, changes):
            if begun.is_set():
                await go_on.wait()
            left_out = await super().commit(changes)
            if any(one.marks for one in changes):
                begun.set()
            return left_out

    begun, go_on = trio.Event(), trio.Event()
    async with ek.open_system(Stalling()) as system, trio.open_nursery() as nursery:
        order = system.lookup(Order, 2)
        await system.lookup(Order, 1).add()
        await order.add()
        cursor = (await anext(system.changes(Order))).cursor
        for _ in range(1030):  # more than the first commit drops
            await order.add()
        nursery.start_soon(system.erase, order)
        await begun.wait()
        found = await anext(system.changes(Order, after=cursor))
        go_on.set()
    assert brief([found]) == [(None, 1032, "erase", None)]


async def test_it_goes_through_many_pages_of_both_kinds(system):
    async def add_to_all():
        async with trio.open_nursery() as nursery:
            for n in range(300):
                nursery.start_soon(system.lookup(Order, n).add)

    await add_to_all()
    first = await anext(feed := system.changes(Order))
    await add_to_all()
    found = brief([first, *await take(feed, 599)])
    assert found[:300] == [(n, 1, "snapshot", 1) for n in range(300)]
    assert sorted(found[300:]) == [(n, 2, "ask", 2) for n in range(300)]


async def test_a_large_field_is_not_stored_again_with_each_revision(store, system):
    order, note = system.lookup(Order, 1), "x" * 50_000
    await order.write(note)
    await anext(feed := system.changes(Order))
    for _ in range(20):
        await order.add()
    await order.write("short")
    found = [(one.state.total, one.state.note) for one in await take(feed, 21)]
    assert found == [*((n + 1, note) for n in range(20)), (20, "short")]
    records = await store.records("Order", b"\1", b"\xff", 999, max_bytes=2**30)
    assert sum(len(value) for _, value in records) < 6 * len(note)


async def test_a_wait_that_is_cancelled_loses_nothing(virtual, autojump_clock):
    feed = virtual.changes(Order)
    with trio.move_on_after(86_400):
        await anext(feed)
    await virtual.lookup(Order, 1).add()
    assert brief([await anext(feed)]) == [(1, 1, "ask", 1)]


@ek.grain
@ek.history()
class Other:
    n: int = 0


async def test_what_is_no_cursor_of_the_class_is_refused_at_once(virtual):
    await virtual.lookup(Order, 1).add()
    cursor = (await anext(virtual.changes(Order))).cursor
    for wrong in "", "nonsense", "é\0", cursor[:-4], cursor[:9] + cursor[9:].swapcase():
        with pytest.raises(ValueError, match="must be the `cursor` of a revision"):
            virtual.changes(Order, after=wrong)
    with pytest.raises(TypeError, match="not this int"):
        virtual.changes(Order, after=5)
    with pytest.raises(ValueError, match="this one is of 'Order'"):
        virtual.changes(Other, after=cursor)


async def test_old_revisions_expire_as_commits_go_on(autojump_clock):
    async with ek.open_system(store := MemoryBackend()) as system:
        order, idle, sizes = system.lookup(Order, 1), system.lookup(Order, "idle"), []
        await idle.write("expired")
        await idle.write("present")
        behind, began = await anext(feed := system.changes(Order)), ek.now()
        for _ in range(40):
            await trio.sleep(KEEP / 10)
            await system.lookup(Order, "sender").ask(1)
            await settle(system)
            latest = await anext(feed)
            sizes.append(len(records := await store.records("Order", b"\1", b"\xff", 999)))
        assert sizes[-1] == sizes[15] > sizes[5]
        assert not any(b"expired" in value for _, value in records)
        assert [one.number for one in await revisions(system, order)] == [*range(31, 41)]
        assert (await system.state_at(order, 30)).total == 30
        for when in 29, began:
            with pytest.raises(LookupError, match="have expired"):
                await system.restore(order, when)
        with pytest.raises(ek.Lagged, match="have expired; call `changes` with no cursor"):
            await anext(system.changes(Order, after=behind.cursor))
        assert await revisions(system, idle) == []
        assert (await system.state_at(idle, ek.now())).note == "present"
        await trio.sleep(2 * KEEP)  # a consumer that has seen all may be away for any time
        await idle.add()
        await settle(system)
        assert brief([await anext(system.changes(Order, latest.cursor))]) == [("idle", 3, "ask", 1)]


@ek.grain
@ek.history(keep=0.001)
class Fleeting:
    n: int = 0

    async def add(self):
        self.n += 1


async def test_revisions_expire_on_every_store(store, system):
    ref = system.lookup(Fleeting, 1)
    await ref.add()
    cursor = (await anext(system.changes(Fleeting))).cursor
    while (found := await revisions(system, ref)) and found[0].number < 4:
        await ref.add()
        await trio.sleep(0.002)
        await settle(system)
    for _ in range(4):
        await ref.add()
        await trio.sleep(0.002)
        await settle(system)
    assert len(await store.records("Fleeting", b"r", b"s", 99)) <= 3
    with pytest.raises(ek.Lagged):
        await anext(system.changes(Fleeting, after=cursor))
