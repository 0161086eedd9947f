"""Translates the names of a grain's slots, as a renamed field keeps its stored name."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from einkorn._core.codec import unused_name

V = TypeVar("V")

# Given the old version, and the fields before and after `migrate`: raises if it has overlooked one.
MigrationCheck = Callable[[int, dict[str, Any], dict[str, Any]], None]


class SlotNames:
    """Translates a grain's slots between the code's names and the store's, one to one.

    A stored field that the code lacks goes by the last name that it had, or by one with `~old` if a
    field has that name now.
    """

    def __init__(
        self,
        fields: Mapping[str, str],
        known: Sequence[tuple[str, str]] = (),
        check_migration: MigrationCheck | None = None,
        *,
        logs: Sequence[str] = (),
    ) -> None:
        """Take the fields' stored names, and all `known` ones, oldest first, with their fields."""
        self.check_migration = check_migration
        self.logs = logs  # the stored names of those that the class has, or once had
        names = dict(fields)
        claimed = set(names.values())
        for stored, name in reversed(known):
            if stored not in claimed:
                names[name if name not in names else unused_name(f"{name}~old", names)] = stored
        for name in sorted(names.keys() - names.values()):  # an unknown slot may have it
            names[unused_name(f"{name}~old", names)] = name
        self._stored = {name: stored for name, stored in names.items() if name != stored}
        self._present = {stored: name for name, stored in self._stored.items()}
        self.differ = bool(self._stored)

    def stored(self, field: str) -> str:
        return self._stored.get(field, field)

    def to_store(self, slots: Mapping[str, V]) -> dict[str, V]:
        return _translated(slots, self._stored)

    def from_store(self, slots: dict[str, V]) -> dict[str, V]:
        return _translated(slots, self._present) if self._present else slots


def _translated(slots: Mapping[str, V], names: Mapping[str, str]) -> dict[str, V]:
    translated = {}
    for slot, value in slots.items():
        name, slash, entry = slot.partition("/")  # the entries of a Table follow its name
        translated[names.get(name, name) + slash + entry] = value
    return translated
