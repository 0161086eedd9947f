"""Says how Logs are stored, and reads them.

A grain has one *head* record, with the span of each of its Logs, and a record for each entry.
Invariant: an entry within a stored span is stored, and never changes. So a reader needs no
snapshot: if an entry is missing, the head has moved on. The head is no slot, as it must outlast a
deletion, and as history and indexes are about the fields.

A generation (8 bytes) is drawn at a grain's first entry, and so is another after an erasure.

    "l" id 0                            The head, in msgpack: the generation, and by its stored name
                                        each Log's first kept offset and next one. It outlasts a
                                        deletion
    "l" id 1 generation name 0 offset   An entry, encoded as a message's argument is
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

from einkorn._core.errors import Lagged, SchemaError
from einkorn._core.rows import pack_fields, unpack_shaped
from einkorn.store import (
    LOG,
    PAGE_BYTES,
    Backend,
    DropRecord,
    DropRecords,
    PutRecord,
    RecordWrite,
    grain_key,
)

PAGE_ENTRIES = 1024

_FEW = 8  # entries, which are dropped by their keys
_HEAD = tuple[bytes, dict[str, tuple[int, int]]]

Span = tuple[int, int]  # the first offset that is kept, and the next to be given


class Head(NamedTuple):
    """Has the spans of one grain's Logs, by their stored names."""

    generation: bytes = b""  # drawn at the first write, so it is another after an erasure
    spans: Mapping[str, Span] = {}

    def span(self, name: str) -> Span:
        return self.spans.get(name, (0, 0))

    def pack(self) -> bytes:
        return pack_fields(self)

    @classmethod
    def unpack(cls, data: bytes | None) -> Self:
        if data is None:
            return cls()
        try:
            generation, spans = unpack_shaped(data, _HEAD)
        except (ValueError, TypeError) as error:
            raise SchemaError(f"the head of a grain's Logs is damaged: {error}") from error
        return cls(generation, {name: (start, end) for name, (start, end) in spans.items()})

    def emptied(self) -> "Head":
        return Head(self.generation, {name: (end, end) for name, (_, end) in self.spans.items()})


def outline_of(spans: Mapping[str, Span]) -> dict[str, Any]:
    """Return Logs as they are shown among a grain's fields."""
    return {name: {"$start": start, "$end": end} for name, (start, end) in spans.items()}


def head_key(id: int) -> bytes:
    return grain_key(LOG, id) + b"\0"


def _prefix(id: int, generation: bytes, name: str) -> bytes:
    return b"%s\1%s%s\0" % (grain_key(LOG, id), generation, name.encode())


def records_between(
    id: int, old: Head, new: Head, added: Mapping[str, list[bytes]]
) -> Iterator[RecordWrite]:
    """Give the writes that lead from one head to the next, given the entries at each new end."""
    yield PutRecord(head_key(id), new.pack())
    for name, (start, end) in new.spans.items():
        (low, old_end), prefix = old.span(name), _prefix(id, new.generation, name)
        if (high := min(start, old_end)) - low > _FEW:
            yield DropRecords(prefix + low.to_bytes(8), prefix + high.to_bytes(8))
        else:
            yield from (DropRecord(prefix + offset.to_bytes(8)) for offset in range(low, high))
        for offset in range(max(start, old_end), end):
            yield PutRecord(prefix + offset.to_bytes(8), added[name][offset - end])


async def read_head(store: Backend, type: str, id: int) -> Head:
    return Head.unpack(await store.record(type, head_key(id)))


class Page(NamedTuple):
    """Is what one read of a Log has found. It travels as a list."""

    generation: bytes
    start: int  # of the Log
    end: int
    first: int  # the offset that was asked for, from 0
    entries: list[bytes]  # from there on
    is_erased: bool = False  # since the reader began

    def lagged(self, label: str) -> Lagged:
        error = Lagged(f"{label} keeps its entries from {self.start} on, so {self.first} is gone")
        error.start = self.start
        return error


async def read_page(
    store: Backend,
    type: str,
    id: int,
    name: str,
    start: int,
    stop: int | None = None,
    *,
    max_items: int = PAGE_ENTRIES,
    max_bytes: int = PAGE_BYTES,
) -> Page:
    """Read the first page from `start`. A negative bound counts from the end."""
    head = await read_head(store, type, id)
    while True:
        kept, end = span = head.span(name)
        first, last = bounds(span, start, stop)
        page = Page(head.generation, kept, end, first, [])
        if not kept <= first < last:
            return page
        prefix, room = _prefix(id, head.generation, name), max_bytes
        low, high = prefix + first.to_bytes(8), prefix + last.to_bytes(8)
        records = await store.records(type, low, high, max_items, max_bytes=max_bytes)
        for offset, (key, data) in enumerate(records, first):
            room -= len(data) + 8
            if int.from_bytes(key[-8:]) != offset or (room < 0 and page.entries):
                break
            page.entries.append(data)
        if page.entries:
            return page
        if head == (head := await read_head(store, type, id)):
            raise SchemaError(f"the Log {type}.{name} is damaged: its entry {first} is missing")


def bounds(span: Span, start: int, stop: int | None) -> Span:
    """Turn the bounds of a read into offsets. The first may be below what is kept."""
    kept, end = span
    last = end if stop is None else end + stop if stop < 0 else min(stop, end)
    return max(kept, end + start) if start < 0 else start, last


async def deletion_records(store: Backend, type: str, id: int) -> list[RecordWrite]:
    """Give the writes that empty the Logs of a grain which no node has in memory."""
    head = await read_head(store, type, id)
    return list(records_between(id, head, head.emptied(), {})) if head.spans else []
