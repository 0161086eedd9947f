"""Lists the first quarantine marks and parked messages, however many there are."""

from dataclasses import asdict
from itertools import islice
from typing import Any

import trio

from einkorn._system import System
from einkorn.grains import describe_parked
from einkorn.tombstones import Mark, unpack_marks

ROWS = 100
_PAGE = 10  # small, since a parked message comes with its body and a grain with all its marks
_MOST_MARKS_READ = 2_000
_MOST_BYTES_READ = 16 * 2**20


async def quarantine(system: System) -> dict[str, Any]:
    actors = islice(system._runtime.quarantined, ROWS + 1)
    marks = [actor.mark for actor in actors if actor.mark is not None]
    of_grains, stopped_early = await _marks_of_grains(system)
    marks += of_grains
    shown = sorted(marks[:ROWS], key=lambda mark: mark.timestamp, reverse=True)
    return {"marks": list(map(asdict, shown)), "more_marks": stopped_early or len(marks) > ROWS}


async def _marks_of_grains(system: System) -> tuple[list[Mark], bool]:
    found: list[Mark] = []
    after, read = None, 0
    while page := await system._node.backend.marked(after, _PAGE):
        if len(found) >= ROWS or read >= _MOST_MARKS_READ:
            return found, True
        for _, _, data in page:
            marks = unpack_marks(data)
            found += [mark for mark in marks if not system._registry.has_lapsed(mark)]
            read += len(marks)
        after = page[-1][:2]
        await trio.lowlevel.checkpoint()
    return found, False


async def parked(system: System) -> dict[str, Any]:
    """List the first parked messages, oldest first, without decoding their arguments."""
    rows: list[dict[str, Any]] = []
    after = read = 0
    while len(rows) < ROWS and read < _MOST_BYTES_READ:
        if not (page := await system._node.backend.parked(after, _PAGE)):
            break
        rows += [asdict(describe_parked(one, None)) for one in page]
        after, read = page[-1].mail.sequence, read + sum(len(one.mail.body) for one in page)
        await trio.lowlevel.checkpoint()
    return {"parked": rows}
