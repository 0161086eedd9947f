"""Begins a class's history, drops its revisions as they expire, and ends it once no code keeps it.

Invariant: revisions go in the order of the feed, in the very commit that moves the `Expiry` past
them, and that commit expects the last `Expiry`. So any node may do it, and stop at any point.
"""

import math
from collections.abc import Sequence

from einkorn._core.errors import EinkornError
from einkorn._core.time import current_calendar
from einkorn.store import (
    Backend,
    Change,
    DropRecord,
    Expect,
    PutRecord,
    RecordWrite,
    Unexpected,
)
from einkorn.store._records.revisions import (
    BEGAN,
    NO_SENDER,
    commit_key,
    microseconds,
    revision_key,
    sender_key,
)
from einkorn.supervision import NodeRuntime

from ._feed import EXPIRY, Expiry, Listed, read_feed, read_heads
from ._past import history_began
from ._stored import expired_stub

_PER_COMMIT = 2048  # revisions
_LONGEST_PAUSE = 1.0  # between two rounds, so that each has a batch to drop


class Upkeep:
    """Looks after one class's history on one node. With no `keep`, it goes by the stored one."""

    def __init__(self, runtime: NodeRuntime, backend: Backend, type: str, keep: float | None):
        self._keep = keep
        self.due = -math.inf  # on the runtime's clock: a commit from then on starts a round
        self._runtime = runtime
        self._backend = backend
        self._type = type
        self._has_begun = False

    async def begin(self) -> None:
        """Have the store note all changes from now on. A new class's first revision does that."""
        if not self._has_begun:
            backend, type = self._backend, self._type
            if await backend.record(type, BEGAN) is None and type in await backend.types():
                now = microseconds(current_calendar()).to_bytes(8)
                await self._commit([PutRecord(BEGAN, now)], Expect(BEGAN, (None,)))
            self._has_begun = True

    def start_round(self) -> None:
        if not self._runtime.closed:
            self.due = math.inf
            self._runtime.start_work(self._round)

    async def _round(self) -> None:
        wait = _LONGEST_PAUSE
        try:
            wait = await self._expire(current_calendar())
        except EinkornError as error:
            self._runtime.log.warning("the history of %s waits to expire: %s", self._type, error)
        self.due = self._runtime.now() + wait

    async def _expire(self, now: float) -> float:
        """Drop what has expired by that time, and return the seconds until there is more."""
        while True:
            async with self._backend.snapshot() as view:
                stored = await view.record(self._type, EXPIRY)
                keep, places = Expiry.unpack(stored)
                listed = await read_feed(view, self._type, places, places, _PER_COMMIT)
            old_keep, keep = keep, self._keep or keep
            kept = (n for n, one in enumerate(listed) if one.time / 1e6 + keep > now)
            expired = listed[: next(kept, len(listed))]
            if expired or keep != old_keep:
                after = Expiry(keep, places | {one.lane: one.place for one in expired})
                writes = [*_removals(expired), PutRecord(EXPIRY, after.pack())]
                if not await self._commit(writes, Expect(EXPIRY, (stored,))):
                    return _LONGEST_PAUSE  # another node is at it
            if len(expired) < _PER_COMMIT or self._runtime.closing:
                oldest = listed[len(expired)].time / 1e6 if listed != expired else now
                return max(oldest + keep - now, min(keep / 16, _LONGEST_PAUSE))

    async def wind_down(self) -> None:
        """End the history once no code has kept it for `keep`, as this node keeps none."""
        try:
            now = current_calendar()
            async with self._backend.snapshot() as view:
                keep = Expiry.unpack(await view.record(self._type, EXPIRY)).keep
                heads = await read_heads(view, self._type)
                began = await history_began(view, self._type) or 0
            last = max([began, *(time for _, time in heads.values())]) / 1e6
            await self._expire(now)
            if (wait := last + keep - now) <= 0 and not self._runtime.closing:
                await self._commit([DropRecord(BEGAN)])
                await self._expire(now + keep)  # but not what another node has recorded since
                return
        except EinkornError:
            wait = _LONGEST_PAUSE
        self._runtime.timers.call_later(max(wait, _LONGEST_PAUSE), self._wind_down_again)

    def _wind_down_again(self) -> None:
        if not self._runtime.closing:
            self._runtime.start_work(self.wind_down)

    async def _commit(self, writes: Sequence[RecordWrite], *expects: Expect) -> bool:
        change = Change(records_of=self._type, records=writes, expects=expects)
        try:
            await self._runtime.committer.commit(object(), change)
        except Unexpected:
            return False
        return True


def _removals(expired: list[Listed]) -> list[RecordWrite]:
    """Leave only a stub of each grain's latest, and of the feed only commits that list more."""
    writes: list[RecordWrite] = []
    for lane, place, _, id, number, sender in expired:
        writes.append(DropRecord(revision_key(id, number - 1)))
        if sender != NO_SENDER:
            writes.append(DropRecord(sender_key(sender, id, number)))
        if not place.left:
            writes.append(DropRecord(commit_key(lane, place.counter)))
    for lane, place, time, id, number, _ in {one.id: one for one in expired}.values():
        writes.append(PutRecord(revision_key(id, number), expired_stub(time, place.counter, lane)))
    return writes


async def resume_upkeep(
    runtime: NodeRuntime, backend: Backend, type: str, keep: float | None
) -> None:
    """See to a stored class as a node starts, whose code keeps history for that long, or none."""
    upkeep = Upkeep(runtime, backend, type, keep)
    if keep is None:
        runtime.start_work(upkeep.wind_down)
    else:
        await upkeep.begin()
        upkeep.start_round()
