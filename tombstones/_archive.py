"""Reads the tombstones and marks of one store. It needs no running node and no user code."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from datetime import datetime
from typing import Any, NamedTuple

import trio

from einkorn.store import Backend

from ._classifier import INDEX_SIZE, HotIndex, sighting_of
from ._quarantine import Mark, unpack_marks
from ._record import Summary, Tombstone, as_listed, summarize, unpack

Sink = Callable[[Tombstone], object]

_PAGE = 512
_FIRST_PAGE = 32  # small, since whoever follows new tombstones asks often


class FullTombstone(NamedTuple):
    tombstone: Tombstone
    observed: dict[str, Any]  # what the class's @ek.observe lets a listing show
    recording: bytes | None


class Selection(NamedTuple):
    """Says which tombstones are wanted. None lets any through."""

    subject: str | None = None
    since: datetime | None = None
    until: datetime | None = None  # not included
    spec: str | None = None
    error_type: str | None = None

    def among(self, page: list[Summary]) -> list[Summary]:
        if self.subject is not None:
            page = [one for one in page if one[3][0] == self.subject]
        if self.spec is not None:
            page = [one for one in page if one[3][1] == self.spec]
        if self.error_type is not None:
            page = [one for one in page if one[2] == self.error_type]
        if self.since is not None:
            since = self.since.timestamp()
            page = [one for one in page if one[1] >= since]
        if self.until is not None:
            until = self.until.timestamp()
            page = [one for one in page if one[1] < until]
        return page


class Archive:
    """Reads one store's tombstones, their recordings, and its marks."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    async def scan(self, wanted: Selection, after: int = 0) -> AsyncGenerator[list[Summary], None]:
        """Yield pages of the wanted tombstones with sequences above `after`, newest first."""
        before, size = None, _FIRST_PAGE
        while page := await self.backend.tombstones(before, size):
            before, size = page[-1][0], _PAGE
            if before <= after:
                yield wanted.among(summarize(row for row in page if row[0] > after))
                return
            yield wanted.among(summarize(page))
            await trio.lowlevel.checkpoint()

    async def sequences(self, wanted: Selection, limit: int | None, after: int = 0) -> list[int]:
        found: list[int] = []
        async with aclosing(self.scan(wanted, after)) as pages:
            async for page in pages:
                found += [one[0] for one in page]
                if limit is not None and len(found) >= limit:
                    break
        return found[:limit]

    async def find(
        self, subject: str | None, since: datetime | None, limit: int | None
    ) -> list[Tombstone]:
        found: list[Tombstone] = []
        for count, sequence in enumerate(await self.sequences(Selection(subject, since), limit), 1):
            if (tombstone := await self.read(sequence)) is not None:  # or pruned meanwhile
                found.append(tombstone)
            if count % _PAGE == 0:
                await trio.lowlevel.checkpoint()
        return found

    async def newest(self, limit: int) -> list[Tombstone]:
        """Return the latest tombstones, as listings show them."""
        return [as_listed(*unpack(*row)) for row in await self.backend.tombstones(None, limit)]

    async def read(self, sequence: int, *, listed: bool = False) -> Tombstone | None:
        """Return one tombstone, and leave its recording in the store."""
        page = await self.backend.tombstones(sequence + 1, 1)
        if not page or page[0][0] != sequence:
            return None
        tombstone, observed = unpack(*page[0])
        return as_listed(tombstone, observed) if listed else tombstone

    async def read_full(self, sequence: int) -> FullTombstone | None:
        if (stored := await self.backend.tombstone(sequence)) is None:
            return None
        return FullTombstone(*unpack(sequence, stored.record), stored.recording)

    async def has_recording(self, subject: str) -> bool:
        """Say whether the recording of any of this subject's tombstones is still kept."""
        for sequence in await self.sequences(Selection(subject), None):
            if (stored := await self.backend.tombstone(sequence)) and stored.recording is not None:
                return True
        return False

    async def recent(self) -> HotIndex:
        """Index the latest, so that crashes on both sides of a restart add up."""
        index = HotIndex()
        for sequence, record in reversed(await self.backend.tombstones(None, INDEX_SIZE)):
            index.add(sighting_of(unpack(sequence, record)[0]))
        return index

    async def marks(self) -> list[Mark]:
        """Return the marks of grains; an actor's mark is in memory, like the actor."""
        found: list[Mark] = []
        after = None
        while page := await self.backend.marked(after, _PAGE):
            found += [mark for _, _, data in page for mark in unpack_marks(data)]
            after = page[-1][:2]
            await trio.lowlevel.checkpoint()
        return found
