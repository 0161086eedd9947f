"""Defines `ek.Revision`, and tells from a revision's slots how each field has changed."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import filterfalse, islice
from typing import Any, Generic, TypeVar

from einkorn.store import SlotValue

from ...state._contents import MARKER, Changed
from ...state._rows import FEW, unpacked_entries
from ...state._steps import Steps
from ._stored import Packed

T = TypeVar("T", covariant=True)

# A field on one side of a change: a slot, a Table's entries, or None if there is no such field.
Side = SlotValue | list[bytes] | None


@dataclass(frozen=True, slots=True)
class Revision(Generic[T]):
    """Says how one commit has changed one grain, and what made it do so."""

    key: int | str | None  # None only once the grain has been erased
    id: int
    number: int
    time: datetime
    kind: str
    method: str | None
    message_id: str | None
    transaction: str | None
    sender: str | None
    context: dict[str, Any]
    deleted: bool
    changes: dict[str, tuple[Any, Any]]
    state: T | None = None  # these two only come from `changes`
    cursor: str | None = None


def changed_fields(
    old: Changed, new: Changed, large: Packed, default_of: Callable[[str], Side]
) -> Steps[dict[str, tuple[Side, Side]]]:
    """Pair each field that differs before and after. One that is not stored has its default."""
    before = yield from _by_field(old, default_of)
    after = yield from _by_field(new, default_of)
    for name, sides in large.items():
        for fields, pieces in zip((before, after), sides, strict=True):
            if isinstance(entries := fields.setdefault(name, []), list):
                yield from _in_pieces(entries.extend, (one for _, one in unpacked_entries(pieces)))
    changed = {}
    for name in before | after:
        was, now = before.get(name, []), after.get(name, [])
        if was and now and isinstance(was, list) and isinstance(now, list):
            # A Table that is assigned has new slots for all its entries.
            was, now = (yield from _missing_from(now, was)), (yield from _missing_from(was, now))
        if was != now:
            changed[name] = was, now
    return changed


def _missing_from(others: list[bytes], entries: list[bytes]) -> Steps[list[bytes]]:
    known, missing = set[bytes](), list[bytes]()
    yield from _in_pieces(known.update, iter(others))
    yield from _in_pieces(
        lambda some: missing.extend(filterfalse(known.__contains__, some)), iter(entries)
    )
    return missing


def _in_pieces(take: Callable[[list[bytes]], object], entries: Iterator[bytes]) -> Steps[None]:
    while piece := list(islice(entries, FEW)):
        take(piece)
        if len(piece) == FEW:
            yield


def _by_field(
    slots: Mapping[str, SlotValue | None], default_of: Callable[[str], Side]
) -> Steps[dict[str, Side]]:
    fields: dict[str, Any] = {}
    for count, slot in enumerate(sorted(slots), 1):  # so a Table comes before its entries
        if not count % FEW:
            yield
        (name, _, entry), value = slot.partition("/"), slots[slot]
        if not entry:
            fields[name] = default_of(name) if value is None else [] if value == MARKER else value
        elif value is not None:
            fields.setdefault(name, []).append(value)
    return fields
