"""Follows a mapping that was assigned to a Table, for the rest of that turn.

The Table has a copy of the entries, so a later change to the mapping would be answered and then
lost. Emptying the mapping, or changing a key in it that the Table has changed, fails the turn.
"""

from collections.abc import Callable, Collection, Mapping
from operator import is_
from sys import getrefcount
from typing import Any

from einkorn._core.codec import is_immutable

REMOVED: Any = object()


class AssignedMapping:
    """Reports each change of the mapping once, for the table to make as well.

    The table's own changes are not written back, as the mapping may be a module's constant. So once
    the table has changed a key, the mapping's value for it is stale, and a change to that fails.
    """

    __slots__ = ("mapping", "_field", "_snapshot", "_seen", "_stale")

    def __init__(
        self, field: str, mapping: Mapping[Any, Any], snapshot: Callable[[object], bytes | None]
    ) -> None:
        self.mapping = mapping
        self._field = field
        self._snapshot = snapshot
        self._seen = dict(mapping.items())
        self._stale: dict[Any, bytes | None] = {}  # with the bytes of each mutable value

    def note_table_changed(self, key: Any) -> None:
        """Note that the table has set or removed a key, unless nothing else holds the mapping."""
        if key not in self._stale and getrefcount(self.mapping) > 2:
            value = self._seen.get(key)
            self._stale[key] = None if is_immutable(value) else self._snapshot(value)

    def check_stale_values(self, in_table: Callable[[], Collection[int]]) -> None:
        """Refuse a change in place to a value that the table no longer has."""
        stale = ((key, self._seen[key], data) for key, data in self._stale.items() if data)
        changed = [(key, value) for key, value, data in stale if self._snapshot(value) != data]
        kept = in_table() if changed else ()
        for key, value in changed:
            if id(value) not in kept:
                raise self._conflict(key)

    def _conflict(self, key: Any) -> RuntimeError:
        field = f"self.{self._field}"
        return RuntimeError(
            f"this turn changed {field}[{repr(key)[:80]}], and then that key of the mapping which "
            f"it had assigned to {field}: use only {field} after the assignment, or assign a "
            f"copy, as in `{field} = dict(...)`"
        )

    def has_other_length(self) -> bool:
        return len(self.mapping) != len(self._seen)

    def changes_of(self, key: Any) -> list[tuple[Any, Any]]:
        """Return the key with its new value or `REMOVED`, if that has changed."""
        now = self.mapping[key] if key in self.mapping else REMOVED  # noqa: SIM401 (defaultdict)
        before = self._seen.get(key, REMOVED)
        if now is before or (type(now) is type(before) and is_immutable(now) and now == before):
            return []
        if key in self._stale:
            raise self._conflict(key)
        if now is not REMOVED:
            self._seen[key] = now
        elif self.mapping:
            del self._seen[key]
        else:  # far more often a buffer that is being reused than a wish to empty the table
            raise RuntimeError(
                f"the mapping that this turn assigned to self.{self._field} was then emptied: "
                f"assign a copy, as in `self.{self._field} = dict(...)`, or use "
                f"`self.{self._field}.clear()`"
            )
        return [(key, now)]

    def changes(self) -> list[tuple[Any, Any]]:
        """Return all that has changed, with new keys in their order."""
        mapping, seen = self.mapping, self._seen
        same_keys = not self.has_other_length() and all(map(is_, mapping, seen))
        if same_keys and all(map(is_, mapping.values(), seen.values())):
            return []
        return [change for key in [*seen, *mapping] for change in self.changes_of(key)]
