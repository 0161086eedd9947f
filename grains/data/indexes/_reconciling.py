"""Makes the records of some grains just those that the running code calls for, beside live turns.

Invariant: it waits for no turn, as that may be waiting for the index. A grain that is in memory is
written through its gate, so in order with its turns. Any other is written directly, and cannot load
meanwhile. One that has changed since it was read goes by what its observer knows, or else is left.
"""

from collections.abc import Collection, Iterable
from functools import partial
from typing import NamedTuple

import trio

from einkorn._core.errors import EinkornError
from einkorn.store import Change

from ...activation._activation import Activation
from ...activation._lifecycle import Phase
from ...activation._transaction import AfterCommit, size_of
from ...classes._class import GrainClass
from ._definitions import NO_KEYS, Indexes, Keys, Part
from ._duplicates import read_keys
from ._keys import Listing, id_in, listing_key, read_listing, relist
from ._observer import observer_of

_GRAINS_PER_STEP = 64


class Left(NamedTuple):
    """Says why a grain must be looked at again."""

    lacks: frozenset[Part]  # the parts that may not be exact for it
    duplicate: int | None = None  # another grain that has its unique values


class Reconciling:
    """Is the work on one page of grains."""

    def __init__(self, grain_class: GrainClass, indexes: Indexes, ids: list[int]) -> None:
        self.left: dict[int, Left] = {}
        self.writing: set[int] = set()  # the grains whose commits are on their way
        self.is_over = trio.Event()
        self._class = grain_class
        self._indexes = indexes
        self._ids = ids
        self._busy = Left(indexes.parts)
        in_memory = filter(None, map(grain_class.active.get, ids))
        self._changed = {grain.id for grain in in_memory if _wanted_by(grain) is not None}
        self._stored: dict[int, tuple[Listing, Keys]] = {}
        self._holders: dict[bytes, int | None] = {}  # of the claims that are wanted, and not listed
        self._kept: set[bytes] = set()  # those of them that their holders have a right to

    def note_commit(self, id: int) -> None:
        self._changed.add(id)

    async def read(self) -> None:
        type, indexes = self._class.name, self._indexes
        async with self._class.backend.snapshot() as view:
            rows = await view.grains(type, self._ids) if indexes.all else [None] * len(self._ids)
            listings = await view.records_at(type, [*map(listing_key, self._ids)])
            for count, (id, row, listing) in enumerate(zip(self._ids, rows, listings, strict=True)):
                keys = NO_KEYS if row is None else await read_keys(view, indexes, row)
                if keys is not None:
                    self._stored[id] = read_listing(listing), keys
                elif row and row.version > indexes.reader.spec.version:
                    self.left[id] = self._busy
                else:  # queries must scan, and so report it, but others' turns need not wait
                    self.left[id] = Left(frozenset(index.entries for index in indexes.all))
                if count % _GRAINS_PER_STEP == _GRAINS_PER_STEP - 1:
                    await trio.lowlevel.checkpoint()
            if not (claims := [*self._unlisted_claims()]):
                return
            for claim, holder in zip(claims, await view.records_at(type, claims), strict=True):
                self._holders[claim] = None if holder is None else id_in(holder)
            holders = {holder for holder in self._holders.values() if holder is not None}
            for row in filter(None, await view.grains(type, sorted(holders))):
                held = (await read_keys(view, indexes, row) or NO_KEYS).claims
                self._kept.update(claim for claim in held if self._holders.get(claim) == row.id)

    def _unlisted_claims(self) -> Iterable[bytes]:
        for id, (listed, keys) in self._stored.items():
            grain = self._class.active.get(id)
            claims = (*keys.claims, *((grain and _wanted_by(grain)) or NO_KEYS).claims)
            yield from (claim for claim in claims if claim not in listed)

    def write(self, reserved: Collection[bytes]) -> None:
        """Submit all the changes at a stretch. `reserved` are the claims that turns are taking."""
        self._holders = {key: id for key, id in self._holders.items() if key not in reserved}
        self.writing = set(self._stored)
        for id, (listed, keys) in self._stored.items():
            is_right = {*listed} == {*keys.entries, *keys.claims}
            if is_right and id not in self._changed:
                self.writing.remove(id)
            elif not self._write(id, listed, keys):
                self.writing.remove(id)
                self.left[id] = self._busy
        if not self.writing:
            self.is_over.set()

    def _write(self, id: int, listed: Listing, keys: Keys) -> bool:
        """Submit one grain's change, and tell whether it could be."""
        if not self._class.placement.is_here(id):
            return False
        change, settle = Change(self._class.name, id), partial(self._settle, id)
        if (grain := self._class.find(id) if self._indexes.all else None) is None:
            if id in self._changed:
                return False
            relist(change, listed, self._obtainable(id, listed, keys))
            self._class.runtime.committer.submit(object(), change, size_of(change), settle)
            return True
        if runs_other_indexes(grain, self._indexes):
            bring_up_to_date(grain)
            return False
        observer = observer_of(grain)
        if observer is None or grain.gate.broken or (grain.holder and grain.holder.is_sealed):
            return False
        if observer.wanted is None and id in self._changed:
            return False
        observer.relist(change, self._obtainable(id, observer.listed, observer.wanted or keys))
        # Even with nothing to add, as the commit that has made it right may yet fail.
        grain.write(change if change.records else None, AfterCommit(settle))
        return True

    def _obtainable(self, id: int, listed: Listing, keys: Keys) -> Listing:
        """List the keys, but for the claims that others hold, which are never taken away."""
        new = [*keys.entries]
        for claim in keys.claims:
            if claim in listed or self._holders.get(claim, -1) in (None, id):
                self._holders[claim] = id
                self._kept.add(claim)
                new.append(claim)
            else:
                earlier = self.left.get(id, Left(frozenset()))
                lacks = {part for part in self._indexes.parts if claim.startswith(part.prefix)}
                holder = self._holders.get(claim) if claim in self._kept else earlier.duplicate
                self.left[id] = Left(earlier.lacks | lacks, holder)
        return new

    def _settle(self, id: int, failed: EinkornError | None) -> None:
        self.writing.discard(id)
        if failed is not None:
            self.left[id] = self._busy
        if not self.writing:
            self.is_over.set()


def _wanted_by(grain: Activation) -> Keys | None:
    return None if (observer := observer_of(grain)) is None else observer.wanted


def runs_other_indexes(grain: Activation, indexes: Indexes) -> bool:
    """Tell whether a grain has yet to take up the code of a reload, which has changed them."""
    if grain.phase in (Phase.NEW, Phase.LOCATED, Phase.REMOVED):
        return False
    if (observer := observer_of(grain)) is None:
        return bool(indexes.parts)
    return (observer.indexes.parts, observer.indexes.marks) != (indexes.parts, indexes.marks)


def bring_up_to_date(grain: Activation) -> None:
    if grain.outdated == "message":
        grain.wake()
    elif grain.outdated != "idle" and grain.spec is not grain.grain_class.spec:
        grain.passivate()  # it would keep its code until it crashed
