"""Reads a class's stored grains by its stored shape alone, for commands that lack its code.

They are read as the code that last opened the class would, but with stand-ins: an instance of a
value class is an `Instance`, a ref is its grain's key, a flag is an int, and a secret is masked.
What only the code could tell is refused, and never guessed.
"""

from base64 import b64decode
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from enum import Enum
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from einkorn._core.codec import Codec, Limits
from einkorn._core.errors import NotSendable, SchemaError, TooLarge
from einkorn.store import GrainRow, SlotValue, Snapshot

from .._keys import Key, subject_of
from ..classes._registry import GRAIN_REF_CODE
from ..shapes._compare import slot_names
from ..shapes._history import Given, History, Placed, Schema, Slot, VersionRange
from ..shapes._shape import ANY, GRAIN, ClassKey, Type, fits
from ..state._contents import MARKER, Slots
from ._outside_source import OutsideSource
from ._paths import Fields, shown

_BASES: dict[str, type] = {"str": str, "int": int, "float": float}
_NO_SLOT = ("table", "log")
_SAMPLES = 1024  # grains, of a class with no shape


class NeedsClass(SchemaError):
    """Only the class can read a grain: it awaits a `migrate`, or a default that is computed."""


class Instance(SimpleNamespace):
    """Stands for an instance of a value class, whose name its own subclass has."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(repr(self))


class _Codec(Codec):
    def canonical(self, value: object) -> bytes:
        try:
            return super().canonical(value)
        except NotSendable:  # it holds a stand-in
            return ascii(value).encode()


async def read_by_shape(source: OutsideSource, name: str) -> "ShapeRows":
    """Prepare to read the class that is stored under a name, or raise `LookupError`."""
    catalog = await source.catalog([name])
    type = catalog.aliases.get(name, name)
    if (history := catalog.history_of(type)) is None:
        if type not in catalog.stored:
            known = ", ".join(map(shown, sorted(catalog.stored))) or "none"
            raise LookupError(f"the store has no class {shown(name)}: it has {known}")
        history = _guess(await source.read(lambda view: view.scan(type, None, _SAMPLES)))
    return ShapeRows(type, history)


def _guess(rows: list[GrainRow]) -> History:
    """Make do with some grains' names, in a store of format 1."""
    table = Type("table", "Table")
    types = {n: table if slot == MARKER else ANY for row in rows for n, slot in row.slots.items()}
    slots = {name: Slot((name,), (type,)) for name, type in types.items()}
    schema = Schema("grain", slots, ({name: Placed(name) for name in slots},))
    version = max((row.version for row in rows), default=1)
    return History(version=version, ranges=(VersionRange(version, {GRAIN: schema}),))


def _type_of(slot: Slot) -> Type:
    """Give the widest that it has had, which is not the last if a release has been taken back."""
    widest = ANY
    for type in slot.types:
        if widest is ANY or not fits(type, widest, lambda _: ()):
            widest = type
    return widest


class ShapeRows:
    """Is to a stored shape what a `RowReader` is to a class."""

    def __init__(self, type: str, history: History) -> None:
        self.type = type
        self.codec: Codec = _Codec(Limits.widest())
        self.version = history.ranges[-1].since  # below which grains await a migration
        self.schemas = history.ranges[-1].schemas
        self.is_a_guess = not history.given  # as a store of format 1 has no shapes
        self._given = {given.key: given for given in history.given}
        self._stored = {
            key: {name: placed.stored for name, placed in schema.recent[-1].items()}
            for key, schema in self.schemas.items()
        }
        self.names = slot_names(self._stored[GRAIN], self.schemas[GRAIN])
        self._present = {k: {s: n for n, s in names.items()} for k, names in self._stored.items()}
        self._classes: dict[tuple[ClassKey, str], Any] = {}

    @cached_property
    def fields(self) -> Fields:
        types, lineages = {}, {}
        for key, schema in self.schemas.items():
            if schema.kind in ("grain", "record"):
                types[key] = {n: _type_of(schema.slots[s]) for n, s in self._stored[key].items()}
            own = Type("value", key[0], origin=key[1])
            lineages[key] = (own, *self._scalars(key, schema.kind))
        return Fields(self.type, types, lineages, types.keys())

    def _scalars(self, key: ClassKey, kind: str) -> list[Type]:
        """Give the built-in types whose values compare with those of a value class."""
        base = self._given[key].base if kind == "enum" and key in self._given else kind
        if base in ("int", "float", "flag"):
            return [Type("class", "int", bases=("Number",))]
        if base in ("str", "bytes"):
            return [Type("class", base, bases=("Container",))]
        return [ANY] if base == "custom" else []

    def sorts_alike(self, type: Type) -> bool:
        """Tell whether the values of a type come back as what they were, or as an equal enum."""
        if type.kind == "value":
            return type.key in self._given and self.schemas[type.key].kind == "enum"
        return type.kind == "class" and ("Container" not in type.bases or type.name in _BASES)

    def current_slots(self, row: GrainRow) -> Slots:
        if row.version < self.version:
            versions = f"version {row.version} of its class, which is now at {self.version}"
            label = subject_of(self.type, row.key)
            raise NeedsClass(f"{label} was stored by {versions}, so only its `migrate` can read it")
        if self.is_a_guess and row.slots.keys() != self._present[GRAIN].keys():
            label = subject_of(self.type, row.key)
            raise NeedsClass(f"{label} has other fields than the store knows its class to have")
        return self.names.from_store(row.slots)

    async def slots(self, view: Snapshot, row: GrainRow) -> Slots:
        return self.current_slots(row)

    def value(self, key: Key, slots: Mapping[str, SlotValue], name: str) -> Any:
        """Decode one field that is no Table."""
        try:
            if (slot := slots.get(name)) is None:
                return self._defaults(GRAIN, [name])[name]
            return slot if isinstance(slot, int) else self.codec.decode_with(slot, self)
        except (SchemaError, TooLarge) as error:
            label = f"{subject_of(self.type, key)}.{name}"
            kind = NeedsClass if isinstance(error, NeedsClass) else SchemaError
            raise kind(f"{label} cannot be read: {error}") from error

    def values(self, key: Key, slots: Mapping[str, SlotValue]) -> dict[str, Any]:
        names = (name for name, type in self.fields.own.items() if type.kind not in _NO_SLOT)
        return {name: self.value(key, slots, name) for name in names}

    def enum(self, key: ClassKey) -> Any:
        """Give the enum that stands for that class, with its members' names and values."""
        if (key, "enum") not in self._classes:
            given = self._given.get(key, Given(key, "", {}))
            members = self._decode_given(key, given.values)
            base = {"type": _BASES[given.base]} if given.base else {}
            self._classes[key, "enum"] = Enum(key[0], members, **base)
        return self._classes[key, "enum"]

    def _decode_given(self, key: ClassKey, names: Iterable[str]) -> dict[str, Any]:
        known = self._given[key].values if key in self._given else {}
        return {n: self.codec.decode_with(b64decode(known[n]), self) for n in names if n in known}

    def _defaults(self, key: ClassKey, names: Collection[str]) -> dict[str, Any]:
        defaults = self._decode_given(key, names)
        for name in (name for name in names if name not in defaults):
            if key == GRAIN or not name.startswith("_"):  # a model need not have its private ones
                raise NeedsClass(f"it is older than {name}, whose default only the code has")
        return defaults

    # The stand-ins, for the codec.

    def _key(self, name: str, is_from: Callable[[str], bool]) -> ClassKey:
        namesakes = [key for key in self.schemas if key[0] in (name, name.partition("[")[0])]
        return next((key for key in namesakes if is_from(key[1])), [(name, ""), *namesakes][-1])

    def record(self, name: str, is_from: Callable[[str], bool], fields: dict[str, Any]) -> Instance:
        key = self._key(name, is_from)
        if (present := self._present.get(key)) is not None:
            own, known = self._stored[key], self.schemas[key].slots
            others = {name: value for name, value in fields.items() if name not in known}
            fields = others | {present[s]: value for s, value in fields.items() if s in present}
            fields |= self._defaults(key, own.keys() - fields.keys())
            fields = {name: fields[name] for name in own if name in fields} | others
        if (key, "record") not in self._classes:
            self._classes[key, "record"] = type(key[0], (Instance,), {})
        instance: Instance = self._classes[key, "record"](**fields)
        return instance

    def member(self, name: str, is_from: Callable[[str], bool], member: str) -> object:
        key = self._key(name, is_from)
        member = self._present.get(key, {}).get(member, member)
        with suppress(KeyError):
            found = self.enum(key)[member]
            return found.value if self.schemas[key].kind == "flag" else found
        return member  # a store of format 1 knows only its name

    def handle(self, code: int, address: Any) -> object:
        return address[1] if code == GRAIN_REF_CODE else address
