"""Decides which stored name each field has."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping

from einkorn._core.codec import unused_name

from ..state._slot_names import MigrationCheck, SlotNames
from ._history import Schema
from ._shape import ClassShape, Field

_PRIVATE = re.compile(r"_[^\W_]\w*?(__\w+)")  # Python writes `__secret` as `_Class__secret`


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
    owners: dict[str, str] = {}
    pending = list(cls.fields.values())
    for candidates in evidence:
        unmatched = []
        for field in pending:
            if (stored := next((s for s in candidates(field) if s not in owners), None)) is None:
                unmatched.append(field)
            else:
                owners[stored] = field.name
        pending = unmatched
    taken = {*schema.slots, *owners}
    for field in pending:
        free = field.declared not in taken
        stored = field.declared if free else unused_name(field.name, taken)
        owners[stored] = field.name
        taken.add(stored)
    return {name: stored for stored, name in owners.items()}


def private_part(name: str) -> str:
    """Give `__secret` for `_Class__secret`, and any other name as it is."""
    return private[1] if (private := _PRIVATE.fullmatch(name)) else name


def slot_names(
    fields: Mapping[str, str], schema: Schema, check: MigrationCheck | None = None
) -> SlotNames:
    """Return the translation for fields with these stored names, and for the schema's others."""
    known = [(stored, slot.names[-1]) for stored, slot in schema.slots.items()]
    return SlotNames(fields, known, check)
