"""Puts a grain's fields back, in the turn of a system message or with no node at all.

It works on the stored slots and runs none of the class's code but `migrate`, so it can also mend a
grain that no longer loads. Assigning the fields in an ordinary turn was rejected for that reason,
and because `on_activate` could send. The activation is then retired, with its ephemeral fields.
"""

from collections.abc import Container
from functools import partial
from itertools import chain, starmap

import msgpack

from einkorn._core.errors import Refusal
from einkorn.store import UNCHANGED, Change, Snapshot

from ..._keys import subject_of
from ...activation._activation import Activation
from ...activation._transaction import Transaction
from ...activation.loading._tidying import free_later
from ...declare._migration import migrated
from ...state._contents import GAP, Changed, Contents, Gap, gaps_in, slot_of
from ...state._edit import Edit, Replaced
from ...state._rewriting import HEADROOM, Rewriting, difference
from ...state._rows import ABSENT, FEW, Entries
from ...state._state import State
from ...state._steps import Steps, in_steps
from .._rows import load_whole, take_steps
from ._pages import own_key
from ._past import When, rewind
from ._stored import MAX_REVISION_BYTES, Body, latest_number, without_gaps

RESTORE = "<restore>"


async def restore_in_turn(transaction: Transaction, when: When, if_number: int | None) -> bool:
    """Have a turn commit the earlier fields, and say whether they differ from the present ones."""
    grain, table = transaction.grain, transaction.grain.grain_class
    await grain.gate.drained()
    async with table.backend.snapshot() as view:
        latest = await latest_number(view, table.name, grain.id)
        if if_number not in (None, latest):
            problem = f"its latest revision is {latest}, not {if_number}"
            raise Refusal(f"{grain.subject} was not restored, as {problem}")
        past = await rewind(view, table.name, grain.id, when, grain.subject)
        present = None if past.version is None else await load_whole(view, table.name, grain.id)
    if past.version is None or present is None:
        if grain.version is not None:
            transaction.replace_change(Change(table.name, grain.id, erase=True))
        return grain.version is not None
    earlier = await take_steps(past.applied_to(present))
    present.renamed(table.slot_names(grain.spec).from_store)
    state = await _state_of(grain, past.version, earlier)
    try:
        new = state.contents()
        large = await take_steps(_replaced_tables(present, new))
        old, slots = await take_steps(_rewriting(present, new, without=large))
        if not (slots or large) and grain.version == grain.spec.version:
            return False
        rewriting = _behind_gaps(large, slots)
        edit = Edit("restore", state, rewriting.last, grain.version, transaction.message)
        edit.differing(old, large).check(grain, grain.observers)
        for observer in grain.observers:
            await observer.confirm(grain, edit)
        grain.discard()
        for ahead in rewriting.earlier():
            grain.write(Change(table.name, grain.id, slots=ahead, revision=UNCHANGED))
            await grain.gate.drained()
        transaction.replace_change(grain.change_of(rewriting.last, edit), edit)
    finally:
        free_later(grain.runtime, state)
    return True


async def _state_of(grain: Activation, version: int, earlier: Contents) -> State:
    """Load earlier contents for the code that the grain runs, or raise `SchemaError`."""
    table, spec = grain.grain_class, grain.spec
    names, layout = table.slot_names(spec), table.layout_of(spec)
    earlier.renamed(names.from_store)
    new = await take_steps(migrated(grain.subject, spec, layout, version, earlier, names))
    state = State(grain, layout)
    await take_steps(state.load(new or earlier))
    return state


async def restoring_change(view: Snapshot, type: str, id: int, when: When) -> Change | None:
    """Make the change that restores a grain as it was stored. Its next load migrates it.

    Only a store with no node may take it, and the caller must see to indexes and Logs.
    """
    key, now = await own_key(view, type, id), (await view.load(type, id, limit=0)).version
    past = await rewind(view, type, id, when, subject_of(type, key))
    present = await load_whole(view, type, id)
    earlier = await take_steps(past.applied_to(present))
    old, slots = await take_steps(_rewriting(present, earlier))
    if not slots and now == past.version:
        return None
    rest = {name: slot for name, slot in earlier.own.items() if name not in slots}
    body = Body("restore", RESTORE, None, None, b"", key, now, past.version, old, slots, rest)
    revision = msgpack.packb(body)
    if past.version is None:
        return Change(type, id, erase=True, revision=revision)
    return Change(type, id, version=past.version, slots=slots, revision=revision)


def _replaced_tables(present: Contents, new: Contents) -> Steps[Replaced]:
    """Find the tables that differ too much for one commit, and number their entries anew."""
    large = {}
    for table in present.tables | new.tables:
        was, now = present.tables.get(table, Entries()), new.tables.get(table, Entries())
        if was.weight <= MAX_REVISION_BYTES and (yield from _differ_much(was, now, table, present)):
            first = present.free_number(table) + HEADROOM
            large[table] = was.copy(), (yield from _renumbered(now, first))
    return large


def _differ_much(was: Entries, now: Entries, table: str, present: Contents) -> Steps[bool]:
    if _has_gap(present, table):  # so each entry would move
        return was.count + now.count > FEW
    differences = 0
    for count, (number, _) in enumerate(chain(was.items(), now.items()), 1):
        if (differences := differences + (was.get(number) != now.get(number))) > FEW:
            return True
        if not count % FEW:
            yield
    return False


def _behind_gaps(large: Replaced, slots: Changed) -> Rewriting:
    """Have the new entries written ahead, and the last commit move their gaps onto the old ones."""
    hidden, last = [], slots.copy()
    for table, (was, now) in large.items():
        if was.count:
            last[Gap(table, 0, was.end).slot] = GAP
        if now.count:
            hidden.append((gap := Gap(table, next(now.items())[0], now.end), now))
            last[gap.slot] = None
    return Rewriting(hidden, last, {})


def _rewriting(
    present: Contents, new: Contents, without: Container[str] = ()
) -> Steps[tuple[Changed, Changed]]:
    """Return the slots that must change for a load to find `new`, as they are and must be."""
    slots = difference(without_gaps(present.own), new.own)
    old: Changed = {name: present.own.get(name) for name in slots}

    def compare(table: str, was: Entries, now: Entries, entry: tuple[int, bytes]) -> int:
        if (before := was.get(entry[0])) != (after := now.get(entry[0])):
            slot = slot_of(table, entry[0])
            old[slot], slots[slot] = (None if one is ABSENT else one for one in (before, after))
        return 0

    for table in [name for name in present.tables | new.tables if name not in without]:
        was, now = present.tables.get(table, Entries()), new.tables.get(table, Entries())
        if _has_gap(present, table):  # which would hide the old numbers
            now = yield from _renumbered(now, present.free_number(table))
        yield from in_steps(map(partial(compare, table, was, now), chain(was.items(), now.items())))
    return old, slots


def _has_gap(contents: Contents, table: str) -> bool:
    return any(gap.table == table for gap in gaps_in(contents.own))


def _renumbered(entries: Entries, first: int) -> Steps[Entries]:
    moved = Entries()

    def move(number: int, entry: tuple[int, bytes]) -> int:
        moved.swap(number, entry[1])
        return 0

    yield from in_steps(starmap(move, enumerate(entries.items(), first)))
    return moved
