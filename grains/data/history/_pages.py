"""The reads of history, each of one page in one snapshot. They need no class, and decode nothing.

The snapshot phase of `changes` shows each grain as it was when that phase began, however many pages
and processes it takes. So the feed goes on from that moment, and repeats nothing.
"""

import math
from contextlib import aclosing
from typing import NamedTuple

from einkorn._core.drivers import checkpoint
from einkorn._core.time import current_calendar
from einkorn.store import (
    DROPPING,
    PAGE_BYTES,
    REVISION,
    U64_END,
    GrainRow,
    Snapshot,
    grain_key,
    prefix_end,
)
from einkorn.store._records.revisions import (
    NO_SENDER,
    UNRECORDED,
    microseconds,
    revision_key,
    sender_key,
)

from ..._keys import Key, subject_of
from ...state._contents import Changed, Contents, Slots
from .._rows import load_whole, take_steps
from ._feed import EXPIRY, Cursor, Expiry, Places, feed_end, read_feed, unknown_cursor
from ._past import When, fields_after, history_began, rewind
from ._stored import (
    ERASED,
    Body,
    Packed,
    StoredRevision,
    overlaid,
    own_slots,
    revisions_of,
    weigh_slots,
)

PAGE = 256  # revisions
_AT_A_TIME = 32  # as their sizes are not known before they are read


class PlainRevision(NamedTuple):
    """Holds a revision whose values are still encoded."""

    id: int
    number: int
    time: int
    sender: str | None
    kind: str
    method: str | None
    message_id: str | None
    transaction: str | None
    context: bytes
    key: Key | None
    old_version: int | None
    version: int | None
    old: Changed
    new: Changed
    fields: Slots | None  # as it left them; only in the feed
    large: Packed
    cursor: str | None = None

    @property
    def is_deletion(self) -> bool:
        return self.version is None and self.kind != "unrecorded"


async def _plain(
    view: Snapshot, type: str, revisions: list[tuple[StoredRevision, Body]]
) -> list[PlainRevision]:
    """Join revisions to the names of their senders, which an erasure may have removed."""
    sent = [one for one, _ in revisions if one.sender != NO_SENDER]
    names = await view.records_at(type, [sender_key(r.sender, r.id, r.number) for r in sent])
    senders = {one[:2]: name.decode() for one, name in zip(sent, names, strict=True) if name}
    return [PlainRevision(r.id, r.number, r.time, senders.get(r[:2]), *b) for r, b in revisions]


async def own_key(view: Snapshot, type: str, id: int) -> Key:
    return GrainRow(id, (await view.load(type, id, limit=0)).name, 0, {}).key


async def id_of(view: Snapshot, type: str, key: Key) -> int | None:
    return key if isinstance(key, int) else await view.resolve(type, key)


# One grain.


async def history_page(
    view: Snapshot, type: str, key: Key, before: int | None, largest: float = math.inf
) -> list[PlainRevision]:
    """Read a grain's revisions below that number, newest first. An empty page is the end.

    One of more than `largest` bytes is not unpacked, and has only the kind "large".
    """
    if (id := await id_of(view, type, key)) is None:
        return []
    page, room = [], PAGE_BYTES
    async with aclosing(revisions_of(view, type, id, before=before)) as revisions:
        async for revision in revisions:
            if revision.data == UNRECORDED:
                page.append((revision, Body("unrecorded", key=await own_key(view, type, id))))
            elif len(revision.data) > largest:
                page.append((revision, Body("large")))
            elif (body := revision.body()) is None:
                break
            else:
                page.append((revision, body._replace(rest=None)))
            if len(page) == PAGE or (room := room - len(revision.data)) < 0:
                break
    return await _plain(view, type, page)


async def past_contents(
    view: Snapshot, type: str, key: Key, when: When
) -> tuple[int | None, Contents]:
    """Read a grain's version and contents as they were. With no version, it had no state."""
    subject = subject_of(type, key)
    if (id := await id_of(view, type, key)) is None:
        if when.number:
            raise LookupError(f"{subject} has no revision {when.number}, nor any other")
        return None, Contents()
    if (past := await rewind(view, type, id, when, subject)).version is None:
        return None, Contents()
    return past.version, await take_steps(past.applied_to(await load_whole(view, type, id)))


# A class.


async def changed_after(view: Snapshot, type: str, time: int, below: int) -> tuple[list[int], int]:
    """Look at a page of the ids below that one, and find those with a revision after that time.

    Return also the id below which to go on, which is 0 at the end.
    """
    ids: list[int] = []
    for _ in range(PAGE):
        high = prefix_end(REVISION) if below == U64_END else grain_key(REVISION, below)
        if not (page := await view.records(type, REVISION, high, 1, reverse=True)):
            return ids, 0
        below = (latest := StoredRevision.read(*page[0])).id
        if latest.time > time and latest.data != ERASED:
            ids.append(below)
    return ids, below


async def changes_page(
    view: Snapshot, type: str, cursor: Cursor | None
) -> tuple[list[PlainRevision], Cursor]:
    """Read on from a cursor, and return the next one too. It is the same if nothing is new."""
    began = await history_began(view, type)
    expired = Expiry.unpack(await view.record(type, EXPIRY)).places
    if cursor is None:
        cursor = Cursor(type, began, await feed_end(view, type, expired), 0)
    elif cursor.began is None and began is not None and cursor.unscanned != 0:
        raise unknown_cursor(type, "it is from before any node kept the class's history")
    elif cursor.began not in (None, began):
        raise unknown_cursor(type, "it is another store, or the history was interrupted")
    cursor = cursor._replace(began=began)
    if cursor.unscanned is None:
        return await _from_feed(view, type, cursor, expired)
    await read_feed(view, type, cursor.places, expired, 1)  # which checks the places
    return await _snapshots(view, type, cursor, cursor.unscanned)


async def _snapshots(
    view: Snapshot, type: str, cursor: Cursor, first: int
) -> tuple[list[PlainRevision], Cursor]:
    rows = {row.id: row for row in await view.scan(type, first - 1 if first else None, PAGE)}
    revised = await _revised_ids(view, type, first, max(rows, default=U64_END - 1))
    if not (ids := sorted({*rows, *revised})[:PAGE]):  # one with no row may have had one then
        # Until the history begins, code without it can make grains that the feed will not have.
        return [], cursor if cursor.began is None and not first else cursor._replace(unscanned=None)
    page, room = [], PAGE_BYTES
    for id in ids:
        cursor = cursor._replace(unscanned=id + 1 if id + 1 < U64_END else None)
        latest, number, time = await _seen_from(view, type, id, cursor.places)
        if number != latest:
            version, fields = await fields_after(view, type, id, number)
        else:
            version, fields = (rows[id].version, rows[id].slots) if id in rows else (None, {})
        if version is not None:
            key = rows[id].key if id in rows else await own_key(view, type, id)
            body = Body("snapshot", key=key, version=version, rest=fields)
            time = time or cursor.began or microseconds(current_calendar())
            page.append(PlainRevision(id, number, time, None, *body, cursor.text()))
            if (room := room - weigh_slots(fields)) < 0:
                break
    return page, cursor


async def _revised_ids(view: Snapshot, type: str, first: int, last: int) -> list[int]:
    """List a page of the ids from `first` to `last` that have any revision."""
    ids: list[int] = []
    low, high = grain_key(REVISION, first), prefix_end(grain_key(REVISION, last))
    while len(ids) < PAGE and (page := await view.records(type, low, high, _AT_A_TIME)):
        ids += dict.fromkeys(StoredRevision.read(*record).id for record in page)
        low = prefix_end(grain_key(REVISION, ids[-1]))
    return ids


async def _seen_from(
    view: Snapshot, type: str, id: int, places: Places
) -> tuple[int, int, int | None]:
    """Return a grain's latest number, and the number and time of the latest up to those places.

    An erasure counts as seen, as nothing before it may be shown.
    """
    latest = 0
    async with aclosing(revisions_of(view, type, id)) as revisions:
        async for one in revisions:
            latest = latest or one.number
            seen = places[one.lane].counter if one.lane in places else 0
            if one.counter <= seen or one.data == ERASED:
                return latest, one.number, one.time
    return latest, 0, None


async def _from_feed(
    view: Snapshot, type: str, cursor: Cursor, expired: Places
) -> tuple[list[PlainRevision], Cursor]:
    listed, room = await read_feed(view, type, cursor.places, expired, PAGE), PAGE_BYTES
    found, cursors = [], []
    erasing = await _being_erased(view, type) if listed else []
    while listed and room > 0:
        some, listed = listed[:_AT_A_TIME], listed[_AT_A_TIME:]
        keys = [revision_key(one.id, one.number) for one in some]
        for one, key, value in zip(some, keys, await view.records_at(type, keys), strict=True):
            cursor = cursor._replace(places=cursor.places | {one.lane: one.place})
            is_hidden = any(low <= key < high for low, high in erasing)
            revision = not is_hidden and value and StoredRevision.read(key, value)
            if revision and (body := await _with_fields(view, type, revision)):  # else it is erased
                found.append((revision, body))
                cursors.append(cursor.text())
                room -= len(revision.data) + weigh_slots(body.rest or {})
            if room <= 0:
                break
        await checkpoint()
    page = zip(await _plain(view, type, found), cursors, strict=True)
    return [one._replace(cursor=text) for one, text in page], cursor


async def _being_erased(view: Snapshot, type: str) -> list[tuple[bytes, bytes]]:
    """List the ranges of revisions that erasures have yet to finish dropping."""
    ranges, low = [], DROPPING + REVISION
    while notes := await view.records(type, low, prefix_end(DROPPING + REVISION), PAGE):
        ranges += [(note[1:], high) for note, high in notes]
        low = notes[-1][0] + b"\0"
    return ranges


async def _with_fields(view: Snapshot, type: str, revision: StoredRevision) -> Body | None:
    """Return its body with all the fields as `rest`, or None if an erasure has removed it."""
    id, body = revision.id, revision.body()
    if body is not None and body.rest is not None:
        return body._replace(rest=overlaid(body.rest, own_slots(body.new)))
    if body is None and revision.data != UNRECORDED:
        return Body("erase") if revision.data == ERASED else None
    version, fields = await fields_after(view, type, id, revision.number)
    body = body or Body("snapshot", key=await own_key(view, type, id))
    return body._replace(version=version, rest=fields)
