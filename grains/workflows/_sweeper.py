"""Does what must follow when a run ends, is parked or loses its grain, and drops expired runs.

Invariant: the commit that stops a run leaves a note, which is removed only after its debts are
paid. So a kill loses nothing, any node may go on, and no code of the run's class is needed. Paying
them in that commit was rejected: it would have to read the store first, which a deletion cannot.
"""

from collections.abc import ValuesView
from typing import Any

import trio

from einkorn._core.errors import EinkornError, SchemaError
from einkorn._core.time import current_calendar
from einkorn.store import Change, DropRecord, DropRecords, PutRecord, RecordWrite, prefix_end
from einkorn.supervision import Failure, Task

from ..activation._transaction import CommitParticipant
from ..classes._ref import GrainRef
from ..classes._registry import Registry
from ..mail._outbox import Outbox
from ..mail._parking import find_parked
from ..mail._signals import is_run
from ._layout import DEBTS, EXPIRIES, HEADS, NOTES, Debt, Head, Keys, expiry_key, records_under
from ._reading import announce, grain_id, grain_topic, has_keeper, has_row, read_outcome
from ._semaphores import Semaphores, add_wake

_BATCH = 256
_PAUSE_AFTER_TROUBLE = 1.0
_KEPT_FOR = 3600.0  # at least, until the next look at whether an outcome still has a keeper
_GRAIN_NOTE = len(NOTES) + 16  # the length of its key; a run's is longer


class RunSweeper:
    """Works through the notes of one class after another, in the background."""

    def __init__(self, registry: Registry, semaphores: Semaphores) -> None:
        self._registry, self._semaphores = registry, semaphores
        self._backend, self._runtime = registry.backend, registry.runtime
        self._wanted: dict[str | None, None] = {}  # None stands for all classes
        self._is_running = self._waits_for_commits = False

    def wake(self, type: str | None, *, after_commits: bool = False) -> None:
        self._wanted[type] = None
        self._waits_for_commits |= after_commits
        if not (self._is_running or self._runtime.closed):
            self._is_running = True
            self._runtime.start_work(self._run)

    @trio.lowlevel.enable_ki_protection
    async def _run(self) -> None:
        while self._wanted and not self._runtime.closed:
            del self._wanted[type := next(iter(self._wanted))]
            try:
                if self._waits_for_commits:
                    self._waits_for_commits = False
                    await self._runtime.committer.commit(object(), None)
                if type is None:
                    self._wanted |= dict.fromkeys(await self._backend.types())
                elif await self._take_notes(type) | await self._drop_expired(type):
                    self._wanted[type] = None
            except EinkornError as error:
                self._runtime.log.warning("the ends of workflows wait for the store: %s", error)
                self._try_later(type)
            await trio.lowlevel.checkpoint()
        self._is_running = False

    async def keep(self, ref: GrainRef, uid: str, keeper_type: str, keeper: Keys) -> None:
        """Keep a run's outcome until another has ended, however late that may ask for it."""
        type, id = ref._class.name, await grain_id(ref)
        found = await read_outcome(self._backend, type, id, uid)
        if found is None or found[0] != "unknown":  # or nothing would remove the record
            await self._commit(type, [Keeping(Keys.of(id, uid), keeper_type, keeper).record])

    def _try_later(self, type: str | None) -> None:
        self._runtime.timers.call_later(_PAUSE_AFTER_TROUBLE, lambda: self.wake(type))

    async def _commit(self, type: str, records: list[RecordWrite]) -> None:
        await self._runtime.committer.commit(object(), Change(records_of=type, records=records))

    async def _take_notes(self, type: str) -> bool:
        """Deal with some notes, and return whether there may be more."""
        if not (notes := await self._backend.records(type, NOTES, prefix_end(NOTES), _BATCH)):
            return False
        has_debts = bool(await self._backend.records(type, DEBTS, prefix_end(DEBTS), 1))
        records: list[RecordWrite] = []
        for key, expiry in notes:
            address = key[len(NOTES) : -8]
            if len(key) == _GRAIN_NOTE:
                await self._drop_lost_runs(type, address)
            if has_debts:
                await self._pay_debts(type, address)
            if not expiry:
                announce(self._runtime, grain_topic(type, int.from_bytes(address[:8])))
            records += [DropRecord(key), PutRecord(expiry, b"")] if expiry else [DropRecord(key)]
        await self._commit(type, records)
        return len(notes) == _BATCH

    async def _drop_lost_runs(self, type: str, grain: bytes) -> None:
        """Remove the runs of a grain that have neither a row nor parked mail."""
        records: list[RecordWrite] = []
        async for key, value in records_under(self._backend, type, HEADS + grain):
            keys = Keys(key[len(HEADS) :])
            if await self._is_lost(type, keys, value):
                records += DropRecord(key), DropRecord(keys.watch), _all_of(keys)
            if len(records) >= _BATCH:
                await self._commit(type, records)
                records = []
        if records:
            await self._commit(type, records)
        self._registry.sweeper.wake()

    async def _is_lost(self, type: str, keys: Keys, stored: bytes) -> bool:
        try:
            head = Head.unpack(stored)
        except SchemaError:
            return False
        for _ in range(2):  # a retry may move it from the one to the other
            if await has_row(self._backend, type, keys.id, head.uid):
                return False
            if await find_parked(self._backend, [head.sequence]):
                return False
        return await self._backend.record(type, keys.head) == stored

    async def _pay_debts(self, type: str, address: bytes) -> None:
        registry, id = self._registry, int.from_bytes(address[:8])
        async for key, value in records_under(self._backend, type, DEBTS + address):
            debt = Debt.unpack(value)
            if await has_row(
                self._backend, type, id, debt.uid, debt.sequence if debt.place else None
            ):
                continue
            if debt.place:
                await self._semaphores.leave(debt.place, type, key)
                continue
            signals = Outbox(registry.scheduler, None)
            waiter = debt.waiter_type, debt.waiter_id, debt.waiter_uid
            if await has_row(self._backend, *waiter):
                add_wake(registry, signals, *waiter)
            change = signals.prepare(Change(records_of=type, records=[DropRecord(key)]), None, None)
            try:
                await self._runtime.committer.commit(object(), change)
            finally:
                signals.after_commit(None)

    async def _drop_expired(self, type: str) -> bool:
        """Remove some runs whose time is up, and return whether there may be more."""
        now = expiry_key(current_calendar())
        if due := await self._backend.records(type, EXPIRIES, now, _BATCH):
            records: list[RecordWrite] = []
            later = expiry_key(
                current_calendar() + max(self._registry.idempotency_window, _KEPT_FOR)
            )
            for key, _ in due:
                keys = Keys(key[len(now) :])
                is_kept = await has_keeper(self._backend, type, keys)
                new = PutRecord(later + keys.address, b"") if is_kept else _all_of(keys)
                records += DropRecord(key), new
            await self._commit(type, records)
            self._registry.sweeper.wake()
        return len(due) == _BATCH


class Keeping(CommitParticipant):
    """Stores that one run keeps another's outcome."""

    def __init__(self, kept: Keys, keeper_type: str, keeper: Keys) -> None:
        self.record = PutRecord(kept.keepers + keeper.address, keeper_type.encode())

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        assert change is not None
        change.records = [*change.records, self.record]
        return change


def runs_in(result: object) -> list[tuple[GrainRef, str]]:
    """List the workflows whose handles a step has returned, alone or in a plain collection."""
    items = result.values() if isinstance(result, dict) else result
    found = items if isinstance(items, list | tuple | set | ValuesView) else (items,)
    tasks = (item for item in found if isinstance(item, Task) and is_run(item._uid))
    return [(task._ref, task._uid) for task in tasks if isinstance(task._ref, GrainRef)]


def _all_of(keys: Keys) -> DropRecords:
    return DropRecords(keys.records, prefix_end(keys.records))
