"""A node's time in the cluster: it joins, watches the others, and joins again if it is deposed."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import trio

from einkorn._core.errors import StoreError
from einkorn.store import Deposed, Profile, Roster

from ._balance import Silences

if TYPE_CHECKING:
    from ._node import ClusterNode

_PAUSE_BEFORE_JOINING_AGAIN = 0.2
_SOONEST_LOOK = 0.02


class Term:
    def __init__(self, node: "ClusterNode", profile: Profile) -> None:
        self.profile = profile
        self.in_force = False
        self._node = node
        self._membership = node.membership
        self._silences = Silences(node.membership.dead_after, 2 * node.scout.tick)
        self._last_look = trio.current_time()
        self._keeping = trio.CancelScope()

    async def begin(self) -> None:
        await self._membership.join(self.profile)
        self.in_force = True

    async def end(self) -> None:
        self._keeping.cancel()
        self.in_force = False
        await self._membership.leave()

    async def watch(self, roster: Roster) -> None:
        """Mark as dead whoever has been silent for too long."""
        node, now = self._node, trio.current_time()
        if (own := roster.nodes.get(self.profile.id)) is not None and own.profile.draining:
            self.profile = replace(self.profile, draining=True)
        others = [peer for peer in roster.nodes.values() if peer is not own]
        self._silences.note(others, roster.session, now - self._last_look)
        self._last_look = now
        for peer in others if own is not None else ():
            left = self._silences.time_left(peer)
            if left <= 0:
                node.runtime.log.warning("%s is silent, and is taken for dead", peer.process)
                await self._membership.mark_dead(peer)
                node.news.tell_all("look")
            node.scout.look_within(max(left, _SOONEST_LOOK))

    @trio.lowlevel.enable_ki_protection
    async def keep(self) -> None:
        node = self._node
        with self._keeping:
            while True:
                why = await self._membership.until_ended()
                self.in_force = False
                node.balancer.drop_everything(why)
                if not isinstance(why, Deposed):
                    node.runtime.interrupt(why)
                    return
                node.runtime.log.warning("%s; it drops its grains, and joins again", why)
                with suppress(StoreError):  # what was queued in the old term must fail in it
                    await node.runtime.committer.commit(object(), None)
                await node.registry.fence.until_drained()
                await self._join_again()

    async def _join_again(self) -> None:
        while not self.in_force:
            try:
                await self.begin()
            except StoreError as error:
                self._node.runtime.log.warning("this node cannot join the cluster again: %s", error)
                await trio.sleep(_PAUSE_BEFORE_JOINING_AGAIN)
        self._node.roster_has_changed()
