"""When objects are collected, and in which order."""

import gc
import weakref

import pytest
import trio

import einkorn as ek


def test_the_last_reference_closes_the_inner_object_first(heap, Thing, closed):
    with heap.scope():
        heap.roots["a"] = heap.roots["b"] = Thing("pool", conn=Thing("conn"))
    del heap.roots["a"]
    assert closed == []
    del heap.roots["b"]
    assert closed == ["conn", "pool"]


def test_a_cycle_closes_oldest_first_after_what_hangs_from_it(heap, Thing, closed):
    with heap.scope():
        a, b, c = Thing("a"), Thing("b"), Thing("c")
        a.next, b.next, c.next, a.leaf = b, c, a, Thing("leaf")
        heap.roots["ring"] = Thing("holder", ring=b)
    heap.roots["ring"] = None
    assert closed == ["leaf", "a", "b", "c", "holder"]


def test_depth_is_the_longest_path_and_containers_add_none(heap, Thing, closed):
    with heap.scope():
        shared = Thing("shared")
        Thing("top", direct=shared, middle=Thing("middle", to=shared), boxed=[[[Thing("boxed")]]])
    assert closed == ["shared", "middle", "boxed", "top"]


@pytest.mark.parametrize(("length", "ring"), [(100_000, False), (5_000, True)])
def test_a_long_chain_needs_no_recursion(heap, Thing, closed, length, ring):
    with heap.scope():
        head = tail = Thing(0)
        for number in range(1, length):
            head = Thing(number, next=head)
        heap.roots["chain"] = head
        tail.next = head if ring else None
    del heap.roots["chain"]
    assert closed == list(range(length))


def test_a_scope_keeps_what_is_read_inside_it(heap, Thing, closed):
    with heap.scope():
        heap.roots["pool"] = Thing("pool", read=Thing("read"), unread=Thing("unread"))
    with heap.scope():
        pool = heap.roots["pool"]
        conn = pool.read
        del pool.read, pool.unread
        assert (closed, conn.name) == (["unread"], "read")
    assert closed == ["unread", "read"]


def test_an_inner_scope_ends_first_even_by_an_exception(heap, Thing, closed):
    with heap.scope():
        Thing("outer")
        with pytest.raises(KeyError), heap.scope():
            Thing("inner")
            raise KeyError
        assert closed == ["inner"]


async def test_interleaved_tasks_do_not_share_scopes(heap, Thing, closed, autojump_clock):
    async def work(name, seconds):
        with heap.scope():
            await trio.sleep(1)
            Thing(name)
            await trio.sleep(seconds)

    async with trio.open_nursery() as nursery:
        for name, seconds in ("slow", 3), ("quick", 1), ("middling", 2):
            nursery.start_soon(work, name, seconds)
    assert closed == ["quick", "middling", "slow"]


async def test_a_task_that_outlives_a_scope_is_outside_it(heap, Thing):
    async def late():
        with pytest.raises(RuntimeError, match="Thing cannot be made outside a scope"):
            Thing("late")

    async with trio.open_nursery() as nursery:
        with heap.scope():
            nursery.start_soon(late)


def test_touching_a_collected_object_raises(heap, Thing):
    with heap.scope():
        thing = Thing("gone")
    for touch in (
        lambda: thing.name,
        lambda: thing.on_close(),
        lambda: setattr(thing, "name", 1),
        lambda: delattr(thing, "name"),
        lambda: heap.roots.update(back=[thing]),
    ):
        with pytest.raises(ek.Collected, match="Thing was collected"):
            touch()
    assert isinstance(thing, Thing) and not heap.roots


def test_an_edge_cannot_lead_to_another_heap(heap, Thing):
    with ek.Heap().scope(), pytest.raises(ValueError, match="another heap"):
        heap.roots["stray"] = Thing("stray")


def test_the_heap_lets_go_of_what_it_collected(heap, Thing):
    with heap.scope():
        heap.roots["all"] = [Thing("faulty", hook=lambda self: 1 / 0)]
        weak = weakref.ref(heap.roots["all"][0])
    heap.roots["all"].clear()
    gc.collect()
    assert weak() is None
