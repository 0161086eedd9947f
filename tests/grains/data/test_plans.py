"""An index changes how much a query reads, and never what it finds."""

import operator
import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from flaky_store import FlakyStore

import einkorn as ek

LONG = "x" * 500
VALUES = {
    "a": [None, 1, 2, "t"],
    "b": [None, float("nan"), -1, 0, 2.5, Decimal("2.50"), 10**40, "", "p\0", "p"],
    "c": [LONG + "1", LONG + "2", LONG[:436], "x", "y"],
}
COMPARE = {"lt": operator.lt, "lte": operator.le, "gt": operator.gt, "gte": operator.ge}


class Fields:
    a: object = None
    b: object = None
    c: object = None
    written: bool = False

    async def put(self, **fields) -> None:
        for name, value in fields.items():
            setattr(self, name, value)
        self.written = True


@ek.grain
@ek.index("a", "b")
@ek.index("b")
@ek.index("c", "a")
class Indexed(Fields):
    pass


def rank(value):
    kind = 0 if value is None else 1 if value != value else 3 if isinstance(value, str) else 2
    return kind, value if kind > 1 else 0


def holds(value, how, wanted):
    if how in COMPARE:
        return rank(value)[0] == rank(wanted)[0] > 1 and COMPARE[how](value, wanted)
    if how == "startswith":
        return isinstance(value, str) and value.startswith(wanted)
    return (rank(value) in map(rank, wanted if how == "in" else [wanted])) != (how == "ne")


def some_condition(chance, values):
    name = chance.choice([*values])
    how = chance.choice(["eq", "eq", "eq", "ne", "in", "in", "in", "startswith", *COMPARE])
    if how == "in":
        return name, how, chance.sample(values[name], chance.randrange(4))
    if how == "startswith":
        return name, how, chance.choice(["", "p", "x", LONG, "g1"])
    return name, how, chance.choice(values[name][name in "ab" and how in COMPARE :])


async def test_random_queries_agree_with_a_list_of_dicts(system, full):
    chance, grains, used = random.Random(1), [], set()
    for key in [*range(15), *(f"g{n}" for n in range(25)), LONG + "a", LONG + "b"]:
        grains.append(fields := {name: chance.choice(values) for name, values in VALUES.items()})
        await system.lookup(Indexed, key).put(**fields)
        fields["key"] = key
    for _ in range(400 if full else 70):
        values = VALUES | {"key": [3, 9, "g1", "g20"]}
        conditions = [some_condition(chance, values) for _ in range(chance.randrange(3))]
        order = [
            chance.choice(["", "-"]) + n for n in chance.sample([*values], chance.randrange(3))
        ]
        query = system.find(Indexed).order_by(*order)
        for name, how, wanted in conditions:
            query = query.where(**{f"{name}__{how}".removesuffix("__eq"): wanted})
        rows = [g for g in grains if all(holds(g[name], *test) for name, *test in conditions)]
        for name in reversed([*order, "key"]):
            rows.sort(key=lambda g, n=name: rank(g[n.lstrip("-")]), reverse=name[0] == "-")
        expected, paged, size = [g["key"] for g in rows], [], chance.choice([2, 5, 11])
        page = await query.page(size)
        while paged.extend(page.rows) or page.next:
            page = await query.page(size, page.next)
        assert [row.key for row in paged] == expected, (conditions, order)
        assert [row.key for row in await query.list()] == expected
        assert await query.count() == len(expected)
        used.add((await query.explain()).index)
    assert used == {None, ("a", "b"), ("b",), ("c", "a")}


async def test_a_megabyte_of_text_is_indexed_and_found(system):
    texts = ["é\0" * 2**19 + end for end in "ba"]
    for key, text in enumerate(texts):
        await system.lookup(Indexed, key).put(b=text)
    query = system.find(Indexed).order_by("b")
    assert [row.key for row in await query.where(b=texts[0]).list()] == [0]
    assert [row.key for row in (await query.page(1, (await query.page(1)).next)).rows] == [0]


@pytest.mark.parametrize("order", ["b", "-b"])
async def test_a_page_by_an_index_reads_about_a_page_even_among_ties(order, monkeypatch):
    store, read = await FlakyStore.open(":memory:"), []
    async with ek.open_system(store) as system:
        for key in range(600):
            await system.lookup(Indexed, key).put(a=1, b=key % 2)
        async with store.real.snapshot() as view:
            grains = type(view).grains
        monkeypatch.setattr(
            type(view), "grains", lambda v, t, ids: read.extend(ids) or grains(v, t, ids)
        )
        query = system.find(Indexed, a=1).order_by(order)
        assert (await query.explain()).index == ("a", "b")
        await query.page(10, (await query.page(10)).next)
        assert 20 <= len(read) <= 60
        assert [row.key async for row in query] == sorted(
            range(600), key=lambda key: key % 2 == (order == "b")
        )
        assert len(read) < 2000


async def test_a_short_in_counts_as_an_equality(system):
    for key in range(40):
        await system.lookup(Indexed, key).put(a=key % 4, b=key // 3)
    query = system.find(Indexed, a__in=[3, 1, 1.0, 9], b__gte=5).order_by("-b")
    assert (await query.explain()).index == ("a", "b")
    first = await query.page(4)
    rows = first.rows + (await query.page(99, first.next)).rows
    assert [row.key for row in rows] == sorted(range(15, 40, 2), key=lambda key: -(key // 3))
    assert await query.count() == len(rows)


class Times:
    room: int = 0
    at: datetime | None = datetime.min
    written: bool = False
    put = Fields.put


@ek.grain
class Scanned(Times):
    pass


@ek.grain
@ek.index("at", "room")
@ek.index("room", "at")
class Timed(Times):
    pass


@pytest.mark.parametrize("cls", [Scanned, Timed])
@pytest.mark.parametrize("zones", [(UTC, None), (None, UTC)])
async def test_naive_and_aware_times_are_not_compared(virtual, cls, zones):
    stored, other = (datetime(2030, 1, 1, tzinfo=zone) for zone in zones)
    for key in range(6):
        await virtual.lookup(cls, key).put(room=1, at=stored + timedelta(key))
    await virtual.lookup(cls, 6).put(room=1, at=None)
    for wrong in ({"at__gt": other}, {"at__lte": other}, {"at": other}, {"at__in": [other, None]}):
        for query in (virtual.find(cls, **wrong), virtual.find(cls, room=1, **wrong)):
            for read in (query.list, query.count, query.first, query.order_by("-at").first):
                with pytest.raises(TypeError, match=r"/\d\.at has (no|a) time zone"):
                    await read()
    assert await virtual.find(cls, at=datetime.min).count() == 0
    # Only a row that would be given is refused, though a scan meets others too.
    await virtual.lookup(cls, 7).put(room=2, at=other)
    assert await virtual.find(cls, room=1, at__gt=stored).count() == 5
    assert (await virtual.find(cls, at__gt=stored).first()).key == 1
    with pytest.raises(TypeError, match=r"/7\.at"):
        await virtual.find(cls, at__gt=stored).list()
