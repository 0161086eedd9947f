"""Finds the value classes that one class's annotations lead to, and the clues that say how.

A clue is what stays the same when a class moves to another module. A firm one names the grain or
actor whose annotations name the class, or the very field or method. A class that is only
registered, or is only somebody's subclass, has a loose one, which any namesake might share.
"""

from collections.abc import Iterable
from functools import cached_property

from ..classes import _catalogue
from ..classes._catalogue import key_of, stored_name
from ..classes._outline import outline
from ..classes._records import is_record
from ._labels import clue


class Reach:
    def __init__(self, root: type, left_out: tuple[type, ...]) -> None:
        self.root = root
        self.owners = _catalogue.owner_names(root)
        self._left_out = left_out
        self._namespace = _catalogue.namespace_of(root)
        # For each class, the classes and members whose annotations name it.
        self._sites: dict[type, list[tuple[type, str]]] = {root: []}
        self._follow([root])
        self.named = dict.fromkeys(self._values(self._sites))
        found = list(self._sites)
        while more := [cls for cls in _catalogue.subclasses(found) if cls not in self._sites]:
            start = len(self._sites)
            self._sites.update((cls, []) for cls in more)
            self._follow(more)
            found = list(self._sites)[start:]
        # Of two definitions, the one to use comes later.
        others = [cls for cls in self._values(self._sites) if cls not in self.named]
        self.classes = dict.fromkeys([*others, *self.named])

    def _follow(self, start: list[type]) -> None:
        pending = list(start)
        while pending:
            owner = pending.pop()
            if owner is self.root or is_record(owner) or _catalogue.is_typed_dict(owner):
                for member, cls in _catalogue.mentioned_by(owner, self._namespace):
                    if cls not in self._sites:
                        pending.append(cls)
                    self._sites.setdefault(cls, []).append((owner, member))

    def _values(self, classes: Iterable[type]) -> list[type]:
        values = filter(_catalogue.is_value_class, classes)
        return [cls for cls in values if not issubclass(cls, self._left_out)]

    @cached_property
    def by_name(self) -> dict[str, dict[str, type]]:
        """Return the classes, by their stored names and then by their origins."""
        found: dict[str, dict[str, type]] = {}
        for cls in self.classes:
            name, origin = key_of(cls)
            found.setdefault(name, {})[origin] = cls
        return found

    def named_at(self, owner: type, member: str) -> list[type]:
        """Return the classes in one annotation, with those in any `TypedDict` there."""
        found = [cls for at, cls in _catalogue.mentioned_by(owner, self._namespace) if at == member]
        for cls in found:
            if _catalogue.is_typed_dict(cls):
                inner = _catalogue.mentioned_by(cls, self._namespace)
                found += [other for _, other in inner if other not in found]
        return found

    def firm_clues(self, cls: type) -> list[str]:
        """Return the clues of a class that an annotation names, the most general first."""
        if cls not in self.named:
            return []
        sites = [
            f"{'' if owner is self.root else stored_name(owner)}.{member}"
            for owner, member in self._sites[cls]
        ]
        return [clue(owner, site) for site in ("", *sites) for owner in self.owners]

    def loose_clues(self, cls: type, *, lasting: bool) -> list[str]:
        """Return the clues of any class that this reaches.

        They stand for its fields too, in which a namesake is likely to differ, unless they are for
        state, which lasts through changes to the fields.
        """
        described = None if lasting else outline(cls)
        fields = ["", *sorted(f.stored for f in described.fields.values())] if described else []
        return [clue("+", owner, *fields) for owner in self.owners or [""]]
