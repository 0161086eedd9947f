"""Keeps this node's shards at its quota, class by class.

Invariant: while a class is handing shards over, nothing else changes which ones it has.
"""

import math
from collections.abc import Awaitable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import trio

from einkorn._core.errors import EinkornError, StoreError
from einkorn.store import Change, ClassShards, Roster, shard_of

from .._class import GrainClass
from ..activation._gate import Rider
from ..mail._outbox import commit_change
from ._balance import quota_of
from ._handover import RESPITE, Handover, choose_shards, patience_for
from ._placement import Shard

if TYPE_CHECKING:
    from ._node import ClusterNode

T = TypeVar("T")


class _Offer(NamedTuple):
    version: int
    looks: int  # that the scout had begun; only a later one is sure to show the offer


class ShardBalancer:
    def __init__(self, node: "ClusterNode", longest_turn: float) -> None:
        self._node = node
        self._of = node.placements.of
        self._runtime = node.runtime
        self._registry = node.registry
        self._membership = node.membership
        self._longest_turn = longest_turn
        self._offers: dict[GrainClass, _Offer] = {}
        self._not_before: dict[GrainClass, float] = {}
        self._respites: dict[GrainClass, float] = {}
        self._handing_over: set[GrainClass] = set()
        self._draining_since: float | None = None
        self._refused: set[str] = set()
        self._borrowed: tuple[str, int] | None = None  # until it is known to have gone back
        self.terms_ended = 0
        self._work = trio.Event()
        self._turn = trio.StrictFIFOLock()

    def offered(self, name: str) -> GrainClass | None:
        """By any name that the class has on any node."""
        classes = self._node.scout.roster.classes
        wanted = classes.get(name)
        same = (k for k in self._offers if wanted is not None and classes.get(k.name) is wanted)
        kind = self._registry.kinds.get(name)
        return kind if kind in self._offers else next(same, None)

    def look_for_mail(self, name: str) -> None:
        if (kind := self.offered(name)) is not None:
            self._registry.scheduler.poke(kind)

    async def _in_this_term(self, request: Awaitable[T]) -> T:
        """An answer that arrives after `drop_everything` tells of what the node no longer has."""
        before = self.terms_ended
        answer = await request
        if self.terms_ended != before:
            raise StoreError("this node was taken for dead, and has to join again")
        return answer

    # Offers.

    async def offer(self, kind: GrainClass) -> None:
        """Its claim waits for the others' offers, or it would take all only to give most back."""
        offer, version = self._offers.get(kind), kind.spec.version
        if kind.hosted and (offer is None or offer.version != version):
            self._not_before.setdefault(kind, trio.current_time() + self._node.scout.tick)
            await kind.adopt()
            await self._put_forward(kind, version)

    async def _put_forward(self, kind: GrainClass, version: int) -> None:
        await self._in_this_term(self._membership.claim(kind.name, version, 0))
        self._offers[kind] = _Offer(version, self._node.scout.begun)

    async def _offer_again(self, kind: GrainClass) -> None:
        """Another node's rename has merged the class into another, without its offers or shards."""
        await self._put_forward(kind, kind.spec.version)
        await self._take_stock(kind)
        self._node.roster_has_changed()

    def go_ahead(self, name: str) -> None:
        """Every node has had its chance to offer."""
        if (kind := self.offered(name) or self._registry.kinds.get(name)) is not None:
            self._not_before[kind] = -math.inf
        self._node.scout.nudge()

    async def offer_all(self, roster: Roster) -> bool:
        """For the classes that the cluster uses. Returns whether any offer is new."""
        before = dict(self._offers)
        for name in roster.classes:
            try:
                await self.offer(self.offered(name) or self._registry.kind_named(name))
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
        async with self._turn:
            roster, look = self._node.scout.roster, self._node.scout.seen
            if (own := roster.nodes.get(self._runtime.id)) is None or self._runtime.closed:
                return
            await self._give_back()
            if own.profile.draining and self._draining_since is None:
                self._draining_since = trio.current_time()
            if await self.offer_all(roster):
                self._node.roster_has_changed()
            for kind, offer in list(self._offers.items()):
                placement = roster.classes.get(kind.name)
                if placement is None or kind in self._handing_over:
                    continue
                if self._runtime.id in placement.hosts:
                    await self._balance(kind, placement, roster, at_once)
                elif look > offer.looks:
                    await self._offer_again(kind)
        self._node.changed.unpark_all()

    async def _balance(
        self, kind: GrainClass, placement: ClassShards, roster: Roster, at_once: bool
    ) -> None:
        quota = quota_of(self._runtime.id, placement, roster.nodes)
        if placement.owners.count(self._runtime.id) != len(self._of(kind).shards):
            await self._take_stock(kind)
        if len(self._of(kind).shards) > quota:
            self._begin_handover(kind, len(self._of(kind).shards) - quota)
        elif len(self._of(kind).shards) < quota and None in placement.owners:
            is_new = not any(placement.shard_epochs)
            if at_once or not is_new or trio.current_time() >= self._not_before[kind]:
                await self._claim(kind, quota)

    async def _claim(self, kind: GrainClass, quota: int) -> None:
        before, offer = len(self._of(kind).shards), self._offers.get(kind)
        self._runtime.begin_work()
        try:
            await self._membership.claim(kind.name, (offer or kind.spec).version, quota)
            await self._take_stock(kind)
        finally:
            self._runtime.end_work()
        if len(self._of(kind).shards) != before:
            self._node.roster_has_changed()

    async def _take_stock(self, kind: GrainClass) -> None:
        shard_epochs = await self._in_this_term(self._membership.owned(kind.name))
        if self._of(kind).hold(shard_epochs):
            self._registry.scheduler.poke(kind)
            self._node.router.place_all()

    def _begin_handover(self, kind: GrainClass, count: int) -> None:
        now, since = trio.current_time(), self._draining_since
        # A shutdown cuts turns short itself, at its own deadline.
        by_force = (
            since is not None and now >= since + self._longest_turn and not self._runtime.closing
        )
        if (respite := self._respites.get(kind, now) - now) > 0:
            self._node.scout.look_within(respite)
        elif (
            shards := list(self._of(kind).shards.values())[:count]
            if by_force
            else choose_shards(self._of(kind), count)
        ):
            self._handing_over.add(kind)
            self._runtime.start_work(partial(self._hand_over, kind, shards, by_force))
        else:
            self._node.scout.look_soon()

    async def _hand_over(self, kind: GrainClass, shards: list[Shard], by_force: bool) -> None:
        handover = Handover(self._of(kind), shards, self._membership, self._node.roster_has_changed)
        patience, done = min(patience_for(shards), max(self._longest_turn, RESPITE)), False
        with suppress(StoreError):
            done = await handover.run(patience, by_force=by_force)
        self._handing_over.discard(kind)
        if not done:
            self._respites[kind] = trio.current_time() + RESPITE
            self._registry.scheduler.poke(kind)
            self._node.router.place_all()
        self._node.roster_has_changed()

    def has_more_than_its_quota(self) -> bool:
        roster = self._node.scout.roster
        placed = ((kind, roster.classes.get(kind.name)) for kind in self._offers)
        quotas = ((kind, quota_of(self._runtime.id, p, roster.nodes)) for kind, p in placed if p)
        return bool(self._handing_over) or any(
            len(self._of(kind).shards) > quota for kind, quota in quotas
        )

    def drop_everything(self, why: StoreError) -> None:
        """The others own these shards now, so all that is in memory may be out of date."""
        self.terms_ended += 1
        self._offers.clear()
        for placement in list(self._node.placements.hosted.values()):
            placement.evict(placement.shards.values(), why)

    async def commit_unhosted(self, change: Change) -> None:
        """An operator's change to a grain whose class has no host, and so its shard no owner."""
        async with self._turn:
            await self._give_back()
            self._borrowed = change.type, shard_of(change.id, self._membership.shards)
            try:
                await self._membership.borrow(*self._borrowed)
                await commit_change(self._runtime, change, Rider(), self._runtime.options.timeout)
            finally:
                with trio.CancelScope(shield=True), suppress(StoreError):  # `balance` tries again
                    await self._give_back()

    async def _give_back(self) -> None:
        """Nobody takes a shard from a living node, so one that is forgotten stays shut."""
        if self._borrowed is not None:
            type, shard = self._borrowed
            if shard in await self._membership.owned(type):
                await self._membership.release(type, [shard])
            self._borrowed = None
