"""One LMDB environment for each store in a process, shared by all who have the store open.

LMDB allows no second one, and replacing the map (to grow it, to recover from a fatal error, to
make it writable) ends every transaction. So a read holds `_reading`, a write holds `_writing`,
and the map is replaced only under both, `_writing` first. A read never waits for a commit.

Making a long read (verify, backup) hold a lock too was rejected, since the host would stall
behind it. It reads the file instead of the map, and starts again if its transaction was ended.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import lmdb

from einkorn._core.errors import OutcomeUnknown, StoreError

from ..kv._map import Damage, OrderedMap
from ._errors import FAILURES, cause
from ._folder import DATA, PRIVATE_FILE, READERS, reserve_readers
from ._map import LmdbMap, Txn
from ._pages import Meta, read_metas

T = TypeVar("T")

MIN_MAP_BYTES = 2**28  # of address space; the file grows only as it is written
READER_CHECK_SECONDS = 1.0

_shared: dict[tuple[int, int], "Environment"] = {}
_sharing = threading.Lock()


class Environment:
    """Runs the transactions on one store. Get one from `share`, and give it back with `close`."""

    def __init__(self, folder: Path, identity: tuple[int, int]) -> None:
        self.folder = folder
        self.fd = os.open(folder / DATA, os.O_RDONLY)
        self._identity = identity
        self._users = 0
        self._env: lmdb.Environment | None = None
        self._writable = False
        self._unseen = False  # opened without LMDB's table of readers
        self.inherited = False  # by a forked child
        self._in_doubt = False  # the last commit ended in OutcomeUnknown
        self._next_reader_check = 0.0
        self._reading = threading.Lock()
        self._writing = threading.Lock()

    @classmethod
    def share(cls, folder: Path) -> "Environment":
        status = os.stat(folder / DATA)
        identity = status.st_dev, status.st_ino
        with _sharing:
            if identity not in _shared:
                _shared[identity] = cls(folder, identity)
            _shared[identity]._users += 1
            return _shared[identity]

    def close(self) -> None:
        with _sharing:
            self._users -= 1
            if not self._users and not self.inherited:
                del _shared[self._identity]
                with self._writing, self._reading:
                    self._unmap()
                os.close(self.fd)

    def check_process(self) -> None:
        if self.inherited:
            raise StoreError(
                f"the store at {self.folder} was open when this process was forked, so LMDB "
                "cannot use it here; start the process afresh instead"
            )

    def make_writable(self) -> None:
        with self._writing, self._reading:
            if not self._writable:  # if this fails, the next read opens it read-only again
                self._reopen(writable=True)

    def read(self, action: Callable[[OrderedMap], T]) -> T:
        """Run a short read against the latest commit."""
        while True:
            with self._reading:
                if (txn := self._begin_read()) is not None:
                    try:
                        return action(LmdbMap(txn))
                    finally:
                        txn.abort()
            self._refresh()

    def read_file(self, action: Callable[[Meta], T]) -> T:
        """Run a read of any length on the pages of the latest commit. It may be run again."""
        while True:
            with self._pin() as (meta, is_pinned):
                try:
                    result = action(meta)
                except Damage:
                    if is_pinned():
                        raise
                else:
                    if is_pinned():
                        return result

    @contextmanager
    def _pin(self) -> Iterator[tuple[Meta, Callable[[], bool]]]:
        txn, txn_id, unseen = self._begin_long_read()
        try:
            # A reader keeps the pages of its own commit, and of all later ones, from reuse.
            older, newer = read_metas(self.fd)
            meta = older if older.txn_id >= txn_id else newer
            yield meta, lambda: _is_live(txn) and not (unseen and self._can_be_seen())
        finally:
            with self._reading:
                if not self.inherited:  # the reader's slot is the parent's
                    txn.abort()

    def _begin_long_read(self) -> tuple[Txn, int, bool]:
        while True:
            with self._reading:
                if (txn := self._begin_read()) is not None:
                    return txn, txn.id(), self._unseen
            self._refresh()

    def _begin_read(self) -> Txn | None:
        """Begin a read, or return None if the environment needs `_refresh` first."""
        if self._env is None or (self._unseen and self._can_be_seen()):
            return None
        try:
            return self._env.begin()
        except (lmdb.MapResizedError, lmdb.PanicError):
            return None
        except lmdb.ReadersFullError:
            self._env.reader_check()
            return self._env.begin()

    def _refresh(self) -> None:
        with self._writing, self._reading:
            if (txn := self._begin_read()) is not None:
                txn.abort()  # another thread was first
            else:
                self._reopen(self._writable)

    def write(self, action: Callable[[OrderedMap], T], on_sync: Callable[[], None]) -> T:
        """Commit what `action` puts. It is run again each time that the map has to grow."""
        with self._writing:
            while True:
                try:
                    return self._try_write(action, on_sync)
                except (lmdb.MapFullError, lmdb.MapResizedError):
                    self._grow()

    def _try_write(self, action: Callable[[OrderedMap], T], on_sync: Callable[[], None]) -> T:
        txn = self._begin_write()
        try:
            result = action(LmdbMap(txn))
        except BaseException:
            txn.abort()
            raise
        on_sync()
        self._commit(txn)
        return result

    def _begin_write(self) -> Txn:
        if (env := self._env) is None:
            with self._reading:
                env = self._reopen(writable=True)
        if self._in_doubt:
            # The disk may hold the doubtful commit, whose pages the next one is about to reuse.
            env.sync(True)
            self._in_doubt = False
        if (now := time.monotonic()) >= self._next_reader_check:
            self._next_reader_check = now + READER_CHECK_SECONDS
            env.reader_check()  # a killed reader would keep pages from reuse for ever
        return env.begin(write=True)

    def _commit(self, txn: Txn) -> None:
        txn_id = txn.id()
        try:
            txn.commit()
        except lmdb.Error as error:
            if not self._may_have_committed(txn_id):
                raise
            self._in_doubt = True
            with self._reading:
                self._unmap()
            raise OutcomeUnknown(
                f"the store at {self.folder} failed at the very end of a commit, which may or "
                f"may not be on disk: {cause(self.folder, error)}"
            ) from error

    def _may_have_committed(self, txn_id: int) -> bool:
        """Say whether a failed commit may have written its meta page, and so taken effect."""
        assert self._env is not None
        try:
            self._env.begin().abort()
            return read_metas(self.fd)[-1].txn_id >= txn_id
        except FAILURES:
            return True

    def _grow(self) -> None:
        assert self._env is not None
        with self._reading:
            try:
                self._env.set_mapsize(max(2 * self._env.info()["map_size"], self._map_size()))
            except lmdb.Error:
                self._unmap()  # it has no map now, and is opened again at its next use
                raise

    def _map_size(self) -> int:
        return max(MIN_MAP_BYTES, 2 * os.fstat(self.fd).st_size)

    def _reopen(self, writable: bool) -> lmdb.Environment:
        self._unmap()
        self.check_process()
        # LMDB would make an empty store of a missing or empty file.
        if not os.path.samestat(os.stat(self.folder / DATA), os.fstat(self.fd)):
            raise StoreError(f"the store at {self.folder} was replaced while it was open")
        read_metas(self.fd)
        if writable:
            reserve_readers(self.folder)
        self._unseen = not writable and not self._can_be_seen()
        self._env = lmdb.open(
            os.fsencode(self.folder),
            self._map_size(),
            readonly=not writable,
            lock=not self._unseen,
            create=False,
            mode=PRIVATE_FILE,
            lib_version=0,
        )
        self._writable = writable
        return self._env

    def _can_be_seen(self) -> bool:
        """Say whether the table of readers can be joined. A mere reader must not create it."""
        return os.access(self.folder / READERS, os.W_OK, effective_ids=True)

    def _unmap(self) -> None:
        env, self._env = self._env, None
        if env is not None:
            env.close()

    def _leave_to_the_parent(self) -> None:
        """Leak it in a forked child: closing it, even at exit, would end the parent's reads."""
        if self._env is not None:
            with suppress(ImportError):
                import ctypes

                ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._env))
        self._env, self.inherited = None, True
        self._reading, self._writing = threading.Lock(), threading.Lock()


def _is_live(txn: Txn) -> bool:
    try:
        txn.id()
    except lmdb.Error:
        return False
    return True


def _after_fork() -> None:
    global _sharing
    _sharing = threading.Lock()
    for env in _shared.values():
        env._leave_to_the_parent()


os.register_at_fork(after_in_child=_after_fork)
