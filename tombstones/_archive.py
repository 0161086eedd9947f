"""Reads the tombstones and marks of one store. It needs no running node and no user code."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import trio

from einkorn.store import Backend

from ._classifier import INDEX_SIZE, HotIndex, Sighting
from ._quarantine import Mark, unpack_marks
from ._record import Tombstone, pattern_of, unpack

Sink = Callable[[Tombstone], object]

_PAGE = 512


def sighting_of(tombstone: Tombstone) -> Sighting:
    return Sighting(pattern_of(tombstone), tombstone.timestamp.timestamp(), tombstone.sequence)


@dataclass(frozen=True, slots=True)
class Exhumed:
    tombstone: Tombstone
    observed: dict[str, Any]  # what the class's @ek.observe lets a listing show
    capsule: bytes | None


class Archive:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    async def pages(self) -> AsyncGenerator[list[Tombstone], None]:
        """Every stored tombstone, newest first."""
        before = None
        while page := await self.backend.tombstones(before, _PAGE):
            yield [unpack(sequence, record)[0] for sequence, record in page]
            before = page[-1][0]
            await trio.lowlevel.checkpoint()

    async def find(
        self, subject: str | None, since: datetime | None, limit: int | None
    ) -> list[Tombstone]:
        found: list[Tombstone] = []
        async with aclosing(self.pages()) as pages:
            async for page in pages:
                recent = page if since is None else [t for t in page if t.timestamp >= since]
                found += [t for t in recent if subject in (None, t.subject)]
                if limit is not None and len(found) >= limit:
                    break
        return found[:limit]

    async def exhume(self, sequence: int) -> Exhumed | None:
        stored = await self.backend.tombstone(sequence)
        return None if stored is None else Exhumed(*unpack(sequence, stored.record), stored.capsule)

    async def recent(self) -> HotIndex:
        """An index of the latest, so that crashes on both sides of a restart add up."""
        index = HotIndex()
        for sequence, record in reversed(await self.backend.tombstones(None, INDEX_SIZE)):
            index.add(sighting_of(unpack(sequence, record)[0]))
        return index

    async def marks(self) -> list[Mark]:
        """Of grains; an actor's mark is in memory, like the actor."""
        found: list[Mark] = []
        after = None
        while page := await self.backend.marked(after, _PAGE):
            found += [mark for _, _, data in page for mark in unpack_marks(data)]
            after = page[-1][:2]
            await trio.lowlevel.checkpoint()
        return found
