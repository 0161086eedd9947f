"""What an erase leaves of a large grain, until later commits have swept it up.

Invariant: while a grain has the slot `REMAINS`, all its slots are dead, and so are its reminders,
tasks and parked mail with sequences below the one in that slot. Every read passes over them. The
mark is a slot so that a copy of the store carries it; an entry under `UNSWEPT` repeats it, to be
found by. Moving the rows aside instead would cost as much as removing them.

`REMAINS` is the slot with an empty name. `verify` and the count of parked mail include hidden rows
until they are removed.
"""

from itertools import islice

from .._change import REMAINS, SLOTS_PER_SWEEP
from ._layout import GRAIN, SLOT, UNSWEPT, slot_body
from ._map import OrderedMap


def dead_below(map: OrderedMap, address: bytes) -> bytes:
    """Return the sequence, packed, below which a grain's own mail is dead; empty if none is."""
    entry = map.first(UNSWEPT + address)
    return b"" if entry is None else entry[-8:]


def first_address(map: OrderedMap) -> bytes | None:
    """Find a grain that has remains."""
    entry = map.first(UNSWEPT)
    return entry and entry[1:-8]


def sweep_slots(map: OrderedMap, address: bytes, *, wholly: bool) -> bool:
    """Remove the mark and a batch of the slots, or all. Return whether more may be left."""
    for _ in map.drain(UNSWEPT + address):
        pass
    removed = islice(map.drain(GRAIN + address + SLOT), None if wholly else SLOTS_PER_SWEEP)
    return sum(1 for _ in removed) == SLOTS_PER_SWEEP and not wholly


def mark(map: OrderedMap, address: bytes, below: bytes) -> None:
    """Make remains of all a grain's slots, and of its own mail below that sequence."""
    map.put(GRAIN + address + SLOT + REMAINS.encode(), slot_body(below))
    map.put(UNSWEPT + address + below, b"")
