"""The LMDB back end: reads on the loop, commits in one thread, behind the host's lock."""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Literal, TypeVar

import trio

from einkorn._core.errors import EinkornError, OutcomeUnknown, StoreError, StoreLocked
from einkorn._core.time import current_calendar

from .._backend import Backlog, who_locks
from .._change import Change, Group, find_failures, grains_of
from ..kv._backend import KvBackend, Read
from ..kv._commit import Commit
from ..kv._layout import FORMAT_VERSION, named
from ..kv._mail_layout import MailCounters
from ..kv._map import Damage, OrderedMap
from ._environment import Environment
from ._errors import FAILURES, MALFORMED, failure, translated
from ._folder import HostLock, create_store, has_store
from ._format import read_format, require_store, upgrade
from ._held import HeldCommit
from ._writer import Job, Work, WriterThread, wait_for

T = TypeVar("T")


class _Abort(Exception):
    """Ends a transaction that was only a trial."""


class LmdbBackend(KvBackend):
    """Keeps a store in a folder. `open_backend` explains the modes."""

    @trio.lowlevel.enable_ki_protection
    def __init__(self, folder: Path, mode: Literal["host", "guest", "read"]) -> None:
        super().__init__()
        self.folder: Path = folder
        self._mode = mode
        self._lock: HostLock | None = None
        self._writer: WriterThread | None = None
        self._begun: Job[Commit] | None = None  # by `commit_now`, for `commit` to finish
        self._backlog = Backlog(0, 0)
        self._backlog_is_known = False  # only to the host, which makes every change to it
        self._has_written = False
        self._closed = False
        self._find_or_create()
        with translated(folder, "opened"):
            self._env = Environment.share(folder)
        try:
            if mode == "host":
                with translated(folder, "written"):
                    self._lock = self._take_lock()
            _, self.secret = self._read_format()
            if mode == "host":
                self._become_writer()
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
            self._env.begin_writing(self._lock.fd)
        self._writer = WriterThread()
        return self._writer

    @trio.lowlevel.enable_ki_protection
    async def commit(self, changes: Sequence[Change | Group]) -> Mapping[int, EinkornError]:
        job, self._begun = self._begun or self._begin_commit(changes), None
        await wait_for(job)
        return self._publish(job)

    def can_commit_now(self) -> bool:
        return self._writer is not None and self._writer.is_quick

    @trio.lowlevel.enable_ki_protection
    def commit_now(self, changes: Sequence[Change | Group]) -> Mapping[int, EinkornError] | None:
        if (job := self._begin_commit(changes)).done:
            return self._publish(job)
        self._begun = job
        return None

    def _publish(self, job: Job[Commit]) -> Mapping[int, EinkornError]:
        if isinstance(job.error, OutcomeUnknown):
            self._backlog_is_known = False
        commit = self._result(job)
        if commit.backlog is not None:
            self._backlog, self._backlog_is_known = commit.backlog, True
        return commit.publish()

    @trio.lowlevel.enable_ki_protection
    async def take_over(self) -> None:
        self._check_open()
        if self._writer is None:
            self._become_writer()
        counters = self._read_now(MailCounters.read)
        self._host_epoch = counters.epoch + 1
        self._backlog, self._backlog_is_known = counters.backlog(), True

    def backlog(self) -> Backlog:
        if not self._backlog_is_known:
            with suppress(StoreError):  # a closed or failing store gives the last that it knew
                self._backlog = self._read_now(MailCounters.read).backlog()
        return self._backlog

    @trio.lowlevel.enable_ki_protection
    async def _write(self, action: Callable[[OrderedMap], T]) -> T:
        await wait_for(job := self._begin(partial(self._write_now, action)))
        return self._result(job)

    def _begin(self, work: Work[T]) -> Job[T]:
        self._check_open()
        return (self._writer or self._become_writer()).start(work)

    def _begin_commit(self, changes: Sequence[Change | Group]) -> Job[Commit]:
        return self._begin(partial(self._commit_batch, changes, current_calendar()))

    def _write_now(self, action: Callable[[OrderedMap], T], on_sync: Callable[[], None]) -> T:
        work = action if self._has_written else partial(self._upgrade_first, action)
        return self._env.write(work, on_sync)

    def _commit_batch(
        self, changes: Sequence[Change | Group], now: float, on_sync: Callable[[], None]
    ) -> Commit:
        """Commit a batch. A damaged page shows only in mid-write, so then it begins again."""
        try:
            return self._write_now(partial(self._apply, changes, now), on_sync)
        except Damage:
            failed = find_failures(changes, grains_of, partial(self._try_alone, now))
            if len(failed) in (0, len(changes)):
                raise
        places = [place for place in range(len(changes)) if place not in failed]
        sound = [changes[at] for at in places]
        commit = self._write_now(partial(self._apply, sound, now), on_sync)
        commit.left_out = failed | {places[at]: why for at, why in commit.left_out.items()}
        return commit

    def _try_alone(self, now: float, item: Change | Group) -> StoreError | None:
        """Return the damage that a change would meet, and write nothing."""

        def apply_and_abort(map: OrderedMap) -> None:
            self._apply([item], now, map)
            raise _Abort

        try:
            with suppress(_Abort):
                self._write_now(apply_and_abort, lambda: None)
        except Damage as damage:
            return self._failure("written", damage)
        return None

    def _result(self, job: Job[T]) -> T:
        if (error := job.error) is None:
            self._has_written = True
            return job.result
        if isinstance(error, EinkornError) or not isinstance(error, Exception):
            raise error
        raise self._failure("written", error) from error  # a malformed change too: it was aborted

    def _upgrade_first(self, action: Callable[[OrderedMap], T], map: OrderedMap) -> T:
        upgrade(self.folder, map)
        return action(map)

    async def _read(self, action: Callable[[OrderedMap], T]) -> T:
        return self._read_now(action)

    async def _pause(self) -> None:
        await trio.lowlevel.checkpoint()

    @asynccontextmanager
    async def _hold(self) -> AsyncIterator[Read]:
        async def read(action: Callable[[OrderedMap], T]) -> T:
            return self._read_now(action, held)

        self._check_open()
        with translated(self.folder, "read"):
            held = self._env.hold()
        try:
            yield read
        finally:
            self._env.let_go(held)

    def _read_now(self, action: Callable[[OrderedMap], T], held: HeldCommit | None = None) -> T:
        self._check_open()
        try:
            return self._env.read(action) if held is None else self._env.read_held(held, action)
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
        if self._lock is not None:
            self._env.end_writing()
            self._lock.release()
        self._env.close()
