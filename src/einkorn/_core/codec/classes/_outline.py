"""Describes what a value class stores and declares, for comparing its releases."""

from enum import Enum, Flag
from typing import NamedTuple

from . import _catalogue
from ._changes import Changes
from ._subclasses import SCALAR_BASES, base_of


class FieldOutline(NamedTuple):
    stored: str
    former: tuple[str, ...]  # by `renamed=`, oldest first
    aliases: tuple[str, ...]  # pydantic's, for validation
    required: bool


class Outline(NamedTuple):
    name: str
    origin: str
    kind: str  # "record", "enum", "flag", "custom", or the name of the scalar that it extends
    fields: dict[str, FieldOutline]  # an enum's members, aliases included
    changes: Changes
    given_name: str | None


def outline(cls: type) -> Outline | None:
    """Describe a value class, or return None for any other class."""
    if not _catalogue.is_value_class(cls):
        return None
    name, origin = _catalogue.key_of(cls)
    given = _catalogue.given_name(cls)
    if _catalogue.has_hooks(cls):
        return Outline(name, origin, "custom", {}, Changes(), given)
    changes, required = _catalogue.changes_of(cls), _catalogue.fields_of(cls)
    stored, former = changes.stored_names(required), changes.former_names(required)
    fields = {
        field: FieldOutline(stored[field], former.get(field, ()), aliases, required[field])
        for field, aliases in _catalogue.aliases_of(cls).items()
    }
    kind = base.__name__ if (base := base_of(cls)) and base in SCALAR_BASES else "record"
    if issubclass(cls, Enum):
        kind = "flag" if issubclass(cls, Flag) else "enum"
    return Outline(name, origin, kind, fields, changes, given)
