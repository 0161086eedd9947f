"""Reads a class's grains for a tool: by its stored shape, with its code for what that cannot read.

Invariant: values always come from the shape, as stand-ins, and the code only brings their bytes up
to date. So the code decides whether a grain can be read, and never how it is compared or shown.
"""

from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any, Self

import trio

from einkorn._core.errors import SchemaError
from einkorn.store import GrainRow, SlotValue, Snapshot

from .._keys import Key, subject_of
from ..declare._spec import GrainSpec
from ..shapes._code import Code
from ..shapes._given import given_by
from ..shapes._shape import Type
from ..state._contents import MARKER, Contents, Slots
from ._batches import Batches
from ._outside_source import Catalog, OutsideSource
from ._rows import RowReader, load_whole, take_steps
from ._shape_rows import NeedsClass, ShapeRows
from .queries._indexes import indexes_of
from .queries._plan import Index

_PAGE = 256
_PAGE_BYTES = 2**20
_NO_SLOT = ("table", "log")


def rows_of(view: Snapshot, type: str) -> AsyncIterator[GrainRow]:
    after = None

    async def next_page() -> list[GrainRow]:
        nonlocal after
        await trio.lowlevel.checkpoint()
        if page := await view.scan(type, after, _PAGE, _PAGE_BYTES):
            after = page[-1].id
        return page

    return Batches(lambda fill: fill(), next_page)


class StoredClass:
    """Is the `Rows` of a tool's search. `on_read` hears of each grain that is looked at.

    `refusal` makes the error for a grain that only the missing code could read.
    """

    def __init__(
        self,
        shape: ShapeRows,
        code: RowReader | None,
        refusal: Callable[[NeedsClass], Exception] = SchemaError,
    ) -> None:
        self.shape = shape
        self.type, self.codec, self.fields = shape.type, shape.codec, shape.fields
        types = self.fields.own
        self.plain = [name for name, type in types.items() if type.kind not in _NO_SLOT]
        self.tables = [name for name, type in types.items() if type.kind == "table"]
        self.logs = [name for name, type in types.items() if type.kind == "log"]
        self.on_read: Callable[[], object] = lambda: None
        self.code = code
        self._refusal = refusal

    @classmethod
    async def of(cls, source: OutsideSource, catalog: Catalog, spec: GrainSpec) -> Self:
        """Prepare to read a class as that code would. One with no grain yet will do."""
        code = Code.of(spec)
        reader, history = await source.reader(spec), (await source.judge(code, catalog)).history
        ranges = tuple(one for one in history.ranges if one.since <= spec.version)
        history = history._replace(version=spec.version, ranges=ranges, given=given_by(code))
        return cls(ShapeRows(reader.type, history), reader)

    def current_slots(self, row: GrainRow) -> Slots | None:
        self.on_read()
        try:
            return (self.code or self.shape).current_slots(row)
        except NeedsClass as error:
            raise self._refusal(error) from None

    async def slots(self, view: Snapshot, row: GrainRow) -> Slots:
        return await (self.code or self.shape).slots(view, row)

    def value(self, key: Key, slots: Mapping[str, SlotValue], name: str) -> Any:
        try:
            return self.shape.value(key, slots, name)
        except NeedsClass as error:
            if self.code is None:
                raise self._refusal(error) from None
        whole = self.code.codec.sample(self.code.value(key, slots, name))
        return self.shape.value(key, {name: whole}, name)

    def values(self, key: Key, slots: Slots) -> dict[str, Any]:
        """Decode the fields that are no Tables."""
        return {name: self.value(key, slots, name) for name in self.plain}

    async def whole(self, view: Snapshot, row: GrainRow) -> dict[str, Any]:
        """Decode all of a grain's fields but its Logs. A Table is a dict."""
        slots, key = self.current_slots(row), row.key
        if not self.tables:
            return self.values(key, await self.slots(view, row) if slots is None else slots)
        has_entries = MARKER in row.slots.values()
        stored = await load_whole(view, self.type, row.id) if has_entries else Contents(row.slots)
        if self.code is None:
            stored.renamed(self.shape.names.from_store)
        else:
            stored = await take_steps(self.code.contents(key, row.version, stored))
        values = self.values(key, stored.own)
        values |= {name: self._table(key, stored, name) for name in self.tables}
        return {name: values[name] for name in self.fields.own if name in values}

    def _table(self, key: Key, stored: Contents, name: str) -> dict[Any, Any]:
        if name in stored.tables:
            return dict(self.value(key, {name: d}, name) for _, d in stored.tables[name].items())
        if name in stored.own:
            label = f"{subject_of(self.type, key)}.{name}"
            raise SchemaError(f"{label} was not a Table when stored, so it needs a migration")
        return dict(self.value(key, {}, name))

    async def indexes(self, view: Snapshot) -> list[Index]:
        """List the ready indexes whose entries sort as the stand-ins do."""
        ready = await indexes_of(view, self.code or self.shape)
        own = (i._replace(paths=tuple(self.fields.path(p.name) for p in i.paths)) for i in ready)
        is_alike = self.shape.sorts_alike
        return [i for i in own if all(is_alike(type) for path in i.paths for type in path.types)]


def is_container(type: Type) -> bool:
    names = {type.name, *type.bases}
    return "Container" in names and names.isdisjoint(("str", "bytes", "bytearray"))
