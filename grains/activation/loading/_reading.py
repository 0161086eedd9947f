"""Turns what a grain has stored into its state, in steps that are short however large it is.

Invariant: no turn of the grain runs meanwhile, and only its turns write its slots, so pages that
are read one after another fit together. Reading only the entries that a turn touches was rejected:
a Table is a plain mapping, whose reads cannot await the store.
"""

from dataclasses import dataclass, field
from typing import TypeVar

import trio

from einkorn._core.errors import SchemaError
from einkorn.store import UNCHANGED, Change, StoredGrain

from ...declare._migration import migrated
from ...state._contents import PAGE, Contents
from ...state._edit import Edit, needs_old_slots
from ...state._rewriting import Rewriting, plan_rewriting
from ...state._state import State
from ...state._steps import Steps, at_once
from ._slot_writer import SlotWriter
from ._tidying import free_later

T = TypeVar("T")


class Abandoned(Exception):
    """The grain is leaving memory, so its successor will begin again."""


@dataclass(slots=True)
class ReadWhole(StoredGrain):
    """Is a grain's first page, with all its contents beside it."""

    contents: Contents = field(default_factory=Contents)


async def read_whole(grain: SlotWriter, page: StoredGrain) -> ReadWhole:
    head = page.name, page.version, page.slots, page.marks, page.has_more
    return ReadWhole(*head, contents=await read_contents(grain, page))


async def read_contents(grain: SlotWriter, page: StoredGrain) -> Contents:
    """Read all of a grain's slots, given the first page."""
    grain_class, contents = grain.grain_class, Contents(page.slots)
    try:
        while page.has_more:
            await _pause(grain)
            after = contents.read_on_after(max(page.slots), in_outline=False)
            page = await grain_class.backend.load(grain_class.name, grain.id, after, PAGE)
            contents.add(page.slots)
    except Exception:
        free_later(grain.runtime, contents)
        raise
    return contents


async def load_state(grain: SlotWriter, state: State, stored: Contents, *, may_pause: bool) -> None:
    """Load a new state with contents under their stored names, for the code that the grain runs.

    A migration commits at once, so that it runs only once.
    """
    spec, layout, names = grain.spec, state.layout, grain.grain_class.slot_names(grain.spec)
    stored.renamed(names.from_store)  # `Transaction.submit` translates them back

    def steps() -> Steps[tuple[Rewriting, Edit] | None]:
        new = yield from migrated(grain.subject, spec, layout, grain.version, stored, names)
        for name in spec.logs.keys() & (new or stored).own.keys():
            problem = "cannot be read, and stays as it is: it was not a Log when stored"
            raise SchemaError(f"{grain.subject}.{name} {problem}, so it needs a migration")
        rewriting = None if new is None else (yield from plan_rewriting(stored, new))
        yield from state.load(new or stored, grain.make_table)
        if rewriting is None:
            return None
        edit = Edit("migration", state, rewriting.last, grain.version)
        if needs_old_slots(grain.observers):
            edit.replacing(stored)
        yield from stored.free()
        return rewriting, edit.check(grain, grain.observers)

    try:
        migration = await _take(grain, steps()) if may_pause else at_once(steps())
        if migration is not None:
            await _rewrite(grain, *migration, may_pause)
    except Exception:
        free_later(grain.runtime, state)
        free_later(grain.runtime, stored)
        raise


async def _rewrite(grain: SlotWriter, rewriting: Rewriting, edit: Edit, may_pause: bool) -> None:
    for slots in rewriting.earlier():
        grain.write(Change(grain.grain_class.name, grain.id, slots=slots, revision=UNCHANGED))
        if may_pause:
            await grain.gate.drained()
            await _pause(grain)
    grain.write_migration(grain.change_of(rewriting.last, edit), rewriting.logs)


async def _take(grain: SlotWriter, steps: Steps[T]) -> T:
    try:
        while True:
            next(steps)
            await _pause(grain)
    except StopIteration as end:
        result: T = end.value
        return result


async def _pause(grain: SlotWriter) -> None:
    await trio.lowlevel.checkpoint()
    if grain.leaving:
        raise Abandoned
