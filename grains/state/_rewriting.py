"""Works out the commits that replace one grain's stored contents with others, as in a migration.

Invariant: until the last commit, a load finds the old contents. The entries of a large table go
before it, in short commits and behind a gap, and the last one moves that gap onto the old entries.
"""

from collections.abc import Iterator, Mapping, Sized
from itertools import islice
from typing import NamedTuple

from einkorn.store import SlotValue

from ._contents import GAP, Changed, Contents, Gap, gaps_in, slots_of
from ._rows import FEW, Entries
from ._steps import Steps, in_steps

_SLOTS_PER_COMMIT = 256
# If the rewriting is given up, the old code may go on adding entries, and must not reach the gap.
HEADROOM = 2**32


def first_number(old: Contents, table: str, new_entries: object) -> int:
    """Return the number for the first of a table's new entries. Small tables change in place."""
    is_large = table in old.tables and old.tables[table].is_large
    grows_large = isinstance(new_entries, Sized) and len(new_entries) > FEW
    has_gaps = any(gap.table == table for gap in gaps_in(old.own))
    return old.free_number(table) + HEADROOM if is_large or grows_large or has_gaps else 0


class Rewriting(NamedTuple):
    """Holds the slots to commit."""

    hidden: list[tuple[Gap, Entries]]
    last: Changed
    logs: dict[str, list[bytes]]  # the entries that the last commit appends

    def earlier(self) -> Iterator[Changed]:
        """Give the commits that go before the last."""
        for gap, entries in self.hidden:
            yield {gap.slot: GAP}
            slots = slots_of(gap.table, entries)
            while page := Changed(islice(slots, _SLOTS_PER_COMMIT)):
                yield page


def plan_rewriting(old: Contents, new: Contents) -> Steps[Rewriting]:
    """Compare the two, and make `new` just what a load will find afterwards."""
    hidden, last = [], Changed()
    for name in old.tables | new.tables:
        was, now = old.tables.get(name, Entries()), new.tables.get(name, Entries())
        if was.is_large and (yield from _are_alike(was, now)):
            new.tables[name] = was.copy()
            yield from now.free()
            continue
        before = {} if was.is_large else dict(slots_of(name, was))
        after = {} if now.count > FEW else dict(slots_of(name, now))
        last |= difference(before, after)
        if was.is_large:
            new.own[Gap(name, 0, was.end).slot] = GAP
        if now.count > FEW:
            hidden.append((gap := Gap(name, next(now.items())[0], now.end), now))
            last[gap.slot] = None
    return Rewriting(hidden, last | difference(old.own, new.own), new.logs)


def difference(old: Mapping[str, SlotValue], new: Mapping[str, SlotValue]) -> Changed:
    removed: Changed = {name: None for name in old if name not in new}
    return removed | {name: slot for name, slot in new.items() if old.get(name) != slot}


def _are_alike(was: Entries, now: Entries) -> Steps[bool]:
    if (was.count, was.checksum) != (now.count, now.checksum):
        return False
    differences = 0

    def compare(old: tuple[int, bytes], new: tuple[int, bytes]) -> int:
        nonlocal differences
        differences += old[1] != new[1]
        return 0

    yield from in_steps(map(compare, was.items(), now.items()))
    return not differences
