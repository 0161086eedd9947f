"""Holds the records of a class's indexes against each other, and against its grains' state.

With no class at hand it goes by the catalog, which has the paths. It cannot then judge the place of
a value that needs code: one of a user's class, a default, or one that is still to be migrated.
"""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import dataclass, field

import trio

from einkorn._core.codec import Codec, Limits
from einkorn._core.errors import EinkornError, StoreError
from einkorn.store import CLAIM, INDEXES, Backend, GrainRow, Snapshot, prefix_end, shard_of

from ..._keys import subject_of
from ...declare._spec import GrainSpec
from .._sorting import UNORDERED, grain_sort_key, sort_key
from ._catalog import Catalog, read_catalog, unpack_catalog
from ._definitions import Indexes, Part, claim_of
from ._duplicates import indexes_in, read_keys, rows_of
from ._keys import (
    ENTRIES,
    LISTINGS,
    MARKS,
    Listing,
    entry_key,
    id_in,
    is_claim,
    listing_key,
    read_listing,
    stale_marks,
)

_PAGE = 256
_MOST_LISTED = 100


@dataclass
class IndexReport:
    checked: int = 0  # entries and claims that were held against the state
    unjudged: int = 0  # those whose values only the class could read
    problem_count: int = 0
    problems: list[str] = field(default_factory=list)  # the first of them

    def note(self, problem: str) -> None:
        self.problem_count += 1
        if len(self.problems) < _MOST_LISTED:
            self.problems.append(problem)


async def verify_indexes(backend: Backend, specs: list[GrainSpec]) -> IndexReport:
    """Check the indexes of every stored class, with the code of those that are given."""
    report = IndexReport()
    found = [await indexes_in(backend, spec) for spec in specs if spec.indexes]
    known = {indexes.reader.type: indexes for indexes in found if indexes is not None}
    for type in await backend.types():
        try:
            async with backend.snapshot() as view:
                await verify_class(view, type, known.get(type), report)
        except StoreError as error:
            report.note(f"the indexes of {type} cannot be read: {error}")
    return report


async def verify_class(
    view: Snapshot, type: str, indexes: Indexes | None, report: IndexReport
) -> None:
    if (data := await view.record(type, INDEXES)) is not None:
        try:
            unpack_catalog(data)
        except ValueError as error:
            report.note(f"the catalog of the indexes of {type} is damaged: {error}")
    audit = _Audit(view, type, read_catalog(data), indexes, report)
    await audit.check_listings()
    await audit.check_records(ENTRIES, lambda key, _: id_in(key))
    await audit.check_records(MARKS, lambda key, _: id_in(key))
    await audit.check_records(CLAIM, lambda _, value: id_in(value))
    if data:
        await audit.check_grains()


class _Audit:
    def __init__(
        self, view: Snapshot, type: str, catalog: Catalog, code: Indexes | None, report: IndexReport
    ) -> None:
        self._view = view
        self._type = type
        self._shards = catalog.shards
        self._code = code
        self._report = report
        self._codec = Codec(Limits.widest())

    def _built(self, id: int) -> frozenset[Part]:
        return self._shards[shard_of(id, len(self._shards))].built

    def _note(self, key: int | str, problem: str) -> None:
        self._report.note(f"{subject_of(self._type, key)} {problem}")

    async def _pages(self, prefix: bytes) -> AsyncGenerator[list[tuple[bytes, bytes]], None]:
        low = prefix
        while page := await self._view.records(self._type, low, prefix_end(prefix), _PAGE):
            yield page
            low = page[-1][0] + b"\0"
            await trio.lowlevel.checkpoint()

    async def _listings(self, ids: list[int]) -> list[Listing]:
        stored = await self._view.records_at(self._type, [*map(listing_key, ids)])
        return [*map(read_listing, stored)]

    async def check_listings(self) -> None:
        """Check that all that is listed is there, and that a grain with no state is in no index."""
        async with aclosing(self._pages(LISTINGS)) as pages:
            async for page in pages:
                listed = [(id_in(key), one) for key, data in page for one in read_listing(data)]
                values = await self._view.records_at(self._type, [key for _, key in listed])
                ids = [id_in(key) for key, _ in page]
                rows = dict(zip(ids, await self._view.grains(self._type, ids), strict=True))
                for (id, key), value in zip(listed, values, strict=True):
                    if value is None or (is_claim(key) and id_in(value) != id):
                        self._note(id, "has lost an entry of an index")
                    elif rows[id] is None and any(key.startswith(p[0]) for p in self._built(id)):
                        self._note(id, "has no state, and is in an index")

    async def check_records(self, prefix: bytes, holder: Callable[[bytes, bytes], int]) -> None:
        """Check that each of them is listed by its grain."""
        async with aclosing(self._pages(prefix)) as pages:
            async for page in pages:
                ids = [holder(*record) for record in page]
                for id, (key, _), listed in zip(ids, page, await self._listings(ids), strict=True):
                    if key not in listed:
                        self._note(id, "has an entry of an index that nothing would remove")

    async def check_grains(self) -> None:
        async with aclosing(rows_of(self._view, self._type)) as pages:
            async for page in pages:
                listings = await self._listings([row.id for row in page])
                for row, listed in zip(page, listings, strict=True):
                    await self._check_grain(row, listed)

    async def _check_grain(self, row: GrainRow, listed: Listing) -> None:
        keys = self._code and await read_keys(self._view, self._code, row)
        marks = [key[:-8] for key in listed if key.startswith(MARKS)]
        if self._code and stale_marks(marks, self._code.marks):
            keys = None  # its entries were made with another default
        for part in sorted(self._built(row.id)):
            has = [key for key in listed if key.startswith(part.prefix)]
            if keys and self._code and part in self._code.parts:
                wanted = [k for k in (*keys.entries, *keys.claims) if k.startswith(part.prefix)]
            elif (plain := self._plain_keys(row, part)) is not None:
                wanted = plain
            elif len(has) == 1 or (is_claim(part.prefix) and not has):
                self._report.unjudged += 1
                continue
            else:
                wanted = [b""]
            self._report.checked += 1
            if has != wanted:
                fields = ", ".join("__".join(path) or "key" for path in part.paths)
                how = "has other values in" if has else "is missing from"
                self._note(
                    row.key, f"{how} the {'unique ' * is_claim(part.prefix)}index on {fields}"
                )

    def _plain_keys(self, row: GrainRow, part: Part) -> list[bytes] | None:
        """Return the grain's keys of that part, unless it takes the class to know them."""
        if row.version < part.version or any(len(path) > 1 for path in part.paths):
            return None
        try:
            slots = [row.slots[path[0]] if path else None for path in part.paths]
            values = [row.key if slot is None else self._decode(slot) for slot in slots]
            sorted_as = [sort_key(value, self._codec) for value in values]
        except (KeyError, EinkornError):
            return None
        if any(key.startswith(UNORDERED) for key in sorted_as):
            return None
        if is_claim(part.prefix):
            return [*filter(None, [claim_of(part, sorted_as)])]
        return [entry_key(part.prefix, b"".join(sorted_as) + grain_sort_key(row.key), row.id)]

    def _decode(self, slot: bytes | int) -> object:
        return slot if isinstance(slot, int) else self._codec.decode(slot)
