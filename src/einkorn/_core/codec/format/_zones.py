"""Gives a datetime or a time a zone that can be stored, in place of any other `tzinfo`."""

import datetime
import sys
from typing import Any

# ZoneInfo itself keeps only eight that nobody holds, and would open a file for each other value.
_zones: dict[str, datetime.tzinfo] = {}
_MOST_ZONES = 2048


class Real:
    """Holds the classes that freezegun replaces in every module's globals, but not in a class."""

    date: Any = next(cls for cls in datetime.date.__mro__ if cls.__module__ == "datetime")
    datetime: Any = next(cls for cls in datetime.datetime.__mro__ if cls.__module__ == "datetime")


def loaded(module: str, name: str) -> Any:
    return getattr(sys.modules.get(module), name, None)


def named_zone(key: str) -> datetime.tzinfo:
    from zoneinfo import ZoneInfo  # slow to import, and most programs never need it

    zone = ZoneInfo(key)
    if len(_zones) < _MOST_ZONES:
        _zones[key] = zone
    return zone


def with_storable_zone(at: Any) -> Any:
    """Return the datetime or time itself, or else one with the same clock and the same offset."""
    zone = at.tzinfo
    if zone is None or type(zone) is datetime.timezone:
        return at
    if type(zone) is loaded("pydantic_core", "TzInfo"):
        return at
    named = _zone_with_key_of(zone)
    if named is not None and type(named) is type(zone):
        return at
    offset = at.utcoffset()
    # pytz has no fold, and may have an offset that its zone does not have on that day.
    folds = () if named is None else (at.fold, 1 - at.fold)
    choices = [at.replace(tzinfo=named, fold=fold) for fold in folds]
    choices = [choice for choice in choices if choice.utcoffset() == offset]
    choices.append(at.replace(tzinfo=None if offset is None else datetime.timezone(offset)))
    # In an hour that comes twice, Python finds a time in a ZoneInfo equal to none in another zone.
    return next((choice for choice in choices if choice == at), choices[0])


def _zone_with_key_of(zone: object) -> datetime.tzinfo | None:
    # Where ZoneInfo and pendulum keep the key, then pytz, and then dateutil.
    key = getattr(zone, "key", None) or getattr(zone, "zone", None)
    key = key or str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]
    if not key or not isinstance(key, str):
        return None
    try:
        return named_zone(key)
    except (KeyError, ValueError, OSError):
        return None
