"""Holds the shape of one release of a grain class: its fields, and those of its value classes."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from einkorn._core.codec import Changes

from ._types import ClassKey, Type

GRAIN: ClassKey = ("", "")  # the grain class itself, which keeps this key through any rename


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
