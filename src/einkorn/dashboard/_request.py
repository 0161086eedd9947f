"""Reads the parameters of a request for a view."""

from collections.abc import Mapping
from typing import Any

from einkorn.grains import Key, as_id, read_key
from einkorn.store import check_name

Data = dict[str, Any]
Parameters = Mapping[str, str]


class Refused(Exception):
    """Says what is wrong with a request, in words for the person who made it."""


def number_in(asked: Parameters, name: str, below: int = 2**63 - 1) -> int | None:
    if not (text := asked.get(name)):
        return None
    if (number := as_id(text)) is None or number >= below:
        raise Refused(f"The address is wrong: `{name}` must be a whole number from 0.")
    return number


def key_in(text: str) -> Key:
    """Read a key as a subject has it: `7` is an id, and `alice` and `name:7` are names."""
    key = read_key(text) if (id := as_id(text)) is None else id
    if isinstance(key, str):
        check_name(key)
    return key
