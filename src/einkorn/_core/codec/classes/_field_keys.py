"""Chooses the keys that a class's fields are stored under, which outlive a change of their names.

A reader that does not know of a rename would take a field for missing, and give it its default. So
unless the store vouches for one name, a key spells out all that the field goes by: the stored one,
`>` and the present one, and `|` before each other, as in `qty>quantity|count`.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from ._changes import Changes

_SEPARATORS = re.compile("[>|]")


class StoredKeys(NamedTuple):
    """Holds what a store knows of the keys in one grain class's state."""

    by_field: Mapping[str, str]
    retired: Collection[str]  # those of fields that are gone


class FieldKeys:
    """Matches fields with keys. `aliases` has every field, and `known` the keys in a store.

    If `terse`, a field is written under its stored name alone.
    """

    def __init__(
        self,
        aliases: Mapping[str, tuple[str, ...]],
        changes: Changes,
        known: Iterable[StoredKeys],
        terse: bool,
    ) -> None:
        declared, former = changes.stored_names(aliases), changes.former_names(aliases)
        self.stored = dict(declared)
        names = {f: [declared[f], f, *former.get(f, ()), *aliases[f]] for f in aliases}
        retired: set[str] = set()
        for keys in known:
            retired.update(keys.retired)
            for field in keys.by_field.keys() & names.keys():
                self.stored[field] = keys.by_field[field]
                names[field].append(keys.by_field[field])
        # For each key, how good a claim to which field it has. The lowest wins.
        self.claims = {key: (int(key != self.stored[f]), f) for f, key in declared.items()}
        for field, keys_of_field in names.items():
            for rank, key in enumerate(keys_of_field):
                if key == self.stored[field]:
                    self.claims.setdefault(key, (0, field))
                elif key not in retired:
                    self.claims.setdefault(key, (2 + rank, field))
        self.written = self.stored if terse else {f: _spell(names[f]) for f in names}
        self.differ = any(key != field for key, (_, field) in self.claims.items())

    def match(self, keys: Iterable[str]) -> dict[str, str]:
        """Return the field that each key stands for, leaving out the keys that stand for none."""
        offers = []
        for key in keys:
            names = _SEPARATORS.split(key)
            for position, name in enumerate(names):
                if name in self.claims:
                    rank, field = self.claims[name]
                    offers.append((position, rank, len(names), key, field))
        matched: dict[str, str] = {}
        filled = set()
        for *_, key, field in sorted(offers):
            if key not in matched and field not in filled:
                matched[key] = field
                filled.add(field)
        return matched


def _spell(names: list[str]) -> str:
    stored, present = names[:2]
    others = [name for name in dict.fromkeys(names) if name not in (stored, present)]
    return "|".join([stored if stored == present else f"{stored}>{present}", *others])


def present_name(key: str) -> str:
    """Return what the code that wrote a field's key called the field."""
    return key.partition("|")[0].rpartition(">")[2]
