"""The commits of an erasure, which need only the store and the right to write to the grain.

The first hides the grain, and marks it as `ERASING`. All the others may be made again, so after a
kill the next owner begins with the second. The names go last, since the searches need them.

Each of the later commits expects the token that the first has stored. So a node that was held up,
while another finished the erasure, cannot remove what the grain has stored since.

The token is the record "Merasing" and the grain's id. `ERASING`, in place of the grain's marks, is
the one byte 0x90.
"""

import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import islice

import trio

from einkorn._core.random import unique_id
from einkorn._core.time import current_calendar
from einkorn.store import (
    DROPPING,
    LOG,
    META,
    REVISION,
    STEP,
    UNCHANGED,
    Backend,
    Change,
    DropRecord,
    DropRecords,
    Expect,
    PutRecord,
    Unexpected,
    grain_key,
    id_for_name,
    next_batch,
    next_id_in_shard,
    prefix_end,
)
from einkorn.tombstones import ERASING

from ..._keys import Key
from ...workflows import forget_workflows
from ..history import forget_history, forget_sender
from ..indexes import unlist
from ._replies import emptied_replies
from ._traces import Traces
from ._workflows import redact_steps

Commit = Callable[[Change], Awaitable[object]]

_TOKEN = META + b"erasing"  # + id
_REPLIES_PER_COMMIT = 1024
_MAIL_PER_COMMIT = 256
_MAIL_BYTES_PER_COMMIT = 2**22


async def first_change(backend: Backend, type: str, id: int, *, unlists: bool = True) -> Change:
    """Make the change after which nothing can read the grain, which has no commit pending."""
    token = PutRecord(grain_key(_TOKEN, id), unique_id().encode())
    change = Change(type, id, erase=True, marks=ERASING, records=[token, _all_of(LOG, id)])
    await forget_history(backend, change)
    return await unlist(backend, change) if unlists else change


async def erase_unhosted(backend: Backend, commit: Commit, type: str, key: Key) -> None:
    """Erase a grain that is in no node's memory."""
    id, name = await backend.resolve(type, key) if isinstance(key, str) else key, None
    if id is None:  # a tombstone may have the name all the same
        id = id_for_name(name := str(key))
        while (await backend.load(type, id, limit=0)).name is not None:
            id = next_id_in_shard(id)
    change = await first_change(backend, type, id)
    change.name = name
    await commit(change)
    await finish(backend, commit, type, id)


async def finish(backend: Backend, commit: Commit, type: str, id: int) -> None:
    """Make the rest of an erasure's commits, unless it is over or has begun anew."""
    token = await backend.record(type, key := grain_key(_TOKEN, id))
    if (await backend.load(type, id, limit=0)).marks == ERASING:
        with suppress(_Superseded):
            await _Erasure(backend, commit, type, id, Expect(key, (token,))).run()


class _Superseded(Exception):
    """The token has changed, so whatever is left to do is another's."""


class _Erasure:
    def __init__(self, backend: Backend, commit: Commit, type: str, id: int, token: Expect) -> None:
        self._backend, self._commit = backend, commit
        self._type, self._id, self._token = type, id, token

    async def run(self) -> None:
        names = await self._find_names()
        traces = Traces(await self._class_names(), self._id, names)
        await self._remove_state()
        await self._remove_records(traces)
        await self._redact_tombstones(traces)
        await redact_steps(self._backend, self._commit, traces)
        await self._remove_mail()
        for place in dict.fromkeys((self._id, 0)):
            await self._empty_replies(place, names)
        last = Change(self._type, self._id, erase=True, unbind=names, revision=UNCHANGED)
        last.records = [DropRecord(self._token.key)]
        await self._write(last)

    async def _write(self, change: Change) -> None:
        change.records_of, change.expects = self._type, [self._token, *change.expects]
        try:
            await self._commit(change)
        except Unexpected as error:
            if error.key == self._token.key:
                raise _Superseded from None
            raise

    async def _class_names(self) -> list[str]:
        aliases = await self._backend.aliases()
        current = aliases.get(self._type, self._type)
        return [current, *(old for old, now in aliases.items() if now == current)]

    async def _find_names(self) -> list[str]:
        names, after = await self._backend.find_names(self._type, self._id, b"")
        while after:
            await trio.lowlevel.checkpoint()
            more, after = await self._backend.find_names(self._type, self._id, after)
            names += more
        return names

    async def _remove_state(self) -> None:
        """Delete it again, for what its tasks have left as they ended, and sweep up."""
        type, id = self._type, self._id
        again = Change(type, id, erase=True, marks=ERASING, revision=UNCHANGED)
        await self._write(await unlist(self._backend, again))
        while (await self._backend.load(type, id, limit=1)).has_remains:
            await self._write(Change(sweep=(type, id)))

    async def _remove_records(self, traces: Traces) -> None:
        for change in await forget_workflows(self._backend, self._type, self._id):
            await self._write(change)
        await self._write(Change(records=[_all_of(LOG, self._id), _all_of(STEP, self._id)]))
        for space in LOG, STEP, REVISION:
            await self._finish_drops(self._type, _all_of(space, self._id))
        for subject in sorted(traces.subjects):
            for change in await forget_sender(self._backend, subject):
                await self._commit(change)
                for drop in change.records:
                    assert isinstance(drop, DropRecords)
                    await self._finish_drops(change.records_of, drop)

    async def _finish_drops(self, type: str, within: DropRecords) -> None:
        bounds = DROPPING + within.low, DROPPING + within.high
        while notes := await self._backend.records(type, *bounds, 1):
            [(note, end)] = notes
            with suppress(Unexpected):  # a sweeper was quicker
                await self._commit(next_batch(type, DropRecords(note[1:], end)))

    async def _redact_tombstones(self, traces: Traces) -> None:
        after = 0
        while True:
            found, after = await self._backend.search_tombstones(traces.wanted, after)
            if redactions := traces.redactions(found):
                await self._write(Change(redact=redactions))
            if not after:
                return
            await trio.lowlevel.checkpoint()

    async def _remove_mail(self) -> None:
        """Remove the pending mail, but for the little that the last commit can take."""
        asked = self._type, self._id, sys.float_info.max, _MAIL_PER_COMMIT, _MAIL_BYTES_PER_COMMIT
        while page := await self._backend.due_mail(*asked):
            await self._write(Change(self._type, self._id, consume=page))
            size = sum(len(mail.body) for mail in page)
            if len(page) < _MAIL_PER_COMMIT and size <= _MAIL_BYTES_PER_COMMIT:
                return

    async def _empty_replies(self, place: int, names: list[str]) -> None:
        after = b""
        while page := await self._backend.replies(self._type, place, after):
            emptied = emptied_replies(page, self._id, names, current_calendar())
            while batch := list(islice(emptied, _REPLIES_PER_COMMIT)):
                await self._write(Change(replies=batch))
            after = page[-1].digest
            await trio.lowlevel.checkpoint()


def _all_of(space: bytes, id: int) -> DropRecords:
    return DropRecords(low := grain_key(space, id), prefix_end(low))
