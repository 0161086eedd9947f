"""Carries out `_plan.py`: it offers classes, and claims and hands over their shards.

Invariant: while a class is handing shards over, nothing else changes which ones it has. A shard is
released only when it has no resident and nothing uncommitted. One that does not empty in time is
opened again until the turns that held it up are over, and is then tried with more patience. Staying
closed would hold all its grains up behind one slow turn, and for ever if that turn is calling one
of them.
"""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from itertools import chain, filterfalse
from typing import NamedTuple, TypeVar

import trio

from einkorn._core.errors import EinkornError, ShardMoved, StoreError
from einkorn.store import Change, ClassShards, Roster, shard_of

from ..activation._activation import Activation
from ..activation._transaction import CommitParticipant
from ..classes._class import GrainClass
from ..classes._registry import Registry
from ..mail._outbox import commit_change
from ._placement import ClusterPlacements, Shard
from ._plan import plan_for, quota_of

T = TypeVar("T")

_PAUSE_AFTER_REOPENING = 0.2  # for the calls that waited at a shard while it was closed
_FIRST_PATIENCE = 0.25
_SPARED_FOR = 4  # times as long as a shard has wound down in vain
_MOST_RESIDENTS = 1024  # in the shards that are closed together, unless one alone has more


class _Offer(NamedTuple):
    version: int
    looks: int  # at the roster that had begun; only a later one is sure to show the offer


class ShardBalancer:
    """Keeps this node's shards at its quota, class by class."""

    def __init__(
        self,
        registry: Registry,
        cluster: ClusterPlacements,
        longest_turn: float,
        on_balanced: Callable[[], object],
    ) -> None:
        self.terms_ended = 0
        self._registry = registry
        self._runtime = registry.runtime
        self._cluster = cluster
        self._membership = cluster.membership
        self._watcher = cluster.watcher
        self._longest_turn = longest_turn
        self._on_balanced = on_balanced
        self._offers: dict[GrainClass, _Offer] = {}
        self._all_offered_at: dict[GrainClass, float] = {}
        self._no_handover_until: dict[GrainClass, float] = {}
        self._handing_over: set[GrainClass] = set()
        self._draining_since: float | None = None
        self._refused: set[str] = set()
        self._borrowed: tuple[str, int] | None = None  # until it is known to have gone back
        self._work = trio.Event()
        self._lock = trio.StrictFIFOLock()

    async def _in_this_term(self, request: Awaitable[T]) -> T:
        """Await the store, and refuse an answer that tells of a term which has ended since."""
        before = self.terms_ended
        answer = await request
        if self.terms_ended != before:
            raise StoreError("this node was taken for dead, and has to join again")
        return answer

    # Offers.

    def offered(self, name: str) -> GrainClass | None:
        """Find a class that this node offers, by any name that it has on any node."""
        if (grain_class := self._registry.classes.get(name)) in self._offers:
            return grain_class
        classes = self._watcher.roster.classes
        wanted = classes.get(name)
        same = (k for k in self._offers if wanted is not None and classes.get(k.name) is wanted)
        return next(same, None)

    async def offer(self, grain_class: GrainClass) -> None:
        """Say in the store that this node can host the class, unless it cannot or has said so."""
        offer, version = self._offers.get(grain_class), grain_class.spec.version
        if grain_class.hosted and (offer is None or offer.version != version):
            self._all_offered_at.setdefault(grain_class, trio.current_time() + self._watcher.tick)
            await grain_class.adopt()
            await self._store_offer(grain_class, version)

    async def _store_offer(self, grain_class: GrainClass, version: int) -> None:
        await self._in_this_term(self._membership.claim(grain_class.name, version, 0))
        self._offers[grain_class] = _Offer(version, self._watcher.begun)

    def note_all_offered(self, name: str) -> None:
        """Let a new class be claimed at once, as every node has had its chance to offer it."""
        if (grain_class := self.offered(name) or self._registry.classes.get(name)) is not None:
            self._all_offered_at[grain_class] = -math.inf
        self._watcher.look_now()

    async def offer_all(self, roster: Roster) -> bool:
        """Offer the classes that the cluster uses, and return whether any offer is new."""
        before = dict(self._offers)
        for name in roster.classes:
            try:
                await self.offer(self.offered(name) or self._registry.class_named(name))
            except StoreError:
                raise
            except EinkornError as error:
                if name not in self._refused:
                    self._refused.add(name)
                    self._runtime.log.warning("this node does not host %s: %s", name, error)
        return self._offers != before

    # Balance.

    def wake(self) -> None:
        self._work.set()

    @trio.lowlevel.enable_ki_protection
    async def run(self) -> None:
        while True:
            await self._work.wait()
            self._work = trio.Event()
            with suppress(StoreError):  # the next roster brings another try
                await self.balance()

    async def balance(self, *, at_once: bool = False) -> None:
        """Take one step for each class. With `at_once`, a new one waits for no other offers."""
        async with self._lock:
            roster, look = self._watcher.roster, self._watcher.seen
            if (own := roster.nodes.get(self._runtime.id)) is None or self._runtime.closed:
                return
            await self._give_back()
            if own.profile.draining and self._draining_since is None:
                self._draining_since = trio.current_time()
            if await self.offer_all(roster):
                self._cluster.roster_has_changed()
            for grain_class, offer in list(self._offers.items()):
                shards = roster.classes.get(grain_class.name)
                if shards is None or grain_class in self._handing_over:
                    continue
                if self._runtime.id in shards.hosts:
                    await self._balance(grain_class, shards, roster, at_once)
                elif look > offer.looks:
                    # Another node's rename has merged it into a class, without offers or shards.
                    await self._store_offer(grain_class, grain_class.spec.version)
                    await self._read_owned(grain_class)
                    self._cluster.roster_has_changed()
        self._on_balanced()

    async def _balance(
        self, grain_class: GrainClass, shards: ClassShards, roster: Roster, at_once: bool
    ) -> None:
        node = self._runtime.id
        if shards.owners.count(node) != self._held(grain_class):
            await self._read_owned(grain_class)
        all_offered = at_once or trio.current_time() >= self._all_offered_at[grain_class]
        held = self._held(grain_class)
        plan = plan_for(node, shards, roster.nodes, held, all_offered=all_offered)
        if plan.release:
            self._begin_handover(grain_class, plan.release)
            return
        for shard in self._cluster.of(grain_class).shards.values():
            shard.wind_down(-math.inf)
        if plan.claim_up_to:
            await self._claim(grain_class, plan.claim_up_to)

    def _held(self, grain_class: GrainClass) -> int:
        return len(self._cluster.of(grain_class).shards)

    async def _claim(self, grain_class: GrainClass, quota: int) -> None:
        before = self._held(grain_class)
        version = (self._offers.get(grain_class) or grain_class.spec).version
        self._runtime.begin_work()
        try:
            await self._membership.claim(grain_class.name, version, quota)
            await self._read_owned(grain_class)
        finally:
            self._runtime.end_work()
        if self._held(grain_class) != before:
            self._cluster.roster_has_changed()

    async def _read_owned(self, grain_class: GrainClass) -> None:
        epochs = await self._in_this_term(self._membership.owned(grain_class.name))
        if self._cluster.of(grain_class).hold(epochs):
            self._serve_what_waited(grain_class)

    def _serve_what_waited(self, grain_class: GrainClass) -> None:
        self._registry.scheduler.poll_soon(grain_class)
        self._registry.sweeper.wake()  # the last owner may have died in the middle of a deletion
        self._registry.eraser.resume()
        if grain_class.spec.workflows:
            self._registry.workflows.sweep()
        self._cluster.router.place_all()

    def _begin_handover(self, grain_class: GrainClass, count: int) -> None:
        now, since = trio.current_time(), self._draining_since
        if (pause := self._no_handover_until.get(grain_class, now) - now) > 0:
            self._watcher.look_within(pause)
            return
        is_overdue = since is not None and now >= since + self._longest_turn
        by_force = is_overdue and not self._runtime.closing  # a shutdown has its own deadline
        held = list(self._cluster.of(grain_class).shards.values())
        is_busy = partial(self._is_busy, by_force)
        self._wind_down(held, count, is_busy, now)
        if shards := held[:count] if by_force else choose_shards(held, count, is_busy):
            self._handing_over.add(grain_class)
            handover = Handover(self._cluster, grain_class, shards, by_force, is_busy)
            self._runtime.start_work(partial(self._hand_over, grain_class, handover))
        else:
            self._watcher.look_soon()

    def _is_busy(self, by_force: bool, shard: Shard) -> bool:
        """Tell whether it has work to wait for: steps and, unless the node is leaving, tasks."""
        if by_force or not self._registry.scheduler.tasks:
            return False
        if self._draining_since is None:
            return any(grain.tasks for grain in shard.residents)
        return any(grain.runs is not None and grain.runs.busy for grain in shard.residents)

    def _wind_down(
        self, held: list[Shard], count: int, is_busy: Callable[[Shard], bool], now: float
    ) -> None:
        """Let no new step begin in the shards that are to go, or they might never be at rest.

        A node that stays holds workflows back only for a while, as one step may take hours.
        """
        limit, stays = self._longest_turn, self._draining_since is None

        def is_spared(shard: Shard) -> bool:
            was_tried = 0 <= now - shard.winds_down_until < _SPARED_FOR * limit
            return stays and (was_tried or (is_busy(shard) and _has_plain_tasks(shard)))

        def cost(shard: Shard) -> tuple[bool, bool, int, int]:
            return is_busy(shard), shard.winds_down_until <= now, shard.size, -shard.number

        for place, shard in enumerate(sorted(filterfalse(is_spared, held), key=cost)):
            if place >= count:
                shard.wind_down(-math.inf)
            elif shard.winds_down_until <= now:
                shard.wind_down(now + limit if stays else math.inf)

    async def _hand_over(self, grain_class: GrainClass, handover: "Handover") -> None:
        done = False
        with suppress(StoreError):
            done = await handover.run(max(self._longest_turn, _PAUSE_AFTER_REOPENING))
        self._handing_over.discard(grain_class)
        if not done:
            self._no_handover_until[grain_class] = trio.current_time() + _PAUSE_AFTER_REOPENING
            self._serve_what_waited(grain_class)
        self._cluster.roster_has_changed()

    def has_more_than_its_quota(self) -> bool:
        roster = self._watcher.roster
        return bool(self._handing_over) or any(
            self._held(grain_class) > quota_of(self._runtime.id, shards, roster.nodes)
            for grain_class in self._offers
            if (shards := roster.classes.get(grain_class.name))
        )

    def drop_everything(self, why: StoreError) -> None:
        """Forget all offers and shards at the end of a term, as the others own them now."""
        self.terms_ended += 1
        self._registry.suspects.end_term()
        self._offers.clear()
        for placement in list(self._cluster.hosted.values()):
            placement.evict(placement.shards.values(), why)

    # Shards that have no owner.

    async def commit_unhosted(self, change: Change) -> None:
        """Commit an operator's change to a grain that nothing hosts, by borrowing its shard."""
        async with self._lock:
            await self._give_back()
            self._borrowed = change.type, shard_of(change.id, self._membership.shards)
            try:
                await self._membership.borrow(*self._borrowed)
                await commit_change(
                    self._runtime, change, CommitParticipant(), self._runtime.options.timeout
                )
            finally:
                with trio.CancelScope(shield=True), suppress(StoreError):  # `balance` tries again
                    await self._give_back()

    async def _give_back(self) -> None:
        """Release a borrowed shard, which nobody would take from a living node."""
        if self._borrowed is not None:
            type, shard = self._borrowed
            if shard in await self._membership.owned(type):
                await self._membership.release(type, [shard])
            self._borrowed = None


def choose_shards(held: list[Shard], count: int, is_busy: Callable[[Shard], bool]) -> list[Shard]:
    """Choose up to `count` shards to hand over next: those that it disturbs least."""

    def cost(shard: Shard) -> tuple[int, int, int]:
        return shard.reopened, shard.size, -shard.number

    if not (ready := [shard for shard in held if not (_is_held_up(shard) or is_busy(shard))]):
        return []
    first, *others = sorted(ready, key=cost)[:count]
    chosen, residents = [first], first.size
    for shard in others:
        residents += shard.size
        if residents > _MOST_RESIDENTS or shard.reopened != first.reopened:
            break
        chosen.append(shard)
    return chosen


def _has_plain_tasks(shard: Shard) -> bool:
    return any(len(g.tasks or ()) > (0 if g.runs is None else g.runs.busy) for g in shard.residents)


def _is_held_up(shard: Shard) -> bool:
    return shard.reopened > 0 and any(g.leaving and (g.turn or g.holder) for g in shard.residents)


class Handover:
    """One attempt to release some shards of a class."""

    def __init__(
        self,
        cluster: ClusterPlacements,
        grain_class: GrainClass,
        shards: list[Shard],
        force: bool,
        is_busy: Callable[[Shard], bool],
    ) -> None:
        self._cluster = cluster
        self._class = grain_class
        self._closed = shards
        self._force = force
        self._is_busy = is_busy
        self._emptied = trio.Event()

    async def run(self, most_patience: float) -> bool:
        """Return whether all were released. With `force`, lingering turns are rolled back."""
        patience = min(_FIRST_PATIENCE * 2.0 ** min(self._closed[0].reopened, 16), most_patience)
        try:
            await self._close()
            if self._force:
                await self._release_as_they_empty(_FIRST_PATIENCE)
                self._roll_back()
            await self._release_as_they_empty(patience)
        finally:
            for shard in self._closed:
                shard.reopen()
        return not self._closed

    async def _close(self) -> None:
        self._closed = list(filterfalse(self._is_busy, self._closed))  # a task may have begun
        for shard in self._closed:
            shard.close(lambda: self._emptied.set())
        grains = [grain for shard in self._closed for grain in shard.residents]
        packed = [id for shard in self._closed for id in shard.packed]
        leaving = filter(None, chain(grains, map(self._class.find, packed)))
        await self._class.registry.capacity.send_away(
            map(Activation.passivate, leaving), is_closing=self._cluster.runtime.closing
        )

    async def _release_as_they_empty(self, patience: float) -> None:
        deadline = trio.current_time() + patience
        while self._closed:
            self._emptied = trio.Event()
            if empty := [shard for shard in self._closed if not shard.size]:
                await self._release(empty)
            elif trio.current_time() >= deadline:
                return
            else:
                with trio.move_on_at(deadline):
                    await self._emptied.wait()

    async def _release(self, empty: list[Shard]) -> None:
        # Tasks that were cut short hand their rows back, which must commit first.
        await self._cluster.runtime.committer.commit(object(), None)
        self._closed = [shard for shard in self._closed if shard not in empty]
        # Whatever becomes of the release, only the store can say that they are still this node's.
        numbers = self._cluster.of(self._class).let_go(empty)
        await self._cluster.membership.release(self._class.name, numbers)
        self._cluster.roster_has_changed()

    def _roll_back(self) -> None:
        for grain in [grain for shard in self._closed for grain in shard.residents]:
            if grain.turn or grain.holder:
                what = grain.turn.label if grain.turn else f"the transaction with {grain.subject}"
                grain.runtime.log.warning("the drain cut %s short", what)
                grain.cut_short(ShardMoved(f"{what} was rolled back, as its node is draining"))
