"""Compares a grain class with its history, and gives the history as it is once the class is in use.

It is pure: what it needs to know of the store and of the codec comes in its arguments.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from ._history import Accepted, Era, History, Ledger, Placed, Slot
from ._rules import Comparison, Migration
from ._shape import GRAIN, ClassShape, Shape
from ._stored_names import stored_names
from ._types import ClassKey, Type

# For each value class of a history, the class of the code that its values come back as.
Meanings = Mapping[ClassKey, ClassShape]


@dataclass
class Verdict:
    history: History  # to store, if there are no problems
    names: dict[ClassKey, dict[str, str]] = field(default_factory=dict)  # as they are stored
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def begins_an_era(shape: Shape, history: History) -> bool:
    """Say whether all that is stored will pass through `migrate`, for the first time."""
    return shape.migrates and 0 < history.version < shape.version


def compare(
    shape: Shape, history: History, meanings: Meanings, *, has_mail: bool = False
) -> Verdict:
    migrating = begins_an_era(shape, history)
    era = history.era_of(shape.version) or Era(shape.version if shape.migrates else 0)
    if migrating:
        era = Era(shape.version, era.ledgers)
    earlier = _earlier_release(shape, era)
    release = era.releases + 1 if earlier is None else earlier
    verdict = Verdict(history)
    ledgers, accepted = dict(era.ledgers), dict(era.accepted)
    for key, cls in shape.classes.items():
        migration: Migration = "none"
        if migrating:
            migration = "misses_mail" if has_mail and key in shape.in_mail else "covers"
        comparison = beside(cls, era, history, meanings, migration)
        before = era.accepted.get(key, {}).get(_digest(shape, cls), Accepted((), {}))
        if going_back := release in before.releases:
            names = {name: before.stored.get(name, name) for name in cls.fields}
            comparison = comparison._replace(names=names)
        else:
            verdict.problems += comparison.problems()
            verdict.warnings += comparison.warnings() if key in shape.in_state else ()
            differing = {name: s for name, s in comparison.names.items() if name != s}
            now = Accepted((*before.releases, release), differing)
            accepted[key] = {**accepted.get(key, {}), _digest(shape, cls): now}
        verdict.names[key] = dict(comparison.names)
        for moved in _former_keys(cls, era, meanings):
            ledgers.pop(moved, None)
        ledgers[key] = _entered(comparison, going_back=going_back)
    if earlier is None and not shape.migrates and not verdict.problems:
        verdict.problems += _unmigrated(shape, history, era, meanings)
    verdict.problems = list(dict.fromkeys(verdict.problems))
    if migrating:
        has = verdict.names[GRAIN].values()
        had = [placed.stored for placed in history.latest_fields().values()]
        went = tuple(stored for stored in had if stored not in has)
        era = era._replace(went=went, came=tuple(stored for stored in has if stored not in had))
    era = era._replace(ledgers=ledgers, accepted=accepted, releases=max(release, era.releases))
    verdict.history = _with_era(history, shape, era)
    return verdict


def _digest(shape: Shape, cls: ClassShape) -> str:
    return cls.digest + "+" * (shape.migrates and cls.key == GRAIN)


def _earlier_release(shape: Shape, era: Era) -> int | None:
    """Find an accepted release that had all these shapes.

    A class that no release had does not count, as a process may import a subclass or not.
    """
    known = [cls for key, cls in shape.classes.items() if key in era.accepted]
    shapes = [era.accepted[cls.key].get(_digest(shape, cls)) for cls in known]
    releases = [set(accepted.releases if accepted else ()) for accepted in shapes]
    return max(set.intersection(*releases), default=None) if releases else None


def _former_keys(cls: ClassShape, era: Era, meanings: Meanings) -> list[ClassKey]:
    """Find the ledgers that a class has under other origins, as it has moved."""
    moved = (key for key, meant in meanings.items() if meant.key == cls.key != key)
    return [key for key in moved if key in era.ledgers]


def beside(
    cls: ClassShape, era: Era, history: History, meanings: Meanings, migration: Migration = "none"
) -> Comparison:
    def lineage(key: ClassKey) -> tuple[Type, ...]:
        return meanings[key].lineage if key in meanings else ()

    keys = [*_former_keys(cls, era, meanings), cls.key]
    ledger = _merged([era.ledgers[key] for key in keys if key in era.ledgers] or [Ledger(cls.kind)])
    if cls.is_enum:
        names = {name: f.declared for name, f in cls.fields.items()}
    else:
        ledger = _with_declared_names(cls, ledger) if history.inherited else ledger
        names = stored_names(cls, ledger, migrating=migration != "none")
    return Comparison(cls, ledger, names, lineage, history.version + 1, migration)


def _merged(ledgers: list[Ledger]) -> Ledger:
    slots: dict[str, Slot] = {}
    for ledger in ledgers:
        for stored, slot in ledger.slots.items():
            slots[stored] = _joined(slots.get(stored), slot)
    return Ledger(ledgers[0].kind, slots, tuple(one for each in ledgers for one in each.recent))


def _joined(slot: Slot | None, later: Slot) -> Slot:
    if slot is None:
        return later
    names = (*(name for name in slot.names if name not in later.names), *later.names)
    return Slot(names, tuple(dict.fromkeys((*slot.types, *later.types))))


def _with_declared_names(cls: ClassShape, ledger: Ledger) -> Ledger:
    """Add the declared old names, which grains may hold though a late history lacks them."""
    known = {name for stored, slot in ledger.slots.items() for name in (stored, *slot.names)}
    renamed = [f for f in cls.fields.values() if f.former and known.isdisjoint(f.former)]
    slots = {f.declared: Slot((f.declared,), ()) for f in renamed if cls.kind == "grain"}
    return ledger._replace(slots={**ledger.slots, **slots})


def _entered(comparison: Comparison, *, going_back: bool) -> Ledger:
    """Give the ledger with what this release may write."""
    cls, ledger = comparison.cls, comparison.ledger
    slots = dict(ledger.slots)
    if cls.is_enum and not going_back:
        for name in comparison.lost_members():
            del slots[name]
    for name, stored in comparison.names.items():
        slot = slots.get(stored)
        converted = comparison.migration != "none" or comparison.is_retyped(name)
        if slot is not None and converted and not going_back:
            slot = slot._replace(types=())
        slots[stored] = _joined(slot, Slot((name,), (cls.fields[name].type,)))
    fields = {
        name: Placed(comparison.names[name], cls.marks(name), cls.changes.retyped.count(name))
        for name in cls.fields
    }
    others = [other for other in ledger.recent if other != fields] if going_back else []
    return Ledger(cls.kind, slots, (*others, fields))


def _unmigrated(shape: Shape, history: History, era: Era, meanings: Meanings) -> Iterator[str]:
    """Refuse code with no `migrate` that would misread the grains of earlier eras."""
    for earlier, later in zip(history.eras, history.eras[1:], strict=False):
        classes = (cls for key, cls in shape.classes.items() if key in (GRAIN, *shape.in_state))
        comparisons = (beside(cls, earlier, history, meanings) for cls in classes)
        if later.since <= era.since and any(any(c.problems()) for c in comparisons):
            yield (
                f"{shape.grain.label} has no migrate any more, and grains from before version "
                f"{later.since} may still be stored, with other fields or types. Keep it: "
                f"{shape.grain.declaration(version=shape.version, migrate=...)}."
            )


def _with_era(history: History, shape: Shape, era: Era) -> History:
    eras = sorted([*(e for e in history.eras if e.since != era.since), era], key=lambda e: e.since)
    known = {GRAIN, *(key for keys in history.origins for key in keys)}
    new_names = {key[0] for key in shape.classes if key not in known}
    # With their namesakes, so that one is not taken for where the other has moved to.
    added = tuple(key for key in shape.classes if key != GRAIN and key[0] in new_names)
    return history._replace(
        module=shape.module,
        version=max(history.version, shape.version),
        eras=tuple(eras),
        origins=(*history.origins, added) if added or not history.origins else history.origins,
    )
