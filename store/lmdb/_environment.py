"""One LMDB environment for each store in a process, shared by all who have the store open.

LMDB allows no second one, and replacing the map (to grow it, to recover from a fatal error, to
make it writable) ends every transaction. So a read holds `_reading`, a write holds `_writing`,
and the map is replaced only under both, `_writing` first. A read never waits for a commit.

Making a long read (verify, backup) hold a lock too was rejected, since the host would stall
behind it. It reads the file instead of the map, and starts again if its transaction was ended.

The host opens it with LMDB's locks, and any other process without them, as `_readers.py` explains.
But a host of the release that wrote format 1 knows only LMDB's table of readers. So in a file with
no receipt, which that release may be writing, a reader joins the table for as long as it reads.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

import lmdb

from einkorn._core.errors import OutcomeUnknown, StoreError
from einkorn._core.log import Log

from ..kv._map import Damage, OrderedMap
from ._errors import FAILURES, cause, failure
from ._folder import DATA, PRIVATE_FILE, READERS
from ._held import FileMap, HeldCommit
from ._map import LmdbMap, Txn
from ._meta import Meta, read_metas, snapshot_meta, write_receipt
from ._pages import Pages
from ._ranges import CheckedRanges
from ._readers import PinKeeper, Pins

T = TypeVar("T")

MIN_MAP_BYTES = 2**28  # of address space; the file grows only as it is written
READER_CHECK_SECONDS = 1.0
_MOST_HELD_IN_TABLE = 64  # LMDB's table has room for 126 readers, and short reads must find some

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
        self._write_fd: int | None = None  # while this process is the host
        self._keeper: PinKeeper | None = None  # while it is open for writing
        self._pins: Pins | None = None  # while it is open without LMDB's locks
        self._reads = 0  # that are under way
        self._held: dict[HeldCommit, int] = {}  # those whose pages are kept, with their numbers
        self._page_size = 0
        self._checked = CheckedRanges(self.fd, partial(_log_damage, Log(), folder))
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

    def begin_writing(self, fd: int) -> None:
        """Open it for the holder of the host's lock, who lends a descriptor of the data file."""
        with self._writing, self._reading:
            if self._write_fd is None:  # if this fails, the next read opens it read-only again
                self._reopen(writable=True)
                self._write_fd = fd

    def end_writing(self) -> None:
        """Let go of LMDB's locks, which the next host needs for itself. Reads can go on."""
        with self._writing, self._reading:
            if self._write_fd is not None:
                self._write_fd = None
                self._held.clear()
                self._unmap()

    def read(self, action: Callable[[OrderedMap], T]) -> T:
        """Run a short read against the latest commit."""
        while True:
            with self._reading:
                env, pins = self._env, self._pins
                if (txn := self._begin_read()) is not None:
                    txn_id = txn.id()
                    try:
                        return action(LmdbMap(txn, self._checked.checker(txn_id)))
                    finally:
                        self._end_read(txn, txn_id, pins)
            self._refresh(env)

    def hold(self) -> HeldCommit:
        """Keep the latest commit readable until `let_go`."""
        while True:
            txn, txn_id, pins = self._begin_long_read()
            held = HeldCommit(txn, txn_id, pins)
            self._held[held] = txn_id  # first, so that a commit which misses it is a recent one
            try:
                held.meta = snapshot_meta(self.fd, txn_id)
            except BaseException:
                self.let_go(held)
                raise
            if held.meta.txn_id == txn_id:
                if self._keeper is not None and len(self._held) > _MOST_HELD_IN_TABLE:
                    held.txn = None  # as an aborted one keeps its place in the table
                return held
            self.let_go(held)

    def read_held(self, held: HeldCommit, action: Callable[[OrderedMap], T]) -> T:
        with self._reading:
            try:
                if held.txn is not None and _is_live(held.txn):
                    return action(LmdbMap(held.txn, self._checked.checker(held.txn_id)))
                return action(FileMap(Pages(self.fd, held.meta)))
            finally:  # afterwards, as the pin may be lost during the read
                if held not in self._held or not (held.pins is None or held.pins.are_seen()):
                    raise StoreError(
                        f"the store at {self.folder} changed its host during a long read; "
                        "begin the read again"
                    )

    def let_go(self, held: HeldCommit) -> None:
        with self._reading:
            self._held.pop(held, None)
            if not self.inherited:
                self._end_read(held.txn, held.txn_id, held.pins)
                held.txn = None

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
        txn, txn_id, pins = self._begin_long_read()
        try:
            meta = snapshot_meta(self.fd, txn_id)
            yield meta, lambda: _is_live(txn) and (pins is None or pins.are_seen())
        finally:
            with self._reading:
                if not self.inherited:  # the reader's slot is the parent's
                    self._end_read(txn, txn_id, pins)

    def _begin_long_read(self) -> tuple[Txn, int, Pins | None]:
        while True:
            with self._reading:
                env = self._env
                if (txn := self._begin_read()) is not None:
                    return txn, txn.id(), self._pins
            self._refresh(env)

    def _begin_read(self) -> Txn | None:
        """Begin a read, or return None if the environment needs `_refresh` first."""
        env, pins = self._env, self._pins
        if env is None or (pins is not None and not pins.are_seen()):
            return None
        try:
            txn = env.begin() if pins is None else pins.begin(env)
        except (lmdb.MapResizedError, lmdb.PanicError):
            return None
        self._reads += 1
        return txn

    def _end_read(self, txn: Txn | None, txn_id: int, pins: Pins | None) -> None:
        if txn is not None:
            txn.abort()
        self._reads -= 1
        if pins is not None:
            pins.release(txn_id)
        elif self._keeper is None and self._pins is None and not self._reads:
            self._unmap()  # leaves the table of readers

    def _refresh(self, stale: lmdb.Environment | None) -> None:
        with self._writing, self._reading:
            if self._env is None or self._env is stale:  # or another thread was first
                self._reopen(writable=self._write_fd is not None)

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
            assert self._keeper is not None
            self._keeper.protect(latest := txn.id() - 1, [*self._held.values()])
            result = action(LmdbMap(txn, self._checked.checker(latest)))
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
            env.reader_check()  # one that was killed in the table would keep its pages for ever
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
        assert self._write_fd is not None
        with suppress(OSError):  # the commit stands without it
            write_receipt(self._write_fd, self._page_size, txn_id)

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
        with self._reading:  # if this fails it has no map, and is opened again at its next use
            self._reopen(writable=True, least_bytes=2 * self._env.info()["map_size"])

    def _reopen(self, writable: bool, least_bytes: int = 0) -> lmdb.Environment:
        pins = self._pins if not writable and self._pins and self._pins.are_seen() else None
        if pins is not None:
            self._pins = None  # so that it stays open, and the commits that are held stay pinned
        elif not writable:
            self._held.clear()
        self._unmap()
        self._pins = pins
        self.check_process()
        # LMDB would make an empty store of a missing or empty file.
        if not os.path.samestat(os.stat(self.folder / DATA), os.fstat(self.fd)):
            raise StoreError(f"the store at {self.folder} was replaced while it was open")
        older, newer = read_metas(self.fd)
        self._page_size = newer.page_size
        try:
            if writable:
                Pages(self.fd, newer).recent_frees()  # which every commit trusts
                self._keeper = PinKeeper(self.folder)
            elif not pins and (older.receipt or newer.receipt or not self._can_join_table()):
                self._pins = Pins(self.folder, self.fd)
            self._env = lmdb.open(
                os.fsencode(self.folder),
                max(MIN_MAP_BYTES, 2 * os.fstat(self.fd).st_size, least_bytes),
                readonly=not writable,
                lock=self._pins is None,
                create=False,
                mode=PRIVATE_FILE,
                lib_version=0,
            )
            if self._keeper is not None:
                self._keeper.take_slot(self._env)
        except BaseException:
            if not writable:
                self._held.clear()
            self._unmap()
            raise
        return self._env

    def _can_join_table(self) -> bool:
        """Say whether there is a table of readers to write to. A mere reader must not create it."""
        return os.access(self.folder / READERS, os.W_OK, effective_ids=True)

    def _unmap(self) -> None:
        parts = self._env, self._keeper, self._pins
        self._env = self._keeper = self._pins = None
        for part in parts:
            if part is not None:
                part.close()

    def _leave_to_the_parent(self) -> None:
        """Leak it in a forked child: closing it, even at exit, would end the parent's reads."""
        if self._env is not None:
            with suppress(ImportError):
                import ctypes

                ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._env))
        self._env, self.inherited = None, True
        self._reading, self._writing = threading.Lock(), threading.Lock()


def _log_damage(log: Log, folder: Path, damage: Damage) -> None:
    """Report damage even if no call fails for it, as the mail goes on past what it cannot read."""
    log.error("%s", failure(folder, "read", damage))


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
