"""Defines `ek.Revision`, and tells from a revision's slots how each field has changed."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, TypeVar

from einkorn.store import SlotValue

from ...state._contents import MARKER, Changed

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
    old: Changed, new: Changed, default_of: Callable[[str], Side]
) -> dict[str, tuple[Side, Side]]:
    """Pair each field that differs before and after. One that is not stored has its default."""
    before, after = _by_field(old, default_of), _by_field(new, default_of)
    changed = {}
    for name in before | after:
        was, now = before.get(name, []), after.get(name, [])
        if isinstance(was, list) and isinstance(now, list):  # as a Table that is assigned has
            was, now = _missing_from(now, was), _missing_from(was, now)  # new slots for all
        if was != now:
            changed[name] = was, now
    return changed


def _missing_from(others: Iterable[bytes], entries: list[bytes]) -> list[bytes]:
    known = set(others)
    return [entry for entry in entries if entry not in known]


def _by_field(
    slots: Mapping[str, SlotValue | None], default_of: Callable[[str], Side]
) -> dict[str, Side]:
    fields: dict[str, Any] = {}
    for slot, value in sorted(slots.items()):  # so a Table comes before its entries
        name, _, entry = slot.partition("/")
        if not entry:
            fields[name] = default_of(name) if value is None else [] if value == MARKER else value
        elif value is not None:
            fields.setdefault(name, []).append(value)
    return fields
