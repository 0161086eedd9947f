"""From what a user wrote as a store's location to an open back end."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from einkorn._core.errors import StoreError

from ._backend import Backend
from ._locations import MEMORY, check_location, folder_at, is_postgres

if TYPE_CHECKING:
    from ._membership import RosterReader

DEAD_AFTER = 5.0


async def open_backend(
    location: str | os.PathLike[str] | Backend,
    mode: Literal["node", "host", "guest", "read"],
    dead_after: float | None = None,
) -> Backend:
    """Open a store, or raise a `StoreError` that says why not.

    A "host" creates the store if it is missing and locks it against other writers. A "guest"
    does the same, but takes the lock only at its first write. "read" creates and changes nothing.
    A "node" is a host, unless the store can be shared: then it comes with a `membership` to join.
    """
    if mode not in ("node", "host", "guest", "read"):
        raise ValueError(f'mode must be "node", "host", "guest" or "read", not {mode!r}')
    if is_postgres(location):
        with needing_postgres():
            from .postgres._backend import PostgresBackend
        backend: Backend = await PostgresBackend.open(str(location), dead_after or DEAD_AFTER, mode)
    elif dead_after is not None:
        check_location(location)
        raise ValueError("dead_after is only for a store at a postgresql:// URL")
    elif isinstance(location, Backend):
        backend = location
    elif location == MEMORY:
        from ._memory import MemoryBackend

        backend = MemoryBackend()
    else:
        backend = _open_folder(folder_at(location), "host" if mode == "node" else mode)
    if mode in ("node", "host") and backend.membership is None:
        try:
            await backend.take_over()
        except BaseException:
            if backend is not location:
                await backend.aclose()
            raise
    return backend


def _open_folder(folder: Path, mode: Literal["host", "guest", "read"]) -> Backend:
    try:  # clients, cluster nodes and most tests never need it
        from .lmdb._backend import LmdbBackend
    except OSError as error:  # with no descriptor to spare, this is the first thing to fail
        why = (error.strerror or str(error)).lower()
        raise StoreError(f"the store at {folder} cannot be opened: {why}") from error
    return LmdbBackend(folder, mode)


async def open_roster_reader(location: "str | RosterReader") -> "RosterReader":
    """Look at the cluster at a URL. It creates nothing."""
    if not isinstance(location, str):
        return location
    with needing_postgres():
        from .postgres._membership import PostgresRosterReader
    return await PostgresRosterReader.open(location)


@contextmanager
def needing_postgres() -> Iterator[None]:
    """Turn a failed import from `.postgres` into an error that says what to install."""
    try:
        yield
    except ImportError as error:
        raise StoreError(
            "a postgresql:// store needs einkorn's extra `postgres`; install it from your checkout "
            f'of einkorn: pip install "/path/to/einkorn[postgres]" ({error})'
        ) from None
