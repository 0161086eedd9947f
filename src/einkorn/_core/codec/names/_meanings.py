"""Decides which class a label means to one system.

Invariant: a label means the class of its name and origin. It means another only where that class
is gone from its place, and a namesake has taken over its use: then it has moved.

Namesakes in one union that both move are told apart by a word that each keeps of its path. A bare
label of format 1 goes by the annotation. Where neither decides, a class is chosen by importing it
in its old module, or by registering it with `name=` its own name.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import permutations, product

from einkorn._core.errors import SchemaError

from ..classes import _catalogue
from ..classes._catalogue import Key, given_name, is_value_class, key_of
from ..classes._origins import (
    awaits_import,
    defined_at,
    dotted,
    generic_base,
    is_from_script,
    origin_of,
)
from ..classes._records import is_model
from ._known import KnownClasses, Reach
from ._labels import Label, clue

SCRIPT_CLUE = clue("__main__")
NO_CLUE = clue()  # its namesakes have all the same ones, as in one union


class Ambiguous(Exception):
    """Says that a label fits several classes. The annotation above its value may say which."""

    def __init__(self, name: str, classes: Iterable[type]) -> None:
        self.classes = list(classes)
        listed = " or ".join(sorted(dotted(origin_of(cls)) for cls in self.classes))
        super().__init__(
            f"the stored class {name!r} could be {listed}; say which with "
            f"ek.register(cls, name={name!r})"
        )


class UnknownClass(LookupError):
    """Is the cause of the `SchemaError` for a label that fits no class, and has its origin."""


class Meanings:
    def __init__(self, known: KnownClasses) -> None:
        self._known = known
        # What the store says, by name: which origins it has held, and which are other classes'.
        self._remembered: dict[str, set[str]] = {}
        self._distinct: set[tuple[str, str, str]] = set()
        self._holders: dict[Key, set[str]] = {}  # the clues of the grains that have held each
        self._first: dict[type, dict[str, str]] = {}  # what format 1's names mean in each grain
        self._alone: dict[tuple[type, str], set[str]] = {}  # where the only one of a name has been

    def remember(self, grain: type, keys: Iterable[Key]) -> None:
        by_name: dict[str, set[str]] = {}
        owners = [clue(owner, "") for owner in _catalogue.owner_names(grain)]
        for name, origin in keys:
            self._holders.setdefault((name, origin), set()).update(owners)
            by_name.setdefault(name, set()).add(origin)
        for name, origins in by_name.items():
            self._remembered.setdefault(name, set()).update(origins)
            self._distinct.update((name, *pair) for pair in permutations(origins, 2))
            earlier = self._alone.setdefault((grain, name), set())
            if len(origins) == 1:
                earlier |= origins
            elif earlier & origins:  # a newcomer is not what that class was before it moved, either
                self._distinct.update((name, *pair) for pair in product(earlier, origins - earlier))
        alone = {name: min(origins) for name, origins in by_name.items() if len(origins) == 1}
        self._first.setdefault(grain, alone)

    def of(self, label: Label) -> type:
        """Return the class that a label means. Raises `SchemaError`, or `Ambiguous`."""
        with suppress(SchemaError):
            return self._find(label)
        self._known.look_again()
        try:
            return self._find(label)
        except SchemaError:
            # pydantic may not have made `Page[int]` here, and its instances equal those of `Page`.
            if "[" in label.name and is_model(base := self.of(label.without_arguments())):
                return base
            raise

    def _find(self, label: Label) -> type:
        cls = self._of_bare(label.name) if label.is_bare else self._of_tagged(label)
        return self._known.newest(cls)

    def stored_by(self, grain: type, name: str, origin: str) -> type:
        """Return what a class that a grain stored is now. Raises as `of` does."""
        reach = self._known.reach(grain)
        owners = [clue(owner, "") for owner in reach.owners]
        return self.of(Label(name, origin, "", (*owners, *reach.loose_clues(grain, lasting=True))))

    def choose(
        self, label: Label, classes: list[type], grain: type | None, annotated: Sequence[list[type]]
    ) -> type | None:
        """Settle an `Ambiguous`, by what the annotations around a value name, innermost first."""
        if label.is_bare and grain and (origin := self._first.get(grain, {}).get(label.name)):
            try:
                return self.stored_by(grain, label.name, origin)
            except Ambiguous as moved:
                classes = moved.classes
        for named in annotated:
            fitting = [cls for cls in classes if cls in named]
            if fitting := fitting or [cls for cls in classes if issubclass(cls, tuple(named))]:
                return fitting[0] if len(fitting) == 1 else None
        if not label.is_bare:
            return None
        # Format 1 let a system use one class of a name. A registered one may have been that.
        reaches = [self._known.reach(grain)] if grain else self._known.near(label.name)
        fitting = [cls for cls in classes if any(cls in reach.classes for reach in reaches)]
        fitting += [c for c in classes if _catalogue.is_registered(c) and c not in fitting]
        return fitting[0] if len(fitting) == 1 else None

    def _of_bare(self, name: str) -> type:
        near = self._known.near_classes(name)
        far = {o: c for o, c in self._known.far_classes(name).items() if o not in near}
        classes = near | self._unretired(far) or far
        for origin in self._remembered.get(name, set()) - classes.keys() - far.keys():
            if cls := _still_defined(name, origin):
                classes[origin] = cls
        if not classes:
            raise _unknown(Label(name), "", [])
        if len(named := [cls for cls in classes.values() if given_name(cls) == name]) == 1:
            return named[0]
        firsts = {first[name] for first in self._first.values() if name in first}
        if len(classes) > 1 or firsts - classes.keys():
            raise Ambiguous(name, dict.fromkeys(classes.values()))
        return next(iter(classes.values()))

    def _of_tagged(self, label: Label) -> type:
        name, known = label.name, self._known
        near = known.near_classes(name)
        if exact := _from_origin(label, near):
            return exact
        far = known.far_classes(name)
        if (exact := _from_origin(label, far)) and not known.is_retired(exact):
            return exact
        remembered = next(filter(label.is_from, self._remembered.get(name, ())), "")
        origin = label.origin or remembered
        namesakes = self._unretired(far) | near
        if not exact and (there := _still_defined(name, origin)):
            if found := namesakes.get(origin_of(there)) or (remembered and there):
                return found
            raise _unknown(label, origin, namesakes)
        others = {o: c for o, c in namesakes.items() if (name, origin, o) not in self._distinct}
        if has_no_clue := set(label.clues) <= {NO_CLUE, SCRIPT_CLUE}:
            label = label._replace(clues=(*label.clues, *self._holders.get((name, origin), ())))
        moved = self._moved(label, origin, others)
        if rivals := self._rivals(name, origin, namesakes):
            evident = [cls for cls in moved if _is_evident(origin_of(cls), origin, rivals)]
            moved = evident if evident or has_no_clue else moved
        elif len(moved) > 1:
            moved = [cls for cls in moved if given_name(cls) == name] or moved
        if len(moved) > 1:
            raise Ambiguous(name, moved)
        if cls := next(iter(moved), exact):
            return cls
        raise _unknown(label, origin, namesakes)

    def _unretired(self, far: dict[str, type]) -> dict[str, type]:
        return {origin: cls for origin, cls in far.items() if not self._known.is_retired(cls)}

    def _rivals(self, name: str, origin: str, present: Collection[str]) -> list[str]:
        """Find the other stored classes of a name that may have moved to where this one has."""
        stored = self._remembered.get(name, ())
        others = {other for other in stored if (name, origin, other) in self._distinct}
        moved_to = others.intersection(present)  # by another class, as this one is distinct
        gone = (other for other in others - moved_to if not _still_defined(name, other))
        return [old for old in gone if all((name, old, new) in self._distinct for new in moved_to)]

    def _moved(self, label: Label, origin: str, namesakes: dict[str, type]) -> list[type]:
        """Return the namesakes that are used here as the label's class was where it was written."""
        known, clues = self._known, set(label.clues)
        ways = [
            (reach, cls, namesakes[own])
            for reach in (*known.near(label.name), *known.far_in_date(label.name))
            for own, cls in reach.by_name[label.name].items()
            if own in namesakes
        ]
        firm = [(reach, now) for reach, cls, now in ways if clues & {*reach.firm_clues(cls)}]
        found = [now for reach, now in firm if _has_left(origin, now, reach.root)]
        if not firm:
            found = [now for reach, cls, now in ways if _fits_loosely(reach, cls, clues)]
            found = found or [cls for cls in namesakes.values() if given_name(cls) == label.name]
            if found and awaits_import(origin):  # but a script is no module to be imported
                found = [cls for cls in found if SCRIPT_CLUE in clues and is_from_script(cls)]
        return list(dict.fromkeys(found))


def _still_defined(name: str, origin: str) -> type | None:
    cls = defined_at(origin)
    return cls if cls and is_value_class(cls) and key_of(cls)[0] == name else None


def _from_origin(label: Label, classes: dict[str, type]) -> type | None:
    return next((cls for origin, cls in classes.items() if label.is_from(origin)), None)


def _has_left(origin: str, successor: type, user: type) -> bool:
    """Say whether a class is gone from its module, or that is another release of its user's."""
    if given_name(successor) or is_from_script(successor) or not awaits_import(origin):
        return True
    return awaits_import(f"{origin.partition(':')[0]}:{user.__qualname__}")


def _is_evident(new: str, old: str, rivals: list[str]) -> bool:
    """Say whether an origin keeps a word that set the old one apart, as `shop.orders` does."""
    now, own, others = (set(re.findall(r"[^\W_]+", text)) for text in (new, old, " ".join(rivals)))
    return bool(now & own - others) and not now & others - own


def _fits_loosely(reach: Reach, cls: type, clues: set[str]) -> bool:
    if generic_base(cls):  # `Page[orders.Status]` has the fields of `Page[tickets.Status]`
        return False
    own = (*reach.loose_clues(cls, lasting=True), *reach.loose_clues(cls, lasting=False))
    return not clues.isdisjoint(own)


def _unknown(label: Label, origin: str, namesakes: Iterable[str]) -> SchemaError:
    name = label.name[:200]
    stored = f"{dotted(origin)[:200]!r}" if origin else repr(name)
    remedy = "import it, and name it in an annotation of a grain or actor or call ek.register"
    text = f"the stored class {stored} is not known here; {remedy}(cls, name={name!r})"
    if listed := " or ".join(sorted(map(dotted, namesakes))):
        text = (
            f"the stored class {stored} is not known here, and is not taken for {listed}; {remedy}"
            ". If it has only moved, import it in its old module, and import that; or, if no other "
            f"stored class has its name, call ek.register(cls, name={name!r}) for the new one"
        )
    error = SchemaError(text)
    error.__cause__ = UnknownClass(origin)
    return error
