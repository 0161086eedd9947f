"""Reads times, dates and durations from text. Each function raises `ValueError` rather than guess.

`fromisoformat` is shown only text that has matched here. Left to itself it takes any character for
the "T", so that `2026-03-01-05:00` is five o'clock, and takes `22.30` for 0.3 seconds past ten;
and what else it lets pass differs from one version of Python to the next.
"""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta

SECONDS_IN = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1}
_UNITS = SECONDS_IN | {"ms": 0.001}
_DAYS_BACK = {"today": 0, "yesterday": 1}

_DATE = r"\d{4}-\d\d-\d\d|\d{8}|\d{4}-W\d\d(?:-\d)?|\d{4}W\d\d\d?"
_CLOCK = r"(?:[01]\d|2[0-3])(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\d\d(?:\d\d(?:[.,]\d+)?)?)?"
# No zone is 15 hours from UTC, so `09:00-17:00` is a span of the day.
_OFFSET = r"[+-](?:0\d|1[0-4])(?::[0-5]\d(?::[0-5]\d)?|[0-5]\d)?"
_TIME = rf"T?(?P<clock>{_CLOCK})(?: ?(?:(?P<offset>{_OFFSET})|(?P<utc>Z|UTC|GMT)))?"
_DATETIME = rf"(?P<date>{_DATE})(?:[T _](?P<time>\d.*))?"

_NUMBER = r"(?:\d+(?:_\d+)*(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_DURATION = "".join(rf"(?:(?P<{unit}>{_NUMBER}) ?{unit} ?)?" for unit in _UNITS)


def _match(pattern: str, text: str) -> re.Match[str]:
    if (match := re.fullmatch(pattern, text.strip(), re.ASCII)) is None:
        raise ValueError(f"{text!r} has none of the forms that can be read")
    return match


def read_date(text: str) -> date:
    """Read an ISO 8601 date."""
    return date.fromisoformat(_match(_DATE, text)[0])


def read_time(text: str) -> time:
    """Read an ISO 8601 time of day. A space may stand before its offset."""
    match = _match(_TIME, text.upper())
    return time.fromisoformat(match["clock"] + ("Z" if match["utc"] else match["offset"] or ""))


def read_datetime(text: str) -> datetime:
    """Read a date, with a time of day or at midnight. It is naive if it has no offset."""
    match = _match(_DATETIME, text.upper())
    return datetime.combine(read_date(match["date"]), read_time(match["time"] or "00"))


def read_seconds(text: str) -> float:
    """Read a duration: a number of seconds, or numbers with units from the largest down."""
    match = _match(rf"(?P<sign>[+-]?)(?:(?P<bare>{_NUMBER})|(?=[\d.]){_DURATION})", text)
    parts = [float(match[unit]) * size for unit, size in _UNITS.items() if match[unit]]
    total = sum(parts) if parts else float(match["bare"])
    if not math.isfinite(total):
        raise ValueError(f"{text!r} is too long a duration")
    return -total if match["sign"] == "-" else total


def read_moment(text: str) -> datetime:
    """Read a point in time as an operator types it: a local time, a day, or a duration ago."""
    try:
        readings = [moment.astimezone() for moment in _readings(text.strip())]
    except (ValueError, OverflowError, OSError):
        forms = "15m, 12h, 7d, today, yesterday, 2026-03-01 or 2026-03-01T22:00"
        raise ValueError(f"{text!r} is not a time such as {forms}") from None
    if len(offsets := sorted({f"{moment:%z}" for moment in readings})) > 1:
        advice = f"add its offset, {' or '.join(offsets)}"
        raise ValueError(f"{text!r} is in the hour when the clocks change; {advice}")
    return readings[0]


def _readings(text: str) -> list[datetime]:
    """Return the moments that the text may mean: a local time can come twice, or not at all."""
    if text in _DAYS_BACK:
        return [_start_of(datetime.now().date() - timedelta(days=_DAYS_BACK[text]))]
    if text.endswith(tuple(SECONDS_IN)) and not text.startswith(("+", "-")):
        return [datetime.now().astimezone() - timedelta(seconds=read_seconds(text))]
    with suppress(ValueError):
        return [_start_of(read_date(text))]
    moment = read_datetime(text)
    return [moment, moment.replace(fold=1)]


def _start_of(day: date) -> datetime:
    # By way of the timestamp, which is right also where the clocks change at midnight.
    return datetime.fromtimestamp(datetime.combine(day, time()).timestamp(), UTC)
