"""A value of each type that the codec takes from a library."""

import ipaddress
import re
import warnings
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Annotated
from zoneinfo import ZoneInfo

import numpy as np
import pendulum
import pydantic
import pydantic_core
from dateutil.relativedelta import FR, relativedelta

import einkorn as ek

WORD = "made-up-word"


@ek.register
@dataclass
class Basket:
    items: list = field(default_factory=list)


@ek.register
class Sku(str):
    """Running its constructor again would change it."""

    def __new__(cls, number):
        sku = super().__new__(cls, f"sku-{number}")
        sku.number = number
        return sku


@ek.register
class Cents(int):
    __slots__ = ()

    def __int__(self):
        return self // 100


@ek.register
class Price(Decimal):
    pass


@ek.register
class Salary(pydantic.Secret[int]):
    def _display(self):
        return "$***"


@ek.register
class GitUrl(pydantic.AnyUrl):
    _constraints = pydantic.UrlConstraints(allowed_schemes=["git"])


def validated(annotation, given):
    with warnings.catch_warnings(action="ignore"):  # two of the types are deprecated
        return pydantic.TypeAdapter(annotation).validate_python(given)


def moved_to_end():
    entries = OrderedDict(a=1, b=[2])
    entries.move_to_end("a")
    return entries


STANDARD = [
    *[Path("a/b"), Path("\udcff"), PurePosixPath("//a"), PureWindowsPath("C:/A/b")],
    *[range(3), range(10**30, -5, -7), bytearray(b"ab"), complex(-0.0, 1.5), Fraction(-1, 3)],
    *map(ipaddress.ip_address, ["192.0.2.1", "2001:db8::1", "fe80::1%eth0"]),
    *map(ipaddress.ip_network, ["192.0.2.0/24", "2001:db8::/32"]),
    *map(ipaddress.ip_interface, ["192.0.2.1/24", "2001:db8::1/64"]),
    *[ZoneInfo("Europe/Oslo"), UTC, timezone(timedelta(hours=2), "east")],
    *[Counter("aab"), Counter({(1, 2): 0, 3: -1.5}), moved_to_end()],
    *[defaultdict(None, a=1), defaultdict(list, {1: [2]}), defaultdict(Decimal)],
    *[defaultdict(Counter, a=Counter("b")), defaultdict(deque), defaultdict(Basket, a=Basket([1]))],
    *[re.compile("a+", re.IGNORECASE), re.compile(b"\xff")],
]
SUBCLASSES = [Sku(7), {Sku(7): 1}, Cents(250), Cents(2**70), Price("1.50"), GitUrl("git://a/b")]
SECRETS = [
    pydantic.SecretStr(WORD),
    pydantic.SecretBytes(WORD.encode()),
    validated(pydantic.Secret[dict[str, int]], {WORD: 1}),
    Salary(WORD),
]
PYDANTIC = [
    validated(pydantic.HttpUrl, "https://münchen.example/a b?c=d#e"),
    validated(pydantic.AnyUrl, "mailto:a@example.org"),
    validated(
        Annotated[pydantic.AnyUrl, pydantic.UrlConstraints(preserve_empty_path=True)],
        "https://example.org",
    ),
    validated(
        Annotated[pydantic.HttpUrl, pydantic.UrlConstraints(allowed_schemes=["ftp"])],
        "ftp://example.org",
    ),
    validated(pydantic.PostgresDsn, "postgres://a:b@one.example:1,two.example:2/db"),
    validated(pydantic.RedisDsn, "redis://"),
    pydantic_core.Url("https://example.org"),
    pydantic_core.MultiHostUrl("nats://one.example,two.example"),
    validated(pydantic.NameEmail, "Ann Lee <ann@example.org>"),
    validated(pydantic.ByteSize, "1KiB"),
    validated(pydantic.PaymentCardNumber, "4242424242424242"),
    validated(datetime, "2030-01-01T00:00+02:00").tzinfo,
]
DATES = [
    pendulum.datetime(2024, 10, 27, 2, 30, tz="Europe/Oslo", fold=0),
    pendulum.parse("2024-01-01T00:00:00+02:00"),
    *[pendulum.datetime(2024, 1, 1), pendulum.naive(2024, 1, 1)],
    *[pendulum.date(2024, 1, 2), pendulum.time(1, 2, 3)],
    *[pendulum.duration(years=1, months=2, days=-3, microseconds=4), pendulum.duration(hours=-1)],
    pendulum.datetime(2024, 3, 1) - pendulum.datetime(2024, 1, 31),
    pendulum.timezone("Europe/Oslo"),
    relativedelta(months=1, day=31, hour=0, weekday=FR(-1)),
]
NUMPY = [
    *[np.float64(1.5), np.float32(0.1), np.float16(1), np.longdouble(1) / 3, np.complex64(1j)],
    *[np.clongdouble(1j), np.ones((2, 2), np.longdouble), np.ones(0, np.longdouble)],
    *[np.int8(-1), np.uint64(2**64 - 1), np.True_, np.str_("é"), np.str_(""), np.bytes_(b"a")],
    *[np.datetime64(date(2024, 1, 2)), np.timedelta64(5, "ns")],
    *[np.arange(6).reshape(2, 3), np.arange(6.0).reshape(2, 3).T, np.arange(9)[::-2]],
    *[np.array(1.5), np.zeros((3, 0)), np.array([np.nan, -0.0], ">f4"), np.array(["a", "bc"])],
    np.array(["a", "é" * 40], np.dtypes.StringDType()),
    np.array(["2024-01-02", "NaT"], "M8[s]"),
    np.ones(2, [("a", "u1"), (("title", "b"), "f8", (2,)), ("c", "i2,S1")]),
    np.ones(2, {"names": ["a", "b"], "formats": ["u1", "f8"], "offsets": [0, 8]}),
    np.ones(1, "i4,f4")[0],
]
EVERYDAY = [*STANDARD, *SUBCLASSES, *SECRETS, *PYDANTIC, *DATES, *NUMPY]


def is_same(one, other):
    """Whether they are equal, and alike in their type and in all that they print."""
    if type(one) is not type(other) or repr(one) != repr(other):
        return False
    if isinstance(one, np.ndarray):
        return one.dtype == other.dtype and repr(one.tolist()) == repr(other.tolist())
    return bool(one == other)
