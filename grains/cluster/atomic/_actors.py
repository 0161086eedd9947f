"""Keeps a transaction's places at the actors of this node, when its root is on another.

An actor's node need have no branch, and so would never hear that the transaction has given way.
It asks the root instead. As at grains, a place lasts only while the root says that it is needed.
"""

from collections.abc import Awaitable, Callable, Collection
from functools import partial

from einkorn.supervision import Actor, NodeRuntime

from ...atomic import places_at
from ._ask import LONGER_THAN_ANY
from ._places import TIME_TO_RENEW
from ._records import Identity


class ContestedActors:
    """Remembers the actors that attempts have waited for, until it knows how those have ended."""

    def __init__(self, runtime: NodeRuntime, ask: Callable[..., Awaitable[object]]) -> None:
        self._runtime = runtime
        self._ask = ask
        self._actors: dict[str, dict[Actor, None]] = {}  # by the ids of the attempts

    def note(self, attempt: Identity, actors: Collection[Actor]) -> None:
        if actors:
            if attempt.id not in self._actors:
                self._runtime.start_task(partial(self._keep_places, attempt.node, attempt.id))
            self._actors.setdefault(attempt.id, {}).update(dict.fromkeys(actors))

    async def _keep_places(self, root: str, id: str) -> None:
        are_needed = await self._ask(root, "gives way", id, None, bool, LONGER_THAN_ANY)
        actors = self._actors.pop(id)
        while are_needed:
            for actor in actors:
                places_at(actor).keep_place(id, self._runtime.now() + TIME_TO_RENEW)
            are_needed = await self._ask(root, "places", id, None, bool, TIME_TO_RENEW)
        for actor in actors:
            places_at(actor).keep_place(id, None)
