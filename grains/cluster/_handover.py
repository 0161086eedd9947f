"""Letting go of shards: close them, wait for their grains to leave, and release them.

Invariant: a shard is released only when it has no resident and nothing uncommitted. One that does
not empty in time is opened again until the turns that held it up are over, and is then tried with
more patience. Staying closed would hold all its grains up behind one slow turn, and for ever if
that turn is calling one of them.
"""

from itertools import chain

import trio

from einkorn._core.errors import ShardMoved

from .._class import GrainClass
from ._placement import ClusterPlacements, Shard

_FIRST_PATIENCE = 0.25
_MOST_RESIDENTS = 1024  # in the shards that are closed together, unless one alone has more
_GRAINS_PER_STEP = 256


def choose_shards(held: list[Shard], count: int, any_tasks: bool) -> list[Shard]:
    """Choose up to `count` shards to hand over next: those that it disturbs least."""

    def cost(shard: Shard) -> tuple[int, bool, int, int]:
        has_tasks = any_tasks and any(grain.tasks for grain in shard.residents)
        return shard.reopened, has_tasks, shard.size, -shard.number

    if not (ready := [shard for shard in held if not _is_held_up(shard)]):
        return []
    first, *others = sorted(ready, key=cost)[:count]
    chosen, residents = [first], first.size
    for shard in others:
        residents += shard.size
        if residents > _MOST_RESIDENTS or shard.reopened != first.reopened:
            break
        chosen.append(shard)
    return chosen


def _is_held_up(shard: Shard) -> bool:
    return shard.reopened > 0 and any(g.leaving and g.turn is not None for g in shard.residents)


def patience_for(shards: list[Shard]) -> float:
    return _FIRST_PATIENCE * 2.0 ** min(shards[0].reopened, 16)


class Handover:
    """One attempt to release some shards of a class."""

    def __init__(
        self, cluster: ClusterPlacements, grain_class: GrainClass, shards: list[Shard]
    ) -> None:
        self._cluster = cluster
        self._class = grain_class
        self._closed = shards
        self._emptied = trio.Event()

    async def run(self, patience: float, *, by_force: bool) -> bool:
        """Return whether all were released. With `by_force`, lingering turns are rolled back."""
        try:
            await self._close()
            if by_force:
                await self._release_as_they_empty(_FIRST_PATIENCE)
                self._roll_back()
            await self._release_as_they_empty(patience)
        finally:
            for shard in self._closed:
                shard.reopen()
        return not self._closed

    async def _close(self) -> None:
        for shard in self._closed:
            shard.close(lambda: self._emptied.set())
        grains = [grain for shard in self._closed for grain in shard.residents]
        packed = [id for shard in self._closed for id in shard.packed]
        for count, grain in enumerate(chain(grains, map(self._class.find, packed)), 1):
            if grain is not None:
                grain.passivate()
            if count % _GRAINS_PER_STEP == 0:
                await trio.lowlevel.checkpoint()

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
            if (turn := grain.turn) is not None:
                grain.runtime.log.warning("the drain cut %s short", turn.label)
                turn.cut(ShardMoved(f"{turn.label} was rolled back, as its node is draining"))
