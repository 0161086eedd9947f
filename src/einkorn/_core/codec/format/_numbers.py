"""Chooses one among the numbers that are equal, whatever their types.

It is the first of these that holds the number exactly: an int of 64 bits, a float, a Decimal with
no trailing zeros, and the number as it is. A Decimal is never multiplied out, as `1E+999999999`
is short only as text.
"""

import math
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from typing import Any

from ._wire import SMALL_INTS

_EXACT = Context(prec=MAX_PREC, Emax=MAX_EMAX, Emin=MIN_EMIN, clamp=0, traps=[])
# Finding the digits of an int takes quadratic time, so longer ones are not compared with Decimals.
_MOST_BITS = 4096


def simplest_float(number: float) -> int | float:
    if number.is_integer() and int(number) in SMALL_INTS:
        return int(number)
    return number if number == number else math.nan


def simplest_decimal(number: Decimal) -> int | float | Decimal:
    if number.is_nan():
        return math.nan
    number = _EXACT.normalize(number)
    if number.is_finite() and number.adjusted() < 20:
        whole = int(number)
        if whole == number and whole in SMALL_INTS:
            return whole
    near = float(number)
    return near if Decimal.from_float(near) == number else number


def simplest_number(number: Any) -> Any:
    """Choose for an int, a Fraction or a long double."""
    numerator, denominator = map(int, number.as_integer_ratio())
    places = denominator.bit_length()
    if max(numerator.bit_length(), places) > _MOST_BITS or pow(10, places, denominator):
        return numerator if denominator == 1 else number
    return simplest_decimal(_EXACT.scaleb(numerator * 10**places // denominator, -places))
