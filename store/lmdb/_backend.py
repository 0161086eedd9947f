"""The LMDB back end: reads on the loop, commits in one thread, behind the host's lock."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal, TypeVar

import trio

from einkorn._core.errors import EinkornError, OutcomeUnknown, StoreError, StoreLocked

from .._aliases import adoption
from .._backend import Change, StoredGrain, StoredTombstone, who_locks
from .._change import Backlog
from ..kv._commit import Writes
from ..kv._grains import Numbers, Reads
from ..kv._layout import FORMAT_VERSION, Txn, named
from ..kv._mail_layout import MailCounters
from ..kv._mail_reads import MailReads, ShelfBackend
from ..kv._map import Damage
from ._environment import Environment
from ._errors import FAILURES, MALFORMED, failure, translated
from ._folder import create_store, has_store
from ._format import read_format, require_store
from ._lock import HostLock
from ._map import LmdbShelf
from ._upgrade import upgrade
from ._writer import WriterThread

T = TypeVar("T")

_NAMES_AT_A_TIME = 1000


class LmdbBackend(ShelfBackend):
    @trio.lowlevel.enable_ki_protection
    def __init__(self, folder: Path, mode: Literal["host", "guest", "read"]) -> None:
        self.folder: Path = folder
        self._mode = mode
        self._numbers: Numbers = {}
        self._lock: HostLock | None = None
        self._writer: WriterThread | None = None
        self._opening: int | None = None
        self._backlog = Backlog(0, 0)
        self._backlog_is_known = False  # only to the host, which makes every change to it
        self._has_written = False
        self._closed = False
        self._find_or_create()
        with translated(folder, "opened"):
            self._env = Environment.share(folder)
        try:
            self._start()
        except BaseException:
            self._release()
            raise

    def _find_or_create(self) -> None:
        with translated(self.folder, "opened"):
            if self._mode == "read":
                return require_store(self.folder)
            if has_store(self.folder):
                return None
        with translated(self.folder, "written"):
            return create_store(self.folder)

    def _start(self) -> None:
        if self._mode == "host":
            with translated(self.folder, "written"):
                self._lock = self._take_lock()
        _, self.secret = self._read_format()
        if self._mode == "host":
            self._become_writer()

    def _read_format(self) -> tuple[int, bytes]:
        with translated(self.folder, "opened"):
            return self._env.read_file(partial(read_format, self.folder, self._env.fd))

    def _take_lock(self) -> HostLock:
        try:
            return HostLock(self.folder)
        except StoreLocked as error:
            if self._env.inherited or self._read_format()[0] == FORMAT_VERSION:
                raise
            raise StoreLocked(
                f"{who_locks(error)}, so it cannot be upgraded to format {FORMAT_VERSION}; nothing "
                "was changed: stop that host, and then start this one"
            ) from None

    def _become_writer(self) -> WriterThread:
        if self._mode == "read":
            raise StoreError(f"the store at {self.folder} was opened for reading only")
        with translated(self.folder, "written"):
            self._lock = self._lock or self._take_lock()
            self._env.make_writable()
        self._writer = WriterThread()
        return self._writer

    @trio.lowlevel.enable_ki_protection
    async def commit(self, changes: Sequence[Change]) -> Mapping[int, EinkornError]:
        def apply(txn: Txn) -> Writes:
            writes = Writes(txn, self._numbers, self._opening)
            writes.apply(changes)
            writes.add_tombstones(self.max_tombstones, self.max_recording_bytes)
            return writes

        try:
            writes = await self._write(apply)
        except OutcomeUnknown:
            self._backlog_is_known = False
            raise
        writes.publish(self._numbers)
        if writes.backlog is not None:
            self._backlog, self._backlog_is_known = writes.backlog, True
        return writes.left_out

    @trio.lowlevel.enable_ki_protection
    async def take_over(self) -> None:
        self._check_open()
        if self._writer is None:
            self._become_writer()
        counters = self._mail_counters()
        self._opening = counters.opening + 1
        self._backlog, self._backlog_is_known = Backlog(counters.tells, counters.parked), True

    def backlog(self) -> Backlog:
        if not self._backlog_is_known:
            with suppress(StoreError):  # a closed or failing store gives the last that it knew
                counters = self._mail_counters()
                self._backlog = Backlog(counters.tells, counters.parked)
        return self._backlog

    def _mail_counters(self) -> MailCounters:
        return self._read_txn(lambda txn: MailCounters.read(LmdbShelf(txn)))

    @trio.lowlevel.enable_ki_protection
    async def adopt(self, type: str, aliases: Sequence[str]) -> None:
        numbers, known = self._read(Reads.classes)
        if adoption(known, numbers, type, aliases)[0] != known:
            await self._write(lambda txn: Writes(txn, {}).adopt(type, aliases))

    async def aliases(self) -> dict[str, str]:
        return self._read(Reads.classes)[1]

    async def shapes(self) -> dict[str, bytes]:
        return self._read(Reads.shapes)

    @trio.lowlevel.enable_ki_protection
    async def put_shape(self, type: str, data: bytes, expected: bytes | None) -> bool:
        return await self._write(lambda txn: Writes(txn, {}).put_shape(type, data, expected))

    @trio.lowlevel.enable_ki_protection
    async def prune_tombstones(self, before: int) -> int:
        return await self._write(lambda txn: Writes(txn, {}).prune_tombstones(before))

    async def _write(self, action: Callable[[Txn], T]) -> T:
        self._check_open()
        writer = self._writer or self._become_writer()
        work = action if self._has_written else partial(self._upgrade_first, action)
        try:
            result = await writer.run(lambda on_sync: self._env.write(work, on_sync))
        except EinkornError:
            raise
        except Exception as error:  # a malformed change too: its transaction was aborted
            raise self._failure("written", error) from error
        self._has_written = True
        return result

    def _upgrade_first(self, action: Callable[[Txn], T], txn: Txn) -> T:
        """The format is read again, as another process may have changed it before the lock."""
        upgrade(self.folder, txn)
        return action(txn)

    def _read(self, action: Callable[[Reads], T]) -> T:
        return self._read_txn(lambda txn: action(Reads(txn, self._numbers)))

    def _read_mail(self, action: Callable[[MailReads], T]) -> T:
        return self._read_txn(
            lambda txn: action(MailReads(LmdbShelf(txn), Reads(txn, self._numbers), self._opening))
        )

    def _read_txn(self, action: Callable[[Txn], T]) -> T:
        self._check_open()
        try:
            return self._env.read(action)
        except FAILURES as error:
            raise self._failure("read", error) from error
        except MALFORMED as error:
            raise self._failure("read", Damage(f"a record is malformed ({error!r})")) from error

    def _check_open(self) -> None:
        if self._closed:
            raise StoreError(f"the store at {self.folder} is closed")
        self._env.check_process()

    def _failure(self, verb: str, error: Exception) -> StoreError:
        if isinstance(error, Damage):
            error = named(error, self._numbers)
        return failure(self.folder, verb, error)

    async def load(self, type: str, id: int) -> StoredGrain:
        return self._read(lambda reads: reads.load(type, id))

    async def resolve(self, type: str, name: str) -> int | None:
        return self._read(lambda reads: reads.resolve(type, name))

    async def id_with_state(self, type: str, key: int | str) -> int | None:
        return self._read(lambda reads: reads.id_with_state(type, key))

    async def types(self) -> list[str]:
        return self._read(Reads.types)

    async def keys(
        self, type: str, prefix: str, after: int | str | None, limit: int
    ) -> list[int | str]:
        page: list[int | str] = []
        if not isinstance(after, int):
            page += await self._listed_names(type, prefix, after or "", limit)
        if not prefix:
            last_id = after if isinstance(after, int) else -1
            page += self._read(lambda reads: reads.ids(type, last_id, limit - len(page)))
        return page

    async def _listed_names(self, type: str, prefix: str, after: str, limit: int) -> list[str]:
        """In steps, so that a long run of aliases or deleted grains does not hold the loop."""
        listed: list[str] = []
        step = min(limit, _NAMES_AT_A_TIME)
        while True:
            names = self._read(
                partial(Reads.names, type=type, prefix=prefix, after=after, limit=step)
            )
            listed += (name for name, is_listed in names if is_listed)
            if len(listed) >= limit or len(names) < step:
                return listed[:limit]
            after, step = names[-1][0], min(2 * step, _NAMES_AT_A_TIME)
            await trio.lowlevel.checkpoint()

    async def marked(
        self, after: tuple[str, int] | None, limit: int
    ) -> list[tuple[str, int, bytes]]:
        return self._read(lambda reads: reads.marked(after, limit))

    async def tombstones(self, before: int | None, limit: int) -> list[tuple[int, bytes]]:
        return self._read(lambda reads: reads.tombstones(before, limit))

    async def tombstone(self, sequence: int) -> StoredTombstone | None:
        return self._read(lambda reads: reads.tombstone(sequence))

    @trio.lowlevel.enable_ki_protection
    async def aclose(self) -> None:
        if self._closed:
            return
        self._closed = True
        try:
            if self._writer is not None and not self._env.inherited:
                await self._writer.stop()
        finally:
            self._release()

    def _release(self) -> None:
        self._env.close()
        if self._lock is not None:
            self._lock.release()
