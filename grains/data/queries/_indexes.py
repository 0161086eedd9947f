"""Finds the indexes that a snapshot has ready, in the terms of the planner."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from einkorn._core.errors import SchemaError
from einkorn.store import INDEXES, Snapshot

from .._paths import Path
from .._rows import RowReader
from .._shape_rows import ShapeRows
from .._sorting import sort_key
from ..indexes import ENTRY_BYTES, ready_indexes
from ..indexes._catalog import read_catalog
from ..indexes._keys import mark_prefix, read_marks, stale_marks
from ._plan import Index


async def indexes_of(view: Snapshot, rows: RowReader | ShapeRows) -> list[Index]:
    if isinstance(rows, ShapeRows):
        record, marks = await view.record(rows.type, INDEXES), await read_marks(view, rows.type)
        return list(_stored_indexes(record, marks, rows))
    path, declared = rows.fields.path, rows.spec.indexes
    return [
        Index(tuple(map(path, names)), prefix, declared[names], len(prefix) + ENTRY_BYTES)
        for names, prefix in await ready_indexes(view, rows)
    ]


def _stored_indexes(record: bytes | None, marks: list[bytes], rows: ShapeRows) -> Iterator[Index]:
    """Give those whose values have the same sort keys with no class as with it."""
    for part in sorted(read_catalog(record).ready):
        if part.exempt or part.version != rows.version:  # it is claims, or another release's
            continue
        with suppress(ValueError, SchemaError):  # the latest code lacks a field, or hides a default
            paths = tuple(_path(stored, rows) for stored in part.paths)
            if marks and stale_marks(marks, _marks(part.paths, paths, rows)):
                continue
            if all(rows.sorts_alike(type) for path in paths for type in path.types):
                yield Index(paths, part.prefix, False, len(part.prefix) + ENTRY_BYTES)


def _marks(
    stored: Sequence[tuple[str, ...]], paths: Sequence[Path], rows: ShapeRows
) -> list[bytes]:
    return [
        mark_prefix(names, sort_key(path.follow(rows.value(0, {}, path.field)), rows.codec))
        for names, path in zip(stored, paths, strict=True)
        if path.field is not None
    ]


def _path(stored: tuple[str, ...], rows: ShapeRows) -> Path:
    names = [*rows.names.from_store({stored[0]: None}), *stored[1:]] if stored else ["key"]
    return rows.fields.path("__".join(names))
