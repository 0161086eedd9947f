"""Finds the changes to a class that could misread stored values, and the line that settles each."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Literal, NamedTuple

from einkorn._core.codec import dotted

from ._history import Fields, Schema
from ._shape import ClassShape, Field, Lineage, Type, fits

_KINDS = {
    "record": "a class with fields",
    "enum": "an enum",
    "flag": "a Flag",
    "custom": "a class with encode=",
}

# What a new migration does for a class: there is none; it sees all its stored values; it does not
# see those in the mail that is waiting, or those in Logs.
Migration = Literal["none", "covers", "misses_mail", "misses_logs"]


class Comparison(NamedTuple):
    """Compares one class of the code with its schema."""

    cls: ClassShape
    schema: Schema
    names: Mapping[str, str]  # the stored name of each field
    lineage: Lineage
    next_version: int
    migration: Migration = "none"

    def problems(self) -> Iterator[str]:
        cls = self.cls
        if self.schema.kind != cls.kind:
            yield (
                f"{cls.label} was stored as {_kind(self.schema.kind)}, and is now "
                f"{_kind(cls.kind)}. Keep the old class under the stored name {cls.key[0]!r}, and "
                f"give this one another, as with ek.register({cls.label}, "
                f'name="{cls.key[0]}{self.next_version}").'
            )
        elif cls.is_enum:
            yield from self._undeclared_losses()
            yield from self._moved_bits()
        elif cls.kind == "record" or self.migration == "none":
            for fields in reversed(self.schema.recent):
                yield from self._replaced_fields(fields)
                yield from self._displaced_fields(fields)
            yield from self._undeclared_names()
            yield from self._changed_types()
        elif cls.kind == "grain":  # a migration sees no Log
            for fields in reversed(self.schema.recent):
                yield from self._replaced_fields(fields)
            yield from self._changed_types()

    def warnings(self) -> Iterator[str]:
        """Find what is accepted, and may yet not be what was meant."""
        recent = self.schema.recent
        for field in self.cls.fields.values():
            if field.required and recent and self._is_new(field.name, recent[-1]):
                yield (
                    f"{self.cls.label}.{field.name} is new and has no default, so a grain that "
                    f"holds an older {self.cls.label} raises SchemaError; give the field a default"
                )

    def _is_new(self, name: str, fields: Fields) -> bool:
        return all(placed.stored != self.names[name] for placed in fields.values())

    def _may_hold(self, stored: str, name: str) -> bool:
        return not self.misfit(stored, self.cls.fields[name].type)

    def _replaced_fields(self, fields: Fields) -> Iterator[str]:
        """Refuse a field that went as another came, which is what a rename looks like."""
        cls, kept = self.cls, {*self.names.values()}
        is_migrated = cls.kind == "grain" and self.migration != "none"
        gone = {
            name: placed.stored
            for name, placed in fields.items()
            if placed.stored not in kept
            and name not in (*cls.fields, *cls.changes.removed)
            and (not is_migrated or self.schema.is_log(placed.stored))
        }
        new = [name for name in cls.fields if gone and self._is_new(name, fields)]
        if not new:
            return
        pairs = likely_renames(gone, new, lambda name, now: self._may_hold(gone[name], now))
        others = [name for name in gone if name not in pairs]
        renamed = {(n if cls.kind == "grain" else gone[n]): new for n, new in pairs.items()}
        removed = {"removed": [*cls.changes.removed, *others]} if others else {}
        rename = cls.declaration(renamed={**cls.changes.renamed, **renamed}, **removed)
        can_convert = cls.kind == "grain" and not any(map(self.schema.is_log, gone.values()))
        give_up = cls.declaration(removed=[*cls.changes.removed, *gone])
        yield (
            f"{cls.label} no longer has the stored {_fields(list(gone))}, and has the new "
            f"{_fields(new)}. For a rename, write {rename}. If the "
            f"stored values are not wanted, write {give_up}."
            + (f" To convert them, write {self._migration()}." if can_convert else "")
        )

    def _displaced_fields(self, fields: Fields) -> Iterator[str]:
        """Refuse a name that would stand for other stored values than it did."""
        cls = self.cls
        for name, field in cls.fields.items():
            if name not in fields or (stored := fields[name].stored) == self.names[name]:
                continue
            if stored not in self.names.values() and name not in cls.changes.removed:
                yield (
                    f"{cls.label}.{name} has stored values of its own, which those of "
                    f"{self.schema.slots[self.names[name]].names[-1]!r} would hide. To give them "
                    f"up, write {cls.declaration(removed=[*cls.changes.removed, name])}."
                    if self.names[name] in self.schema.slots
                    else f"{cls.label}.{name} is stored as {stored!r}, and would lose its values. "
                    f"Write {cls.declaration(renamed={**cls.changes.renamed, stored: name})}."
                )
            elif not field.former and self.names[name] in {p.stored for p in fields.values()}:
                line = cls.declaration(renamed={**cls.changes.renamed, name: name})
                yield (
                    f"{cls.label}.{name} was stored as {stored!r} by one recent release, and as "
                    f"{self.names[name]!r} by another. Declare the rename again, or to go on "
                    f"without it write {line}."
                )

    def _undeclared_names(self) -> Iterator[str]:
        """Refuse a value class that no longer declares a rename, as clients have only the code."""
        if self.cls.kind != "record":
            return
        for name, field in self.cls.fields.items():
            stored = self.names[name]
            readable = stored in (name, *field.former, *field.aliases)
            if stored != field.declared and (not readable or field.declared in self.schema.slots):
                renamed = {old: new for new, old in self.names.items() if old != new}
                line = self.cls.declaration(renamed=renamed)
                yield (
                    f"{self.cls.label}.{name} has the stored name {stored!r}, and a value class "
                    f"must go on saying so. Write {line}."
                )

    def is_retyped(self, name: str) -> bool:
        """Say whether `retyped` names a field anew. A mention that was left in excuses nothing."""
        places = (placed for fields in self.schema.recent for placed in fields.values())
        before = (placed.retyped for placed in places if placed.stored == self.names[name])
        mentions = self.cls.changes.retyped.count(name)
        return mentions > 0 and mentions > min(before, default=0)

    def _changed_types(self) -> Iterator[str]:
        for name, field in self.cls.fields.items():
            stored, kind = self.names[name], _storage(field.type)
            is_log = self.schema.is_log(stored)
            if self.migration == "covers" and not is_log:
                continue
            if is_log and kind != "log":
                change = _change(f"{self.cls.label}.{name}", self._types(stored)[-1], field.type)
                line = self.cls.declaration(removed=[*self.cls.changes.removed, name])
                yield f"{change}, and migrate does not see a Log. To give it up, write {line}."
            elif other := [old for old in self._types(stored) if _storage(old) != kind]:
                change = _change(f"{self.cls.label}.{name}", other[-1], field.type)
                yield f"{change}, so it needs a migration. Write {self._migration()}."
            elif (old := self.misfit(stored, field.type)) and not self.is_retyped(name):
                yield self._changed_type(field, old)

    def _changed_type(self, field: Field, old: Type) -> str:
        change = _change(f"{self.cls.label}.{field.name}", old, field.type)
        convert = f"To convert them, write {self._migration()}"
        if unknown := [key for key in old.value_classes() if not self.lineage(key)]:
            where = dotted(unknown[0][1])
            convert = (
                f"{where} is not known here. If it moved, import it in its old module, and "
                f"import that. To convert them, keep it and write {self._migration()}"
            )
        if self.migration == "misses_mail":
            convert = "Stored messages may hold one, and migrate does not see those: let them run"
        if self.migration == "misses_logs" or old.kind == "log":
            convert = "A Log holds them, and migrate does not see those: let the type allow both"
        retyped = self.cls.declaration(retyped=[*self.cls.changes.retyped, field.name])
        advice = f"{convert}. If they all fit, write {retyped}."
        if field.name in self.cls.changes.retyped:
            advice += " The mention that it has now was for an earlier change."
        lost = [key for key in old.value_classes() if key not in field.type.value_classes()]
        come = [key for key in field.type.value_classes() if key not in old.value_classes()]
        if len(lost) == len(come) == 1 and lost[0][0] != come[0][0]:
            line = f'ek.register({come[0][0]}, name="{lost[0][0]}")'
            advice += f" If the class was renamed, write {line}."
        return f"{change}, which its stored values may not fit. {advice}"

    def misfit(self, stored: str, new: Type) -> Type | None:
        types = reversed(self._types(stored))
        return next((old for old in types if not fits(old, new, self.lineage)), None)

    def _types(self, stored: str) -> tuple[Type, ...]:
        return self.schema.slots[stored].types if stored in self.schema.slots else ()

    def lost_members(self) -> list[str]:
        """Find the stored members that an enum cannot read any more."""
        fields = self.cls.fields.values()
        readable = {name for f in fields for name in (f.name, f.declared, *f.former, *f.aliases)}
        return [name for name in self.schema.slots if name not in readable]

    def _undeclared_losses(self) -> Iterator[str]:
        cls, slots = self.cls, self.schema.slots
        lost = {slots[stored].names[-1]: stored for stored in self.lost_members()}
        lost = {n: s for n, s in lost.items() if {n, s}.isdisjoint(cls.changes.removed)}
        if not lost:
            return
        new = [name for name in cls.fields if self.names[name] not in slots]
        renamed = {**cls.changes.renamed, **likely_renames(lost.values(), new, self._may_hold)}
        mend = f"For a rename, write {cls.declaration(renamed=renamed)}" if new else "Bring it back"
        give_up = cls.declaration(removed=[*cls.changes.removed, *lost])
        yield (
            f"{cls.label} no longer has the {_fields(list(lost), 'member')}, which stored values "
            f"may hold. {mend}. If none does, write {give_up}."
        )

    def _moved_bits(self) -> Iterator[str]:
        cls = self.cls
        for name, field in cls.fields.items():
            if (old := self.misfit(self.names[name], field.type)) and not self.is_retyped(name):
                yield (
                    f"{cls.label}.{name} was {old.name}, and is now {field.type.name}. A Flag is "
                    "stored as its number, so keep its bits. If no stored value has the old one, "
                    f"write {cls.declaration(retyped=[*cls.changes.retyped, name])}."
                )

    def _migration(self) -> str:
        if self.cls.kind == "grain":
            return self.cls.declaration(version=self.next_version, migrate=...)
        return f"version={self.next_version}, migrate=... in the grain class's @ek.persist"


def likely_renames(
    gone: Collection[str], new: Collection[str], may_be: Callable[[str, str], bool] | None = None
) -> dict[str, str]:
    """Pair old names with new ones where that is evident, and elsewhere leave a choice."""
    fitting = {old: [now for now in new if may_be is None or may_be(old, now)] for old in gone}
    offered = [now for names in fitting.values() for now in names]
    pairs = {o: ns[0] for o, ns in fitting.items() if len(ns) == 1 == offered.count(ns[0])}
    rest = [old for old in gone if old not in pairs]
    if not (free := [now for now in new if now not in pairs.values()]):
        return pairs
    choice = free[0] if len(rest) == len(free) == 1 else f"<{' or '.join(free)}?>"
    return pairs | dict.fromkeys(rest, choice)


def _kind(kind: str) -> str:
    return _KINDS.get(kind, f"a subclass of {kind}")


def _fields(names: list[str], noun: str = "field") -> str:
    return f"{noun}{'s' * (len(names) > 1)} {', '.join(map(repr, names))}"


def _change(subject: str, old: Type, new: Type) -> str:
    origins = old.text() == new.text()
    return f"{subject} was {old.text(origins=origins)}, and is now {new.text(origins=origins)}"


def _storage(type: Type) -> str:
    return type.kind if type.kind in ("table", "log") else "slot"
