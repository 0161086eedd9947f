import threading
from collections import deque
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest
import trio

import einkorn as ek
from einkorn.store import GrainStore


@dataclass
class Line:
    qty: int


@dataclass(frozen=True)
class Sealed:
    inner: list[int]


@ek.grain
class Cart:
    lines: list[Line] = [Line(1)]
    left: list[int] = ek.field([])
    right: list[int] = []
    pair: tuple[list[int], Sealed] = ([], Sealed([]))
    anything: object = None
    n: ek.u64 = 0

    async def get(self, name):
        return getattr(self, name)

    async def put(self, name, value):
        setattr(self, name, value)

    async def grow(self):
        self.lines[0].qty += 1
        self.pair[0].append(1)
        self.pair[1].inner.append(2)

    async def share(self):
        self.left = self.right

    async def push(self, value):
        self.left.append(value)

    async def spoil(self, where):
        self.n += 1
        if where == "field":
            self.anything = {"locks": [threading.Lock()]}
        elif where == "self":
            self.anything = self
        elif where == "cycle":
            self.left.append(self.left)
        else:
            return threading.Lock()
        return None

    async def swell(self, size, keep):
        self.n += 1
        if keep:
            self.anything = bytes(size)
        return None if keep else bytes(size)


async def test_changes_in_place_are_saved_even_inside_immutable_values(location):
    async with ek.open_system(location) as system:
        await system.lookup(Cart, "a").grow()
        await system.lookup(Cart, "a").grow()
    async with ek.open_system(location) as system:
        assert await system.lookup(Cart, "a").get("lines") == [Line(3)]
        assert await system.lookup(Cart, "a").get("pair") == ([1, 1], Sealed([2, 2]))


async def test_each_grain_has_its_own_copy_of_a_default(system):
    await system.lookup(Cart, "a").grow()
    await system.lookup(Cart, "a").push(1)
    assert await system.lookup(Cart, "b").get("lines") == [Line(1)]
    assert await system.lookup(Cart, "b").get("left") == []


async def test_fields_share_no_objects_between_turns(system):
    cart = system.lookup(Cart, "a")
    await cart.share()
    await cart.push(1)
    assert (await cart.get("left"), await cart.get("right")) == ([1], [])


async def test_a_caller_shares_nothing_with_a_field(system):
    cart, mine = system.lookup(Cart, "a"), [1]
    await cart.put("left", mine)
    mine.append(2)
    (await cart.get("left")).append(3)
    assert await cart.get("left") == [1]


async def test_assigning_an_undeclared_attribute_raises(system):
    with pytest.raises(AttributeError, match="lefft"):
        await system.lookup(Cart, "a").put("lefft", [])


async def test_a_turn_writes_only_the_slots_that_it_changed(system, store):
    cart = system.lookup(Cart, "a")
    await cart.push(1)
    await cart.push(2)
    await cart.get("lines")
    await cart.put("n", 0)
    assert [set(change.slots) for (change,) in store.batches[1:]] == [{"left"}]


@pytest.mark.parametrize(
    "default",
    [[1], {"b": 1, "a": 2}, {7, 15, 23}, set(range(0, 4000, 64)), deque([1], 3), [float("nan")]],
    ids=["list", "dict", "small set", "large set", "deque", "nan"],
)
async def test_a_grain_that_was_only_read_stores_nothing(system, store, default):
    @ek.grain
    class Shelf:
        content: object = default

        async def size(self):
            return len(self.content)

    assert await system.lookup(Shelf, "a").size() == len(default)
    assert await system.resolve(Shelf, "a") is None
    assert store.batches == []


async def test_the_first_commit_fixes_every_default(location):
    def define(default):
        @ek.grain
        class Plan:
            uses: int = 0
            price: int = default

            async def use(self):
                self.uses += 1
                return self.price

        return Plan

    async with ek.open_system(location) as system:
        await system.lookup(define(5), "old").use()
    async with ek.open_system(location) as system:
        assert await system.lookup(define(9), "old").use() == 5
        assert await system.lookup(define(9), "new").use() == 9


async def test_values_come_back_with_their_types_after_a_restart(location):
    values = [
        ((1, (2,)), {3}, frozenset({4}), {5: "a", (6, 7): "b"}),
        2**64 + 1,
        Decimal("1.10"),
        datetime(2024, 1, 1, 12),
        datetime(2024, 1, 1, tzinfo=timezone(timedelta(hours=5))),
        datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin")),
    ]
    async with ek.open_system(location) as system:
        await system.lookup(Cart, 1).put("anything", values)
    async with ek.open_system(location) as system:
        assert repr(await system.lookup(Cart, 1).get("anything")) == repr(values)


async def test_an_equal_value_of_another_type_is_a_change(system):
    cart = system.lookup(Cart, 1)
    for value in 1, True, 1.0, 0.0, -0.0:
        await cart.put("anything", value)
        await ek.stop(cart)
        assert repr(await cart.get("anything")) == repr(value)


@pytest.mark.parametrize("value", [-1, 2**64, 1.0, "1", None])
async def test_a_u64_out_of_range_fails_the_turn(system, value):
    cart = system.lookup(Cart, 1)
    await cart.put("n", 2**64 - 1)
    with pytest.raises(ek.EinkornError, match="u64"):
        await cart.put("n", value)
    assert await cart.get("n") == 2**64 - 1


async def test_u64_fields_and_names_agree_with_the_grain_store(location):
    async with ek.open_system(location) as system:
        await system.lookup(Cart, "a").put("n", 2**64 - 1)
        id = await system.resolve(Cart, "a")
    async with GrainStore.open(location) as store:
        assert await store.resolve("Cart", "a") == id
        assert await store.load_slots("Cart", id) == {"n": 2**64 - 1}
        await store.put_slot("Cart", id, "n", 5)
        await store.put_slot("Cart", 7, "n", 6)
        await store.bind("Cart", "seven", 7)
    async with ek.open_system(location) as system:
        assert await system.lookup(Cart, "a").get("n") == 5
        assert await system.lookup(Cart, "seven").get("n") == 6
        assert await system.lookup(Cart, 7).get("lines") == [Line(1)]


@pytest.mark.parametrize(
    ("where", "path"),
    [("field", "anything.*locks"), ("self", "anything"), ("cycle", "left"), ("result", "result")],
)
async def test_an_unsendable_value_undoes_its_turn_and_is_named(system, where, path):
    cart = system.lookup(Cart, 1)
    with pytest.raises((ek.NotSendable, ek.TooLarge), match=path):
        await cart.spoil(where)
    assert await cart.get("n") == 0


async def test_an_unsendable_argument_never_reaches_the_grain(system):
    with pytest.raises(ek.NotSendable, match="value"):
        await system.lookup(Cart, 1).put("anything", threading.Lock())
    assert system.statistics().turns == 0


async def test_an_unsendable_value_fails_its_own_turn_and_not_the_batch(system, store, start):
    cart = system.lookup(Cart, 1)
    with store.holding_commits():
        before = await start(cart.push, 1)
        bad = await start(cart.spoil, "field")
        after = await start(cart.push, 2)
    with pytest.raises(ek.NotSendable):
        await bad.result()
    await before.result()
    await after.result()
    assert await cart.get("left") == [1, 2]


async def test_a_field_result_or_argument_past_the_limit_changes_nothing(location):
    async with ek.open_system(location, max_bytes=1000) as system:
        cart = system.lookup(Cart, 1)
        for keep in True, False:
            with pytest.raises(ek.TooLarge, match="max_bytes"):
                await cart.swell(2000, keep)
        with pytest.raises(ek.TooLarge, match="max_bytes"):
            await cart.put("anything", bytes(2000))
        assert await cart.get("n") == 0


async def test_only_the_running_turn_can_touch_a_field(system):
    leaked = []

    @ek.grain
    class Leaky:
        n: int = 0

        async def work(self):
            async def add():
                self.n += 1

            leaked.append(self)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(add)
            return self.n

    assert await system.lookup(Leaky, 1).work() == 1
    with pytest.raises(RuntimeError):
        leaked[0].n = 100
    assert await system.lookup(Leaky, 1).work() == 2
