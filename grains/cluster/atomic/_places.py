"""Keeps a transaction's places on this node, when it gives way on any.

The node that breaks a cycle is seldom the one where the transaction waits. So each node remembers
the grains at which it has searched for one, and keeps its place there when it has given way.

Invariant: a place lasts only while the root keeps saying that it is needed. Having the root send
word to free it was rejected: that word can be lost, and the root can be gone.
"""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial

import trio

from einkorn._core.time import Timer
from einkorn.supervision import NodeRuntime

from ...activation._activation import Activation
from ...atomic import LONGEST_PLACE, Age, Attempt, Places, waiting_at

TIME_TO_RENEW = 0.5  # a place, which else lapses
_RENEWED_AFTER = 0.2
_REMEMBERED_FOR = 30.0  # after its last search


class ContestedGrains:
    """Remembers the grains at which transactions have waited, and keeps their places there."""

    def __init__(self, runtime: NodeRuntime) -> None:
        self._runtime = runtime
        # These two by the part of an age that never changes.
        self._grains: dict[object, tuple[dict[Activation, None], Timer]] = {}
        self._renewals: dict[object, trio.CancelScope] = {}
        self._of_roots: dict[str, Places] = {}  # by the ids of the attempts that have given way

    def note(self, attempt: Attempt) -> Iterable[Activation]:
        """Remember the grains that it waits for, and return them with those of earlier times."""
        who, timers = attempt.age[1:], self._runtime.timers
        grains, timer = self._grains.pop(who, None) or ({}, None)
        timers.cancel(timer)
        if grains := grains | dict.fromkeys(attempt.wanted_grains()):
            forget = partial(self._grains.pop, who)
            self._grains[who] = grains, timers.call_later(_REMEMBERED_FOR, forget)
        return grains

    # On the root's node.

    def vouch_for(self, id: str, places: Places) -> None:
        self._of_roots[id] = places
        self._runtime.timers.call_later(LONGEST_PLACE, partial(self._of_roots.pop, id))

    def are_kept(self, id: str) -> bool:
        return id in self._of_roots and self._of_roots[id].are_kept

    async def are_needed(self, id: str) -> bool:
        """Say no as soon as an attempt's places are freed, or else yes after a while."""
        if (places := self._of_roots.get(id)) is None:
            return False
        with trio.move_on_after(_RENEWED_AFTER):
            await places.freed.wait()
        return places.are_kept

    # On the others.

    def keep_places(self, attempt: Attempt, ask_root: Callable[[], Awaitable[object]]) -> None:
        """Keep them for as long as the root says so."""
        if not (grains := self.note(attempt)):
            return
        age = attempt.age
        for grain in grains:
            waiting_at(grain).keep_place(age, self._runtime.now() + LONGEST_PLACE)
        if (earlier := self._renewals.get(age[1:])) is not None:
            earlier.cancel()
        scope = self._renewals[age[1:]] = trio.CancelScope(relative_deadline=TIME_TO_RENEW)
        self._runtime.start_task(partial(self._renew, age, grains, scope, ask_root))

    async def _renew(
        self,
        age: Age,
        grains: Iterable[Activation],
        scope: trio.CancelScope,
        ask_root: Callable[[], Awaitable[object]],
    ) -> None:
        with scope:
            while await ask_root():
                scope.relative_deadline = TIME_TO_RENEW
        if self._renewals.get(age[1:]) is scope:
            del self._renewals[age[1:]]
            for grain in grains:
                waiting_at(grain).keep_place(age, None)
