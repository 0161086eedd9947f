"""What a query finds, and what its rows are."""

import asyncio
import enum
import tracemalloc
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from typing import Literal

import pytest
import trio
from releases import call, sack

import einkorn as ek
from einkorn.store import Change, open_backend

NOON = datetime(2030, 1, 1, 12, tzinfo=UTC)


class Status(enum.Enum):
    OPEN = 2
    PAID = 1


@dataclass
class Address:
    city: str = ""


@ek.grain
class Order:
    status: Status = Status.OPEN
    total: Decimal | float = 0
    placed: datetime = NOON
    address: Address | None = None
    tags: list[str] = []
    note: object = None
    lines: ek.Table[str, int] = ek.Table()

    async def put(self, **fields) -> None:
        for name, value in fields.items():
            setattr(self, name, value)

    async def count_open(self, *, crash=False) -> list:
        self.status = Status.PAID
        query = ek.find(Order, status=Status.OPEN)
        seen = [await query.count(), [row.key async for row in query], (await query.page(1)).next]
        if crash:
            raise RuntimeError(f"{seen} {(await query.first()).state.address}")
        return seen[:2]

    @ek.atomic
    async def pay(self, other: str) -> None:
        self.total -= 1
        await ek.lookup(Order, other).add()

    async def add(self) -> None:
        self.total += 1

    @property
    def is_open(self) -> bool:
        return self.status is Status.OPEN


ORDERS = {
    "a": {"total": Decimal("10.0"), "address": Address("Oslo"), "tags": ["gift"], "note": "x\0y"},
    "b": {"total": 10, "status": Status.PAID, "address": Address("Osaka"), "note": 5},
    "c": {"total": 2.5, "placed": NOON.replace(tzinfo=timezone(timedelta(hours=2)))},
    7: {"total": float("nan"), "lines": {"pen": 1}},
}


async def fill(system):
    for key, fields in ORDERS.items():
        await system.lookup(Order, key).put(**fields)


async def keys(query):
    return [row.key for row in await query.list()]


async def test_conditions_and_orders_compare_as_python_does(system):
    await fill(system)
    for conditions, found in [
        ({}, [7, "a", "b", "c"]),
        ({"total": 10.0}, ["a", "b"]),
        ({"total__ne": 10}, [7, "c"]),
        ({"total__lt": Decimal(10)}, ["c"]),
        ({"total__gte": 2.5, "status": Status.OPEN}, ["a", "c"]),
        ({"total": float("nan")}, [7]),
        ({"total__lte": float("nan")}, []),
        ({"status__gt": Status.PAID}, [7, "a", "c"]),
        ({"placed__lt": NOON}, ["c"]),
        ({"address": None}, [7, "c"]),
        ({"address": Address("Oslo")}, ["a"]),
        ({"address__city__startswith": "Os"}, ["a", "b"]),
        ({"address__city__in": {"Oslo", None}}, [7, "a", "c"]),
        ({"address__city__contains": "ak"}, ["b"]),
        ({"tags__contains": "gift"}, ["a"]),
        ({"note__gt": "x"}, ["a"]),
        ({"key__in": ["c", 7, "nobody", "", -1, "c"]}, [7, "c"]),
        ({"key__gt": "a"}, ["b", "c"]),
    ]:
        assert await keys(query := system.find(Order, **conditions)) == found, conditions
        assert await query.count() == len(found)
    everything = system.find(Order)
    assert await keys(everything.order_by("-total")) == ["a", "b", "c", 7]
    assert await keys(everything.order_by("status", "-key")) == ["b", "c", "a", 7]
    assert await keys(everything.order_by("address__city").limit(3)) == [7, "c", "b"]
    assert await everything.limit(2).count() == 2
    assert await everything.limit(0).first() is None
    assert (await everything.explain()).index is None


async def test_a_row_is_a_detached_copy_and_finding_it_activates_nothing(system):
    await fill(system)
    await system.passivate_idle(trio.current_time() + 1e6)
    row = await system.find(Order, key="a").first()
    assert system.statistics().active_grains == 0
    assert row.id == await system.resolve(Order, "a")
    assert isinstance(row.state, Order) and row.state.is_open
    assert list(vars(row.state)) == ["status", "total", "placed", "address", "tags", "note"]
    with pytest.raises(RuntimeError, match=r"row\.ref\.add"):
        await row.state.add()
    with pytest.raises(AttributeError, match="Table"):
        _ = row.state.lines
    await row.ref.add()
    assert (row.state.total, await keys(system.find(Order, total=11))) == (10, ["a"])
    await system.delete(row.ref)
    assert await system.find(Order, key="a").first() is None


@pytest.mark.parametrize(
    ("make", "error", "text"),
    [
        (lambda q: q.where(totl=1), ValueError, "no field 'totl': 'total' is the nearest"),
        (lambda q: q.where(total__over=1), ValueError, "may end in __ne"),
        (lambda q: q.where(address__town="x"), ValueError, "its fields are city"),
        (lambda q: q.where(**{"\x1b[2J" * 999: 1}), ValueError, r"^[ -~]{9,300}$"),
        (lambda q: q.where(lines={}), ValueError, "is a Table"),
        (lambda q: q.where(total="10"), TypeError, r"total is Decimal \| float.*'10'"),
        (lambda q: q.where(total__gt=None), TypeError, "in order with None"),
        (lambda q: q.where(status=2), TypeError, "status is Status"),
        (lambda q: q.where(status__in="OPEN"), TypeError, "list of values"),
        (lambda q: q.where(total__startswith="1"), TypeError, "start with"),
        (lambda q: q.where(tags__contains=1), TypeError, "cannot contain 1"),
        (lambda q: q.where(placed__gt=NOON.date()), TypeError, "placed is datetime"),
        (lambda q: q.where(placed__gt=datetime(2030, 1, 1)), TypeError, "with a time zone"),
        (lambda q: q.order_by("address"), TypeError, "has no order.*'address__city'"),
        (lambda q: q.order_by("address.city"), ValueError, "write 'address__city'"),
        (lambda q: q.where(address__isnull=True), ValueError, "To test for None"),
        (lambda q: q.where(total__eq=1), ValueError, "write 'total' alone"),
        (bool, TypeError, "neither true nor false"),
        (lambda q: q.order_by("-nothing"), ValueError, "no field 'nothing'"),
        (lambda q: q.limit(-1), ValueError, "from 0"),
    ],
)
async def test_a_wrong_query_raises_at_once(virtual, make, error, text):
    with pytest.raises(error, match=text):
        make(virtual.find(Order))


class Channel(enum.StrEnum):
    WEB = "web"
    MAIL = "mail"


class Rights(enum.IntFlag):
    READ = 1
    WRITE = 2


@ek.grain
@ek.index("cost")
class Ticket:
    cost: Decimal | None = Decimal("19.99")
    fees: list[Decimal] = [Decimal("0.10")]
    hours: float = 0.1
    channel: Channel | None = Channel.WEB
    stage: Literal["open", "closed"] = "open"
    labels: list[Literal["bug", "idea"]] = ["bug"]
    rights: Rights = Rights(3)
    topic: Channel | str = "other"

    async def open(self) -> None:
        self.labels.append("idea")


async def test_floats_and_decimals_are_read_as_they_are_written(virtual):
    await virtual.lookup(Ticket, 1).open()
    for name in "cost", "cost__lte", "cost__gte", "cost__ne", "cost__lt", "cost__gt":
        expected = name in ("cost", "cost__lte", "cost__gte")
        assert await virtual.find(Ticket, **{name: 19.99}).count() == expected, name
    query = virtual.find(Ticket, cost__in=[19.99], fees__contains=0.1, hours=Decimal("0.10"))
    assert await keys(query.where(hours__lt=Decimal("1e999"))) == [1]


async def test_a_misspelt_choice_raises_and_does_not_just_find_nothing(virtual):
    await virtual.lookup(Ticket, 1).open()
    for name, value in {
        "channel": "WEB",
        "channel__ne": "wbe",
        "stage__in": ["open", "close"],
        "labels__contains": "bugs",
    }.items():
        with pytest.raises(TypeError, match=r"has no value '\w+': its values are '\w+', '\w+'$"):
            virtual.find(Ticket, **{name: value})
    query = virtual.find(Ticket, channel__in=["web", Channel.MAIL, None], rights=3, topic="other")
    assert await keys(query.where(stage="open", stage__gt="d", labels__contains="idea")) == [1]


def test_a_blocking_query_is_neither_true_nor_false():
    with ek.blocking.open_system(":memory:") as system, pytest.raises(TypeError, match="first"):
        bool(system.find(Ticket, stage="closed"))


async def test_paging_survives_changes_and_refuses_other_cursors(system):
    for n in range(7):
        await system.lookup(Order, n).put(total=n // 2)
    query = system.find(Order, total__gte=0).order_by("-total")
    first = await query.page(2)
    await system.delete(first.rows[-1].ref)
    await system.lookup(Order, 9).put(total=99)
    second = await query.page(5, after=first.next)
    assert [row.key for row in first.rows + second.rows] == [6, 4, 5, 2, 3, 0, 1]
    assert second.next is None
    few = query.limit(3)
    last = await few.page(2, (await few.page(2)).next)
    assert (len(last.rows), last.next) == (1, None)
    for other in (query.where(total__lt=9), query.order_by("total"), few):
        with pytest.raises(ValueError, match="no cursor of this query"):
            await other.page(2, first.next)
    for text in ("", "é\0", first.next[:-2], "A" * 2**20):
        with pytest.raises(ValueError, match="no cursor of this query"):
            await query.page(2, text)
    with pytest.raises(ValueError, match="1 to 10,000"):
        await query.page(0)


async def test_rows_are_renamed_migrated_and_have_new_defaults(location, release):
    old = release(sack("cents: int = 0; who: str = ''; parts: ek.Table = ek.Table()")).Sack
    await call(location, old, "put", cents=250, who="al", parts=dict.fromkeys(range(600), 1))
    migrate = """
    def migrate(version, fields):
        return fields | {"cents": fields["cents"] + len(fields["parts"])}
    """
    fields = "cents: int = 0; owner: str = ''; parts: ek.Table = ek.Table(); tier: int = 3"
    new = release(migrate, sack(fields, "version=2, migrate=migrate, renamed={'who': 'owner'}"))
    async with ek.open_system(location, classes=[new.Sack]) as system:
        [row] = await system.find(new.Sack, cents=850, owner="al", tier=3).list()
        assert vars(row.state) == {"cents": 850, "owner": "al", "tier": 3}
        assert await row.ref.get("cents") == 850


async def test_a_turn_sees_what_has_committed_and_its_replay_sees_the_same(system):
    await fill(system)
    assert await system.lookup(Order, "c").count_open() == [3, [7, "a", "c"]]
    await system.delete(system.lookup(Order, 7))
    await system.lookup(Order, "d").put(total=1)
    with pytest.raises(RuntimeError, match="Oslo") as crash:
        await system.lookup(Order, "b").count_open(crash=True)
    [tombstone] = await system.tombstones.list()
    recording = (await system._node.backend.tombstone(tombstone.sequence)).recording
    with pytest.raises(RuntimeError) as again:
        await trio.to_thread.run_sync(ek.testing.replay, Order, b64encode(recording).decode())
    assert again.value.args == crash.value.args


async def seed(location, count, **slots):
    """Store many orders at once, with totals in no order."""
    backend = await open_backend(location, "host")
    for start in range(0, count, 5000):
        ids = range(start, min(start + 5000, count))
        own = ({"total": n * 7919 % count, **slots} for n in ids)
        changes = [Change("Order", n, version=1, slots=s) for n, s in zip(ids, own, strict=True)]
        assert not await backend.commit(changes)
    await backend.aclose()


async def test_each_read_sees_whole_transactions_and_lets_calls_run(location):
    await seed(location, 1500)
    async with ek.open_system(location) as system, trio.open_nursery() as nursery:
        paid = []

        async def pay():
            while True:
                paid.append(await system.lookup(Order, 0).pay(1499))

        nursery.start_soon(pay)
        while len(paid) < 4:
            rows = await system.find(Order).list()
            assert sum(row.state.total for row in rows) == sum(range(1500))
        nursery.cancel_scope.cancel()


async def test_an_ordered_loop_with_no_index_needs_little_memory(tmp_path, full):
    count = 40_000 if full else 7000
    await seed(tmp_path, count, note=b"\xc5\x0f\xa0" + bytes(4000))
    async with ek.open_system(tmp_path) as system:
        query = system.find(Order).order_by("-total")
        await query.first()
        with trio.CancelScope() as scope:
            trio.lowlevel.current_trio_token().run_sync_soon(scope.cancel)
            await query.list()
        assert scope.cancelled_caught
        tracemalloc.start()
        try:
            rows = aiter(query)
            totals = [(await anext(rows)).state.total]
            assert tracemalloc.get_traced_memory()[1] < 10 * 2**20 < count * 4000 / 2
        finally:
            tracemalloc.stop()
        assert totals + [row.state.total async for row in rows] == [*range(count)][::-1]


@ek.aio.grain
class Clerk:
    async def count(self) -> list:
        query = ek.find(Order, total=10)
        return list(await asyncio.gather(query.count(), keys(query)))


async def test_asyncio_and_threads_find_the_same(tmp_path):
    async def check(place):
        query = place.find(Order, total=10)
        assert [row.key async for row in query] == await keys(query) == ["a", "b"]
        assert (await query.page(1, (await query.page(1)).next)).rows[0].state.note == 5

    async def on_asyncio():
        async with ek.aio.open_system(tmp_path) as system, ek.aio.connect(tmp_path) as client:
            await fill(system)
            async with ek.aio.open_reader(tmp_path) as reader:
                await asyncio.gather(*map(check, (system, client, reader)))
            assert await client.lookup(Clerk, "c").count() == [2, ["a", "b"]]

    def on_a_thread():
        asyncio.run(on_asyncio())
        with ek.blocking.open_system(tmp_path) as system, ek.blocking.connect(tmp_path) as client:
            for place in (system, client):
                query = place.find(Order).where(total__gte=10).order_by("-key").limit(5)
                assert [row.key for row in query] == [row.key for row in query.list()] == ["b", "a"]
                assert (query.count(), query.explain().index, query.page(2).next) == (2, None, None)
                place.call(query.first().ref.add)
                with pytest.raises(TypeError, match=r"system\.call"):
                    query.first().ref.add()

    await trio.to_thread.run_sync(on_a_thread)


def test_queries_see_whole_transactions_under_faults():
    async def scenario(system):
        for key in "ab":
            with suppress(ek.EinkornError):
                await system.lookup(Order, key).put(note=key)
        for payer, payee in ["ab", "ba", "ab", "ab"]:
            with suppress(ek.EinkornError):
                await system.lookup(Order, payer).pay(payee)
            with suppress(ek.StoreError, ek.NotDelivered):
                sums.append(sum(row.state.total for row in await system.find(Order).list()))

    sums = []
    ek.testing.simulate(scenario, seeds=range(3), nodes=3)
    assert len(sums) > 8 and set(sums) == {0}
