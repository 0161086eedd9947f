"""Which stored name each field has, and a grain's slots under either kind of name."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

from einkorn._core.changes import unused_name

from ._history import Ledger
from ._shape import ClassShape, Field

V = TypeVar("V")

_PRIVATE = re.compile(r"_[^\W_]\w*?(__\w+)")  # Python writes `__secret` as `_Class__secret`


def stored_names(cls: ClassShape, ledger: Ledger, *, migrating: bool) -> dict[str, str]:
    """Match the fields with the stored names. The stronger kinds of evidence choose first."""
    recent = ledger.recent[::-1]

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
            yield from [old] if old in ledger.slots else []
            yield from (stored for stored, slot in ledger.slots.items() if old in slot.names)

    def recently(names: Iterable[str]) -> Iterator[str]:
        return (fields[name].stored for name in names for fields in recent if name in fields)

    def last_called(names: Iterable[str]) -> Iterator[str]:
        slots = ledger.slots.items()
        return (s for name in names for s, slot in reversed(slots) if slot.names[-1] == name)

    def own_name(field: Field) -> list[str]:
        return [] if field.name in cls.changes.removed else [field.name]

    def rename_undone(field: Field) -> Iterator[str]:
        """This is older code, which the store has not seen, as the newer one came first."""
        known = (*cls.fields, *cls.changes.removed)
        gone = (placed for fields in recent for name, placed in fields.items() if name not in known)
        return (
            placed.stored for placed in gone if placed.stored in own_name(field) and not migrating
        )

    def private_in_another_class(field: Field) -> Iterator[str]:
        # A migration does this itself, and looks for the old name.
        if not migrating and (own := private_part(field.name)) != field.name:
            names = [slot.names[-1] for slot in ledger.slots.values()]
            alike = [name for name in names if name != own and private_part(name) == own]
            yield from recently(alike)
            yield from last_called(alike)

    evidence: list[Callable[[Field], Iterable[str]]] = [
        renamed_already,
        renamed_now,
        lambda field: recently(own_name(field)),
        lambda field: recently(field.aliases),
        lambda field: last_called(own_name(field)),
        lambda field: (alias for alias in field.aliases if alias in ledger.slots),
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
    taken = {*ledger.slots, *owners}
    for field in pending:
        free = field.declared not in taken
        stored = field.declared if free else unused_name(field.name, taken)
        owners[stored] = field.name
        taken.add(stored)
    return {name: stored for stored, name in owners.items()}


def private_part(name: str) -> str:
    """Give `__secret` for `_Class__secret`, and any other name as it is."""
    return private[1] if (private := _PRIVATE.fullmatch(name)) else name


class SlotNames:
    """Translates a grain's slots between the code's names and the store's, one to one.

    A stored field that the code lacks goes by the last name that it had, or by one with `~old` if a
    field has that name now.
    """

    def __init__(self, fields: Mapping[str, str], ledger: Ledger | None = None) -> None:
        names = dict(fields)
        claimed = set(names.values())
        for stored, slot in reversed(ledger.slots.items()) if ledger else ():
            if stored not in claimed:
                name = slot.names[-1]
                names[name if name not in names else unused_name(f"{name}~old", names)] = stored
        for name in sorted(
            names.keys() - names.values()
        ):  # a slot that no ledger knows may have it
            names[unused_name(f"{name}~old", names)] = name
        self._stored = {name: stored for name, stored in names.items() if name != stored}
        self._present = {stored: name for name, stored in self._stored.items()}

    @property
    def differ(self) -> bool:
        return bool(self._stored)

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
