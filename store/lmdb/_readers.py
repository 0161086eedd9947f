"""How a reader in another process keeps the host from reusing the pages that it is reading.

Only the host uses LMDB's own locks, so each host makes them afresh. Sharing them was rejected:
they know a process by its pid, which two containers may have in common, and on macOS they are
semaphores, which stay locked when their holder is killed.

A reader instead *pins* its commit, with a shared lock on one byte of `lock.mdb`, far past its end.
That ends with its process, and the host never waits for it. Before each commit the host finds the
oldest pin, and enters it in LMDB's table of readers as if the read were its own. A real read would
not do: it can hold only the latest commit, and a pin may be older than the host.
"""

import errno
import fcntl
import os
import struct
from bisect import bisect_left
from collections import Counter
from contextlib import suppress
from pathlib import Path

import lmdb

from einkorn._core.errors import StoreError

from ._folder import READERS, open_readers
from ._map import Txn
from ._meta import Meta, read_metas

_FIRST_PIN = 2**32  # the byte of commit 0; LMDB locks the byte of each pid, all below this
_SLOT = struct.Struct("=Qi")  # how a slot of LMDB's table begins: the commit, and the pid
_SLOT_BYTES = 64
_NO_COMMIT = 2**64 - 1

_sync = getattr(os, "fdatasync", os.fsync)


class Pins:
    """Begins and ends the reads of a process that is not the host. It writes to no file.

    A process must have `lock.mdb` open only here, since closing any descriptor drops its locks.
    """

    def __init__(self, folder: Path, data_fd: int) -> None:
        self._path = folder / READERS
        self._data_fd = data_fd
        self._identity = _identity(self._path)
        self._reads: Counter[int] = Counter()  # by commit
        self._synced = 0
        self._fd: int | None = None  # with no such file there is no host, and nothing to pin
        with suppress(FileNotFoundError, PermissionError):
            self._fd = os.open(self._path, os.O_RDONLY)

    def are_seen(self) -> bool:
        """Say whether a host would see these pins, which it cannot if it made the file anew."""
        return _identity(self._path) == self._identity

    def begin(self, env: lmdb.Environment) -> Txn:
        """Begin a read of the latest commit, and pin that until `release`."""
        while True:
            meta = read_metas(self._data_fd)[-1]
            self._reads[meta.txn_id] += 1
            try:
                # A pin counts only if its commit is still the latest once it is taken.
                is_pinned = self._fd is None or _try_lock(self._fd, fcntl.LOCK_SH, meta.txn_id, 1)
                if is_pinned and (txn := env.begin()).id() == meta.txn_id and self._is_kept(meta):
                    return txn
            except BaseException:
                self.release(meta.txn_id)
                raise
            self.release(meta.txn_id)

    def _is_kept(self, meta: Meta) -> bool:
        """Wait until a commit is on disk, as it shows here a moment sooner. It may yet fail."""
        if self._fd is None or meta.txn_id in (meta.receipt, self._synced):
            return True
        _sync(self._data_fd)
        if is_kept := read_metas(self._data_fd)[-1].txn_id >= meta.txn_id:
            self._synced = meta.txn_id
        return is_kept

    def release(self, txn_id: int) -> None:
        self._reads[txn_id] -= 1
        if not self._reads[txn_id]:
            del self._reads[txn_id]
            if self._fd is not None:
                fcntl.lockf(self._fd, fcntl.LOCK_UN, 1, _FIRST_PIN + txn_id)

    def close(self) -> None:
        fd, self._fd = self._fd, None
        if fd is not None:
            os.close(fd)


class PinKeeper:
    """Makes the host's LMDB respect the pins. Open it before LMDB, and close it after."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._fd = open_readers(folder)
        self._slot_holder: Txn | None = None
        self._slots: list[int] = []  # their offsets; a killed host with this pid may have left one
        self._pinned = _NO_COMMIT  # the oldest commit that another process has pinned
        self._oldest = _NO_COMMIT  # that is entered in the table

    def take_slot(self, env: lmdb.Environment) -> None:
        """Take a slot in the table of a new map, on which no other transaction has begun."""
        self._slot_holder = txn = env.begin()
        table, ours = os.pread(self._fd, 2**16, 0), _SLOT.pack(txn.id(), os.getpid())
        self._slots = [at for at in range(0, len(table), _SLOT_BYTES) if table.startswith(ours, at)]
        if not self._slots:
            raise StoreError(
                f"this build of LMDB has an unknown layout of {self._folder / READERS}"
            )
        self._enter(_NO_COMMIT)

    def protect(self, latest: int, own: list[int]) -> None:
        """Keep the next commit from reusing pages that are pinned, or are of `own` commits."""
        recent = latest - 1  # LMDB spares this commit and the latest by itself
        if not (self._pinned < recent and self._is_pinned_below(self._pinned + 1)):
            self._pinned = _NO_COMMIT
            if recent > 0 and self._is_pinned_below(recent):
                self._pinned = bisect_left(range(1, recent + 1), True, key=self._is_pinned_below)
        if (oldest := min(self._pinned, *own) if own else self._pinned) != self._oldest:
            self._enter(oldest)

    def _is_pinned_below(self, txn_id: int) -> bool:
        if is_free := _try_lock(self._fd, fcntl.LOCK_EX, 0, txn_id):
            fcntl.lockf(self._fd, fcntl.LOCK_UN, txn_id, _FIRST_PIN)
        return not is_free

    def _enter(self, txn_id: int) -> None:
        for offset in self._slots:
            os.pwrite(self._fd, _SLOT.pack(txn_id, os.getpid()), offset)
        self._oldest = txn_id

    def close(self) -> None:
        os.close(self._fd)


def _try_lock(fd: int, kind: int, first: int, count: int) -> bool:
    """Lock the bytes of a run of commits, unless that would have to wait."""
    try:
        fcntl.lockf(fd, kind | fcntl.LOCK_NB, count, _FIRST_PIN + first)
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EACCES):
            raise
        return False
    return True


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return status.st_dev, status.st_ino
