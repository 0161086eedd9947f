"""Canonical bytes, by which the arguments of a repeated call are compared."""

import enum
import itertools
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass, field, make_dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal, FloatOperation, localcontext
from fractions import Fraction
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, Generic, NamedTuple, TypeVar
from zoneinfo import ZoneInfo

import attrs
import numpy as np
import pendulum
import pydantic
import pytest
import pytz
from everyday import Cents, Price, Sku, validated
from hypothesis import given
from hypothesis import strategies as st

from einkorn._core.codec import Codec, Limits, register

OSLO = ZoneInfo("Europe/Oslo")
NOON = datetime(2030, 1, 1, 12, tzinfo=UTC)
T = TypeVar("T")


@register
class Grade(enum.IntEnum):
    FIRST = 1


@register
class Side(enum.StrEnum):
    LEFT = "sku-1"


@register
class Mood(enum.Enum):
    GLAD = 1


@register
class Rights(enum.Flag):
    READ = 1


@register
class Duo(NamedTuple):
    left: Any
    right: Any


@register
@dataclass
class Parcel:
    content: Any
    packed_at: int = field(default=0, compare=False)

    def __post_init__(self):
        self.derived = self.packed_at


@register
@attrs.define
class Crate:
    content: Any
    packed_at: int = attrs.field(default=0, eq=False)


@register
@dataclass
class Sealed:
    content: Any = field(compare=False)

    def __eq__(self, other):
        return self.content == other.content


@register
class Sheet(pydantic.BaseModel, Generic[T]):
    content: T = 1


ONE = [1, 1.0, True, Decimal("1.00"), Fraction(1), 1 + 0j, Grade.FIRST, Cents(1), Price("1.0")]

# The values of a group are equal to each other, and to none in another group.
GROUPS = [
    [*ONE, np.int8(1), np.float32(1), np.True_, np.longdouble(1), pydantic.ByteSize(1)],
    [0, -0.0, False, Decimal("-0E+30"), Decimal("0.000")],
    [0.5, Decimal("0.50"), Fraction(1, 2)],
    [0.1, Decimal.from_float(0.1), Fraction(0.1)],
    [Decimal("0.1"), Decimal("0.10"), Fraction(1, 10)],
    [2**64, 2.0**64, Decimal(2**64)],
    [2**64 + 1, Decimal(2**64 + 1), Fraction(2**64 + 1)],
    [10**400, Decimal("1E+400")],
    [7**9000, Fraction(7**9000)],
    [Decimal("1E+999999999"), Decimal("10E+999999998")],
    [Decimal("1E-999999999")],
    [Decimal("1." + "0" * 40 + "1")],
    [float("inf"), Decimal("Infinity")],
    [float("nan"), -float("nan"), Decimal("NaN"), Decimal("sNaN"), np.float32("nan")],
    *[[Fraction(1, 3)], [1j, complex(-0.0, 1), np.complex64(1j)], [None], ["1"], [Mood.GLAD]],
    [Rights.READ],
    ["sku-1", Sku(1), Side.LEFT, np.str_("sku-1")],
    [b"1", bytearray(b"1")],
    [
        *[NOON, NOON.astimezone(OSLO), NOON.astimezone(pytz.timezone("Asia/Tokyo"))],
        *[validated(datetime, "2030-01-01T12:00Z"), pendulum.instance(NOON).in_tz("Asia/Tokyo")],
    ],
    [NOON.replace(tzinfo=OSLO)],
    [NOON.replace(tzinfo=None), NOON.replace(tzinfo=None, fold=1)],
    [datetime(2024, 10, 27, 2, 30, tzinfo=OSLO), datetime(2024, 10, 27, 0, 30, tzinfo=UTC)],
    [datetime(2024, 10, 27, 2, 30, tzinfo=OSLO, fold=1)],
    [datetime.min.replace(tzinfo=timezone.max)],
    [NOON.date(), pendulum.date(2030, 1, 1)],
    [time(12, tzinfo=UTC), time(13, tzinfo=timezone(timedelta(hours=1)))],
    [time(12), time(12, tzinfo=OSLO), time(12, fold=1)],
    [timedelta(hours=1), pendulum.duration(minutes=60)],
    *[[[1, 2]], [[2, 1]], [(1, 2), Duo(1.0, 2)], [deque([1, 2]), deque([1, 2], maxlen=5)]],
    [{1, 0.5, "a"}, frozenset(["a", Decimal("0.5"), True])],
    [{"sku-1": 1, "b": 2}, {"b": 2.0, Side.LEFT: 1}, defaultdict(lambda: 0, {"b": 2, Sku(1): 1})],
    [{1: 1, 2: 2}, {2.0: 2, Decimal(1): 1}],
    *[[OrderedDict(a=1, b=2), OrderedDict(a=1.0, b=2)], [OrderedDict(b=2, a=1)]],
    [Counter(c=1, d=2), Counter(e=0, d=2, c=1)],
    *[[range(0), range(5, 2)], [range(1), range(0, 5, 9)], [range(0, 3, 2), range(0, 4, 2)]],
    *[[Path("a"), PurePosixPath("a/")], [PureWindowsPath("a"), PureWindowsPath("A")]],
    *[[pydantic.SecretStr("a"), pydantic.SecretStr("a")], [pydantic.SecretStr("b")]],
    [np.array([0, 1]), np.array([-0.0, 1], "f4"), np.array([False, True])],
    *[[np.array([[0, 1]])], [np.array([2**53])], [np.array([2**53 + 1])]],
    [np.array(["a"]), np.array(["a"], "U9")],
    *[[Parcel(1), Parcel(1.0, packed_at=5)], [Parcel(2)], [Crate(1), Crate(1, packed_at=5)]],
    *[[Sealed(1), Sealed(1.0)], [Sealed(2)]],
    *[[Sheet(), Sheet(content=1), Sheet[int](content=1)], [Sheet(content=2)]],
]


@pytest.mark.parametrize("wrap", [lambda v: v, lambda v: {"a": [Parcel((v,))]}])
def test_equal_values_give_the_same_bytes_and_no_others_do(wrap):
    codec, seen = Codec(), {}
    for group in GROUPS:
        forms = {codec.canonical(wrap(value)) for value in group}
        assert len(forms) == 1, group
        assert seen.setdefault(forms.pop(), group) is group


def spellings(ratio):
    decimal = Decimal(ratio.numerator) / ratio.denominator
    return [ratio, int(ratio), float(ratio), decimal, decimal.normalize(), Decimal(float(ratio))]


@given(st.integers() | st.integers(-(2**70), 2**70), st.sampled_from([1, 2, 3, 10, 2**70, 10**9]))
def test_numbers_compare_as_python_compares_them(numerator, denominator):
    canonical = Codec().canonical
    for one, other in itertools.combinations(spellings(Fraction(numerator, denominator)), 2):
        assert (canonical(one) == canonical(other)) == (one == other)


def test_the_decimal_context_of_the_thread_changes_nothing():
    numbers = [Decimal("1.23456"), Decimal("0.5"), Fraction(1, 625), 10**30 + 1]
    expected = Codec().canonical(numbers)
    with localcontext(prec=2, traps=[FloatOperation]):
        assert Codec().canonical(numbers) == expected


@pytest.mark.parametrize("value", [[NOON] * 9, [3**999] * 9, OrderedDict.fromkeys(range(8))])
def test_a_value_that_is_just_within_the_limits_can_be_compared(value):
    codec = Codec(Limits(max_bytes=len(Codec().encode(value)), max_items=9))
    assert codec.canonical(codec.copy(value)) == Codec().canonical(value)


def test_the_bytes_that_format_1_made_its_digests_of_do_not_change():
    value = {
        "z": [1.0, True, Decimal("1.50"), NOON.astimezone(OSLO), date(2030, 1, 1), 2**70],
        "y": {2: frozenset("ba"), 1: deque([Duo(1, 2)], maxlen=3)},
        "x": [Grade.FIRST, Mood.GLAD, Rights.READ, Parcel(1, 2), Crate(1, 2), Sheet[int]()],
    }
    assert Codec().canonical_1(value) == bytes.fromhex(
        "83a17896c70b094772616465004649525354c709094d6f6f6400474c414492c706265269676874730197c706"
        "2550617263656ca82e6465726976656402a7636f6e74656e7401a97061636b65645f61740295c70525437261"
        "7465a7636f6e74656e7401a97061636b65645f61740293c70a2553686565745b696e745da7636f6e74656e74"
        "01a17995c700240192d723000000000000000395c7032544756fa46c65667401a57269676874020293c70022"
        "a161a162a17a96cb3ff0000000000000c3d603312e3530c7180507ee01010d000000000000005a4575726f70"
        "652f4f736c6fd60607ee0101c70901400000000000000000"
    )


def release_of_order(make, *, later):
    fields = {"item": (str, ...)}
    if later:
        fields |= {"gift": (int, 0), "rate": (float, float("nan")), "tags": (list, list)}
    return register(make(fields), name=f"Order{make.__name__}")


def as_dataclass(fields):
    def default(given):
        options = {"default_factory" if given is list else "default": given}
        return field() if given is ... else field(**options)

    return make_dataclass("Order", [(n, kind, default(d)) for n, (kind, d) in fields.items()])


def as_attrs(fields):
    def default(given):
        options = {"factory" if given is list else "default": given}
        return attrs.field() if given is ... else attrs.field(**options)

    return attrs.make_class("Order", {name: default(d) for name, (_, d) in fields.items()})


def as_model(fields):
    empty = pydantic.Field(default_factory=list)
    own = {name: (kind, empty if d is list else d) for name, (kind, d) in fields.items()}
    return pydantic.create_model("Order", **own)


@pytest.mark.parametrize("make", [as_dataclass, as_attrs, as_model])
def test_a_value_is_the_same_after_its_class_gains_fields_with_defaults(make):
    before = Codec().canonical(release_of_order(make, later=False)(item="tea"))
    Order, codec = release_of_order(make, later=True), Codec()
    assert codec.canonical(Order(item="tea")) == before
    assert codec.canonical(Order(item="tea", gift=Decimal("0.0"), tags=[])) == before
    others = [Order(item="tea", gift=1), Order(item="tea", tags=[0]), Order(item="tea", rate=0)]
    assert len({before, *map(codec.canonical, others)}) == 4
