"""Builds and drops the indexes of one class, on the shards that this node owns.

Invariant: only a shard's owner changes its progress in the catalog, and only by a commit that is
refused if it is not that any more. Building, dropping and mending are one job: making each grain's
records those that the running code calls for. So a build can stop anywhere, and begin again.
"""

from collections.abc import Callable, Iterable
from functools import cache
from itertools import count
from typing import NamedTuple

import trio

from einkorn._core.errors import EinkornError, OutcomeUnknown, StoreError
from einkorn._core.time import Timer
from einkorn.store import (
    CLAIM,
    FIRST_NAMED_ID,
    INDEXES,
    Change,
    DropRecord,
    Expect,
    Group,
    PutRecord,
    Unexpected,
    prefix_end,
    shard_of,
)

from ...activation._activation import Activation
from ...classes._class import GrainClass
from ...declare._spec import GrainSpec
from .._rows import RowReader
from ._build import Build
from ._catalog import Catalog, Progress, read_catalog
from ._definitions import Indexes
from ._duplicates import describe_duplicates
from ._keys import LISTINGS, LISTINGS_END, TAG_BYTES, id_in, read_marks, stale_marks
from ._reconciling import Reconciling, bring_up_to_date, runs_other_indexes

_PREFIX = len(CLAIM) + TAG_BYTES  # of a claim
_PAGE = 256
_PAGES_BETWEEN_SAVES = 16
_ROUNDS_AT_ONCE = 4  # for grains that were only busy
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 2.0
_PAUSE_FOR_OTHER_NODES = 0.1


class Unbuilt(NamedTuple):
    claim: bytes  # whose index is not built
    duplicates: tuple[int, ...]  # two grains that may be the reason


class _Superseded(Exception):
    """The code or the shards have changed, or the system is closing."""


class IndexKeeper:
    """Is the `IndexUpkeep` of a class that has, or has had, an index."""

    def __init__(self, grain_class: GrainClass) -> None:
        self.backend = backend = grain_class.backend
        self.reserved: dict[bytes, trio.Event] = {}  # claims, until their turns have committed
        self.is_watching = False
        self._class = grain_class
        self._runtime = grain_class.runtime
        self._shards = 1 if backend.membership is None else backend.membership.shards
        self._indexes: dict[GrainSpec, Indexes] = {}
        self._build: Build | None = None
        self._page: Reconciling | None = None
        self._to_revisit: set[int] = set()
        self._first_catalog: bytes | None = None  # which waits for the class's first commit
        self._enforced: set[bytes] = set()  # prefixes of claims, where no other node can end that
        self._is_running = False
        self._pause = _SHORTEST_PAUSE
        self._timer: Timer | None = None
        self._reported: object = None
        self._changed = trio.lowlevel.ParkingLot()

    def indexes_of(self, spec: GrainSpec) -> Indexes:
        if spec not in self._indexes:
            names = self._class.slot_names(spec)
            reader = RowReader(self._class.name, spec, self._runtime.codec, names)
            self._indexes[spec] = Indexes(reader)
        return self._indexes[spec]

    # The catalog.

    async def take_over(self) -> None:
        goal = (indexes := self.indexes_of(self._class.spec)).parts
        self._build = self._first_catalog = None
        self._enforced = set()
        is_empty = await self._is_empty()
        done = Progress(goal, goal)
        is_alone = not self._class.placement.is_shared
        if is_empty and is_alone and await self.backend.record(self._class.name, INDEXES) is None:
            # Any record would make it a class that has stored something, and so bind its shape.
            self._first_catalog, self.is_watching = Catalog((done,)).pack(), True
            return
        stale = stale_marks(await read_marks(self.backend, self._class.name), indexes.marks)
        catalog = await self._update(lambda _, shard: done if is_empty else shard.towards(goal))
        own = {number: catalog.shards[number] for number in self._class.placement.held_shards}
        self._build = Build(goal, own, self._shards, stale)
        self._changed.unpark_all()  # the class's first commit may have brought the catalog
        self._wake()

    async def _is_empty(self) -> bool:
        """Tell whether no grain is stored, nor can be until `take_over` has returned."""
        if next(self._class.look_at_all(), None) is not None:
            return False
        async with self.backend.snapshot() as view:
            listings = await view.records(self._class.name, LISTINGS, LISTINGS_END, 1)
            return not (listings or await view.scan(self._class.name, None, 1))

    async def _update(self, decide: Callable[[int, Progress], Progress]) -> Catalog:
        """Change the progress of this node's shards, and return the catalog."""
        placement = self._class.placement
        while True:
            data = await self.backend.record(name := self._class.name, INDEXES)
            old = read_catalog(data, self._shards)
            shards = {n: decide(n, old.shards[n]) for n in placement.held_shards}
            if not (shards := {n: new for n, new in shards.items() if new != old.shards[n]}):
                return old
            packed = (catalog := old.changed(shards)).pack()
            write = DropRecord(INDEXES) if packed is None else PutRecord(INDEXES, packed)
            fences = [Change(name, _ids_by_shard(self._shards)[n]) for n in shards]
            change = Change(records_of=name, expects=[Expect(INDEXES, (data,))], records=[write])
            try:
                await self._runtime.committer.commit(object(), Group([*fences, change]))
            except Unexpected:
                continue
            except OutcomeUnknown as error:  # a call that waits for this has not begun
                raise StoreError(f"the indexes of {name} could not be noted: {error}") from error
            except StoreError:
                if shards.keys() <= {*placement.held_shards}:
                    raise
            else:
                self._changed.unpark_all()
                return catalog

    async def unbuilt(self, claims: Iterable[bytes]) -> Unbuilt | None:
        """Find one of these claims that the store could hold another grain's values against."""
        if not (claims := [claim for claim in claims if claim[:_PREFIX] not in self._enforced]):
            return None
        is_settled = not (self._class.placement.is_shared or self._class.is_unprepared)
        enforced = self._enforced if is_settled else set()
        first, data = self._first_catalog, await self.backend.record(self._class.name, INDEXES)
        catalog = read_catalog(data or first)
        for claim in claims:
            if not catalog.enforces(claim[:_PREFIX]):
                pairs = (shard.duplicates for shard in catalog.shards if shard.duplicates)
                return Unbuilt(claim, next(pairs, ()))
            enforced.add(claim[:_PREFIX])
        return None

    async def until_changed(self) -> None:
        with trio.move_on_after(_PAUSE_FOR_OTHER_NODES):
            await self._changed.park()

    # As the observers see it.

    def note_commit(self, change: Change) -> None:
        if self._page is not None:
            self._page.note_commit(change.id)
        elif self._first_catalog is None:
            self.is_watching = False
        if self._first_catalog is not None:
            change.records = [*change.records, PutRecord(INDEXES, self._first_catalog)]
            self._first_catalog = None
            self._class.prepare_again()  # which builds them after all, should that commit fail

    def revisit(self, id: int) -> None:
        self._to_revisit.add(id)
        self._wake()

    async def until_written(self, id: int) -> None:
        if (page := self._page) is not None and id in page.writing:
            await page.is_over.wait()

    # The work in the background.

    @property
    def _has_work(self) -> bool:
        if (build := self._build) is None or self._runtime.closing:
            return False
        return not build.is_over or bool(self._to_revisit)

    def _wake(self) -> None:
        if self._has_work and not self._is_running:
            self._is_running = True
            self._runtime.timers.cancel(self._timer)
            self._runtime.start_work(self._run)

    async def _run(self) -> None:
        rounds = 0
        while self._has_work and rounds < _ROUNDS_AT_ONCE:
            rounds += 1
            try:
                await self._class.prepare_to_write()
                if (build := self._build) is not None:
                    await self._run_round(build, self.indexes_of(self._class.spec))
            except _Superseded:
                rounds = 0
            except EinkornError as error:
                self._report(f"the indexes of {self._class.name} wait: {error}")
                break
        self._is_running = False
        if self._has_work:
            self._timer = self._runtime.timers.call_later(self._pause, self._wake)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE) if self._has_work else _SHORTEST_PAUSE

    async def _run_round(self, build: Build, indexes: Indexes) -> None:
        def at_end(number: int, shard: Progress) -> Progress:
            self._check_is_current(build)
            return build.at_end(number, shard)

        if await self._has_old_code(indexes):
            return
        await self._runtime.committer.commit(object(), None)  # what that code has written
        build.begin_round()
        ids = sorted({*(build.to_visit or ()), *(revisited := [*self._to_revisit])})
        for start in range(0, len(ids), _PAGE):
            await self._reconcile(build, indexes, ids[start : start + _PAGE])
        if build.to_visit is None:
            await self._pass_over_all(build, indexes)
        for prefix in build.stale:
            await self._pass_over_marked(build, indexes, prefix)
        if build.after:
            await self._update(at_end)
        self._to_revisit.difference_update(revisited)
        if problem := await describe_duplicates(self.backend, indexes, build.duplicates):
            self._report(problem)
        build.end_round(self._class.placement.held_shards)

    async def _has_old_code(self, indexes: Indexes) -> bool:
        """Have the grains take up the code of a reload, and tell whether any has yet to."""
        grain_class, spec = self._class, self._class.spec
        replaced = (old for old in self._runtime.successors if isinstance(old, GrainSpec))
        earlier = [old for old in replaced if old.shares_a_name(spec)]
        grains: Iterable[Activation] = grain_class.activations() if earlier else ()
        if any(old.reload.boundary == "supervised_restart" for old in earlier):
            grains = grain_class.look_at_all()  # a packed one would go on with its code too
        found = False
        for number, seen in enumerate(grains):
            if runs_other_indexes(seen, indexes) and (grain := grain_class.find(seen.id)):
                bring_up_to_date(grain)
                found = True
            if not number % _PAGE:
                await trio.lowlevel.checkpoint()
        if found:
            await self._runtime.committer.commit(object(), None)
        return found

    async def _pass_over_all(self, build: Build, indexes: Indexes) -> None:
        last = min(build.after.values())

        def so_far(number: int, shard: Progress) -> Progress:
            self._check_is_current(build)
            return build.so_far(number, shard, last)

        for pages in count(1):
            if not (ids := await self._ids_after(last, has_indexes=bool(indexes.all))):
                return
            await self._reconcile(build, indexes, [id for id in ids if build.wants(id)])
            last = ids[-1]
            if not pages % _PAGES_BETWEEN_SAVES:
                await self._update(so_far)

    async def _pass_over_marked(self, build: Build, indexes: Indexes, prefix: bytes) -> None:
        low, high = prefix, prefix_end(prefix)
        while page := await self.backend.records(self._class.name, low, high, _PAGE):
            await self._reconcile(build, indexes, [id_in(key) for key, _ in page])
            low = page[-1][0] + b"\0"

    async def _ids_after(self, last: int, *, has_indexes: bool) -> list[int]:
        """Read the next ids of grains that have state, or that have records and perhaps none."""
        name, low = self._class.name, LISTINGS if last < 0 else LISTINGS + last.to_bytes(8) + b"\0"
        async with self.backend.snapshot() as view:
            listed = [id_in(key) for key, _ in await view.records(name, low, LISTINGS_END, _PAGE)]
            rows = await view.scan(name, None if last < 0 else last, _PAGE) if has_indexes else []
        pages = [page for page in (listed, [row.id for row in rows]) if page]
        end = min((page[-1] for page in pages), default=0)
        return sorted({id for page in pages for id in page if id <= end})

    async def _reconcile(self, build: Build, indexes: Indexes, ids: list[int]) -> None:
        await trio.lowlevel.checkpoint()
        self._check_is_current(build)
        held = self._class.placement.held_shards
        if not (ids := [id for id in ids if shard_of(id, self._shards) in held]):
            return
        self._page = page = Reconciling(self._class, indexes, ids)
        self.is_watching = True
        try:
            await page.read()
            self._check_is_current(build)
            page.write(self.reserved)
            await page.is_over.wait()
        finally:
            self._page = None
        build.note_left(page.left)

    def _check_is_current(self, build: Build) -> None:
        if build is not self._build or self._class.is_unprepared or self._runtime.closing:
            raise _Superseded

    def _report(self, problem: str) -> None:
        if problem != self._reported:
            self._reported = problem
            self._runtime.log.error("%s", problem)


def keeper_of(grain: Activation) -> IndexKeeper:
    assert isinstance(grain.grain_class, GrainClass)
    keeper = grain.grain_class.indexes
    assert isinstance(keeper, IndexKeeper)
    return keeper


@cache
def _ids_by_shard(shards: int) -> dict[int, int]:
    """Find an id in each shard that no grain is likely to have, for a commit to be fenced by."""
    ids: dict[int, int] = {}
    for id in count(FIRST_NAMED_ID - 2**40, -1):
        ids.setdefault(shard_of(id, shards), id)
        if len(ids) == shards:
            break
    return ids
