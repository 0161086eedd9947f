"""Durable objects that are reached some other way than through their field."""

import copy
import gc
import random
import threading
from collections import UserDict, defaultdict
from dataclasses import dataclass, make_dataclass

import numpy as np
import pydantic
import pytest
import trio

import einkorn as ek
from einkorn.testing import settle


@dataclass
class Item:
    sku: str
    count: int


@dataclass(frozen=True)
class Bin:
    items: list[Item]


class Model(pydantic.BaseModel, frozen=True):
    items: list[Item]


class Helper:
    def __init__(self, items):
        self.items = items

    def first(self):
        return self.items[0]


class No(ek.Refusal):
    pass


STARTER = {"tea": 1}
ACTIONS = {}


@ek.grain
class Stock:
    items: list[Item] = [Item("tea", 10)]
    sold: list[Item] = []
    shelf: ek.Table[str, Item] = ek.Table({"tea": Item("tea", 10), "rum": Item("rum", 1)})
    other: Bin | Model | dict | int | None = None
    by_sku: dict[str, Item] = ek.ephemeral()
    kept: object = ek.ephemeral()

    def reconstruct(self):
        self.by_sku = {item.sku: item for item in self.items}
        self.kept = None

    async def take(self, sku, n):
        self.by_sku[sku].count -= n
        if self.by_sku[sku].count < 0:
            raise No
        return self.by_sku[sku].count

    async def restock(self, n):
        self.items[0].count += n

    async def counts(self):
        return self.items[0].count, self.by_sku["tea"].count

    async def add(self, item):
        self.items.append(item)
        self.by_sku[item.sku] = item
        return item

    async def act(self, number):
        return ACTIONS[number](self)

    async def act_later(self, number):
        await trio.lowlevel.checkpoint()
        return ACTIONS[number](self)

    async def act_in_task(self, number):
        await ek.start_task(self._act, number)

    async def _act(self, number):
        ACTIONS[number](self)


def action(function):
    ACTIONS[len(ACTIONS)] = function
    return len(ACTIONS) - 1


async def run(ref, function):
    return await ref.act(action(function))


async def stored(ref, function):
    await ek.stop(ref)
    return await run(ref, function)


def keep(self, value):
    self.kept = value


def bump(item):
    item.count += 1
    return item.count


@pytest.fixture
def stock(system):
    return system.lookup(Stock, "main")


async def test_a_change_through_an_index_survives_a_restart(location):
    for expected in 7, 4:
        async with ek.open_system(location) as system:
            assert await system.lookup(Stock, "main").take("tea", 3) == expected


async def test_a_change_through_an_index_is_saved_for_a_client(tmp_path):
    async with ek.open_system(tmp_path, classes=[Stock]), ek.connect(tmp_path) as client:
        stock = client.lookup(Stock, "main")
        await stock.add(Item("gin", 5))
        assert await stock.take("gin", 1) == 4
        await ek.stop(stock)
        assert await stock.take("gin", 1) == 3


async def test_a_field_and_its_index_see_each_others_changes(stock):
    await stock.restock(5)
    assert await stock.counts() == (15, 15)
    await stock.take("tea", 1)
    assert await stock.counts() == (14, 14)


async def test_a_rollback_undoes_a_change_in_the_field_and_its_index(stock):
    await stock.take("tea", 1)
    with pytest.raises(No):
        await stock.take("tea", 50)
    assert await stock.counts() == (9, 9)
    await stock.take("tea", 1)
    assert await stored(stock, lambda self: self.items) == [Item("tea", 8)]


async def test_an_index_that_is_only_read_stores_nothing(stock, store):
    assert await stock.counts() == await stock.counts() == (10, 10)
    assert store.batches == []


HOLDERS = {
    "itself": (lambda items: items[0], lambda kept: kept),
    "its list": (lambda items: items, lambda kept: kept[0]),
    "nested": (lambda items: {"a": [(1, {2: items[0]})]}, lambda kept: kept["a"][0][1][2]),
    "an object": (Helper, lambda kept: kept.first()),
    "a bound method": (lambda items: Helper(items).first, lambda kept: kept()),
    "a closure": (lambda items: lambda: items[0], lambda kept: kept()),
    "an iterator": (iter, next),
    "a generator": (lambda items: (item for item in items), next),
}


@pytest.mark.parametrize("how", ["act", "act_later"])
@pytest.mark.parametrize(("hold", "find"), HOLDERS.values(), ids=HOLDERS)
async def test_an_object_that_a_turn_put_in_an_ephemeral_field_is_saved(stock, hold, find, how):
    def put(self):
        self.sold.append(Item("gin", 0))
        self.kept = hold(self.sold)
        return self.sold[0]

    await getattr(stock, how)(action(put))
    await stock.counts()
    assert await run(stock, lambda self: bump(find(self.kept))) == 1
    assert await stored(stock, lambda self: self.sold) == [Item("gin", 1)]


@pytest.mark.parametrize("make", [Bin, lambda items: Model(items=items)])
async def test_a_mutable_part_of_a_frozen_value_is_saved(stock, make):
    def put(self):
        self.other = self.kept = make([Item("gin", 0)])

    await run(stock, put)
    await run(stock, lambda self: bump(self.kept.items[0]))
    assert await stored(stock, lambda self: self.other.items) == [Item("gin", 1)]


async def test_a_list_of_scalars_that_is_also_an_ephemeral_field_is_saved(system):
    @ek.grain
    class Post:
        tags: list[str] = []
        view: list[str] = ek.ephemeral()

        def reconstruct(self):
            self.view = self.tags

        async def tag(self, tag):
            self.view.append(tag)
            return self.tags

    post = system.lookup(Post, "p")
    await post.tag("a")
    await post.tag("b")
    await ek.stop(post)
    assert await post.tag("c") == ["a", "b", "c"]


async def test_an_object_that_on_activate_kept_is_saved(system):
    @ek.grain
    class Game:
        board: list[list[int]] = [[0], [0]]
        row: list[int] = ek.ephemeral()

        def reconstruct(self):
            pass

        async def on_activate(self):
            self.row = self.board[1]

        async def play(self):
            self.row[0] += 1
            return self.board

    game = system.lookup(Game, "g")
    assert await game.play() == [[0], [1]]
    await ek.stop(game)
    assert await game.play() == [[0], [2]]


async def test_a_change_through_a_view_of_an_array_is_saved(stock):
    def put(self):
        self.other = {"grid": np.zeros((2, 2), int)}
        self.kept = self.other["grid"][1]

    await run(stock, put)
    await run(stock, lambda self: self.kept.fill(5))
    assert await stored(stock, lambda self: self.other["grid"].tolist()) == [[0, 0], [5, 5]]


@pytest.mark.parametrize("kind", [dict, ek.Table])
async def test_a_held_object_keeps_the_stored_fields_that_its_class_lacks(location, kind):
    def define(*more):
        Part = make_dataclass("Part", [("count", int, 0), *more])

        @ek.grain
        class Machine:
            parts: kind[str, Part] = kind({"cog": Part()})
            cog: Part = ek.ephemeral()

            def reconstruct(self):
                self.cog = self.parts["cog"]

            async def set(self, name, value):
                setattr(self.cog, name, value)
                return vars(self.cog)

        return Machine

    async with ek.open_system(location) as system:
        await system.lookup(define(("maker", str, "")), "m").set("maker", "acme")
    async with ek.open_system(location) as system:
        machine = system.lookup(define(), "m")
        await machine.set("count", 1)
        await machine.set("count", 2)
    async with ek.open_system(location) as system:
        machine = system.lookup(define(("maker", str, "")), "m")
        assert await machine.set("count", 2) == {"count": 2, "maker": "acme"}


async def test_a_change_made_while_leaving_the_index_is_saved(stock):
    await stock.counts()
    await run(stock, lambda self: bump(self.by_sku.pop("tea")))
    assert await stored(stock, lambda self: self.items) == [Item("tea", 11)]


async def test_an_indexed_object_is_followed_into_another_field(stock):
    await run(stock, lambda self: self.sold.append(self.items.pop()))
    await stock.take("tea", 1)
    assert await stored(stock, lambda self: (self.items, self.sold)) == ([], [Item("tea", 9)])


async def test_an_entry_of_a_table_is_saved_alone(stock, store):
    await run(stock, lambda self: keep(self, self.shelf["rum"]))
    await run(stock, lambda self: bump(self.kept))
    await run(stock, lambda self: bump(self.shelf["rum"]))
    assert await run(stock, lambda self: bump(self.kept)) == 4
    assert len(store.batches[-1][0].slots) == 1
    assert await stored(stock, lambda self: self.shelf["rum"].count) == 4


async def test_an_entry_that_was_deleted_is_not_brought_back_through_an_index(stock):
    await run(stock, lambda self: keep(self, self.shelf["rum"]))
    await run(stock, lambda self: self.shelf.pop("rum"))
    await run(stock, lambda self: bump(self.kept))
    assert await stored(stock, lambda self: list(self.shelf)) == ["tea"]


async def test_a_tasks_change_through_an_index_is_saved(system, stock):
    await stock.act_in_task(action(lambda self: bump(self.by_sku["tea"])))
    await settle(system)
    assert await stored(stock, lambda self: self.items) == [Item("tea", 11)]


async def test_a_held_object_that_cannot_be_stored_fails_the_turn_that_spoilt_it(stock):
    with pytest.raises(ek.NotSendable, match="items"):
        await run(stock, lambda self: setattr(self.by_sku["tea"], "count", threading.Lock()))
    assert await stock.counts() == (10, 10)


async def test_what_no_ephemeral_field_holds_is_still_a_copy_in_the_next_turn(stock):
    def share(self):
        self.other = STARTER
        self.shelf["a"] = self.shelf["b"] = Item("gin", 0)

    await run(stock, share)
    await run(stock, lambda self: (self.other.clear(), bump(self.shelf["a"])))
    assert STARTER == {"tea": 1}
    assert await run(stock, lambda self: self.shelf["b"].count) == 0


async def test_an_index_of_keys_is_never_looked_through(system, monkeypatch):
    @ek.grain
    class Orders:
        orders: ek.Table[int, Bin] = ek.Table()
        pairs: list[tuple[int, str]] = []
        seen: set[tuple[int, str]] = ek.ephemeral()

        def reconstruct(self):
            self.seen = index

        async def place(self, number, order):
            self.orders[number] = order
            self.pairs.append(key := (number, "x"))
            self.seen.add(key)
            return order

        async def get(self, number):
            await trio.lowlevel.checkpoint()
            return self.orders[number].items

    index, looked_at, real = set(range(1000)), [], gc.get_referents
    monkeypatch.setattr(gc, "get_referents", lambda *o: looked_at.extend(map(id, o)) or real(*o))
    orders = system.lookup(Orders, "o")
    for number in range(3):
        await orders.place(number, Bin([Item("tea", 1)]))
        await orders.place(number, order=Bin([]))
        await orders.get(number)
    assert looked_at and id(index) not in looked_at


async def test_random_turns_leave_the_store_as_plain_python_leaves_memory(stock):
    def step(kind, sku, self):
        if kind == "add" and sku not in self.by_sku:
            self.items.append(item := Item(sku, 0))
            self.by_sku[sku] = item
        elif kind == "drop" and sku in self.by_sku:
            self.items.remove(self.by_sku.pop(sku))
        elif kind == "by index" and sku in self.by_sku:
            bump(self.by_sku[sku])
        elif kind == "by field" and self.items:
            bump(self.items[-1])
        elif kind == "rebuild":
            self.items = [*reversed(self.items)]
        return self.items, self.by_sku

    def refuse(self):
        list(map(bump, self.by_sku.values()))
        raise No

    chance, plain = random.Random(1), Stock()
    plain.reconstruct()
    for _ in range(120):
        kind = chance.choice(
            ["add", "add", "drop", "by index", "by field", "rebuild", "no", "stop"]
        )
        if kind == "no":
            with pytest.raises(No):
                await run(stock, refuse)
        elif kind == "stop":
            await ek.stop(stock)
        sku = chance.choice("abcd")
        number = action(lambda self, kind=kind, sku=sku: step(kind, sku, self))
        assert await stock.act(number) == ACTIONS[number](plain)


# A mapping that was assigned to a Table.


@pytest.mark.parametrize("kind", [dict, ek.Table, UserDict, lambda d: defaultdict(int, d)])
async def test_changes_to_a_mapping_that_was_assigned_to_a_table_are_saved(stock, kind):
    def assign(self):
        self.shelf = mapping = kind({"a": 1, "b": 2, "c": 3})
        mapping["a"] = 10
        seen = self.shelf["a"], "z" in self.shelf
        self.shelf["a"] = 11
        mapping["d"] = 4
        seen += (len(self.shelf),)
        del mapping["b"]
        mapping["c"], mapping["e"] = 31, 5
        return seen

    assert await run(stock, assign) == (10, False, 4)
    saved = await stored(stock, lambda self: list(self.shelf.items()))
    assert saved == [("a", 11), ("c", 31), ("d", 4), ("e", 5)]


@pytest.mark.parametrize(
    "through_the_table, through_the_mapping",
    [
        ("self.shelf['a'] += 1", "mapping['a'] += 1"),
        ("self.shelf['a'] = 30", "mapping['a'] = 31"),
        ("del self.shelf['a']", "mapping['a'] += 1"),
        ("self.shelf['z'] = 1", "mapping['z'] = mapping.get('z', 0) + 1"),
        ("self.shelf['b'] = self.shelf['b'] + [2]", "mapping['b'].append(3)"),
    ],
)
async def test_changing_a_key_in_the_table_and_then_in_the_mapping_fails_the_turn(
    stock, through_the_table, through_the_mapping
):
    def assign(self):
        self.shelf = mapping = {"a": 1, "b": [1]}
        exec(f"{through_the_table}; {through_the_mapping}", {"self": self, "mapping": mapping})

    with pytest.raises(RuntimeError, match=r"changed self\.shelf\['.'\], and then that key"):
        await run(stock, assign)
    assert await stored(stock, lambda self: list(self.shelf)) == ["tea", "rum"]


async def test_a_value_may_be_changed_after_it_has_left_its_key_in_an_assigned_table(stock):
    def move(self):
        self.shelf = mapping = {"a": [1]}
        self.shelf["b"] = self.shelf.pop("a")
        mapping["a"].append(2)

    def take(self):
        self.shelf = dict(self.shelf, c=[3])
        self.shelf.pop("c").append(4)

    await run(stock, move)
    await run(stock, take)
    assert await stored(stock, lambda self: dict(self.shelf)) == {"b": [1, 2]}


async def test_a_table_never_changes_the_mapping_that_it_was_given(stock):
    def assign(self):
        self.shelf = STARTER
        self.shelf["rum"] = 2

    await run(stock, assign)
    assert STARTER == {"tea": 1}


async def test_emptying_the_assigned_mapping_fails_the_turn(stock):
    def assign(self):
        self.shelf = buffer = {"a": 1}
        buffer.clear()

    with pytest.raises(RuntimeError, match=r"self\.shelf = dict\("):
        await run(stock, assign)
    assert await run(stock, lambda self: list(self.shelf)) == ["tea", "rum"]


async def test_a_table_that_was_assigned_another_field_is_a_copy_of_it(stock):
    def move(self):
        self.other = {"a": 1}
        self.shelf = self.other
        self.other.clear()

    await run(stock, move)
    assert await stored(stock, lambda self: (dict(self.shelf), self.other)) == ({"a": 1}, {})


async def test_an_assigned_mapping_that_stays_in_an_ephemeral_field_leads_to_the_table(stock):
    def assign(self):
        self.shelf = self.kept = {"a": [1]}

    await run(stock, assign)
    await run(stock, lambda self: (self.kept.update(b=2), self.kept["a"].append(3)))
    assert await stored(stock, lambda self: dict(self.shelf)) == {"a": [1, 3], "b": 2}


async def test_an_assigned_mapping_deep_in_an_ephemeral_field_fails_the_turn(stock):
    def assign(self):
        self.shelf = mapping = {"a": 1}
        self.kept = Helper(mapping)

    with pytest.raises(ek.NotSendable, match="shelf was assigned a mapping"):
        await run(stock, assign)


# Reloads, and copies of the grain.


@pytest.mark.parametrize("field", ["items", "table"])
async def test_an_ephemeral_field_still_leads_to_the_state_after_a_reload(system, field):
    def define():
        @ek.grain
        @ek.arena(reset="on_stop")
        class Tally:
            items: dict[int, int] = {}
            table: ek.Table[int, int] = ek.Table()
            view: object = ek.ephemeral()

            def reconstruct(self):
                self.view = getattr(self, field)

            async def add(self):
                self.view[len(self.view)] = 0
                return len(getattr(self, field))

        return Tally

    tally = system.lookup(define(), "t")
    assert await tally.add() == 1
    await system.reload(define())
    assert await tally.add() == 2
    await ek.stop(tally)
    assert await tally.add() == 3


async def test_a_table_that_was_kept_across_a_reload_refuses_changes(system):
    kept = []

    def define():
        @ek.grain
        class Tally:
            table: ek.Table[int, int] = ek.Table()

            async def add(self):
                kept.append(self.table)
                kept[0][len(kept)] = 0

        return Tally

    tally = system.lookup(define(), "t")
    await tally.add()
    await system.reload(define())
    with pytest.raises(RuntimeError, match=r"use self\.table again"):
        await tally.add()


async def test_a_copy_of_a_grain_has_fields_of_its_own(stock):
    def try_out(self):
        shallow = copy.copy(self)
        shallow.other, shallow.shelf["gin"] = 1, Item("gin", 1)
        deep = copy.deepcopy(self)
        bump(deep.by_sku["tea"])
        bump(deep.shelf["tea"])
        return shallow.items is self.items, deep.items[0].count, deep.shelf["tea"].count

    assert await run(stock, try_out) == (True, 11, 11)
    after = await run(stock, lambda self: (self.other, self.items[0].count, dict(self.shelf)))
    assert after == (None, 10, dict(Stock.shelf))


async def test_a_deep_copy_of_a_grain_shares_what_it_consumes():
    @ek.grain
    class Door:
        lock: Helper = ek.consume()

        async def copies(self):
            return copy.deepcopy(self).lock is self.lock

    async with ek.open_system(":memory:", provide={Helper: Helper(threading.Lock())}) as system:
        assert await system.lookup(Door, "d").copies()
