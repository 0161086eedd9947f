"""Adds a grain's index entries to each commit that changes them."""

from collections.abc import Iterable
from enum import Enum
from typing import Any, Protocol

from einkorn._core.codec import is_immutable
from einkorn.store import Change

from ..._keys import Key
from ...activation._activation import Activation
from ...state._contents import Changed
from ...state._edit import Edit, StateObserver
from ...state._state import State
from .._sorting import grain_sort_key
from ._definitions import NO_KEYS, Indexes, Keys
from ._keys import Listing, listing_key, read_listing, relist


class Upkeep(Protocol):
    """Is what an observer needs of the keeper of its class's indexes."""

    is_watching: bool  # it must hear of each commit

    def note_commit(self, change: Change) -> None: ...

    def revisit(self, id: int) -> None: ...

    async def until_written(self, id: int) -> None: ...


class IndexObserver(StateObserver):
    """Knows the records that one grain has, as of its last commit, be that on its way still."""

    __slots__ = ("upkeep", "indexes", "listed", "wanted", "_key", "_tie")

    def __init__(self, upkeep: Upkeep, indexes: Indexes) -> None:
        self.upkeep = upkeep
        self.indexes = indexes
        self.listed: Listing = ()
        self.wanted: Keys | None = None  # once this activation has changed the grain
        self._key: Key = ""
        self._tie = b""  # the sort key of that

    async def load(self, grain: Activation) -> None:
        await self.upkeep.until_written(grain.id)
        backend, type = grain.grain_class.backend, grain.grain_class.name
        self.listed = read_listing(await backend.record(type, listing_key(grain.id)))

    def pack(self) -> object:
        return self.listed

    def unpack(self, packed: Listing) -> None:
        self.listed = packed

    def note_name(self, grain: Activation) -> None:
        if self.wanted is not None and grain.state is not None and grain.holder is None:
            self.wanted = self.indexes.keys_of_slots(grain.id, grain.own_key, grain.state.saved)
        self.upkeep.revisit(grain.id)  # as its entries end in its key

    def check(self, grain: Activation, edit: Edit) -> None:
        if (state := edit.state) is None:
            edit.notes[self] = NO_KEYS
            return
        indexes, slots = self.indexes, edit.slots
        if (
            self.wanted is None
            or edit.kind != "change"
            or not slots.keys().isdisjoint(indexes.fields)
        ):
            values = self._values(grain, state, indexes.fields, slots)
            if (key := grain.own_key) != self._key:
                self._key, self._tie = key, grain_sort_key(key)
            edit.notes[self] = keys = indexes.keys(grain.id, key, self._tie, values)
            if edit.kind != "change":  # which stores every field
                keys.entries.extend(indexes.marks_for(grain.id, state.saved))

    def _values(
        self, grain: Activation, state: State, names: Iterable[str], slots: Changed
    ) -> dict[str, Any]:
        """Return what a load would give, once these slots are stored."""
        values, live = {}, state.live
        for name in names:
            if name in live and (is_immutable(value := live[name]) or isinstance(value, Enum)):
                values[name] = value
            else:
                slot = state.slot(name) if (new := slots.get(name)) is None else new
                values[name] = self.indexes.reader.value(grain.own_key, {name: slot}, name)
        return values

    def add_records(self, grain: Activation, edit: Edit, change: Change) -> None:
        if self.upkeep.is_watching:
            self.upkeep.note_commit(change)
        if (keys := edit.notes.get(self)) is not None:
            self.wanted = keys
            self.relist(change, keys.entries)

    def relist(self, change: Change, new: Listing) -> None:
        relist(change, self.listed, new)
        self.listed = new


def observer_of(grain: Activation) -> IndexObserver | None:
    return next((one for one in grain.observers if isinstance(one, IndexObserver)), None)
