"""Works out what a grain was like earlier, by undoing its revisions.

Invariant: the past is reached from the present, or from a later revision that has all the fields,
and never from the first revision. So expiry can drop the oldest and write nothing in their place.
"""

import re
from collections.abc import Iterator
from contextlib import aclosing
from functools import partial
from itertools import starmap
from typing import NamedTuple

from einkorn.store import Snapshot
from einkorn.store._records.revisions import BEGAN, UNRECORDED, as_datetime

from ...state._contents import MARKER, Changed, Contents, Slots
from ...state._rows import ABSENT, Entries, unpacked_entries
from ...state._steps import Steps, in_steps
from .._rows import take_steps
from ._stored import EXPIRED, Body, StoredRevision, overlaid, own_slots, revisions_of, without_gaps

_ENTRY_SLOT = re.compile(r"([^/]+)/([0-9a-f]{16})")


class When(NamedTuple):
    """Names a point in a grain's history, by one of the two."""

    number: int | None = None
    time: int | None = None  # in microseconds

    def __str__(self) -> str:
        return f"revision {self.number}" if self.time is None else str(as_datetime(self.time))

    def has_seen(self, revision: StoredRevision) -> bool:
        if self.time is None:
            return revision.number <= (self.number or 0)
        return revision.time <= self.time


class Rewind(NamedTuple):
    """Says how to get from a grain's present state to an earlier one."""

    version: int | None  # None if it had no state
    own: Changed  # the fields' own slots that have changed since, as they were
    entries: dict[str, Entries]  # likewise, by table; one that was not there is empty

    def undo(self, body: Body) -> Steps["Rewind"]:
        """Go back one more revision. It is of no use afterwards."""

        def note(table: str, number: int, data: object) -> int:
            if table not in self.entries:
                self.entries[table] = Entries()
            self.entries[table].swap(number, data or b"")
            return 0

        def old_entries() -> Iterator[tuple[str, int, object]]:
            for table, (_, came) in body.large.items():
                yield from ((table, number, None) for number, _ in unpacked_entries(came))
            for slot, data in body.old.items():
                if entry := _ENTRY_SLOT.fullmatch(slot):
                    yield entry[1], int(entry[2], 16), data
                else:
                    self.own[slot] = data
            for table, (went, _) in body.large.items():
                yield from ((table, *entry) for entry in unpacked_entries(went))

        yield from in_steps(starmap(note, old_entries()))
        return self._replace(version=body.old_version)

    def applied_to(self, present: Contents) -> Steps[Contents]:
        """Make the earlier contents, with no gaps. They share what has not changed."""
        earlier = Contents()
        earlier.own = overlaid(without_gaps(present.own), self.own)

        def put_back(table: Entries, entry: tuple[int, bytes]) -> int:
            table.swap(entry[0], entry[1] or ABSENT)
            return 0

        for name in [name for name, slot in earlier.own.items() if slot == MARKER]:
            table = earlier.tables[name] = present.tables.get(name, Entries()).copy()
            changed = self.entries.get(name, Entries()).items()
            yield from in_steps(map(partial(put_back, table), changed))
        return earlier


async def rewind(view: Snapshot, type: str, id: int, when: When, subject: str) -> Rewind:
    """Undo the revisions since that point, or raise `LookupError`."""

    def not_kept(why: str) -> LookupError:
        return LookupError(f"the state of {subject} as of {when} is not kept: {why}")

    past = Rewind((await view.load(type, id, limit=0)).version, {}, {})
    latest, reached = 0, None
    async with aclosing(revisions_of(view, type, id)) as revisions:
        async for revision in revisions:
            latest = latest or revision.number
            if when.has_seen(revision):
                reached = revision
                break
            if (body := revision.body()) is None:
                raise not_kept(_why_empty(revision))
            past = await take_steps(past.undo(body))
    if (when.number or 0) > latest:
        raise LookupError(f"{subject} has no revision {when.number}: its latest is {latest}")
    # Only a revision that is still kept shows that the history was running then.
    may_be_earlier = past.version is not None if reached is None else reached.data == EXPIRED
    time = reached.time if when.time is None and reached is not None else when.time
    if may_be_earlier and time is not None:
        if (began := await history_began(view, type)) is None:
            raise not_kept("no node has kept the class's history yet")
        if time < began:
            raise not_kept(f"the class's history begins at {as_datetime(began)}")
    return past


def _why_empty(revision: StoredRevision) -> str:
    when = as_datetime(revision.time)
    if revision.data == UNRECORDED:
        return f"code without @ek.history changed it at {when}"
    fate = "expired" if revision.data == EXPIRED else "been erased"
    return f"its revisions until {when} have {fate}"


async def history_began(view: Snapshot, type: str) -> int | None:
    began = await view.record(type, BEGAN)
    return None if began is None else int.from_bytes(began)


async def fields_after(view: Snapshot, type: str, id: int, number: int) -> tuple[int | None, Slots]:
    """Return the version and the fields' own slots as a revision left them.

    If code without history has changed the grain since, they may be the present ones instead.
    """
    undone, versions = Changed(), list[int | None]()
    async with aclosing(revisions_of(view, type, id, after=number)) as revisions:
        async for revision in revisions:
            if (body := revision.body()) is None:
                undone, versions = {}, []
                break
            undone, versions = own_slots(body.old) | undone, versions or [body.old_version]
            if body.rest is not None:
                return versions[0], overlaid(body.rest, undone)
    [row] = await view.grains(type, [id])
    versions.append(row and row.version)
    return versions[0], overlaid(row.slots if row else {}, undone)
