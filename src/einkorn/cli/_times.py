"""Times and durations, as people type and read them. Both are in the local time zone."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import click

_UNITS = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1}
_DAYS_BACK = {"today": 0, "yesterday": 1}
_SPAN = re.compile(r"(\d{1,12}(?:\.\d+)?)([wdhms]?)", re.ASCII)


def _seconds(text: str) -> float | None:
    span = _SPAN.fullmatch(text)
    return None if span is None else float(span[1]) * _UNITS[span[2] or "s"]


class Span(click.ParamType[float]):
    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: Any) -> float:
        if not (seconds := _seconds(str(value))):
            self.fail(f"{value!r} is not a duration such as 90, 90s, 15m, 2h or 7d", param, ctx)
        return seconds


class Moment(click.ParamType[datetime]):
    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: Any) -> datetime:
        try:
            return _moment(value).astimezone()
        except (ValueError, OverflowError, OSError):
            forms = "15m, 12h, 7d, today, yesterday, 2026-03-01 or 2026-03-01T22:00"
            self.fail(f"{value!r} is not a time such as {forms}", param, ctx)


def _moment(text: str) -> datetime:
    if text in _DAYS_BACK:
        midnight = datetime.combine(datetime.now(), datetime.min.time())
        return midnight - timedelta(days=_DAYS_BACK[text])
    if not text.isdigit() and (seconds := _seconds(text)) is not None:
        return datetime.now().astimezone() - timedelta(seconds=seconds)
    return datetime.fromisoformat(text)


def show_time(moment: datetime, *, brief: bool = False) -> str:
    with suppress(OverflowError, ValueError):  # the ends of the calendar have no local time
        moment = moment.astimezone()
    if not brief:
        return moment.isoformat(" ", "seconds")
    this_year = moment.year == datetime.now().year
    return moment.strftime("%b %d %H:%M:%S" if this_year else "%Y-%m-%d %H:%M")


def show_span(seconds: float) -> str:
    """In the largest unit that fits it exactly."""
    unit = next((unit for unit, size in _UNITS.items() if seconds % size == 0), "s")
    return f"{seconds / _UNITS[unit]:.12g}{unit}"
