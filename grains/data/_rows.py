"""Reads a grain's stored slots as a call would see them: renamed, migrated, and with defaults.

Nothing is written, so a `migrate` runs again each time that a grain of an older version is read.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn, Protocol, TypeVar

from einkorn._core.codec import Codec
from einkorn._core.drivers import checkpoint
from einkorn._core.errors import SchemaError, TooLarge
from einkorn.store import GrainRow, SlotValue, Snapshot

from .._keys import Key, subject_of
from ..declare._migration import migrated
from ..declare._spec import GrainSpec
from ..state._contents import MARKER, PAGE, Contents, Slots, decode_field
from ..state._slot_names import SlotNames
from ..state._state import Layout
from ..state._steps import Steps
from ..state._table import Table
from ._paths import Fields

T = TypeVar("T")


async def load_whole(view: Snapshot, type: str, id: int) -> Contents:
    """Read all of a grain's slots, with the entries of its Tables."""
    page = await view.load(type, id, limit=PAGE)
    contents = Contents(page.slots)
    while page.has_more:
        await checkpoint()
        after = contents.read_on_after(max(page.slots), in_outline=False)
        page = await view.load(type, id, after, PAGE)
        contents.add(page.slots)
    return contents


async def take_steps(steps: Steps[T]) -> T:
    """Let other tasks run between the steps, and return the result."""
    try:
        while True:
            next(steps)
            await checkpoint()
    except StopIteration as end:
        result: T = end.value
        return result


class Rows(Protocol):
    """Reads the values in one class's stored grains, by its code or by its shape alone."""

    type: str
    codec: Codec

    def current_slots(self, row: GrainRow) -> Slots | None:
        """Give a row's slots under their present names, unless it needs `slots`."""

    async def slots(self, view: Snapshot, row: GrainRow) -> Slots: ...

    def value(self, key: Key, slots: Mapping[str, SlotValue], name: str) -> Any: ...


class RowReader:
    """Reads the grains of one class, which the store calls `type`."""

    def __init__(self, type: str, spec: GrainSpec, codec: Codec, names: SlotNames) -> None:
        self.type = type
        self.spec = spec
        self.codec = codec
        self.names = names
        self.layout = Layout(codec, spec.fields)
        self._plain = [name for name, field in spec.fields.items() if not field.table]

    @property
    def fields(self) -> Fields:
        return Fields.of(self.spec)

    def is_current(self, version: int | None) -> bool:
        """Tell whether slots of that version need only `names.from_store`, and no `contents`."""
        spec = self.spec
        return (
            version is None
            or version == spec.version
            or (version < spec.version and spec.migrate is None)
        )

    def contents(self, key: Key, version: int | None, stored: Contents) -> Steps[Contents]:
        """Bring stored contents up to date. A `migrate` must be given the Tables' entries too."""
        stored.renamed(self.names.from_store)
        subject = subject_of(self.type, key)
        new = yield from migrated(subject, self.spec, self.layout, version, stored, self.names)
        return new or stored

    def current_slots(self, row: GrainRow) -> Slots | None:
        return self.names.from_store(row.slots) if self.is_current(row.version) else None

    async def slots(self, view: Snapshot, row: GrainRow) -> Slots:
        """Bring a row's slots up to date. Only a `migrate` has its Tables read."""
        if (slots := self.current_slots(row)) is not None:
            return slots
        has_tables = MARKER in row.slots.values()
        stored = await load_whole(view, self.type, row.id) if has_tables else Contents(row.slots)
        return (await take_steps(self.contents(row.key, row.version, stored))).own

    def value(self, key: Key, slots: Mapping[str, SlotValue], name: str) -> Any:
        """Decode one field that is no Table, from slots that are up to date."""
        if (slot := slots.get(name)) is None:
            slot = self.layout.defaults[name]
        if isinstance(slot, int):
            return slot
        try:
            if slot == MARKER:
                raise SchemaError("it was a Table when stored, so it needs a migration")
            return self.codec.decode(slot, None, self.spec.fields[name].place)
        except (SchemaError, TooLarge) as error:
            label = f"{subject_of(self.type, key)}.{name}"
            raise SchemaError(f"{label} cannot be read: {error}") from error

    def instance(self, key: Key, slots: Slots) -> Any:
        """Make a detached instance with no Tables, from slots that are up to date."""
        instance: object = object.__new__(self._detached)
        vars(instance).update({name: self.value(key, slots, name) for name in self._plain})
        return instance

    def instance_with_tables(self, key: Key, contents: Contents) -> Steps[Any]:
        """Make a detached instance of all that `contents` has returned."""
        instance, layout = self.instance(key, contents.own), self.layout
        for name in layout.tables:
            if name not in contents.tables:
                contents.tables[name] = layout.default_entries(name)
            entries = yield from decode_field(contents, name, self.codec.decode, layout.fields)
            vars(instance)[name] = Table(entries)
        return instance

    @cached_property
    def _detached(self) -> type:
        cls: Any = self.spec.cls
        members: dict[str, object] = {
            "__module__": cls.__module__,
            "__qualname__": cls.__qualname__,
        }
        members |= {name: _refusal(f"{cls.__name__}.{name}", name) for name in self.spec.methods}
        members |= {name: _LeftOut(f"{cls.__name__}.{name}") for name in self.layout.tables}
        members |= {name: _LeftOut(f"{cls.__name__}.{name}", "Log") for name in self.spec.logs}
        if cls.__repr__ is object.__repr__:
            members["__repr__"] = _show
        if cls.__eq__ is object.__eq__:
            members["__eq__"] = _have_equal_fields
        detached: type = type(cls)(cls.__name__, (_Detached, cls), members)
        return detached


class _Detached:
    def __init_subclass__(cls) -> None:
        """Keep the user's own hook from taking this for one of their classes."""


def _show(instance: object) -> str:
    fields = ", ".join(f"{name}={value!r}" for name, value in vars(instance).items())
    return f"{type(instance).__name__}({fields})"


def _have_equal_fields(one: object, other: object) -> bool:
    is_alike = isinstance(other, _Detached) and type(one).__bases__ == type(other).__bases__
    return is_alike and vars(one) == vars(other)


def _refusal(label: str, name: str) -> object:
    def refuse(*_: object, **__: object) -> NoReturn:
        problem = f"{label} was called on a detached copy, which would save nothing"
        raise RuntimeError(f"{problem}: call the grain, as in `await row.ref.{name}(...)`")

    return refuse


class _LeftOut:
    """Stands for a Log or a Table, unless the instance has one of its own."""

    def __init__(self, label: str, kind: str = "Table") -> None:
        self._what = f"{label} is a {kind}"

    def __get__(self, instance: object, owner: type | None = None) -> NoReturn:
        raise AttributeError(f"{self._what}, which a row leaves out: ask the grain")
