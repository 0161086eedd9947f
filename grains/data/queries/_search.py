"""Finds a query's rows in one snapshot, in steps that are short however many grains there are.

Invariant: a plan only decides which grains are looked at. Whether one is wanted, and where it
sorts, is always worked out from its own slots, so an index cannot change a result.
"""

from collections.abc import Sequence
from typing import Any

from einkorn._core.drivers import checkpoint
from einkorn._core.errors import InvalidKey, StoreError
from einkorn.store import GrainRow, Snapshot, prefix_end

from ..._keys import Key, as_key, subject_of
from ...state._contents import Slots
from .._paths import KEY, Path
from .._rows import Rows
from .._sorting import inverted, kind_of_time, sort_key
from ._collecting import Best, Collector, Counter, Found, Sorter
from ._criteria import Criteria
from ._plan import Index, Walk, choose_plan

_STEP_ROWS, _STEP_BYTES = 128, 2**18
_FIRST_STEP = 64  # rows by an index, while their size is unknown


class Search:
    """Serves one task, in one snapshot. `after` is always the sort keys of a row."""

    def __init__(
        self, view: Snapshot, rows: Rows, criteria: Criteria, indexes: list[Index]
    ) -> None:
        self._view = view
        self._rows = rows
        self._tests = [(one.path, one.test(rows.codec)) for one in criteria.conditions]
        self._of_times = [one for one in criteria.conditions if one.unlike]
        self._order = criteria.order
        self._keys = _keys_in(criteria)
        self.plan = None if self._keys is not None else choose_plan(criteria, indexes, rows.codec)
        self._step = _FIRST_STEP
        self._after = b""  # the rank up to which no row is wanted

    @property
    def looks_up_keys(self) -> bool:
        return self._keys is not None

    async def first(self, size: int, after: Sequence[bytes] | None = None) -> Best:
        self._step = min(size + 1, _FIRST_STEP)
        await self._feed(best := Best(size), after)
        self._check_times(best.rows)
        return best

    async def sort(self, after: Sequence[bytes] | None = None) -> Sorter:
        await self._feed(sorter := Sorter(), after)
        return sorter

    async def count(self) -> int:
        self._order, counter = [], Counter()
        await self.visit(counter)
        return counter.count

    async def visit(self, collector: Collector) -> None:
        """Hand over every row, in whatever order is quickest."""
        if self.plan is not None and not self.plan.narrows:
            self.plan = None
        await self._feed(collector, None)

    async def _feed(self, collector: Collector, after: Sequence[bytes] | None) -> None:
        self._after = b"" if after is None else self._rank(after)
        if self._keys is not None:
            await self._look_up(self._keys, collector)
        elif self.plan is None:
            await self._scan(collector)
        elif isinstance(collector, Best):  # a walk ends once its own rows are enough
            step = self._step
            for walk in self.plan.walks:
                self._step = step
                await self._walk(walk, own := Best(collector.size), after)
                collector.merge(own)
        else:
            for walk in self.plan.walks:
                await self._walk(walk, collector, after)

    # Which grains are looked at.

    async def _scan(self, collector: Collector) -> None:
        id = None
        while (id := await self.scan_step(collector, id)) is not None:
            await checkpoint()

    async def scan_step(self, collector: Collector, after: int | None) -> int | None:
        """Look at the next grains by id. Return the last one's, or None if there were no more."""
        if not (page := await self._view.scan(self._rows.type, after, _STEP_ROWS, _STEP_BYTES)):
            return None
        await checkpoint()  # a call takes several steps of the loop, so each must be short
        await self._offer(page, collector)
        return page[-1].id

    async def _look_up(self, keys: list[Key], collector: Collector) -> None:
        view, type = self._view, self._rows.type
        for start in range(0, len(keys), _FIRST_STEP):
            wanted = keys[start : start + _FIRST_STEP]
            ids = [k if isinstance(k, int) else await view.resolve(type, k) for k in wanted]
            rows = await view.grains(type, sorted({id for id in ids if id is not None}))
            # By its own key, and not just by one of its other names.
            await self._offer([row for row in rows if row and row.key in wanted], collector)
            await checkpoint()

    async def _walk(self, walk: Walk, collector: Collector, after: Sequence[bytes] | None) -> None:
        for low, high in reversed(walk.ranges) if walk.descends else walk.ranges:
            if after is not None and walk.depth:
                ties, onward = walk.lead(after, walk.depth), walk.lead(after, walk.reach)
                if walk.descends:
                    end = min(high, prefix_end(ties))
                    await self._ascend(walk, max(low, onward), end, collector)
                    high = min(high, ties)
                else:
                    low = max(low, onward)
            if walk.depth and walk.descends:
                await self._descend(walk, low, high, collector)
            else:
                await self._ascend(walk, low, high, collector)
            if walk.depth and collector.last is not None:
                return

    async def _ascend(self, walk: Walk, low: bytes, high: bytes, collector: Collector) -> None:
        while low < high:
            entries, rows, has_more = await self._read(low, high, reverse=False)
            await self._offer(rows, collector)
            await checkpoint()
            if not has_more:
                return
            if walk.depth and (last := collector.last) is not None:
                bound = walk.lead(last.parts, walk.reach)
                if entries[-1][: len(bound)] > bound:
                    return
            low = entries[-1] + b"\0"

    async def _descend(self, walk: Walk, low: bytes, high: bytes, collector: Collector) -> None:
        """Go down the entries, but up through the ties in which a step ends: those go by key."""
        while low < high and collector.last is None:
            step = self._step
            entries, rows, has_more = await self._read(low, high, reverse=True)
            lead = await self._ties_of(walk, entries[-1], rows[-1]) if has_more else None
            if lead is None:
                await self._offer(rows, collector)
                high = entries[-1] if has_more else low
            else:
                ties, end = max(low, lead), min(high, prefix_end(lead))
                await self._offer(rows[: sum(entry >= end for entry in entries)], collector)
                if collector.last is None:
                    grown, self._step = self._step, min(step, self._step)
                    await self._ascend(walk, ties, end, collector)
                    self._step = grown
                high = ties
            await checkpoint()

    async def _ties_of(self, walk: Walk, entry: bytes, row: GrainRow | None) -> bytes | None:
        """Give how the entries begin that tie with this one, if its row can tell."""
        if row is None:
            return None
        lead = walk.lead(self._parts(row.key, await self._rows.slots(self._view, row)), walk.depth)
        if entry.startswith(lead):
            return lead
        if self._rows.current_slots(row) is None:  # a `migrate` may make up a value each time
            return None
        label = subject_of(self._rows.type, row.key)
        raise StoreError(f"an index is wrong about {label}: run `einkorn store verify`")

    async def _read(
        self, low: bytes, high: bytes, *, reverse: bool
    ) -> tuple[list[bytes], list[GrainRow | None], bool]:
        """Read a step's entries and their grains, and tell whether there may be more."""
        view, type, step = self._view, self._rows.type, self._step
        entries = [key for key, _ in await view.records(type, low, high, step, reverse=reverse)]
        ids = [int.from_bytes(entry[-8:]) for entry in entries]
        rows = await view.grains(type, ids) if ids else []
        if has_more := len(entries) == step:
            slots = (slot for row in rows if row is not None for slot in row.slots.values())
            size = sum(len(slot) for slot in slots if isinstance(slot, bytes))
            self._step = max(2, min(2 * step, _STEP_ROWS, step * _STEP_BYTES // (size + 1)))
        return entries, rows, has_more

    # Which of them are wanted.

    async def _offer(self, rows: Sequence[GrainRow | None], collector: Collector) -> None:
        reader, tests, found = self._rows, self._tests, []
        last = collector.last
        for row in rows:
            if row is None:
                continue
            key, slots = row.key, reader.current_slots(row)
            if slots is None:
                slots = await reader.slots(self._view, row)
                await checkpoint()  # a `migrate` is the user's code, and may be slow
            for path, test in tests:
                if not test(self._value(path, key, slots)):
                    break
            else:
                if last is None or not self._is_beyond(last, key, slots):
                    rank = self._rank(parts := self._parts(key, slots))
                    if rank > self._after or not self._after:
                        found.append(Found(rank, parts, row.id, key, slots))
        if not isinstance(collector, Best):  # which may yet drop them
            self._check_times(found)
        collector.add(found)

    def _check_times(self, rows: list[Found]) -> None:
        for one in self._of_times:
            for row in rows:
                if kind_of_time(self._value(one.path, row.key, row.slots)) == one.unlike:
                    raise one.refusal(subject_of(self._rows.type, row.key))

    def _is_beyond(self, last: Found, key: Key, slots: Slots) -> bool:
        """Tell by the first part of the order alone, which spares most rows of a scan the rest."""
        path, descends = self._order[0]
        part = sort_key(self._value(path, key, slots), self._rows.codec)
        return part < last.parts[0] if descends else part > last.parts[0]

    def _value(self, path: Path, key: Key, slots: Slots) -> Any:
        if path.field is None:
            return key
        value = self._rows.value(key, slots, path.field)
        return path.follow(value) if path.inner else value

    def _parts(self, key: Key, slots: Slots) -> list[bytes]:
        codec = self._rows.codec
        return [sort_key(self._value(path, key, slots), codec) for path, _ in self._order]

    def _rank(self, parts: Sequence[bytes]) -> bytes:
        pairs = zip(parts, self._order, strict=False)
        return b"".join([inverted(part) if one.descends else part for part, one in pairs])


def _keys_in(criteria: Criteria) -> list[Key] | None:
    """Give the only keys that the conditions allow, if they name any."""
    for one in criteria.conditions:
        names_keys = one.path == KEY and one.operator in ("eq", "in")
        if names_keys and all(type(value) in (int, str) for value in one.values):
            return [key for key in dict.fromkeys(one.values) if _is_key(key)]
    return None


def _is_key(key: object) -> bool:
    try:
        as_key(key)
    except InvalidKey:
        return False
    return True
