"""The files of a store's folder, and how they come to be.

A data file gets its real name only when it is whole and on disk. So a kill at any moment leaves
either no store or a good one, and an empty or short data file is always damage. Letting LMDB
create it in place was rejected: a half-made store and a ruined one would look alike.
"""

import errno
import fcntl
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import lmdb

from einkorn._core.errors import StoreError, StoreLocked

from ..kv._layout import first_records
from ._map import LmdbMap

DATA = "data.mdb"
READERS = "lock.mdb"
DRAFT = "data.mdb.new"
PARTIALS = {"backup": "backup.partial", "copy": "copy.partial"}
PID = "host.pid"

PRIVATE_FILE = 0o600
PRIVATE_FOLDER = 0o700
_READERS_BYTES = 8192  # what LMDB needs for its 126 readers
_CREATION_WAIT = 10  # seconds, for another process that is creating the same store


def has_store(folder: Path) -> bool:
    """Say whether there is a data file. Raise if the path could never hold a store."""
    had_one = os.path.lexists(folder / READERS)  # looked at first, since it is made second
    try:
        mode = os.stat(folder / DATA).st_mode
    except NotADirectoryError:
        file = next((path for path in (folder, *folder.parents) if path.exists()), folder)
        raise StoreError(f"{file} is a file, but a store needs a folder") from None
    except FileNotFoundError:
        _refuse_remains(folder, had_one)
        return False
    if not stat.S_ISREG(mode):
        raise StoreError(f"the store at {folder} is damaged: {DATA} is not a regular file")
    return True


def _refuse_remains(folder: Path, had_store: bool) -> None:
    """Raise if a new, empty store here would pass for the one that was expected."""
    if had_store or os.path.islink(folder / DATA):
        raise StoreError(
            f"the store at {folder} is damaged: {DATA} is missing; restore a backup, "
            "or remove the folder to start afresh"
        ) from None
    for what, name in PARTIALS.items():
        if os.path.lexists(folder / name):
            raise StoreError(
                f"{folder} holds a {what} that was never finished, not a store"
            ) from None


def create_store(folder: Path) -> None:
    make_folder(folder)
    with sole_creator(folder):
        if has_store(folder):
            return
        with draft(folder / DRAFT) as env, env.begin(write=True) as txn:
            LmdbMap(txn).put_many(first_records(os.urandom(32)))


def make_folder(folder: Path) -> None:
    missing = [path for path in folder.parents if not path.exists()]
    folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
    for path in (folder, *missing):
        with suppress(PermissionError):  # a parent need not be readable
            _sync(path.parent)


def reserve_readers(folder: Path) -> None:
    """Give LMDB's table of readers real blocks: it is mapped, so a full disk would be a SIGBUS.

    Only for a process that has the store closed, since closing this file drops LMDB's locks.
    """
    if not (folder / READERS).exists():
        _sync(folder)  # the creator may have been killed just before it did this
    fd = os.open(folder / READERS, os.O_RDWR | os.O_CREAT, PRIVATE_FILE)
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(fd, 0, _READERS_BYTES)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise
    finally:
        os.close(fd)


@contextmanager
def draft(path: Path) -> Iterator[lmdb.Environment]:
    """Give an empty database, which becomes its folder's data file if the block ends well."""
    path.unlink(missing_ok=True)
    try:
        # Nobody else opens a draft, and it is synced once, whole.
        with lmdb.open(
            os.fsencode(path),
            subdir=False,
            lock=False,
            sync=False,
            mode=PRIVATE_FILE,
            lib_version=0,
        ) as env:
            yield env
        _sync(path)
        path.rename(path.with_name(DATA))
    except BaseException:
        with suppress(OSError):
            path.unlink()
        raise
    _sync(path.parent)


@contextmanager
def sole_creator(folder: Path) -> Iterator[None]:
    """Keep other creators out. It is not the host's lock, as a guest must not turn a host away."""
    fd = os.open(folder, os.O_RDONLY)
    try:
        deadline = time.monotonic() + _CREATION_WAIT
        while not try_lock(fd):
            if time.monotonic() > deadline:
                raise StoreLocked(f"another process is still creating the store at {folder}")
            time.sleep(0.002)
        yield
    finally:
        unlock_and_close(fd)


def try_lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def unlock_and_close(fd: int) -> None:
    # Closing alone would leave the lock with a child that was forked a moment ago.
    with suppress(OSError):
        fcntl.flock(fd, fcntl.LOCK_UN)
    os.close(fd)


def _sync(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)
