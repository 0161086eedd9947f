"""The shape of one release of a grain class: its fields, and those of its value classes."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from einkorn._core.codec import Changes

from ._types import ClassKey, Type

GRAIN: ClassKey = ("", "")  # the grain class itself, which keeps this key through any rename

ClassKind = Literal["grain", "record", "enum", "flag", "custom"]


@dataclass(frozen=True)
class Field:
    """A field, or a member of an enum."""

    name: str
    type: Type
    declared: str  # the name that the code alone would store it under
    former: tuple[str, ...] = ()  # from `renamed`, oldest first
    aliases: tuple[str, ...] = ()  # other names that are read as it
    required: bool = False


def marks_of(name: str, former: tuple[str, ...], changes: Changes) -> tuple[str, ...]:
    """Give what is declared of a field's past. The same again is no second rename."""
    return (*former, "") if name in changes.removed else former


@dataclass(frozen=True)
class ClassShape:
    key: ClassKey
    label: str  # the class's name in the code
    kind: ClassKind
    fields: Mapping[str, Field]
    changes: Changes = field(default_factory=Changes)
    lineage: tuple[Type, ...] = ()  # of a value class: itself, and its bases

    def marks(self, name: str) -> tuple[str, ...]:
        return marks_of(name, self.fields[name].former, self.changes)

    @cached_property
    def digest(self) -> str:
        """Equal for two releases that store the class alike."""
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

    def with_values(self, values: Mapping[ClassKey, ClassShape]) -> "Shape":
        return replace(self, classes={**self.classes, **values})
