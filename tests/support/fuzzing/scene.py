"""The classes that the targets decode into, and a story that stores one record of each kind."""

import enum
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from functools import cache
from typing import NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import attrs
import pydantic
import trio
import trio.testing

import einkorn as ek
from einkorn.store import MemoryBackend


class Shade(enum.Enum):
    PALE = 1
    DARK = 2


class Fitting(enum.Flag):
    HOOK = 1
    LATCH = 2


@dataclass(frozen=True)
class Jar:
    label: str
    shade: Shade = Shade.PALE


@dataclass
class Hamper:
    jars: list[Jar] = field(default_factory=list)


class Spot(NamedTuple):
    row: int
    column: int = 0


@attrs.frozen(cache_hash=True)
class Lid:
    size: int
    fitting: Fitting = Fitting.HOOK


class Docket(pydantic.BaseModel, extra="allow"):
    lines: int
    note: str = ""
    _checked: bool = False


class Share(Fraction):
    pass


ek.register(Share, encode=lambda share: share.as_integer_ratio(), decode=lambda pair: Share(*pair))


class NoneLeft(ek.Refusal):
    def __init__(self, what):
        super().__init__(what)
        self.what = what


@ek.grain
class Supplier:
    async def quote(self):
        return Jar("plums")

    async def refuse(self):
        raise NoneLeft(Jar("figs"))


@ek.grain
@ek.tombstone(quarantine=True, deadly_threshold=1)
@ek.retry(attempts=1)
class Pantry:
    """Only `spill` can crash, whatever the arguments and the state."""

    visits: ek.u64 = 0
    last: Hamper | Spot | Lid | Docket | None = None
    shelves: ek.Table[object, object] = ek.Table()
    ledger: ek.Table[int, int] = ek.Table()

    async def keep(self, thing=None):
        self.visits, self.last = 1, thing
        return thing

    async def stock(self):
        self.shelves.update({"top": [Jar("pears")], Jar("key"): 1, (1, 2): None})
        self.ledger.update(dict.fromkeys(range(65), 0))  # too many to be recorded whole

    async def count(self):
        return len([self.visits, self.last, *self.shelves.items(), *self.ledger.items()])

    async def refuse(self):
        raise NoneLeft(Jar("figs"))

    async def plan(self):
        return await ek.tell_every(3600, self.keep, Spot(1))

    async def spill(self, thing=None):
        supplier = ek.lookup(Supplier, 1)
        seen = [ek.now(), await supplier.quote(), self.ledger.get(3), self.ledger.get(-1)]
        with suppress(NoneLeft):
            await supplier.refuse()
        raise RuntimeError(f"spilt {len(seen)}")

    async def on_parked(self, message, error):
        pass


@ek.actor
class Lackey:
    async def carry(self, thing=None):
        return thing


PLAIN_VALUES = [
    *(None, True, -1, 2**64 - 1, 2**70, 0.5, "text", "\ud800", b"bytes"),
    *([1, [2, {"a": None}]], {1: (2,), (3,): {4}}, frozenset({"a", 1.5}), deque([1], 3)),
    *(Decimal("1.50"), UUID(int=7), date(2026, 3, 1), timedelta(1, 2, 3), time(22, tzinfo=UTC)),
    datetime(2026, 3, 1, tzinfo=ZoneInfo("Europe/Oslo")),
    datetime(2026, 3, 1, tzinfo=timezone(timedelta(hours=1), "CET")),
]
INSTANCES = [
    *(Shade.DARK, Fitting.HOOK | Fitting.LATCH, Hamper([Jar("pears")]), Spot(1, 2), Lid(3)),
    *(Docket(lines=2, extra=[1]), Share(1, 3), {Jar("a"): {Lid(1), Spot(2)}}),
]


def run(function, *arguments):
    return trio.run(function, *arguments, clock=trio.testing.MockClock(autojump_threshold=0))


def open_pantry(store, **options):
    return ek.open_system(store, classes=[Pantry, Supplier], shutdown_timeout=0, **options)


def keyed(pantry, key="key"):
    return ek.options(pantry, idempotency_key=key)


async def check_bystander(system):
    try:
        await system.lookup(Supplier, "bystander").quote()
    except ek.EinkornError as error:
        raise AssertionError("another grain was harmed") from error


async def fill(store):
    async with open_pantry(store) as system:
        pantry = system.lookup(Pantry, 1)
        await pantry.stock()
        await keyed(pantry).keep(Hamper([Jar("pears")]))
        with suppress(NoneLeft):
            await keyed(pantry).refuse()
        await system.lookup(Pantry, "larder").plan()
        await ek.tell(pantry.spill, Lid(1))
        await ek.testing.settle(system)
        await ek.tell_after(3600, keyed(pantry, "later").keep, Jar("plums"))


class NotingStore(MemoryBackend):
    def __init__(self):
        super().__init__()
        self.changes = []

    async def commit(self, changes):
        self.changes += changes
        return await super().commit(changes)


@cache
def changes():
    """All that the story commits."""
    run(fill, store := NotingStore())
    return store.changes


@cache
def codec_and_handles():
    """A host's codec, and one of each kind of ref and handle."""

    async def gather():
        async with open_pantry(":memory:") as system:
            pantry = system.lookup(Pantry, "larder")
            handles = [pantry, system.lookup(Supplier, 1), await system.spawn(Lackey)]
            return system._runtime.codec, [*handles, await pantry.plan()]

    return run(gather)
