"""Gives a program its grains' revisions and earlier states, decoded with its own classes."""

from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, Generic, Self, TypeVar

import msgpack
import trio

from einkorn._core.drivers import checkpoint, current_driver
from einkorn._core.errors import EinkornError
from einkorn._core.time import clock_is_real, timestamp_of
from einkorn.store import Snapshot
from einkorn.store._records.revisions import as_datetime, microseconds
from einkorn.supervision import NodeRuntime, as_ref

from ..._keys import Key
from ...declare._spec import GrainSpec
from ...state._contents import MARKER, Contents, Slots
from .._rows import RowReader, load_whole, take_steps
from .._source import Source
from ._feed import Cursor
from ._pages import PlainRevision, changes_page, history_page, past_contents
from ._past import When
from ._recording import require_history
from ._revision import Revision, Side, changed_fields

P = TypeVar("P")  # a position among revisions
Page = tuple[list[Revision[Any]], P]

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.005, 0.25  # between two looks at a feed that has nothing new
_VIRTUAL_PAUSE = 3600.0
_ENTRIES_AT_A_TIME = 256


class Revisions(Generic[P]):
    """Iterates over revisions, a page at a time.

    It holds nothing between pages, so a loop may just be left. Unlike a generator, it can go on
    after a wait that was cancelled or has failed.
    """

    def __init__(self, source: Source, read: Callable[[P], Awaitable[Page[P]]], start: P) -> None:
        self._source = source
        self._read = read
        self._position = start
        self._ready: deque[Revision[Any]] = deque()
        self._is_reading = self._is_closed = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Revision[Any]:
        if not self._ready:
            self._ready.extend(await self.next_page())
        if not self._ready:
            raise StopAsyncIteration
        return self._ready.popleft()

    async def next_page(self) -> list[Revision[Any]]:
        """Read on until there are revisions, or the position stays as it is, which is the end."""
        if self._is_reading:
            raise RuntimeError("another task is already waiting for the next of these revisions")
        self._is_reading = True
        try:
            while not self._is_closed:
                start = self._position
                page, self._position = await self._source.run(self._read, start)
                if page or self._position == start:
                    return page
        finally:
            self._is_reading = False
        return []

    async def aclose(self) -> None:
        self._is_closed = True
        self._ready.clear()


def grain_with_history(ref: object, needed_by: str) -> tuple[GrainSpec, Key]:
    grain: Any = as_ref(ref, needed_by)
    if not isinstance(spec := grain._spec, GrainSpec):
        raise TypeError(f"{needed_by} is for grains, and {grain!r} is an actor")
    require_history(spec, needed_by)
    return spec, grain._key


def as_when(when: object) -> When:
    if isinstance(when, datetime):
        timestamp_of(when, "when")
        return When(time=microseconds(when))
    return When(number=as_number(when, "when must be a datetime or a revision's number"))


def as_number(number: object, wanted: str) -> int:
    if not isinstance(number, int) or isinstance(number, bool):
        raise TypeError(f"{wanted}, not this {type(number).__name__}")
    if not 0 <= number < 2**63:
        raise ValueError(f"{wanted}, which counts from 1; 0 is the state before the first")
    return int(number)


def restore_arguments(ref: object, when: object, if_number: object) -> tuple[int | None, ...]:
    """Check a call of `restore`, and return the arguments of its system message."""
    grain_with_history(ref, "restore")
    wanted = "if_number must be a revision's number"
    return *as_when(when), None if if_number is None else as_number(if_number, wanted)


def read_history(source: Source, ref: object) -> Revisions[Any]:
    spec, key = grain_with_history(ref, "history")

    async def read(before: int | None) -> Page[int | None]:
        reader = await source.reader(spec)
        page = await source.read(lambda view: history_page(view, reader.type, key, before))
        found = [await _decoded(reader, one) for one in page]
        return found, page[-1].number if page else before

    return Revisions(source, read, None)


async def read_state(source: Source, ref: object, when: object) -> Any:
    (spec, key), point = grain_with_history(ref, "state_at"), as_when(when)

    async def read() -> Any:
        reader = await source.reader(spec)
        version, past = await source.read(lambda view: past_contents(view, reader.type, key, point))
        if version is None:
            return None
        contents = await take_steps(reader.contents(key, version, past))
        return await take_steps(reader.instance_with_tables(key, contents))

    return await source.run(read)


def follow_changes(source: Source, spec: GrainSpec, after: str | None) -> Revisions[Any]:
    require_history(spec, "changes")
    start = None if after is None else Cursor.read(after, (spec.name, *spec.former_names))

    async def read(cursor: Cursor | None) -> Page[Cursor | None]:
        pause = _SHORTEST_PAUSE
        while True:
            reader, wait = await source.reader(spec), _watch_commits(source)
            page, later = await source.read(partial(_read_changes, reader, cursor))
            if later != cursor:
                return [await _decoded(reader, one) for one in page], later
            await wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    return Revisions(source, read, start)


def _watch_commits(source: Source) -> Callable[[float], Awaitable[None]]:
    """Return a wait for the next look. The only host of a store knows when one is worth it."""
    if not isinstance(runtime := source.context, NodeRuntime) or runtime.committer.fenced:
        return current_driver().sleep
    committer, seen = runtime.committer, runtime.committer.commits

    async def wait(_: float) -> None:
        with trio.move_on_after(_LONGEST_PAUSE if clock_is_real() else _VIRTUAL_PAUSE):
            await committer.wait_for_commit(seen)
        await trio.sleep(_SHORTEST_PAUSE if clock_is_real() else 0)

    return wait


async def _read_changes(
    reader: RowReader, cursor: Cursor | None, view: Snapshot
) -> tuple[list[PlainRevision], Cursor]:
    page, later = await changes_page(view, reader.type, cursor)
    return [one._replace(fields=await _up_to_date(reader, view, one)) for one in page], later


async def _up_to_date(reader: RowReader, view: Snapshot, one: PlainRevision) -> Slots | None:
    """Return the fields as a revision left them, for today's class."""
    if one.version is None or one.fields is None or one.key is None:
        return None
    if reader.is_current(one.version):
        return reader.names.from_store(one.fields)
    stored = Contents(one.fields)
    if MARKER in one.fields.values():  # `migrate` must be given the entries
        try:
            _, stored = await past_contents(view, reader.type, one.id, When(one.number))
        except LookupError:  # a snapshot follows in the feed, of what code without history left
            stored.tables = (await load_whole(view, reader.type, one.id)).tables
    await checkpoint()
    return (await take_steps(reader.contents(one.key, one.version, stored))).own


async def _decoded(reader: RowReader, one: PlainRevision) -> Revision[Any]:
    old, new = reader.names.from_store(one.old), reader.names.from_store(one.new)
    large = reader.names.from_store(one.large)
    changed = await take_steps(changed_fields(old, new, large, partial(_default, reader)))
    context = msgpack.unpackb(one.context, unicode_errors="surrogatepass") if one.context else {}
    has_state = one.fields is not None and one.key is not None
    return Revision(
        *(one.key, one.id, one.number, as_datetime(one.time), one.kind, one.method),
        *(one.message_id, one.transaction, one.sender),
        context={name: _value(reader, "", data) for name, data in context.items()},
        deleted=one.is_deletion,
        changes={
            name: (await _side(reader, name, was), await _side(reader, name, now))
            for name, (was, now) in changed.items()
        },
        state=reader.instance(one.key or 0, one.fields or {}) if has_state else None,
        cursor=one.cursor,
    )


def _default(reader: RowReader, name: str) -> Side:
    if name in reader.layout.tables:
        return [entry for _, entry in reader.layout.default_entries(name).items()]
    return reader.layout.defaults.get(name)


async def _side(reader: RowReader, name: str, side: Side) -> Any:
    """Do as `_value`, and let other tasks run while it decodes many entries."""
    if not isinstance(side, list) or len(side) <= _ENTRIES_AT_A_TIME:
        return _value(reader, name, side)
    table: dict[Any, Any] = {}
    for start in range(0, len(side), _ENTRIES_AT_A_TIME):
        await checkpoint()
        if isinstance(some := _value(reader, name, side[start : start + _ENTRIES_AT_A_TIME]), list):
            return [*map(reader.codec.describe, side)]
        table |= some
    return table


def _value(reader: RowReader, name: str, side: Side) -> Any:
    """Decode one side of a change, or describe it in plain data if today's classes cannot."""
    if side is None or isinstance(side, int):
        return side
    codec, field = reader.codec, reader.spec.fields.get(name)
    decode = partial(codec.decode, place=None if field is None else field.place)
    with suppress(EinkornError, TypeError):
        return dict(map(decode, side)) if isinstance(side, list) else decode(side)
    return [*map(codec.describe, side)] if isinstance(side, list) else codec.describe(side)
