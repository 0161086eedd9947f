"""Opening a store to look at it, which works beside its node and never creates one."""

from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager

from einkorn.store import (
    MEMORY,
    Backend,
    NoStore,
    RosterReader,
    folder_at,
    is_postgres,
    open_backend,
    open_roster_reader,
)
from einkorn.tombstones import Archive, Exhumed

from ._command import Absent, Problem


@contextmanager
def finding(store: str) -> Iterator[None]:
    """Around what opens the store: add what to try, if there is none."""
    if store == MEMORY:
        raise Problem('a ":memory:" store lives only inside its own process; give a folder')
    try:
        yield
    except NoStore as error:
        what = "URL" if is_postgres(store) else "path"
        raise Absent(f"{error}; give --store the {what} that the program opens") from None


@asynccontextmanager
async def reading(store: str) -> AsyncIterator[Backend]:
    with finding(store):
        backend = await open_backend(store, "read")
    async with aclosing(backend):
        yield backend


@asynccontextmanager
async def looking(store: str) -> AsyncIterator[RosterReader]:
    if not is_postgres(store):
        if store != MEMORY:
            folder_at(store)  # which explains a URL that is mistyped
        raise Problem("only a store at a postgresql:// URL has a cluster; give --store one", 2)
    with finding(store):
        roster_reader = await open_roster_reader(store)
    async with aclosing(roster_reader):
        yield roster_reader


async def exhume(store: str, sequence: int) -> Exhumed:
    async with reading(store) as backend:
        if (exhumed := await Archive(backend).exhume(sequence)) is not None:
            return exhumed
        newest = await backend.tombstones(None, 1)
    if not newest:
        raise Problem(
            f"there is no tombstone {sequence}, nor any other in the store; check --store"
        )
    why = "it has been pruned" if sequence < newest[0][0] else f"the newest is {newest[0][0]}"
    raise Problem(f"there is no tombstone {sequence}: {why}; see `einkorn tombstones list`")
