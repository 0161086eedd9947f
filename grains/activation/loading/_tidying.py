"""Removes, a little at a time, what large grains leave behind in memory and in the store.

Invariant: all of it is already out of everyone's sight, so the work may stop at any point. What is
in the store says so itself, and the next host or activation goes on with it.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Protocol

import trio

from einkorn._core.errors import EinkornError, StoreError
from einkorn.store import DROPPING, UNCHANGED, Backend, Change, DropRecords, Unexpected, next_batch
from einkorn.supervision import NodeRuntime

from ...state._contents import PAGE, Changed, Gap, Slots, slot_of
from ...state._state import State
from ...state._steps import Steps
from ._slot_writer import SlotWriter

_PAUSE_AFTER_TROUBLE = 1.0


class Bulky(Protocol):
    @property
    def is_large(self) -> bool: ...

    def free(self) -> Steps[None]: ...


def free_later(runtime: NodeRuntime, unused: Bulky) -> None:
    """Free something in steps, if freeing it at a stretch would hold the loop."""

    async def free() -> None:
        for _ in unused.free():
            await trio.lowlevel.checkpoint()

    if unused.is_large and not runtime.closed:
        runtime.start_work(free)


def tidy_cleared_tables(grain: SlotWriter, state: State) -> None:
    """Follow up a turn that has cleared large tables."""
    for gap, rows in state.take_cleared():
        free_later(grain.runtime, rows)
        empty_gaps(grain, state, [gap])


def empty_gaps(grain: SlotWriter, state: State, gaps: Iterable[Gap]) -> None:
    """Remove the entries behind these gaps, and then the gaps, until the state is replaced."""
    to_store = grain.grain_class.slot_names(grain.spec).to_store
    for gap in gaps:
        [table] = to_store({gap.table: None})
        stored = gap._replace(table=table)
        grain.runtime.start_work(partial(_empty_gap, grain, state.saved, gap.slot, stored))


async def _empty_gap(grain: SlotWriter, saved: Slots, own_slot: str, gap: Gap) -> None:
    grain_class = grain.grain_class
    after = slot_of(gap.table, gap.low - 1) if gap.low else f"{gap.table}/0"
    await grain.outlast_holder()  # until then, the gap may not be on its way to the disk
    with suppress(StoreError):
        while after:
            await grain.gate.drained()
            page = await grain_class.backend.load(grain_class.name, grain.id, after, PAGE)
            if grain.leaving or grain.state is None or grain.runtime.closing:
                return
            if grain.state.saved is not saved:  # a gap of this name may now hide other entries
                return
            slots: Changed = {name: None for name in page.slots if gap.hides(name)}
            after = max(slots) if page.has_more and max(page.slots) in slots else ""
            if not after:
                slots[gap.slot] = None
                grain.state.forget_gap(own_slot)
            from_store = grain_class.slot_names(grain.spec).from_store
            slots = from_store(slots)
            grain.write(Change(grain_class.name, grain.id, slots=slots, revision=UNCHANGED))


class Sweeper:
    """Removes remains and dropped ranges, of any class and on any node, one batch a commit."""

    def __init__(self, runtime: NodeRuntime, backend: Backend) -> None:
        self._runtime = runtime
        self._backend = backend
        self._is_wanted = self._is_running = False
        self._one_at_a_time = trio.StrictFIFOLock()

    def wake(self, failed: EinkornError | None = None) -> None:
        """Look for remains soon. Even a commit that has failed may have left some."""
        self._is_wanted = True
        if not (self._is_running or self._runtime.closing):
            self._is_running = True
            self._runtime.start_work(self._run)

    async def _run(self) -> None:
        try:
            while self._is_wanted and not self._runtime.closing:
                self._is_wanted = False
                if (grain := await self._backend.find_remains()) is not None:
                    self._is_wanted = True
                    await self.sweep(*grain)
                if (drop := await self._backend.find_drop()) is not None:
                    self._is_wanted = True
                    await self._go_on_dropping(*drop)
        except EinkornError:
            self._runtime.timers.call_later(_PAUSE_AFTER_TROUBLE, self.wake)
        self._is_running = False

    async def sweep_for(self, grain: SlotWriter) -> None:
        """Remove the remains for which a grain's load waits, for as long as it does."""
        address = grain.grain_class.name, grain.id
        await self.sweep(*address)
        while not (grain.leaving or self._runtime.closing):
            # Only the mark is read, as a whole page would lie behind all the rows swept so far.
            if not (await self._backend.load(*address, limit=1)).has_remains:
                return
            await self.sweep(*address)

    async def sweep(self, type: str, id: int) -> None:
        """Remove one batch of a grain's remains."""
        async with self._one_at_a_time:
            await self._runtime.committer.commit(object(), Change(sweep=(type, id)))

    async def finish_drops(self, type: str, low: bytes, high: bytes) -> None:
        """Finish the drops that begin in this range, after which their keys may be used again."""
        while notes := await self._backend.records(type, DROPPING + low, DROPPING + high, 1):
            [(note, end)] = notes
            await self._go_on_dropping(type, DropRecords(note[1:], end))

    async def _go_on_dropping(self, type: str, drop: DropRecords) -> None:
        async with self._one_at_a_time:
            with suppress(Unexpected):
                await self._runtime.committer.commit(object(), next_batch(type, drop))
