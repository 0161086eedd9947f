"""Grains with the values that shops have, for the commands that read a whole class."""

import enum
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from ipaddress import IPv4Address
from typing import Any
from uuid import UUID

from pydantic import BaseModel, ConfigDict, SecretStr

import einkorn as ek
import einkorn.testing

AWKWARD = "[bold]x[/]\x1b[2J\u202e\0\n'); drop table x; --\"\\"
NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)


class Stage(enum.Enum):
    OPEN = "open"
    PAID = "paid"
    NONE = "none"


class Tier(enum.Enum):
    GOLD = 2
    BASIC = 1


class Right(enum.Flag):
    READ = 1
    WRITE = 2


@dataclass
class Item:
    name: str
    price: Decimal
    notes: list[str] = field(default_factory=list)


class Login(BaseModel):
    model_config = ConfigDict(extra="allow")
    user: str
    password: SecretStr


class Settable:
    async def put(self, **fields):
        for name, value in fields.items():
            setattr(self, name, value)


@ek.grain
class Patron(Settable):
    name: str = ""
    phone: str | None = None
    tier: Tier = Tier.BASIC
    rights: Right = Right(0)
    login: Login | None = None
    token: SecretStr | None = None
    born: date | None = None
    seen: datetime | None = None
    address: IPv4Address | None = None
    code: int | str = 0
    extra: Any = None


@ek.grain
@ek.index("stage", "total")
class Purchase(Settable):
    stage: Stage = Stage.OPEN
    total: Decimal = Decimal(0)
    count: int = 0
    weight: float = 0.0
    gift: bool = False
    placed: datetime | None = None
    wait: timedelta = timedelta(0)
    buyer: Patron | None = None
    first: Item | None = None
    tags: set[str] = set()
    receipt: UUID | None = None
    scan: bytes = b""
    stock: ek.Table[str, int] = ek.Table()
    events: ek.Log[str] = ek.Log()


PATRONS = {
    "ann": {
        "name": "007",
        "phone": "null",
        "tier": Tier.GOLD,
        "rights": Right.READ | Right.WRITE,
        "login": Login(user="ann", password="hunter2", theme="dark"),
        "token": SecretStr("hunter3"),
        "born": date(1990, 1, 2),
        "seen": datetime(2026, 3, 1, 9),
        "address": IPv4Address("10.0.0.9"),
        "code": 7,
        "extra": [SecretStr("hunter4")],
    },
    "bob": {"name": "a, b=c", "rights": Right.READ, "code": "7", "extra": 1.5},
    "7": {"name": AWKWARD, "phone": "", "address": IPv4Address("10.0.0.10"), "extra": "1.5"},
    8: {"name": "None"},
}
PURCHASES = {
    1: {
        "total": Decimal("100.10"),
        "count": 2,
        "weight": 0.1,
        "gift": True,
        "placed": NOON,
        "wait": timedelta(hours=2),
        "first": Item("tea", Decimal("0.125"), ["hot"]),
        "tags": {"b", "a"},
        "receipt": UUID(int=1),
        "scan": b"\0\xff",
        "stock": {"tea": 3},
    },
    2: {"total": Decimal(100), "count": 3, "placed": NOON + timedelta(days=1)},
    3: {"stage": Stage.PAID, "total": Decimal("250.5"), "weight": float("inf"), "tags": {"a"}},
    4: {"stage": Stage.NONE},
}
BUYERS = {1: "ann", 2: "bob", 3: "ann"}


async def fill(store):
    async with ek.open_system(store, classes=[Patron, Purchase]) as system:
        for key, fields in PATRONS.items():
            await system.lookup(Patron, key).put(**fields)
        for key, fields in PURCHASES.items():
            buyer = system.lookup(Patron, BUYERS[key]) if key in BUYERS else None
            await system.lookup(Purchase, key).put(**fields, buyer=buyer)
        while (await system.find(Purchase, stage=Stage.OPEN).explain()).index is None:
            await ek.testing.settle(system)
