"""Values from the standard library, pydantic, numpy and the date libraries."""

import contextlib
import io
import json
import random
import re
import subprocess
import sys
import threading
import tracemalloc
from collections import Counter, OrderedDict, defaultdict
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from fractions import Fraction
from importlib.resources import files
from pathlib import Path
from textwrap import dedent
from typing import Any
from zoneinfo import ZoneInfo

import msgpack
import numpy as np
import pendulum
import pydantic
import pytest
import pytz
from dateutil import tz
from everyday import EVERYDAY, SECRETS, WORD, Basket, Cents, Sku, is_same, validated
from freezegun import freeze_time

from einkorn._core.codec import Codec, Limits, register
from einkorn._core.errors import NotSendable, SchemaError, TooLarge

OSLO = ZoneInfo("Europe/Oslo")


def kind(value):
    return type(value).__name__


def trips(value):
    codec = Codec()
    return [codec.decode(codec.encode(value)), codec.copy(value), codec.copy([value])[0]]


def run(script):
    command = [sys.executable, "-c", dedent(script)]
    return subprocess.run(command, text=True, stdout=subprocess.PIPE, check=True).stdout


def stored(name, *parts):
    return msgpack.packb([msgpack.ExtType(41, name.encode()), *parts])


@pytest.mark.parametrize("value", EVERYDAY, ids=kind)
def test_it_comes_back_the_same_and_is_stored_the_same_again(value):
    codec = Codec()
    data = codec.encode(value)
    for result in trips(value):
        assert is_same(result, value)
        assert codec.encode(result) == data
        assert codec.canonical(result) == codec.canonical(value)
    json.dumps(codec.describe(data), allow_nan=False, ensure_ascii=False).encode()


def test_every_url_type_that_pydantic_has_is_a_value():
    names = [name for name in pydantic.networks.__all__ if name.endswith(("Url", "Dsn"))]
    assert len(names) > 15
    for cls in (getattr(pydantic, name) for name in names):
        url = cls(f"{(cls._constraints.allowed_schemes or ['a'])[0]}://example.org/x")
        assert all(is_same(result, url) for result in trips(url))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_model_with_pydantics_other_field_types_is_a_value():
    from pydantic.color import Color

    @register
    class Everything(pydantic.BaseModel, validate_default=True):
        email: pydantic.EmailStr = "ann@example.org"
        address: pydantic.IPvAnyAddress = "192.0.2.1"
        network: pydantic.IPvAnyNetwork = "2001:db8::/32"
        folder: pydantic.DirectoryPath = "."
        pattern: re.Pattern = "a+"
        document: pydantic.Json[Any] = '{"a": [1]}'
        text: pydantic.Base64Str = "YQ=="
        data: pydantic.Base64Bytes = b"YQ=="
        when: pydantic.AwareDatetime = "2030-01-01T00:00+02:00"
        zone: ZoneInfo = "Europe/Oslo"
        share: Fraction = "1/3"
        wave: complex = "1+2j"
        color: Color = "rgba(1, 2, 3, 0.5)"
        counts: Counter[str] = {"a": 1}
        groups: defaultdict[str, list[int]] = {"a": [1]}
        ordered: OrderedDict[str, int] = {"a": 1}

    model = Everything()
    for result in trips(model):
        assert is_same(result, model)
        assert result.model_dump_json() == model.model_dump_json()


def test_a_copy_of_an_array_is_its_own_and_can_be_changed():
    array = np.arange(4)
    array.flags.writeable = False
    for result in trips(array):
        result += 1
        assert result.flags.owndata and array.tolist() == [0, 1, 2, 3]


def test_a_subclass_keeps_its_attributes_and_is_not_constructed_again():
    for sku, cents in trips((Sku(7), Cents(250))):
        assert (sku, sku.number, cents) == ("sku-7", 7, 250)


def test_a_subclass_of_another_base_does_not_read_the_old_bytes():
    data = Codec().encode(register(type("Shifting", (str,), {}))("1"))
    register(type("Shifting", (int,), {}))
    with pytest.raises(SchemaError, match="stored Shifting is no int"):
        Codec().decode(data)


@pytest.mark.parametrize(
    ("value", "problem"),
    [
        (defaultdict(lambda: 1), r"value\[0\] .* default_factory is <lambda>; use a built-in"),
        (defaultdict(threading.Thread), "default_factory is Thread"),
        (Counter(a=threading.Lock()), r"value\[0\]\['a'\] is of type _thread.lock"),
        (pydantic.NameEmail(None, "a@example.org"), "NameEmail is no str"),
        (np.array([None]), "dtype is object"),
        (np.zeros(1, "i4,O"), "dtype is"),
        (np.ma.array([1], mask=[True]), "MaskedArray"),
        (Fraction(1, 2**65_536), "65,536 bits"),
        (range(2**65_536), "65,536 bits"),
        (pytz.timezone("Europe/Oslo"), "use a zoneinfo.ZoneInfo"),
        (type("Fraction", (), {"__module__": "fractions"})(), "cannot be sent or stored"),
    ],
    ids=kind,
)
def test_what_could_not_come_back_is_refused(value, problem):
    for operation in (Codec().encode, Codec().copy):
        with pytest.raises(NotSendable, match=problem):
            operation([value])


@pytest.mark.parametrize("make", [Counter, OrderedDict, defaultdict])
def test_a_mapping_that_contains_itself_is_refused(make):
    loop = make()
    loop["a"] = loop
    with pytest.raises(NotSendable, match=r"value\['a'\] is value again"):
        Codec().encode(loop)


class Elsewhere(tzinfo):
    def utcoffset(self, at):
        return timedelta(hours=3)


def oslo_from_file(key):
    data = files("tzdata").joinpath("zoneinfo/Europe/Oslo").read_bytes()
    return ZoneInfo.from_file(io.BytesIO(data), key=key)


def hours(offset):
    return timezone(timedelta(hours=offset))


JULY, TWICE = datetime(2024, 7, 1, 12), datetime(2024, 10, 27, 2, 30)
PYTZ_OSLO = pytz.timezone("Europe/Oslo")


@pytest.mark.parametrize(
    ("value", "zone"),
    [
        (PYTZ_OSLO.localize(JULY), OSLO),
        (JULY.replace(tzinfo=pytz.utc), ZoneInfo("UTC")),
        (JULY.replace(tzinfo=pytz.FixedOffset(60)), hours(1)),
        (JULY.replace(tzinfo=tz.gettz("Europe/Oslo")), OSLO),
        (JULY.replace(tzinfo=tz.tzutc()), UTC),
        (JULY.replace(tzinfo=tz.tzoffset("west", -3600)), hours(-1)),
        (JULY.replace(tzinfo=pendulum.timezone("Europe/Oslo")), OSLO),
        (JULY.replace(tzinfo=oslo_from_file(None)), hours(2)),
        (JULY.replace(tzinfo=oslo_from_file("No/Where")), hours(2)),
        (JULY.replace(tzinfo=Elsewhere()), hours(3)),
        (time(12, tzinfo=Elsewhere()), hours(3)),
        (time(12, tzinfo=PYTZ_OSLO), OSLO),
        # With a ZoneInfo, these would be other instants, or not equal.
        (PYTZ_OSLO.localize(JULY) + timedelta(days=180), hours(2)),
        (PYTZ_OSLO.localize(TWICE, is_dst=True), hours(2)),
        (PYTZ_OSLO.localize(TWICE, is_dst=False), hours(1)),
    ],
    ids=str,
)
def test_a_time_in_any_zone_comes_back_equal(value, zone):
    for result in trips(value):
        assert result == value and result.utcoffset() == value.utcoffset()
        assert repr(result.tzinfo) == repr(zone)


@pytest.mark.parametrize("fold", [0, 1])
def test_the_hour_that_comes_twice_keeps_its_instant_and_dateutils_zone(fold):
    value = TWICE.replace(tzinfo=tz.gettz("Europe/Oslo"), fold=fold)
    for result in trips(value):
        assert result.timestamp() == value.timestamp() and result.tzinfo is OSLO


def test_a_frozen_clocks_dates_are_dates_while_it_is_frozen_and_after():
    codec, expected = Codec(), [JULY, JULY.replace(tzinfo=UTC), JULY.date(), JULY]
    data, digest = codec.encode(expected), codec.canonical(expected)
    with freeze_time(JULY):
        frozen = [datetime.now(), datetime.now(UTC), date.today(), JULY]
        assert kind(frozen[0]) == "FakeDatetime"
        assert (codec.encode(frozen), codec.canonical(frozen)) == (data, digest)
        assert codec.describe(data)[0] == "2024-07-01T12:00:00"
        results = trips(frozen)
    assert all(is_same(result, expected) for result in [*results, *trips(frozen)])


def test_einkorn_may_be_imported_while_the_clock_is_frozen():
    shown = run("""
        import datetime, freezegun
        real = datetime.datetime(2024, 1, 2)
        with freezegun.freeze_time("2030-01-01"):
            from einkorn._core.codec import Codec
            fake = datetime.date.today()
        print(Codec().decode(Codec().encode([real, fake])))
    """)
    assert shown.strip() == repr([datetime(2024, 1, 2), date(2030, 1, 1)])


def test_a_library_is_imported_only_to_read_one_of_its_values():
    shown = run(f"""
        import sys, pathlib, einkorn
        from einkorn._core.codec import Codec
        def imported():
            libraries = "numpy pydantic pendulum pandas dateutil pytz freezegun tabnanny".split()
            print([name for name in libraries if name in sys.modules])
        codec = Codec()
        codec.copy([pathlib.Path("a"), range(2)]), codec.canonical(1j)
        print(codec.describe({Codec().encode(pydantic.HttpUrl("https://example.org"))!r}))
        try:
            codec.decode({stored("tabnanny.NannyNag", 1, 2, 3)!r})
        except einkorn.SchemaError:
            imported()
        print(repr(codec.decode({Codec().encode(np.int8(3))!r})))
        imported()
    """)
    assert shown.splitlines() == ["https://example.org/", "[]", "np.int8(3)", "['numpy']"]


def test_a_library_that_is_not_installed_is_named(monkeypatch):
    data = Codec().encode(np.arange(2))
    monkeypatch.setitem(sys.modules, "numpy", None)
    with pytest.raises(SchemaError, match="numpy cannot be imported here; install it"):
        Codec().decode(data)
    assert Codec().describe(data) == {"$class": "ndarray", "dtype": "<i8", "shape": [2]}


def test_hooks_that_a_program_gave_for_these_types_still_apply():
    shown = run(r"""
        import collections, fractions, pydantic, einkorn as ek
        from einkorn._core.codec import Codec
        ek.register(fractions.Fraction, encode=str, decode=fractions.Fraction)
        ek.register(collections.defaultdict, encode=dict, decode=collections.Counter)
        ek.register(
            pydantic.SecretStr, name="Word",
            encode=lambda word: word.get_secret_value()[::-1],
            decode=lambda text: pydantic.SecretStr(text[::-1]),
        )
        codec, third = Codec(), fractions.Fraction(1, 3)
        format_1 = b"\x92\xd7\x27Fraction\xa31/3"
        assert codec.decode(format_1) == third and codec.canonical_1(third) == format_1
        assert codec.encode(third).endswith(b"1/3")
        assert codec.canonical(fractions.Fraction(2)) == codec.canonical(2)
        data = codec.encode([third, collections.defaultdict(lambda: 0), pydantic.SecretStr("abc")])
        assert b"cba" in data and codec.decode(data)[2].get_secret_value() == "abc"
        print(codec.decode(data)[:2], codec.describe(data)[2])
    """)
    assert shown.strip() == "[Fraction(1, 3), Counter()] {'$class': 'Word', 'value': '**********'}"


@pytest.mark.parametrize("secret", SECRETS, ids=kind)
def test_a_secret_is_masked_when_described(secret):
    codec = Codec()
    for value in (secret, Basket([secret]), Counter(a=secret)):
        shown = json.dumps(codec.describe(codec.encode(value)))
        assert "**********" in shown and WORD not in shown


def test_a_secret_that_format_1_stored_by_its_hooks_is_masked():
    data = msgpack.packb([msgpack.ExtType(39, b"SecretStr"), WORD])
    assert Codec().describe(data) == "**********"


def test_a_refusal_shows_no_key_from_within_a_secret():
    with pytest.raises(NotSendable, match=r"^value\['a'\] is of type _thread.lock"):
        Codec().encode({"a": pydantic.Secret({WORD: threading.Lock()})})


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        ([Path("a/b"), Fraction(1, 3), 1j, range(3)], ["a/b", "1/3", "1j", "range(0, 3, 1)"]),
        ([Counter("aa"), defaultdict(list, a=[1])], [{"a": 2}, {"a": [1]}]),
        (Sku(7), {"$class": "Sku", "value": "sku-7", "number": 7}),
        (validated(pydantic.NameEmail, "A <a@example.org>"), "A <a@example.org>"),
        ([np.float32(0.5), np.datetime64("2024-01-02")], [0.5, "2024-01-02"]),
        (np.eye(1), {"$class": "ndarray", "dtype": "<f8", "shape": [1, 1], "value": [1.0]}),
    ],
)
def test_describing_gives_what_people_would_write(value, shown):
    assert Codec().describe(Codec().encode(value)) == shown


def fits(operation, operand):
    try:
        operation(operand)
    except TooLarge:
        return False
    return True


@pytest.mark.parametrize("limit", ["max_bytes", "max_depth", "max_items"])
def test_both_sides_agree_on_each_limit(limit):
    for value in EVERYDAY:
        data = Codec().encode(value)
        for highest in (len(data) - 1, len(data)) if limit == "max_bytes" else range(1, 8):
            codec = Codec(Limits(**{limit: highest}))
            verdict = fits(codec.decode, data)
            assert fits(codec.encode, value) == fits(codec.copy, value) == verdict, value


@pytest.mark.parametrize("make", [Counter, OrderedDict, lambda keys: defaultdict(int, keys)])
def test_the_keys_of_these_mappings_may_not_collide(make):
    value = make({n * sys.hash_info.modulus: 1 for n in range(65)})
    assert not fits(Codec().encode, value)
    assert not fits(Codec().decode, Codec(Limits(max_collisions=65)).encode(value))


HUGE = msgpack.ExtType(1, b"\x7f" * 2**20)


@contextlib.contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "data",
    [
        stored("fractions.Fraction", HUGE, HUGE),
        stored("fractions.Fraction", "1e999999999", 1),
        stored("fractions.Fraction", 1, 0),
        stored("builtins.range", 0, HUGE, HUGE),
        stored("builtins.bytearray", 2**32),
        stored("re.Pattern", "a" * 100_001, 0),
        stored("collections.Counter", msgpack.unpackb(stored("builtins.range", 0, 2**60, 1))),
        stored("numpy.ndarray", "<f8", [2**28], b""),
        stored("numpy.ndarray", "<U0", [2**28], b""),
        stored("numpy.ndarray", "O", [1], bytes(8)),
        stored("numpy.ndarray", '[["a", "O"]]', [1], bytes(8)),
        stored("numpy.ndarray", "T", [1], [[1]]),
        stored("numpy.ndarray", "T16", [1], bytes(16)),
        stored("zoneinfo.ZoneInfo", "../../nowhere"),
        msgpack.packb([msgpack.ExtType(42, b"Bprint"), {}]),
    ],
    ids=lambda data: repr(data[4:24]),
)
def test_bytes_that_would_build_too_much_are_refused_first(data):
    with little_memory(), pytest.raises(SchemaError):
        Codec().decode(data)


def test_what_only_stands_for_much_is_never_spelt_out():
    codec = Codec()
    with little_memory():
        for value in (range(10**18), np.zeros((2**30, 0))):
            codec.canonical(value)
            codec.describe(codec.encode(codec.copy(value)))
        for operation in (codec.encode, codec.canonical):
            assert not fits(operation, np.broadcast_to(1.0, 2**28))


@pytest.mark.filterwarnings("ignore")
def test_mutated_bytes_raise_only_our_errors():
    codec, chance, read = Codec(), random.Random(1), 0
    for data in map(codec.encode, EVERYDAY):
        for _ in range(40):
            at = chance.randrange(len(data))
            mutated = data[:at] + chance.randbytes(1) + data[at + 1 :]
            with contextlib.suppress(SchemaError, TooLarge):
                json.dumps(codec.describe(mutated), allow_nan=False)
            with contextlib.suppress(SchemaError, TooLarge):
                codec.encode(codec.decode(mutated))
                read += 1
    assert read > 100
