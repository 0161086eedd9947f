"""Values from libraries, as the fields, arguments and results of grains."""

from collections import Counter, OrderedDict, defaultdict
from datetime import UTC, date, datetime
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
import pytest
import pytz
from everyday import EVERYDAY, is_same
from freezegun import freeze_time

import einkorn as ek


class Handle(str):
    pass


class Webhook(pydantic.BaseModel):
    url: pydantic.HttpUrl
    token: pydantic.SecretStr


@ek.grain
class Drawer:
    item: Any = None
    puts: int = 0
    owner: Handle = Handle("nobody")
    home: Path = Path("home")
    hook: Webhook | None = None
    by_share: ek.Table[Any, int] = ek.Table()

    async def put(self, item):
        self.item, self.puts = item, self.puts + 1
        return self.puts

    async def get(self):
        return self.item

    async def defaults(self):
        return self.owner, self.home

    async def count(self, key):
        self.by_share[key] = self.by_share.get(key, 0) + 1
        return self.by_share[key]


@ek.grain
class Tallies:
    data: bytearray = ek.field(bytearray(1))
    weights: np.ndarray = ek.field(np.zeros(2))
    votes: Counter[str] = ek.field(Counter())
    recent: OrderedDict[str, int] = ek.field(OrderedDict(a=1, b=2))
    groups: defaultdict[str, list[int]] = ek.field(defaultdict(list))

    async def change(self, refuse=False):
        self.data[0] += 1
        self.weights[1] += 0.5
        self.votes["yes"] += 1
        self.recent.move_to_end(next(iter(self.recent)))
        self.groups["a"].append(1)
        if refuse:
            raise ek.Refusal("no")

    async def read(self):
        return [self.data, self.weights, self.votes, self.recent, self.groups]


UNCHANGED = [bytearray(1), np.zeros(2), Counter(), OrderedDict(a=1, b=2), defaultdict(list)]
CHANGED = [
    *[bytearray([1]), np.array([0, 0.5]), Counter(yes=1)],
    *[OrderedDict(b=2, a=1), defaultdict(list, a=[1])],
]


def are_same(ones, others):
    return all(is_same(one, other) for one, other in zip(ones, others, strict=True))


async def test_they_are_the_same_after_a_restart(location):
    async with ek.open_system(location) as system:
        await system.lookup(Drawer, "a").put(EVERYDAY)
    async with ek.open_system(location) as system:
        assert are_same(await system.lookup(Drawer, "a").get(), EVERYDAY)
        assert are_same(
            await system.lookup(Drawer, "a").defaults(), [Handle("nobody"), Path("home")]
        )


async def test_they_are_the_same_through_a_client(tmp_path):
    hook = Webhook(url="https://example.org", token="made-up")
    async with ek.open_system(tmp_path, classes=[Drawer]), ek.connect(tmp_path) as client:
        await client.lookup(Drawer, "a").put([hook, *EVERYDAY])
        assert are_same(await client.lookup(Drawer, "a").get(), [hook, *EVERYDAY])


async def test_changes_in_place_are_saved_or_rolled_back_with_the_turn(location):
    async with ek.open_system(location) as system:
        await system.lookup(Tallies, "a").change()
        with pytest.raises(ek.Refusal):
            await system.lookup(Tallies, "a").change(refuse=True)
        assert are_same(await system.lookup(Tallies, "a").read(), CHANGED)
    async with ek.open_system(location) as system:
        assert are_same(await system.lookup(Tallies, "a").read(), CHANGED)
        assert are_same(await system.lookup(Tallies, "other").read(), UNCHANGED)


async def test_a_caller_shares_nothing_with_the_grain(system):
    drawer, mine = system.lookup(Drawer, "a"), [bytearray(1), np.zeros(1), Counter()]
    await drawer.put(mine)
    for part in (*mine, *await drawer.get()):
        part[0] += 1
    assert are_same(await drawer.get(), [bytearray(1), np.zeros(1), Counter()])


async def test_reading_them_writes_nothing(system, store):
    drawer = system.lookup(Drawer, "a")
    await drawer.put(EVERYDAY)
    commits = len(store.batches)
    await drawer.get()
    assert len(store.batches) == commits


async def test_they_are_found_again_as_the_keys_of_a_table(location):
    keys = [Fraction(1, 3), Path("a"), Handle("a"), pytz.utc.localize(datetime(2030, 1, 1))]
    for count in (1, 2):
        async with ek.open_system(location) as system:
            assert [await system.lookup(Drawer, "a").count(key) for key in keys] == [count] * 4


async def test_a_grain_takes_the_dates_of_a_frozen_clock(system):
    expected = [datetime(2030, 1, 2, tzinfo=UTC), date(2030, 1, 2)]
    with freeze_time("2030-01-02", tick=True):
        await system.lookup(Drawer, "a").put([datetime(2030, 1, 2, tzinfo=UTC), date.today()])
    assert are_same(await system.lookup(Drawer, "a").get(), expected)


async def test_equal_arguments_are_a_repeat_and_others_are_not(system):
    noon = datetime(2030, 1, 1, 12, tzinfo=UTC)
    drawer = ek.options(system.lookup(Drawer, "a"), idempotency_key="once")
    assert await drawer.put({"at": noon, "price": Decimal("10.0")}) == 1
    assert await drawer.put({"price": 10, "at": noon.astimezone(pytz.timezone("Asia/Tokyo"))}) == 1
    with pytest.raises(ek.KeyReused):
        await drawer.put({"at": noon, "price": Decimal("10.01")})
