"""Looks at what the indexes of a store hold."""

from contextlib import aclosing

from einkorn.grains import grain_spec
from einkorn.grains.data.indexes import ready_indexes, verify_indexes
from einkorn.grains.data.indexes._duplicates import indexes_in
from einkorn.store import CLAIM, ENTRY, META, open_backend, prefix_end


async def ready(backend, cls):
    """The ids in each index that a query would use, in its order, by the index's fields."""
    indexes, found = await indexes_in(backend, grain_spec(cls, "a test")), {}
    async with backend.snapshot() as view:
        for index in await ready_indexes(view, indexes.reader) if indexes else ():
            low, type = index.prefix, indexes.reader.type
            entries = await view.records(type, low, prefix_end(low), 10**6, max_bytes=10**9)
            found[",".join(index.fields)] = [int.from_bytes(key[-8:]) for key, _ in entries]
    return found


async def check_exact(backend, cls):
    """Return how many entries and claims were held against the state."""
    report = await verify_indexes(backend, [grain_spec(cls, "a test")])
    assert not report.problems and not report.unjudged, report
    return report.checked


async def traces(backend, type):
    """All the records that indexes have left of a class."""
    spaces = (ENTRY, CLAIM, META + b"indexes")
    return [key for s in spaces for key, _ in await backend.records(type, s, prefix_end(s), 10**6)]


async def at(location, look, *arguments):
    async with aclosing(await open_backend(location, "read")) as backend:
        return await look(backend, *arguments)
