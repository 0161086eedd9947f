"""Holds the shape of one release of a grain class: its fields, its value classes, and their types.

A `Type` is an annotation as plain data, and `fits` says whether its values all fit another.
Whatever cannot be judged is `ANY`, which fits everything and which everything fits. A class goes by
its bare name, so that moving it changes nothing; only a value class also has its origin.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

from einkorn._core.codec import Changes, dotted

# A "base" is a class that no value is an instance of but through a subclass, such as a protocol.
TypeKind = Literal["any", "union", "literal", "table", "log", "class", "value", "base", "ref"]

ClassKey = tuple[str, str]  # a value class's stored name, and where it is defined

_WIDER = {"int": ("float", "complex"), "float": ("complex",)}

GRAIN: ClassKey = ("", "")  # the grain class itself, which keeps this key through any rename


@dataclass(frozen=True, slots=True)
class Type:
    kind: TypeKind
    name: str = ""
    args: tuple["Type", ...] = ()  # of a literal, the one type that its value has
    origin: str = ""
    bases: tuple[str, ...] = field(default=(), compare=False)

    @property
    def key(self) -> ClassKey:
        return self.name, self.origin

    def value_classes(self) -> list[ClassKey]:
        return [part.key for part in self.walk() if part.kind == "value"]

    def walk(self) -> Iterator["Type"]:
        yield self
        for argument in self.args:
            yield from argument.walk()

    def text(self, *, origins: bool = False) -> str:
        """Spell it as an annotation."""
        arguments = [argument.text(origins=origins) for argument in self.args]
        if self.kind == "union":
            return " | ".join(arguments)
        if self.kind == "literal":
            return f"Literal[{self.name}]"
        name = dotted(self.origin) if origins and self.origin else self.name
        return f"{name}[{', '.join(arguments)}]" if arguments else name


ANY = Type("any", "Any")
MORE = Type("any", "...")  # as in tuple[int, ...]

# Given a value class as it was stored: the class that its values come back as, with that one's
# bases. Nothing, if they cannot be read.
Lineage = Callable[[ClassKey], tuple[Type, ...]]


def fits(old: Type, new: Type, lineage: Lineage) -> bool:
    """Say whether every value that was stored as `old` is one of `new`, as far as can be told."""
    if old.kind in ("any", "base") or new.kind == "any":
        return True
    if old.kind == "union":
        return all(fits(member, new, lineage) for member in old.args)
    if new.kind == "union":
        return any(fits(old, member, lineage) for member in new.args)
    if old.kind == "literal":
        if new.kind == "literal":
            return old.name == new.name and fits(old.args[0], new.args[0], lineage)
        return fits(old.args[0], new, lineage)
    if not _is_subclass(old, new, lineage):
        return False
    return all(fits(one, other, lineage) for one, other in _paired_arguments(old, new))


def _is_subclass(old: Type, new: Type, lineage: Lineage) -> bool:
    if new.kind == "base" and "Protocol" in new.bases:
        return True
    if old.kind == "value":
        return any((base.kind, base.key) == (new.kind, new.key) for base in lineage(old.key))
    if old.kind == "ref":
        return new.kind == "base" or (new.kind == "ref" and new.name in (old.name, *old.bases))
    if new.kind not in ("class", "table", "log"):
        return False
    names = (old.name, *old.bases)
    if "datetime" in names and new.name == "date":
        return False  # a subclass, but the two cannot be compared
    if new.name == "tuple" and not _lengths_fit(old, new):
        return False
    return any(new.name == name or new.name in _WIDER.get(name, ()) for name in names)


def _lengths_fit(old: Type, new: Type) -> bool:
    if not old.args or not new.args or MORE in new.args:
        return True
    return MORE not in old.args and len(old.args) == len(new.args)


def _paired_arguments(old: Type, new: Type) -> Iterator[tuple[Type, Type]]:
    if old.name == "tuple" and new.args and (new.name != "tuple" or MORE in new.args):
        return ((item, new.args[0]) for item in old.args)
    if old.kind == "value" and old.name != new.name:
        return iter(())  # a subclass may pass anything to its base
    return zip(old.args, new.args, strict=False)


class Field(NamedTuple):
    """Describes a field, or a member of an enum."""

    name: str
    type: Type
    declared: str  # the name that the code alone would store it under
    former: tuple[str, ...] = ()  # from `renamed`, oldest first
    aliases: tuple[str, ...] = ()  # other names that are read as it
    required: bool = False


def source_of(value: object) -> str:
    return "..." if value is ... else json.dumps(value, ensure_ascii=False)


def marks_of(name: str, former: tuple[str, ...], changes: Changes) -> tuple[str, ...]:
    """Give what is declared of a field's past, so that a repeat is not taken for a new rename."""
    return (*former, "") if name in changes.removed else former


@dataclass(frozen=True)
class ClassShape:
    key: ClassKey
    label: str  # the class's name in the code
    kind: str  # "grain", or as in `Outline`
    fields: Mapping[str, Field]
    changes: Changes
    arguments: Mapping[str, str]  # the source of the others in its declaration
    lineage: tuple[Type, ...] = ()  # of a value class: itself, and its bases

    @property
    def is_enum(self) -> bool:
        return self.kind in ("enum", "flag")

    def marks(self, name: str) -> tuple[str, ...]:
        return marks_of(name, self.fields[name].former, self.changes)

    def declaration(self, **changed: object) -> str:
        """Spell its whole `@ek.persist` or `ek.register`, with these arguments changed."""
        changes = self.changes
        own = {"renamed": changes.renamed, "removed": changes.removed, "retyped": changes.retyped}
        source = {name: source_of(value) for name, value in (own | changed).items() if value}
        listed = ", ".join(f"{name}={text}" for name, text in {**self.arguments, **source}.items())
        if self.kind == "grain":
            return f"@ek.persist({listed})"
        return f"ek.register({self.label}, {listed})"

    @cached_property
    def digest(self) -> str:
        """Give text that is equal for two releases that store the class alike."""
        fields = [
            (name, field.type.text(origins=True), self.marks(name), field.aliases)
            for name, field in sorted(self.fields.items())
        ]
        return hashlib.blake2b(ascii((self.kind, fields)).encode(), digest_size=12).hexdigest()


@dataclass(frozen=True)
class Shape:
    module: str
    version: int
    migrates: bool
    classes: Mapping[ClassKey, ClassShape]
    parameters: tuple[Type, ...]  # of its handlers

    @property
    def grain(self) -> ClassShape:
        return self.classes[GRAIN]

    @cached_property
    def in_state(self) -> set[ClassKey]:
        return self._reached(field.type for field in self.grain.fields.values())

    @cached_property
    def in_logs(self) -> set[ClassKey]:
        return self._reached(f.type for f in self.grain.fields.values() if f.type.kind == "log")

    @cached_property
    def in_mail(self) -> set[ClassKey]:
        return self._reached(self.parameters)

    @cached_property
    def mentioned(self) -> set[ClassKey]:
        """Find the classes in its annotations whose subclasses are value classes of its own."""
        types = [field.type for cls in self.classes.values() for field in cls.fields.values()]
        parts = (part for type in (*types, *self.parameters) for part in type.walk())
        return {part.key for part in parts if part.kind in ("value", "base")}

    def _reached(self, types: Iterable[Type]) -> set[ClassKey]:
        """Find the value classes that values of these types may hold."""
        heirs: dict[ClassKey, list[ClassShape]] = {}
        for cls in self.classes.values():
            for base in cls.lineage:
                if base.kind != "class":
                    heirs.setdefault(base.key, []).append(cls)
        found: set[ClassKey] = set()
        pending = list(types)
        while pending:
            for part in pending.pop().walk():
                for cls in heirs.pop(part.key, ()):
                    found.add(cls.key)
                    pending += (field.type for field in cls.fields.values())
        return found
