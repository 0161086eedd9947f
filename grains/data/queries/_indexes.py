"""Finds the indexes that a snapshot has ready, in the terms of the planner."""

from collections.abc import Iterator
from contextlib import suppress

from einkorn.store import INDEXES, Snapshot

from .._paths import Path
from .._rows import RowReader
from .._shape_rows import ShapeRows
from ..indexes import ENTRY_BYTES, ready_indexes
from ..indexes._catalog import read_catalog
from ._plan import Index


async def indexes_of(view: Snapshot, rows: RowReader | ShapeRows) -> list[Index]:
    if isinstance(rows, ShapeRows):
        return list(_stored_indexes(await view.record(rows.type, INDEXES), rows))
    path, declared = rows.fields.path, rows.spec.indexes
    return [
        Index(tuple(map(path, names)), prefix, declared[names], len(prefix) + ENTRY_BYTES)
        for names, prefix in await ready_indexes(view, rows)
    ]


def _stored_indexes(record: bytes | None, rows: ShapeRows) -> Iterator[Index]:
    """Give those whose values have the same sort keys with no class as with it."""
    for part in sorted(read_catalog(record).ready):
        if part.exempt or part.version != rows.version:  # it is claims, or another release's
            continue
        with suppress(ValueError):  # the latest code lacks one of its fields
            paths = tuple(_path(stored, rows) for stored in part.paths)
            if all(rows.sorts_alike(type) for path in paths for type in path.types):
                yield Index(paths, part.prefix, False, len(part.prefix) + ENTRY_BYTES)


def _path(stored: tuple[str, ...], rows: ShapeRows) -> Path:
    names = [*rows.names.from_store({stored[0]: None}), *stored[1:]] if stored else ["key"]
    return rows.fields.path("__".join(names))
