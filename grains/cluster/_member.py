"""A node's membership: it joins, watches the others, and joins again if it is deposed."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import trio

from einkorn._core.errors import StoreError
from einkorn.store import Deposed, Profile, Roster

from ..classes._registry import Registry
from ._placement import ClusterPlacements
from ._plan import Silences

_PAUSE_BEFORE_JOINING_AGAIN = 0.2
_SOONEST_LOOK = 0.02


class Member:
    """Keeps this node in the cluster. Each time that it joins, a new term begins."""

    def __init__(self, registry: Registry, cluster: ClusterPlacements, profile: Profile) -> None:
        self.profile = profile
        self.has_joined = False  # and its term has not ended
        self._registry = registry
        self._cluster = cluster
        self._membership = cluster.membership
        self._silences = Silences(cluster.membership.dead_after, 2 * cluster.watcher.tick)
        self._last_look = trio.current_time()
        self._staying = trio.CancelScope()

    async def join(self) -> None:
        await self._membership.join(self.profile)
        self.has_joined = True

    async def leave(self) -> None:
        self._staying.cancel()
        self.has_joined = False
        await self._membership.leave()

    async def watch(self, roster: Roster) -> None:
        """Note an order to drain, and mark as dead whoever has been silent for too long."""
        if (own := roster.nodes.get(self.profile.id)) is not None and own.profile.draining:
            self.profile = replace(self.profile, draining=True)
        before, self._last_look = self._last_look, trio.current_time()
        links = self._cluster.router.links
        self._silences.note_absent(
            [peer for id, peer in roster.nodes.items() if id in links and links[id].found_nobody],
            [node for node, link in links.items() if link.connection is not None],
        )
        dead, next_death = self._silences.deaths(self.profile.id, roster, self._last_look - before)
        for peer in dead:
            how = "no longer listens" if self._silences.seems_gone(peer) else "is silent"
            self._registry.runtime.log.warning("%s %s, and is taken for dead", peer.process, how)
            await self._membership.mark_dead(peer)
            self._cluster.notices.tell_all("look")
        self._cluster.watcher.look_within(max(next_death, _SOONEST_LOOK))

    @trio.lowlevel.enable_ki_protection
    async def stay(self, on_term_ended: Callable[[StoreError], object]) -> None:
        """Join again whenever the node is deposed, until `leave`."""
        runtime = self._registry.runtime
        with self._staying:
            while True:
                why = await self._membership.until_ended()
                self.has_joined = False
                on_term_ended(why)
                if not isinstance(why, Deposed):
                    runtime.interrupt(why)
                    self._cluster.router.close(str(why))  # or the shutdown would wait for them
                    return
                runtime.log.warning("%s; it drops its grains, and joins again", why)
                with suppress(StoreError):  # what was queued in the old term must fail in it
                    await runtime.committer.commit(object(), None)
                await self._registry.fence.until_drained()
                while not self.has_joined:
                    try:
                        await self.join()
                    except StoreError as error:
                        runtime.log.warning("this node cannot join the cluster again: %s", error)
                        await trio.sleep(_PAUSE_BEFORE_JOINING_AGAIN)
                self._cluster.roster_has_changed()
