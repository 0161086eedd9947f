"""The tombstones of one store: reading them back, and keeping the hot index in step."""

from collections.abc import AsyncIterator, Callable

import trio

from einkorn.store import Backend

from ._classifier import HotIndex, Sighting
from ._record import Tombstone, pattern_of, unpack

Sink = Callable[[Tombstone], object]

_PAGE = 512


def sighting_of(tombstone: Tombstone) -> Sighting:
    return Sighting(pattern_of(tombstone), tombstone.timestamp.timestamp(), tombstone.sequence)


class Archive:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.index = HotIndex()

    async def pages(self) -> AsyncIterator[list[Tombstone]]:
        """Every stored tombstone, newest first."""
        before = None
        while page := await self.backend.tombstones(before, _PAGE):
            yield [unpack(sequence, record)[0] for sequence, record in page]
            before = page[-1][0]
            await trio.lowlevel.checkpoint()
