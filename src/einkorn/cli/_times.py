"""Times and durations, as people type and read them. Both are in the local time zone."""

from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

import click

from einkorn._core.written_times import SECONDS_IN, read_date, read_datetime, read_seconds

_DAYS_BACK = {"today": 0, "yesterday": 1}
_LONGEST = timedelta.max.total_seconds()


class Span(click.ParamType[float]):
    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: Any) -> float:
        seconds = 0.0
        with suppress(ValueError):
            seconds = read_seconds(str(value))
        if not 0 < seconds < _LONGEST:
            self.fail(f"{value!r} is not a duration such as 90, 90s, 15m, 2h or 7d", param, ctx)
        return seconds


class Moment(click.ParamType[datetime]):
    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: Any) -> datetime:
        try:
            readings = [moment.astimezone() for moment in _readings(value.strip())]
        except (ValueError, OverflowError, OSError):
            forms = "15m, 12h, 7d, today, yesterday, 2026-03-01 or 2026-03-01T22:00"
            self.fail(f"{value!r} is not a time such as {forms}", param, ctx)
        if len(offsets := sorted({f"{moment:%z}" for moment in readings})) > 1:
            advice = f"add its offset, {' or '.join(offsets)}"
            self.fail(f"{value!r} is in the hour when the clocks change; {advice}", param, ctx)
        return readings[0]


def _readings(text: str) -> list[datetime]:
    """The moments that the text may mean: a local time can come twice, or not at all."""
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


def show_time(moment: datetime, *, brief: bool = False) -> str:
    with suppress(OverflowError, ValueError):  # the ends of the calendar have no local time
        moment = moment.astimezone()
    if not brief:
        return moment.isoformat(" ", "seconds")
    this_year = moment.year == datetime.now().year
    return moment.strftime("%b %d %H:%M:%S" if this_year else "%Y-%m-%d %H:%M")


def show_span(seconds: float) -> str:
    """In the largest unit that fits it exactly."""
    unit = next((unit for unit, size in SECONDS_IN.items() if seconds % size == 0), "s")
    return f"{seconds / SECONDS_IN[unit]:.12g}{unit}"
