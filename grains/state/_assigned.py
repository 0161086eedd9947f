"""Follows a mapping that was assigned to a Table, for the rest of that turn."""

from collections.abc import Mapping
from operator import is_
from typing import Any

from einkorn._core.codec import is_immutable

REMOVED: Any = object()


class AssignedMapping:
    """Reports each change of the mapping once, for the table to make as well.

    The table's own changes are not written back, as the mapping may be a module's constant.
    """

    __slots__ = ("mapping", "_field", "_seen")

    def __init__(self, field: str, mapping: Mapping[Any, Any]) -> None:
        self.mapping = mapping
        self._field = field
        self._seen = dict(mapping.items())

    def has_other_length(self) -> bool:
        return len(self.mapping) != len(self._seen)

    def changes_of(self, key: Any) -> list[tuple[Any, Any]]:
        """Return the key with its new value or `REMOVED`, if that has changed."""
        now = self.mapping[key] if key in self.mapping else REMOVED  # noqa: SIM401 (defaultdict)
        before = self._seen.get(key, REMOVED)
        if now is before or (type(now) is type(before) and is_immutable(now) and now == before):
            return []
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
