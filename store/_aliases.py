"""The earlier names of classes. Pure: each back end stores what is decided here."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from einkorn._core.errors import SchemaError

from ._backend import Change

Aliases = Mapping[str, str]  # an earlier name -> the current one


def adoption(
    known: Aliases, stored: Collection[str], type: str, aliases: Sequence[str]
) -> tuple[Aliases, str | None]:
    """All the aliases afterwards, and the class, if any, whose records pass to `type`."""
    merged = {known.get(name, name) for name in (type, *aliases)}
    holders = sorted(name for name in merged if name in stored)
    if len(holders) > 1:
        raise SchemaError(
            f"{' and '.join(holders)} have each stored something, so they cannot both be {type}; "
            "nothing was changed: take one of them out of its aliases"
        )
    after = {old: type if current in merged else current for old, current in known.items()}
    after |= dict.fromkeys(merged, type)
    after.pop(type, None)
    return after, holders[0] if holders and holders[0] != type else None


def shapes_after_adoption(
    shapes: Mapping[str, bytes], aliases: Aliases, type: str, renamed: str | None
) -> dict[str, bytes]:
    """Merge the shapes of the names that now mean `type`, given what `adoption` returned."""
    earlier = sorted(name for name in shapes if aliases.get(name) == type)
    after = {name: shape for name, shape in shapes.items() if name not in earlier}
    if kept := next((name for name in (renamed, type, *earlier) if name in shapes), None):
        after[type] = shapes[kept]
    return after


def names_of(type: str, aliases: Aliases) -> list[str]:
    """List the current name of a class, and all its earlier ones."""
    return [type, *(old for old, current in aliases.items() if current == type)]


def under_current_names(changes: Sequence[Change], aliases: Aliases) -> Sequence[Change]:
    """So that one grain is one (type, id) all through a commit."""
    if not aliases:
        return changes
    return [replace(c, type=aliases[c.type]) if c.type in aliases else c for c in changes]
