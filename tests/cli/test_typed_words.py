"""What people type and paste is read as they meant it, or refused."""

import time as clock
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import Any
from uuid import UUID

import click
import hypothesis
import hypothesis.strategies as st
import numpy
import pydantic
import pytest

from einkorn._core.codec.text._words import Misfit, WordReader
from einkorn.cli._options import Moment, Span

CET = timezone(timedelta(hours=1))
TEN = datetime(2026, 3, 1, 22, 30)


class Invoice(pydantic.BaseModel):
    total: Decimal = Decimal(0)
    due: list[datetime] = []
    number: int = 0


class Totals(pydantic.RootModel[list[Decimal]]):
    pass


def read(word, annotation):
    return WordReader(Invoice, {}, None).read(word, annotation, "x")


@pytest.fixture
def zone(monkeypatch):
    def set_zone(name):
        monkeypatch.setenv("TZ", name)
        clock.tzset()

    set_zone("CET-1CEST,M3.5.0,M10.5.0/3")
    yield set_zone
    monkeypatch.undo()
    clock.tzset()


TIMES = {
    "2026-03-01": datetime(2026, 3, 1),
    "20260301": datetime(2026, 3, 1),
    "2026-W09-7": datetime(2026, 3, 1),
    "2026-03-01T22": datetime(2026, 3, 1, 22),
    "2026-03-01 22:30": TEN,
    " 2026-03-01_22:30\r": TEN,
    "20260301T223000Z": TEN.replace(tzinfo=UTC),
    "2026-03-01t22:30:00z": TEN.replace(tzinfo=UTC),
    "2026-03-01 22:30:00 UTC": TEN.replace(tzinfo=UTC),
    "2026-03-01 22:30:00 +0100": TEN.replace(tzinfo=CET),
    "2026-03-01 22:30:00+01": TEN.replace(tzinfo=CET),
    "2026-03-01 22:30:00,250": TEN.replace(microsecond=250_000),
    "2026-03-01T22:30:00.123456789Z": TEN.replace(microsecond=123_456, tzinfo=UTC),
}
NO_TIMES = [
    *("2026-03-01-05:00", "2026-03-01+01:00", "2026-03-01Z", "2026-03-01-22", "2026-03-01:22:30"),
    *("1912011200000", "1772404200", "1772404200.5", "20260301223000", "2026030122", "90", "1.5"),
    *("2026-03-01 22.30", "2026-03-01T22:30.5", "2026-03-01T22,5", "2026-03-01T22-30-00"),
    *("2026-03-01T22:30:00:500", "2026-03-01T22:30+01:75", "2026-03-01 09:00-17:00"),
    *("2026-03-01T24:00", "2026-03-01T23:59:60", "2026-02-30", "2026-03-01T", "2026-03", "2026.03"),
    *("2026-03-01 10:30 PM", "2026-03-01 22:30 CST", "2026-03-01 22:30 UTC+1", "01/03/2026"),
    *("2026-03-01T22:30:00 01:00", "2026-03-01T22:30Z+01:00", "26-03-01", "-15m", "1M", ""),
]


@pytest.mark.parametrize("text", TIMES)
def test_a_time_is_read_as_it_was_meant(zone, text):
    assert repr(read(text, datetime)) == repr(TIMES[text])
    assert Moment().convert(text, None, None) == TIMES[text].astimezone()


@pytest.mark.parametrize("text", NO_TIMES)
def test_what_is_not_surely_a_time_is_refused(text):
    for annotation in (datetime, date):
        with pytest.raises(Misfit, match="such as 2026-03-01"):
            read(text, annotation)
    with pytest.raises(click.BadParameter, match="not a time"):
        Moment().convert(text, None, None)


OFFSETS = st.integers(-14 * 60, 14 * 60).map(lambda minutes: timezone(timedelta(minutes=minutes)))


@hypothesis.given(st.datetimes(timezones=st.none() | OFFSETS))
def test_what_python_prints_is_read_back(moment):
    assert str(read(str(moment), datetime)) == str(moment)
    assert str(read(str(moment.timetz()), time)) == str(moment.timetz())
    assert read(str(moment.date()), date) == moment.date()


@pytest.mark.parametrize("text", ["2026-03-29T02:30", "2026-10-25T02:30"])
def test_a_local_time_that_comes_twice_or_never_needs_its_offset(zone, text):
    with pytest.raises(click.BadParameter, match=r"add its offset, \+0100 or \+0200"):
        Moment().convert(text, None, None)
    assert Moment().convert(f"{text}+0100", None, None).astimezone(UTC).hour == 1


def test_a_day_that_has_no_midnight_begins_when_the_clocks_change(zone):
    zone("WST4WDT,M9.1.0/0,M4.1.0/0")
    assert Moment().convert("2026-09-06", None, None) == datetime(2026, 9, 6, 4, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "seconds"),
    {"90": 90, "1.5h": 5400, "1h30m": 5400, "1h 30m": 5400, "500ms": 0.5, "1w\r": 604_800}.items(),
)
def test_a_duration(text, seconds):
    assert Span().convert(text, None, None) == read(text, timedelta).total_seconds() == seconds
    before = datetime.now(UTC)
    then = Moment().convert(text if text != "90" else "90s", None, None)
    assert before <= then + timedelta(seconds=seconds) <= datetime.now(UTC)


@pytest.mark.parametrize(
    "text",
    ["1h30", "30m1h", "1M", "1mo", "1y", "1:30", "1,5h", "P1D", "nan", "1e99d", "s", "", "-"],
)
def test_what_is_not_surely_a_duration_is_refused(text):
    with pytest.raises(click.BadParameter, match="not a duration"):
        Span().convert(text, None, None)
    with pytest.raises(Misfit, match="a duration"):
        read(text, timedelta)


@pytest.mark.parametrize(
    ("word", "annotation", "value"),
    [
        ("-1h30m", timedelta, timedelta(minutes=-90)),
        ("9007199254740993", float | int, 9007199254740993),
        ("100000000000000000000000", float, 1e23),
        ("3.14159265358979323846", float, 3.141592653589793),
        ("20260301", numpy.datetime64, numpy.datetime64("2026-03-01")),
        ("15m", numpy.timedelta64, numpy.timedelta64(900_000_000, "us")),
        ("20200301", pydantic.PastDatetime, datetime(2020, 3, 1)),
        ("20200301", pydantic.PastDate, date(2020, 3, 1)),
        ("-inf", float, float("-inf")),
        ("[1e999]", list[Decimal], [Decimal("1e999")]),
        ('{"a": [1.5, 18446744073709551617]}', Any, {"a": [1.5, 2**64 + 1]}),
        ('{"total": "0.12345678901234567891"}', Invoice, Invoice(total="0.12345678901234567891")),
        (
            '{"number": 20260301, "due": ["2026-03-01T22:30"]}',
            Invoice,
            Invoice(number=20260301, due=[TEN]),
        ),
    ],
)
def test_other_words(word, annotation, value):
    assert repr(read(word, annotation)) == repr(value)


@pytest.mark.parametrize(
    ("word", "annotation", "why"),
    [
        ("22.30", time, "a time of day"),
        ("09:00-17:00", time, "a time of day"),
        ("1772404200", date, "a date"),
        ("2026030122", date, "a date"),
        ("1e999", float, "a float cannot hold 1e999"),
        ("1e99", numpy.float32, "too large"),
        ("1e999", complex, "too large"),
        ("20260301", pydantic.AwareDatetime, "should have timezone"),
        ("1e-999", float, "a float cannot hold"),
        ("9007199254740993", float, "a float cannot hold"),
        ("[1e999]", Any, "a float cannot hold"),
        ("1,000", Decimal, "a number"),
        pytest.param("9" * 5000, Any, "a whole number", id="many digits"),
        ("+2345678123456781234567812345678", UUID, "a UUID"),
        ('{"a": 1, "a": 2}', dict[str, int], "the key 'a' twice"),
        ('[{"a": 1, "a": 2}]', Any, "the key 'a' twice"),
        ('{"total": 1, "total": 2}', Invoice, "the key 'total' twice"),
        ('{"1": 1, "01": 2}', dict[int, int], "two keys that mean the same"),
        ('{"total": 12345678901234567.89}', Invoice, "write that number in quotes"),
        ("[12345678901234567.89]", Totals, "write that number in quotes"),
        ('{"due": ["20260301"]}', Invoice, "20260301 for a Unix time"),
        ('{"due": [20260301223000]}', Invoice, "for a Unix time"),
    ],
)
def test_a_word_that_would_change_on_the_way_is_refused(word, annotation, why):
    with pytest.raises(Misfit, match=why):
        read(word, annotation)


def test_a_subclass_with_a_namesake_is_picked_by_its_whole_name():
    class Payment(pydantic.BaseModel):
        pass

    card, bank = (
        pydantic.create_model("Refund", __base__=Payment, __module__=module)
        for module in ("card", "bank")
    )
    with pytest.raises(Misfit, match=r"could be bank\.Refund or card\.Refund"):
        read('{"$class": "Refund"}', Payment)
    found = [read(f'{{"$class": "{module}.Refund"}}', Payment) for module in ("card", "bank")]
    assert found == [card(), bank()]
