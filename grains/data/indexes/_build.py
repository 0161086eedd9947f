"""Keeps track of one node's pass over its shards of a class. No I/O."""

from collections.abc import Iterable, Mapping

from einkorn.store import shard_of

from ._catalog import Progress
from ._definitions import Part
from ._reconciling import Left

_MOST_LEFT = 10_000  # grains that are remembered; with more, the next round is a whole pass


class Build:
    """Goes in rounds: first over all grains, and then over those that were left."""

    def __init__(
        self, goal: frozenset[Part], shards: Mapping[int, Progress], count: int, stale: list[bytes]
    ) -> None:
        self.goal = goal
        self.stale = stale  # the prefixes of the marks whose grains have entries by another default
        self.after = {number: one.after for number, one in shards.items() if not one.is_done}
        self.to_visit: list[int] | None = None if self.after else []  # None for all
        self._count = count
        self._left: list[int] = []
        self._lacking: dict[int, Progress] = {}  # by shard; `built` has what is lacking

    def wants(self, id: int) -> bool:
        return id > self.after.get(shard_of(id, self._count), id)

    def note_left(self, left: Mapping[int, Left]) -> None:
        for id, (lacks, duplicate) in left.items():
            if len(self._left) <= _MOST_LEFT:
                self._left.append(id)
            old = self._lacking.get(shard := shard_of(id, self._count), Progress(after=id - 1))
            pair = old.duplicates or (() if duplicate is None else (duplicate, id))
            self._lacking[shard] = Progress(
                old.built | lacks, after=min(old.after, id - 1), duplicates=pair
            )

    def so_far(self, number: int, shard: Progress, last: int) -> Progress:
        """Return a shard's progress, once a whole pass has come as far as that id."""
        if number not in self.after or shard.goal != self.goal:
            return shard
        after = self._lacking[number].after if number in self._lacking else last
        return shard._replace(after=max(shard.after, after))

    def at_end(self, number: int, shard: Progress) -> Progress:
        """Return a shard's progress at the end of a round."""
        if number not in self.after or shard.goal != self.goal:
            return shard
        if (lacking := self._lacking.get(number)) is None:
            return Progress(self.goal, self.goal)
        built = shard.built | (self.goal - lacking.built)
        return Progress(built, self.goal, lacking.after, False, lacking.duplicates)

    @property
    def duplicates(self) -> tuple[int, ...]:
        return next((one.duplicates for one in self._lacking.values() if one.duplicates), ())

    def begin_round(self) -> None:
        """Forget what a round that broke off has left, as this one will come to it again."""
        self._left, self._lacking = [], {}

    def end_round(self, held: Iterable[int]) -> None:
        unfinished = self.after.keys() & self._lacking.keys() & set(held)
        self.after = {number: self._lacking[number].after for number in unfinished}
        self.stale = self.stale if self._left else []
        self.to_visit = None if len(self._left) > _MOST_LEFT and self.after else self._left

    @property
    def is_over(self) -> bool:
        return self.to_visit == [] and not self.stale
