"""Checks that every Log has the entries that its head says it has."""

from collections.abc import AsyncIterator

from einkorn._core.errors import SchemaError
from einkorn.store import LOG, Backend, grain_key, prefix_end

from ._layout import read_head, read_page


async def verify_logs(store: Backend) -> AsyncIterator[str]:
    """Yield a problem for each grain with a damaged Log. Commits may go on meanwhile."""
    for type in await store.types():
        low = LOG
        while found := await store.records(type, low, prefix_end(LOG), 1):
            id = int.from_bytes(found[0][0][1:9])
            low = prefix_end(grain_key(LOG, id))
            try:
                await _read_all(store, type, id)
            except SchemaError as error:
                yield f"in the {type} with the id {id}, {error}"


async def _read_all(store: Backend, type: str, id: int) -> None:
    for name, (start, end) in (await read_head(store, type, id)).spans.items():
        while start < end:
            page = await read_page(store, type, id, name, start, end)
            start, end = max(page.start, start + len(page.entries)), min(end, page.end)
