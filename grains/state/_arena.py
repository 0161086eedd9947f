"""Holds a grain to its arena's `max_bytes`, at a cost that follows what a turn changed."""

from collections.abc import Mapping

from einkorn.store import SlotValue
from einkorn.supervision import SLOT_BYTES, too_large

from ._state import State


def _size(slot: SlotValue | None) -> int:
    if slot is None:
        return 0
    return max(SLOT_BYTES, len(slot)) if isinstance(slot, bytes) else SLOT_BYTES


class Meter:
    def __init__(self, state: State) -> None:
        self._cell = state.cell
        self._sizes = {name: _size(slot) for name, slot in state.stored_slots().items()}
        self._total = sum(self._sizes.values())

    def weigh(self, changed: Mapping[str, SlotValue | None]) -> None:
        """A grain that is already past a new, lower ceiling may still shrink."""
        limit = self._cell.spec.arena.max_bytes
        growth = sum(_size(slot) - self._sizes.get(name, 0) for name, slot in changed.items())
        if limit is not None and growth > 0 and self._total + growth > limit:
            raise too_large(self._cell, self._total + growth)
        self._total += growth
        for name, slot in changed.items():
            if slot is None:
                self._sizes.pop(name, None)
            else:
                self._sizes[name] = _size(slot)


def meter(state: State) -> Meter:
    if state.meter is None:
        state.meter = Meter(state)
    return state.meter
