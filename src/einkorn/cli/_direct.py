"""What the commands share that delete grains with no node."""

from dataclasses import replace

from einkorn.grains.data.indexes import unlist
from einkorn.grains.logs._layout import deletion_records
from einkorn.grains.workflows import end_runs
from einkorn.store import Backend, Change


async def whole_deletion(backend: Backend, change: Change) -> Change:
    """Have a deletion take the grain's Logs, index entries and workflows too."""
    change = replace(change, records=await deletion_records(backend, change.type, change.id))
    return await end_runs(backend, await unlist(backend, change))


async def sweep_up(backend: Backend) -> None:
    """Remove what deletions have left for later."""
    while (drop := await backend.find_drop()) is not None:
        await backend.commit([Change(records_of=drop[0], records=[drop[1]])])
    while (grain := await backend.find_remains()) is not None:
        await backend.commit([Change(sweep=grain)])
