"""The times of pandas as values."""

import pandas as pd
import pytest
from everyday import is_same

from einkorn._core.codec import Codec

TWICE = pd.Timestamp("2024-10-27 02:30:00.000000001+01:00").tz_convert("Europe/Oslo")
VALUES = [TWICE, pd.Timestamp.min, pd.Timestamp(0, tz="UTC").as_unit("s"), pd.Timedelta(5)]


@pytest.mark.parametrize("value", [*VALUES, pd.Timedelta(-3, "s").as_unit("s")], ids=str)
def test_it_comes_back_the_same_with_its_unit(value):
    result = Codec().decode(Codec().encode(value))
    assert is_same(result, value) and result.unit == value.unit


def test_not_a_time_comes_back_as_itself():
    assert Codec().copy(pd.NaT) is pd.NaT


def test_a_timestamp_is_compared_to_the_nanosecond():
    canonical, whole = Codec().canonical, TWICE - pd.Timedelta(1)
    assert canonical(TWICE) == canonical(TWICE.tz_convert("UTC")) != canonical(whole)
    assert canonical(whole) == canonical(whole.to_pydatetime())
