"""What an erasure does to history. Neither part needs the code of any class."""

from einkorn.store import (
    REVISION,
    Backend,
    Change,
    DropRecords,
    PutRecord,
    grain_key,
    prefix_end,
)
from einkorn.store._records.revisions import BEGAN, SENDERS, revision_key, sender_digest

from ._stored import ERASED, StoredRevision, expired_stub


async def forget_history(backend: Backend, change: Change) -> None:
    """Have the change that erases a grain drop its revisions, and tell the feed.

    No other commit of the grain may be under way.
    """
    type, own = change.type, grain_key(REVISION, change.id)
    if await backend.record(type, BEGAN) is not None:
        change.revision, change.sender = ERASED, None
    for key, value in await backend.records(type, own, prefix_end(own), 1, reverse=True):
        latest = StoredRevision.read(key, value)  # the numbers go on, as the feed has the old ones
        stub = PutRecord(key, expired_stub(latest.time, latest.counter, latest.lane))
        change.records = [*change.records, DropRecords(revision_key(change.id, 0), key), stub]


async def forget_sender(backend: Backend, subject: str) -> list[Change]:
    """Make the changes that take a name, as "Account/alice", out of all grains' revisions."""
    low = SENDERS + sender_digest(subject)
    drop = DropRecords(low, prefix_end(low))
    return [
        Change(records_of=type, records=[drop])
        for type in await backend.types()
        if await backend.records(type, *drop, 1)
    ]
