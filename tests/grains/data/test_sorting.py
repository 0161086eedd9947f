"""The one order of scans and indexes is Python's own, wherever Python has one."""

from datetime import timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise, permutations

from hypothesis import given, settings
from hypothesis import strategies as st

from einkorn._core.codec import Codec
from einkorn.grains.data._sorting import inverted, sort_key

CODEC = Codec()
ZONES = st.integers(-1439, 1439).map(lambda minutes: timezone(timedelta(minutes=minutes)))
NEAR = st.builds(
    lambda base, off, make: make(base + off),
    st.sampled_from([0, 2**53, -(2**64), 10**400]),
    st.integers(-3, 3),
    st.sampled_from([int, Decimal, lambda n: Fraction(n, 3), lambda n: n + Fraction(1, 10**30)]),
)
NUMBERS = NEAR | st.floats(allow_nan=False) | st.decimals(allow_nan=False) | st.booleans()
TEXT = st.text("\0\1a\xff\ud800\U0001f600", max_size=3)
KINDS = [
    *(NUMBERS, NEAR, TEXT, st.binary(max_size=2), st.dates(), st.timedeltas(), st.uuids()),
    *(st.datetimes(), st.datetimes(timezones=ZONES), st.times(), st.ip_addresses(v=4)),
    st.lists(TEXT, max_size=2),
]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.sampled_from(KINDS).flatmap(lambda kind: st.lists(kind, min_size=4, max_size=6)))
def test_keys_compare_as_their_values_do(values):
    for one, other in permutations(values, 2):
        first, second = sort_key(one, CODEC), sort_key(other, CODEC)
        assert (first < second, first == second) == (one < other, one == other)
        assert (inverted(first) > inverted(second)) == (one < other)
        assert first == second or not first.startswith(second)


def test_vast_and_tiny_numbers_are_in_order_after_none_and_nan():
    long = "1." + "0" * 9000
    sizes = [Decimal("1E-999999999"), Decimal("2E-999999999"), 5e-324, 1, Decimal(long + "1")]
    sizes += [Decimal(long + "2"), 10**400, 1 << 8_000_000, Decimal("1E+999999999"), float("inf")]
    negative = [n.copy_negate() if isinstance(n, Decimal) else -n for n in reversed(sizes)]
    keys = [sort_key(value, CODEC) for value in (None, Decimal("sNaN"), *negative, 0, *sizes)]
    assert all(one < other for one, other in pairwise(keys))
