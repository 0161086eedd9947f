"""Compares a grain class with its history, and gives the history as it is once the class is in use.

It is pure: what it needs to know of the store and of the codec comes in its arguments.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from einkorn._core.codec import unused_name

from ..state._slot_names import MigrationCheck, SlotNames
from ._history import Accepted, History, Placed, Schema, Slot, VersionRange
from ._rules import Comparison, Migration
from ._shape import GRAIN, ClassKey, ClassShape, Field, Shape, Type

# For each value class of a history, the class of the code that its values come back as.
Meanings = Mapping[ClassKey, ClassShape]

_PRIVATE = re.compile(r"_[^\W_]\w*?(__\w+)")  # Python writes `__secret` as `_Class__secret`


@dataclass
class Verdict:
    history: History  # to store, if there are no problems
    names: dict[ClassKey, dict[str, str]] = field(default_factory=dict)  # as they are stored
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def has_new_migration(shape: Shape, history: History) -> bool:
    """Say whether all that is stored will pass through `migrate`, for the first time."""
    return shape.migrates and 0 < history.version < shape.version


def compare(
    shape: Shape, history: History, meanings: Meanings, *, has_mail: bool = False
) -> Verdict:
    migrating = has_new_migration(shape, history)
    since = shape.version if shape.migrates else 0
    versions = history.range_of(shape.version) or VersionRange(since)
    if migrating:
        versions = VersionRange(shape.version, versions.schemas)
    earlier = _earlier_release(shape, versions)
    release = versions.releases + 1 if earlier is None else earlier
    verdict = Verdict(history)
    schemas, accepted = dict(versions.schemas), dict(versions.accepted)
    for key, cls in shape.classes.items():
        migration: Migration = "none"
        if migrating:
            migration = "misses_mail" if has_mail and key in shape.in_mail else "covers"
            if key in shape.in_logs and versions.schemas.get(GRAIN, Schema("grain")).logs:
                migration = "misses_logs"
        comparison = beside(cls, versions, history, meanings, migration)
        before = versions.accepted.get(key, {}).get(_digest(shape, cls), Accepted((), {}))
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
        for moved in _former_keys(cls, versions, meanings):
            schemas.pop(moved, None)
        schemas[key] = _entered(comparison, going_back=going_back)
    if earlier is None and not shape.migrates and not verdict.problems:
        verdict.problems += _unmigrated(shape, history, versions, meanings)
    verdict.problems = list(dict.fromkeys(verdict.problems))
    if migrating:
        has = verdict.names[GRAIN].values()
        had = [placed.stored for placed in history.latest_fields().values()]
        went = tuple(stored for stored in had if stored not in has)
        came = tuple(stored for stored in has if stored not in had)
        versions = versions._replace(went=went, came=came)
    releases = max(release, versions.releases)
    versions = versions._replace(schemas=schemas, accepted=accepted, releases=releases)
    verdict.history = _with_range(history, shape, versions)
    return verdict


def _digest(shape: Shape, cls: ClassShape) -> str:
    return cls.digest + "+" * (shape.migrates and cls.key == GRAIN)


def _earlier_release(shape: Shape, versions: VersionRange) -> int | None:
    """Find an accepted release that had all these shapes.

    A class that no release had does not count, as a process may import a subclass or not.
    """
    known = [cls for key, cls in shape.classes.items() if key in versions.accepted]
    shapes = [versions.accepted[cls.key].get(_digest(shape, cls)) for cls in known]
    releases = [set(accepted.releases if accepted else ()) for accepted in shapes]
    return max(set.intersection(*releases), default=None) if releases else None


def _former_keys(cls: ClassShape, versions: VersionRange, meanings: Meanings) -> list[ClassKey]:
    """Find the schemas that a class has under other origins, as it has moved."""
    moved = (key for key, meant in meanings.items() if meant.key == cls.key != key)
    return [key for key in moved if key in versions.schemas]


def beside(
    cls: ClassShape,
    versions: VersionRange,
    history: History,
    meanings: Meanings,
    migration: Migration = "none",
) -> Comparison:
    def lineage(key: ClassKey) -> tuple[Type, ...]:
        return meanings[key].lineage if key in meanings else ()

    keys = [*_former_keys(cls, versions, meanings), cls.key]
    found = [versions.schemas[key] for key in keys if key in versions.schemas]
    schema = _merged(found or [Schema(cls.kind)])
    if cls.is_enum:
        names = {name: f.declared for name, f in cls.fields.items()}
    else:
        schema = _with_declared_names(cls, schema) if history.inherited else schema
        names = stored_names(cls, schema, migrating=migration != "none")
    return Comparison(cls, schema, names, lineage, history.version + 1, migration)


def _merged(schemas: list[Schema]) -> Schema:
    slots: dict[str, Slot] = {}
    for schema in schemas:
        for stored, slot in schema.slots.items():
            slots[stored] = _joined(slots.get(stored), slot)
    return Schema(schemas[0].kind, slots, tuple(one for each in schemas for one in each.recent))


def _joined(slot: Slot | None, later: Slot) -> Slot:
    if slot is None:
        return later
    names = (*(name for name in slot.names if name not in later.names), *later.names)
    return Slot(names, tuple(dict.fromkeys((*slot.types, *later.types))))


def _with_declared_names(cls: ClassShape, schema: Schema) -> Schema:
    """Add the declared old names, which grains may hold though a late history lacks them."""
    known = {name for stored, slot in schema.slots.items() for name in (stored, *slot.names)}
    renamed = [f for f in cls.fields.values() if f.former and known.isdisjoint(f.former)]
    slots = {f.declared: Slot((f.declared,), ()) for f in renamed if cls.kind == "grain"}
    return schema._replace(slots={**schema.slots, **slots})


def _entered(comparison: Comparison, *, going_back: bool) -> Schema:
    """Give the schema with what this release may write."""
    cls, schema = comparison.cls, comparison.schema
    slots = dict(schema.slots)
    if cls.is_enum and not going_back:
        for name in comparison.lost_members():
            del slots[name]
    for name, stored in comparison.names.items():
        slot = slots.get(stored)
        is_migrated = comparison.migration != "none" and not schema.is_log(stored)
        converted = is_migrated or comparison.is_retyped(name)
        if slot is not None and converted and not going_back:
            slot = slot._replace(types=())
        slots[stored] = _joined(slot, Slot((name,), (cls.fields[name].type,)))
    fields = {
        name: Placed(comparison.names[name], cls.marks(name), cls.changes.retyped.count(name))
        for name in cls.fields
    }
    others = [other for other in schema.recent if other != fields] if going_back else []
    return Schema(cls.kind, slots, (*others, fields))


def _unmigrated(
    shape: Shape, history: History, versions: VersionRange, meanings: Meanings
) -> Iterator[str]:
    """Refuse code with no `migrate` that would misread the grains of earlier versions."""
    for earlier, later in zip(history.ranges, history.ranges[1:], strict=False):
        classes = (cls for key, cls in shape.classes.items() if key in (GRAIN, *shape.in_state))
        comparisons = (beside(cls, earlier, history, meanings) for cls in classes)
        if later.since <= versions.since and any(any(c.problems()) for c in comparisons):
            yield (
                f"{shape.grain.label} has no migrate any more, and grains from before version "
                f"{later.since} may still be stored, with other fields or types. Keep it: "
                f"{shape.grain.declaration(version=shape.version, migrate=...)}."
            )


def _with_range(history: History, shape: Shape, versions: VersionRange) -> History:
    ranges = {one.since: one for one in (*history.ranges, versions)}
    known = {GRAIN, *(key for keys in history.origins for key in keys)}
    new_names = {key[0] for key in shape.classes if key not in known}
    # With their namesakes, so that one is not taken for where the other has moved to.
    added = tuple(key for key in shape.classes if key != GRAIN and key[0] in new_names)
    return history._replace(
        module=shape.module,
        version=max(history.version, shape.version),
        ranges=tuple(ranges[since] for since in sorted(ranges)),
        origins=(*history.origins, added) if added or not history.origins else history.origins,
    )


def stored_names(cls: ClassShape, schema: Schema, *, migrating: bool) -> dict[str, str]:
    """Match the fields with the stored names. The stronger kinds of evidence choose first."""
    recent = schema.recent[::-1]

    def renamed_already(field: Field) -> Iterator[str]:
        marks = set(cls.marks(field.name))
        places = (fields[field.name] for fields in recent if marks and field.name in fields)
        return (placed.stored for placed in places if marks.issubset(placed.marks))

    def renamed_now(field: Field) -> Iterator[str]:
        for old in reversed(field.former):
            # {"a": "b"} may have been edited to {"a": "c"}, while another field is called `a`.
            gone = (p for fields in recent for name, p in fields.items() if name not in cls.fields)
            yield from (placed.stored for placed in gone if old in placed.marks)
            yield from recently([old])
        for old in reversed(field.former):
            yield from last_called([old])
            yield from [old] if old in schema.slots else []
            yield from (stored for stored, slot in schema.slots.items() if old in slot.names)

    def recently(names: Iterable[str]) -> Iterator[str]:
        return (fields[name].stored for name in names for fields in recent if name in fields)

    def last_called(names: Iterable[str]) -> Iterator[str]:
        slots = schema.slots.items()
        return (s for name in names for s, slot in reversed([*slots]) if slot.names[-1] == name)

    def own_name(field: Field) -> list[str]:
        return [] if field.name in cls.changes.removed else [field.name]

    def rename_undone(field: Field) -> Iterator[str]:
        """Match older code that the store has not seen, as the newer one came first."""
        known = (*cls.fields, *cls.changes.removed)
        gone = (placed for fields in recent for name, placed in fields.items() if name not in known)
        return (p.stored for p in gone if p.stored in own_name(field) and not migrating)

    def private_in_another_class(field: Field) -> Iterator[str]:
        # A migration does this itself, and looks for the old name.
        if not migrating and (own := private_part(field.name)) != field.name:
            names = [slot.names[-1] for slot in schema.slots.values()]
            alike = [name for name in names if name != own and private_part(name) == own]
            yield from recently(alike)
            yield from last_called(alike)

    evidence: list[Callable[[Field], Iterable[str]]] = [
        renamed_already,
        renamed_now,
        lambda field: recently(own_name(field)),
        lambda field: recently(field.aliases),
        lambda field: last_called(own_name(field)),
        lambda field: (alias for alias in field.aliases if alias in schema.slots),
        rename_undone,
        private_in_another_class,
    ]
    names: dict[str, str] = {}
    taken: set[str] = set()
    for candidates in evidence:
        for name in [name for name in cls.fields if name not in names]:
            free = (stored for stored in candidates(cls.fields[name]) if stored not in taken)
            if (stored := next(free, None)) is not None:
                names[name] = stored
                taken.add(stored)
    taken.update(schema.slots)
    for name in [name for name in cls.fields if name not in names]:
        declared = cls.fields[name].declared
        names[name] = unused_name(name, taken) if declared in taken else declared
        taken.add(names[name])
    return names


def private_part(name: str) -> str:
    """Give `__secret` for `_Class__secret`, and any other name as it is."""
    return private[1] if (private := _PRIVATE.fullmatch(name)) else name


def slot_names(
    fields: Mapping[str, str], schema: Schema, check: MigrationCheck | None = None
) -> SlotNames:
    """Return the translation for fields with these stored names, and for the schema's others."""
    known = [(stored, slot.names[-1]) for stored, slot in schema.slots.items()]
    return SlotNames(fields, known, check, logs=schema.logs)
