"""Copies one snapshot of a store: into a new folder, or in place of its own file to compact it.

Every record is checked on the way, so a backup that exists is a good one. LMDB's own copy was
rejected: it copies damage without a word, and a host in the same process could not grow its map
until the copy had ended.
"""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple

import lmdb

from einkorn._core.errors import StoreError, StoreLocked

from .._backend import who_locks
from .._locations import folder_at
from ._environment import Environment
from ._errors import cause, translated
from ._folder import DATA, DRAFT, PARTIALS, READERS, HostLock, draft, sole_creator
from ._format import read_format, require_store
from ._map import unseal
from ._meta import Meta
from ._pages import Pages, Record
from ._verify import Progress, with_progress

_BATCH_BYTES = 4 * 2**20
_SPARE_MAP_BYTES = 2**26


def backup(
    path: str | os.PathLike[str],
    destination: str | os.PathLike[str],
    progress: Progress | None = None,
) -> int:
    """Copy the store at `path` into a new or empty folder, durably, and count its records.

    The copy holds every commit that returned before the call. A damaged store is refused.
    """
    folder, target = folder_at(path), folder_at(destination)
    with translated(folder, "read"):
        require_store(folder)
        with closing(Environment.share(folder)) as env:
            env.read_file(lambda meta: read_format(folder, env.fd, meta))
            with new_store(target, "backup") as copy:
                return env.read_file(lambda meta: _copy(env.fd, meta, copy, progress))


class Compacted(NamedTuple):
    records: int
    bytes_before: int
    bytes_after: int


def compact(path: str | os.PathLike[str], progress: Progress | None = None) -> Compacted:
    """Rewrite a store that has no host without its free pages, and so without what they held.

    The new file takes the old one's name only when it is whole and on disk, so a kill leaves
    either.
    """
    folder = folder_at(path)
    with translated(folder, "compacted"):
        require_store(folder)
        if (folder / DATA).is_symlink():
            raise StoreError(f"{folder / DATA} is a link; compact the folder that it leads to")
        with closing(Environment.share(folder)) as env, _without_a_host(folder) as old:
            env.read_file(lambda meta: read_format(folder, env.fd, meta))
            with draft(folder / DRAFT) as copy:
                records = env.read_file(lambda meta: _copy(env.fd, meta, copy, progress))
                os.chown(folder / DRAFT, old.st_uid, old.st_gid)  # it may be run by root
                os.chmod(folder / DRAFT, old.st_mode & 0o777)
                # A reader of the old file then finds its pins unseen, and looks at the folder
                # again.
                (folder / READERS).unlink(missing_ok=True)
            return Compacted(records, old.st_size, (folder / DATA).stat().st_size)


@contextmanager
def _without_a_host(folder: Path) -> Iterator[os.stat_result]:
    """Hold the host's lock, and give the status of the data file."""
    try:
        lock = HostLock(folder)
    except StoreLocked as error:
        raise StoreLocked(f"{who_locks(error)}; nothing was changed: stop it first") from None
    try:
        if not os.path.samestat(status := os.fstat(lock.fd), (folder / DATA).stat()):
            raise StoreLocked(f"another process has just compacted the store at {folder}")
        yield status
    finally:
        lock.release()


@contextmanager
def new_store(target: Path, what: Literal["backup", "copy"]) -> Iterator[lmdb.Environment]:
    """Give an empty database, which becomes the store at `target` if the block ends well."""
    is_ours = not os.path.lexists(target)
    try:
        if not is_ours:
            _require_empty(target, what)
        with sole_creator(target):
            _require_empty(target, what)
            with draft(target / PARTIALS[what]) as copy:
                yield copy
    except (OSError, lmdb.Error) as error:
        raise StoreError(f"no {what} was made at {target}: {cause(target, error)}") from error
    finally:
        if is_ours:
            with suppress(OSError):
                target.rmdir()  # succeeds only if the block did not


def _require_empty(target: Path, what: str) -> None:
    remains = PARTIALS[what] if what == "copy" else None  # of a killed one, which begins again
    if not target.is_dir() or any(path.name != remains for path in target.iterdir()):
        state = "not empty" if target.is_dir() else "a file"
        raise StoreError(f"{target} is {state}; a {what} needs a new or empty folder")


def _copy(fd: int, meta: Meta, copy: lmdb.Environment, progress: Progress | None) -> int:
    copy.set_mapsize(2 * os.fstat(fd).st_size + _SPARE_MAP_BYTES)
    everything = copy.open_db()
    with copy.begin(write=True) as txn:
        txn.drop(everything, delete=False)  # this may be a second attempt
    for batch in _batches(with_progress(Pages(fd, meta).records(), meta.entries, progress)):
        with copy.begin(write=True) as txn:
            txn.cursor().putmulti(batch, append=True)
    return meta.entries


def _batches(found: Iterator[Record]) -> Iterator[list[Record]]:
    batch: list[Record] = []
    size = 0
    for key, value in found:
        unseal(key, value)
        batch.append((key, value))
        size += len(key) + len(value)
        if size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield batch
