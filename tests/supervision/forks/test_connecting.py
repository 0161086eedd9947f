"""A child makes its own connection to the host, and keeps none of the parent's."""

import os
from contextlib import suppress

import trio

import einkorn as ek


@ek.grain
class Basket:
    items: list[int] = []

    async def put(self, item: int) -> list[int]:
        self.items.append(item)
        return self.items


async def test_children_feed_the_parent_s_grains_through_connect(tmp_path):
    async def feed(fork):
        async with ek.connect(tmp_path) as client:
            await client.lookup(Basket, "a").put(fork.index)

    async with ek.open_system(tmp_path) as system, ek.connect(tmp_path) as client:
        assert [await ek.wait(one) for one in ek.forks.multiple(3, feed)] == [ek.Exited(0)] * 3
        assert sorted(await system.lookup(Basket, "a").put(3)) == [0, 1, 2, 3]
        assert len(await client.lookup(Basket, "a").put(4)) == 5


async def test_a_child_cannot_use_the_parent_s_client(tmp_path):
    async def use(fork):
        with trio.fail_after(2):
            await basket.put(0)

    async with ek.open_system(tmp_path), ek.connect(tmp_path) as client:
        basket = client.lookup(Basket, "a")
        error = (await ek.wait(ek.forks.single(use))).error
        assert await basket.put(1) == [1]
    assert error.type == "SystemClosed" and "ek.connect" in error.text


def sockets():
    found = set()
    for fd in os.listdir("/proc/self/fd"):
        with suppress(FileNotFoundError):  # the listing's own
            found.add(os.readlink(f"/proc/self/fd/{fd}"))
    return {target for target in found if target.startswith("socket:")}


async def test_a_child_holds_neither_the_listener_nor_any_connection(tmp_path):
    def check(fork):
        assert not sockets() & ours

    before = sockets()
    async with ek.open_system(tmp_path), ek.connect(tmp_path) as client:
        await client.lookup(Basket, "a").put(1)
        ours = sockets() - before
        assert len(ours) == 3
        assert await ek.wait(ek.forks.single(check)) == ek.Exited(0)
