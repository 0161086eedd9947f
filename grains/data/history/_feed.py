"""Reads a class's feed from a place in each of its lanes, as the store's revisions.py has them.

A place has a checksum of its commit. A store that was put back from a backup uses the same counters
again for other commits, and a reader that only compared counters would pass over those.
"""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Collection
from typing import NamedTuple, Self
from zlib import crc32

import msgpack

from einkorn._core.errors import Lagged
from einkorn._core.rows import unpack_shaped
from einkorn.store import META, U64_END, Snapshot, prefix_end
from einkorn.store._records.revisions import ENTRY, HEAD, HEADS, LANES, commit_key

DEFAULT_KEEP = 30 * 86_400
EXPIRY = META + b"history"  # -> an `Expiry`

_BEGIN_AGAIN = "call `changes` with no cursor to begin again from a snapshot"


class Place(NamedTuple):
    counter: int
    left: int  # of that commit's entries
    checksum: int


Places = dict[int, Place]  # by lane


class Listed(NamedTuple):
    """Names one revision in the feed."""

    lane: int
    place: Place  # just behind it
    time: int
    id: int
    number: int
    sender: bytes


class Expiry(NamedTuple):
    """Says how long revisions are kept, in seconds, and up to where they have been dropped."""

    keep: float = DEFAULT_KEEP
    places: Places = {}

    @classmethod
    def unpack(cls, data: bytes | None) -> Self:
        if data is None:
            return cls()
        keep, lanes = msgpack.unpackb(data)
        return cls(keep, {lane: Place(*place) for lane, *place in lanes})

    def pack(self) -> bytes:
        data: bytes = msgpack.packb([self.keep, _rows(self.places)])
        return data


class Cursor(NamedTuple):
    """Says what a consumer of `changes` has been given."""

    type: str
    began: int | None  # when the class's history did
    places: Places
    unscanned: int | None  # the lowest id that is still to get its snapshot

    def text(self) -> str:
        data = msgpack.packb([self.type, self.began, _rows(self.places), self.unscanned])
        return urlsafe_b64encode(crc32(data).to_bytes(4) + data).decode()

    @classmethod
    def read(cls, text: object, names: Collection[str]) -> Self:
        """Read a cursor of the class with these stored names, or raise why it is none."""
        wanted = "after must be the `cursor` of a revision that `changes` gave"
        if not isinstance(text, str):
            raise TypeError(f"{wanted}, which is a str, not this {type(text).__name__}")
        shape = tuple[str, int | None, list[tuple[int, int, int, int]], int | None]
        try:
            data = urlsafe_b64decode(text)
            name, began, lanes, unscanned = unpack_shaped(data[4:], shape)
            fits = all(0 <= lane < LANES and 0 <= n < U64_END - 1 for lane, n, _, _ in lanes)
            if data[:4] != crc32(data[4:]).to_bytes(4) or not fits or (unscanned or 0) < 0:
                raise ValueError
        except ValueError:
            raise ValueError(f"{wanted}, and {text[:60]!r} is none") from None
        if name not in names:
            raise ValueError(f"{wanted} for this class, and this one is of {name!r}")
        return cls(name, began, {lane: Place(*place) for lane, *place in lanes}, unscanned)


def _rows(places: Places) -> list[tuple[int, ...]]:
    return [(lane, *place) for lane, place in places.items()]


async def read_heads(view: Snapshot, type: str) -> dict[int, tuple[int, int]]:
    """Read each lane's latest counter, and the time of its latest recorded revision."""
    heads = await view.records(type, HEADS, prefix_end(HEADS), LANES)
    return {key[-1]: HEAD.unpack(head) for key, head in heads}


async def feed_end(view: Snapshot, type: str, expired: Places) -> Places:
    counters = {lane: counter for lane, (counter, _) in (await read_heads(view, type)).items()}
    commits = await view.records_at(type, [commit_key(*head) for head in counters.items()])
    return {
        lane: expired[lane] if commit is None else Place(counter, 0, crc32(commit))
        for (lane, counter), commit in zip(counters.items(), commits, strict=True)
    }


async def read_feed(
    view: Snapshot, type: str, places: Places, expired: Places, limit: int
) -> list[Listed]:
    """Read on from these places, in an order that keeps each grain's. Nothing means the end."""
    commits = await _commits_at(view, type, places, expired)
    horizon = U64_END  # beyond it, some lane has commits that have not been read
    for lane, (latest, _) in (await read_heads(view, type)).items():
        if (first := places[lane].counter + 1 if lane in places else 0) <= latest:
            bounds = commit_key(lane, first), commit_key(lane, latest + 1)
            page = await view.records(type, *bounds, limit, max_bytes=limit * ENTRY.size)
            commits += [(int.from_bytes(key[-8:]), lane, commit, 8) for key, commit in page]
            if commits[-1][0] < latest:
                horizon = min(horizon, commits[-1][0])
    listed: list[Listed] = []
    for counter, lane, commit, start in sorted(commits):
        if counter > horizon or (room := limit - len(listed)) == 0:
            break
        time, checksum = int.from_bytes(commit[:8]), crc32(commit)
        left = (len(commit) - start) // ENTRY.size
        for entry in ENTRY.iter_unpack(commit[start : start + room * ENTRY.size]):
            listed.append(Listed(lane, Place(counter, left := left - 1, checksum), time, *entry))
    return listed


async def _commits_at(
    view: Snapshot, type: str, places: Places, expired: Places
) -> list[tuple[int, int, bytes, int]]:
    """Check the places, and return the commits that they are in, with where to go on in each."""
    for lane, end in expired.items():
        if (own := places.get(lane)) is None or (own.counter, -own.left) < (end.counter, -end.left):
            raise Lagged(f"revisions of {type} after that cursor have expired; {_BEGIN_AGAIN}")
    commits = await view.records_at(type, [commit_key(n, at.counter) for n, at in places.items()])
    begun = []
    for (lane, place), commit in zip(places.items(), commits, strict=True):
        if place != expired.get(lane) if commit is None else crc32(commit) != place.checksum:
            raise unknown_cursor(type, "it is another store, or was put back from a backup")
        if commit is not None and place.left > 0:
            begun.append((place.counter, lane, commit, len(commit) - place.left * ENTRY.size))
    return begun


def unknown_cursor(type: str, why: str) -> Lagged:
    return Lagged(f"the store lacks the revision of {type} at that cursor: {why}; {_BEGIN_AGAIN}")
