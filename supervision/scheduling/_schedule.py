"""Says when reminders are due: once, after each period, or by a cron expression."""

import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple

MIN_PERIOD = 0.001

_MAX_EXPRESSION = 1024
_MOST_COUNTED = 10_000  # missed ticks of a cron series, which are found one by one


class Cron:
    """Is a series by the calendar, for `ek.tell_every`. `ek.cron` makes one."""

    __slots__ = ("_zone", "_fields")

    def __init__(self, expression: str, zone: str) -> None:
        from cronsim import CronSimError

        self._zone, self._fields = zone, expression.upper().split()
        if len(expression) > _MAX_EXPRESSION:
            raise ValueError(f"a cron expression has at most {_MAX_EXPRESSION:,} characters")
        try:
            if len(self._fields) != 5:
                raise CronSimError("it needs five fields: minute, hour, day, month and weekday")
            if next(self.times_after(0), None) is None:
                raise CronSimError("no day matches it")
        except CronSimError as error:
            raise ValueError(f"{expression!r} is no cron expression: {error}") from None

    @classmethod
    def parse(cls, text: str) -> "Cron":
        expression, _, zone = text.rpartition(" ")
        return cls(expression, zone)

    def __str__(self) -> str:
        return " ".join((*self._fields, self._zone))

    def __repr__(self) -> str:
        return f"ek.cron({' '.join(self._fields)!r}, tz={self._zone!r})"

    def schedule_from(self, now: float) -> "Schedule":
        return Schedule(next(self.times_after(now)), str(self))

    def times_after(self, moment: float) -> Iterator[float]:
        from zoneinfo import ZoneInfo  # slow to import

        from cronsim import CronSim

        try:
            zone = UTC if self._zone == "UTC" else ZoneInfo(self._zone)
        except (LookupError, ValueError, OSError):
            wanted = "give a name such as 'Europe/Berlin', or install tzdata if this is one"
            raise ValueError(f"there is no time zone {self._zone!r}: {wanted}") from None
        # cronsim takes an hour for fixed only if the minutes do not begin with a star either.
        expression = re.sub(r"^\*", "0-59", " ".join(self._fields))
        for time in CronSim(expression, datetime.fromtimestamp(moment, zone)):
            if time.timestamp() > moment:  # from a repeated hour, it goes back to the first
                yield (moment := time.timestamp())


def cron(expression: str, tz: str | tzinfo = "UTC") -> Cron:
    """Describe a series by minute, hour, day, month and weekday, on the clocks of a time zone."""
    zone = "UTC" if tz is UTC else getattr(tz, "key", tz)
    if not isinstance(expression, str):
        raise TypeError(f"ek.cron takes text such as '0 2 * * *', not {expression!r}")
    if not isinstance(zone, str):
        raise TypeError(f"tz must be a time zone's name, such as 'Europe/Berlin', not {tz!r}")
    return Cron(expression, zone)


class Schedule(NamedTuple):
    """Says when each tick of a reminder is due, from its number alone, so that no delays add up.

    Tick n is due at `first + n * period`. If the period is the text of a `Cron`, the ticks are
    numbered by their seconds since the first.
    """

    first: float
    period: float | str | None = None

    def due(self, tick: int) -> float:
        return self.first + tick * (1 if isinstance(self.period, str) else self.period or 0)

    def after(self, tick: int, now: float) -> tuple[int, int]:
        """Count the later ticks that are already due, and give the first that is not."""
        if not isinstance(self.period, str):
            latest = math.floor(max(now - self.first, 0) / self.period) if self.period else 0
            return max(0, latest - tick), max(latest, tick) + 1
        series, missed = Cron.parse(self.period), 0
        times = series.times_after(self.due(tick))
        while (time := next(times)) <= now:
            missed += 1
            if missed == _MOST_COUNTED:
                times = series.times_after(now)
        return missed, round(time - self.first)

    def check_period(self) -> None:
        """Raise `ValueError` unless a series can have its period."""
        if isinstance(self.period, str):
            Cron.parse(self.period)
        elif self.period is not None and not MIN_PERIOD <= self.period < math.inf:
            raise ValueError(f"a period must be {MIN_PERIOD} s or more, not {self.period}")
