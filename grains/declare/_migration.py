"""Declares how a grain class has changed, with `@ek.persist`, and migrates a grain as it loads."""

from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Never, TypeVar

from einkorn._core.codec import Changes, Codec
from einkorn._core.errors import EinkornError, InvalidKey, SchemaError
from einkorn._core.failures import ErrorInfo, call_outside_turn, is_passing
from einkorn.store import check_label
from einkorn.supervision import Policy, is_async

from ..state._contents import Contents, decode_field, encode_field
from ..state._fields import encode_log_entry
from ..state._rewriting import first_number
from ..state._rows import FEW
from ..state._slot_names import SlotNames
from ..state._state import Layout
from ..state._steps import Steps, in_steps

if TYPE_CHECKING:
    from ._spec import GrainSpec

C = TypeVar("C", bound=type)

Migration = Callable[[int, dict[str, Any]], dict[str, Any]]

_MAX_VERSION = 2**31 - 1


@dataclass(frozen=True)
class PersistPolicy(Policy):
    decorator = "persist"
    code = "E_CLUSTER_PERSIST"
    roles = ("grain",)
    inherited = False  # a subclass is stored apart, under a name of its own
    name: str | None = None
    aliases: tuple[str, ...] = ()
    version: int = 1
    migrate: Migration | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)
    removed: tuple[str, ...] = ()
    retyped: tuple[str, ...] = ()

    @classmethod
    def label(cls, field: str, value: Any) -> str:
        try:
            check_label(value, "it")
        except InvalidKey as error:
            raise cls.error(field, f"is no name to store a class under: {error}") from None
        if "/" in value or "\0" in value:
            raise cls.error(field, f"cannot hold a slash or a NUL, as {value!r} does")
        return str(value)


def persist(
    name: str | None = None,
    aliases: Collection[str] = (),
    version: int = 1,
    migrate: Migration | None = None,
    *,
    renamed: Mapping[str, str] | None = None,
    removed: Collection[str] = (),
    retyped: Collection[str] = (),
    **unknown: Never,
) -> Callable[[C], C]:
    """Say what a grain class is stored under, and how it differs from its earlier releases."""
    rules = PersistPolicy
    rules.refuse_unknown(unknown)
    if not isinstance(aliases, tuple | list):
        raise rules.error("aliases", f"must be a tuple of names, oldest first, not {aliases!r}")
    if migrate is not None and (not callable(migrate) or is_async(migrate)):
        wanted = "a plain function of (old_version, fields)"
        raise rules.error("migrate", f"must be {wanted}, not {migrate!r}")
    if rules.count("version", version) > _MAX_VERSION:
        raise rules.error("version", f"must be at most {_MAX_VERSION}")
    stored_as = None if name is None else rules.label("name", name)
    earlier = tuple(rules.label("aliases", alias) for alias in aliases)
    changes = Changes.of(renamed, removed, retyped, rules.error)
    return rules(stored_as, earlier, version, migrate, *changes)


class _Fields(dict[str, Any]):
    """Refuses a look for a renamed field by its old name, which would pass for a missing one."""

    def __init__(self, values: dict[str, Any], renamed: dict[str, str]) -> None:
        super().__init__(values)
        self._renamed = renamed

    def __contains__(self, name: Any) -> bool:
        if not super().__contains__(name) and name in self._renamed:
            raise LookupError(f"migrate gets {name!r} by its new name, {self._renamed[name]!r}")
        return super().__contains__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name) if name in self else default

    def pop(self, name: str, *default: Any) -> Any:
        return super().pop(name) if name in self else super().pop(name, *default)


def migrated(
    subject: str,
    spec: "GrainSpec",
    layout: Layout,
    version: int | None,
    stored: Contents,
    names: SlotNames,
) -> Steps[Contents | None]:
    """Return the contents as this version of the class has them, or None if they need no change."""
    if version is not None and version > spec.version:
        versions = f"version {version} of its class, and this is {spec.version}"
        raise SchemaError(f"{subject} was stored by {versions}; it stays as it is")
    if version is None or version == spec.version or spec.migrate is None:
        return None
    try:
        return (yield from _migrate(spec, layout, version, stored, names))
    except Exception as error:
        step = f"from version {version} to {spec.version}"
        problem = f"{subject} could not be migrated {step}, and stays as it is"
        raise SchemaError(f"{problem}: {ErrorInfo.of(error)}") from error


def _migrate(
    spec: "GrainSpec", layout: Layout, version: int, stored: Contents, names: SlotNames
) -> Steps[Contents]:
    assert spec.migrate is not None
    old: dict[str, Any] = {}
    reader = layout.codec.migration_reader()
    for name in stored.fields():
        try:
            old[name] = yield from decode_field(stored, name, reader.decode, spec.fields)
        except EinkornError as error:
            # A field that was removed long ago may hold a class that is gone. It is kept, unread.
            if name in spec.durable_names or is_passing(error):
                raise
    former = spec.changes.former_names(spec.durable_names)
    renamed = {
        was: now for now in former if now in old for was in former[now] if was not in spec.fields
    }
    given = _Fields(old, renamed) if renamed else dict(old)
    new = call_outside_turn("migrate", layout.codec.on_exit, spec.migrate, version, given)
    if not isinstance(new, dict):
        raise TypeError(f"migrate must return the dict of fields, not {new!r}")
    reader.take_back(new)
    if names.check_migration is not None:
        names.check_migration(version, old, new)
    result = Contents()
    for name in (*new, *(name for name in stored.own if name not in old)):
        if (durable := spec.fields.get(name)) is not None:
            first = first_number(stored, name, new[name]) if durable.table else 0
            yield from encode_field(layout.codec, durable, new[name], result, first)
        elif name in spec.logs and name in new:
            yield from _encode_entries(layout.codec, name, new[name], result)
        elif name in stored.own:
            result.own[name] = stored.own[name]
            if name in stored.tables:  # a copy, as `stored` will be freed
                result.tables[name] = stored.tables[name].copy()
        else:
            raise TypeError(f"migrate returned {name!r}, which is no field of {spec.name}")
    del new, given
    for table in [old[name] for name in stored.tables if len(old.get(name, ())) > FEW]:
        yield from in_steps(len(table.popitem()) for _ in range(len(table)))  # to free it
    return result


def _encode_entries(codec: Codec, name: str, items: object, into: Contents) -> Steps[None]:
    if not isinstance(items, list | tuple | deque):
        raise TypeError(f"migrate must give the Log {name!r} a list of the items to append")
    entries = into.logs[name] = []

    def add(item: object) -> int:
        entries.append(data := encode_log_entry(codec, name, item))
        return len(data)

    yield from in_steps(map(add, items))
