"""What a value class stores and declares, for comparing one release of it with another."""

from enum import Enum, Flag
from typing import Literal, NamedTuple

from einkorn._core.codec.classes._changes import Changes

from . import _catalogue


class FieldOutline(NamedTuple):
    stored: str
    former: tuple[str, ...]  # by `renamed=`, oldest first
    aliases: tuple[str, ...]  # pydantic's, for validation
    required: bool


class Outline(NamedTuple):
    name: str
    origin: str
    kind: Literal["record", "enum", "flag", "custom"]
    fields: dict[str, FieldOutline]  # an enum's members, aliases included
    changes: Changes


def outline(cls: type) -> Outline | None:
    """Describe a value class, or return None for any other class."""
    if not _catalogue.is_value_class(cls):
        return None
    name, origin = _catalogue.key_of(cls)
    if _catalogue.hooks_of(cls, name):
        return Outline(name, origin, "custom", {}, Changes())
    changes, required = _catalogue.changes_of(cls), _catalogue.fields_of(cls)
    stored, former = changes.stored_names(required), changes.former_names(required)
    fields = {
        field: FieldOutline(stored[field], former.get(field, ()), aliases, required[field])
        for field, aliases in _catalogue.aliases_of(cls).items()
    }
    if issubclass(cls, Enum):
        return Outline(name, origin, "flag" if issubclass(cls, Flag) else "enum", fields, changes)
    return Outline(name, origin, "record", fields, changes)
