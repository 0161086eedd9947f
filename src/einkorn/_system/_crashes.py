"""`system.tombstones` and `system.quarantine`."""

import builtins
from datetime import datetime

import trio

from einkorn import grains
from einkorn._core.clock import Duration, seconds, timestamp_of, utc_now
from einkorn._core.numbers import count
from einkorn.supervision import as_ref
from einkorn.tombstones import Classification, Mark, Override, Tombstone, sighting_of, unpack_marks

from ._node import Node

_TIME_FOR_PEERS = 2.0


def marks_of_actors(node: Node) -> list[Mark]:
    return [actor.mark for actor in node.runtime.root.quarantined if actor.mark]


class Tombstones:
    def __init__(self, node: Node) -> None:
        self._node = node

    async def list(
        self, subject: str | None = None, since: datetime | None = None, limit: int | None = 100
    ) -> builtins.list[Tombstone]:
        """The stored tombstones, newest first. A subject is written as "Account/alice"."""
        if not isinstance(subject, str | None):
            raise TypeError(f'subject must be text such as "Account/alice", not {subject!r}')
        if since is not None:
            timestamp_of(since, "since")
        if limit is not None:
            count(limit, "limit", least=0)
        await trio.lowlevel.checkpoint()
        self._node.runtime.check_readable()
        return await self._node.archive.find(subject, since, limit)

    def classify(
        self,
        tombstone: Tombstone,
        threshold: int = 3,
        window: Duration = 60,
        now: datetime | None = None,
    ) -> Classification:
        """Count the recent crashes of this one's pattern, in the window that ends `now`."""
        if not isinstance(tombstone, Tombstone):
            raise TypeError(f"classify takes an ek.Tombstone, not {type(tombstone).__name__}")
        moment = timestamp_of(utc_now() if now is None else now, "now")
        rule = count(threshold, "threshold"), seconds(window, "window")
        return self._node.runtime.crash_recorder.index.classify(
            sighting_of(tombstone), *rule, moment
        )


class Quarantine:
    def __init__(self, node: Node) -> None:
        self._node = node

    def configure(
        self,
        enabled: bool | None = None,
        threshold: int | None = None,
        window: Duration | None = None,
    ) -> None:
        """Overrule every class's `@ek.tombstone`. What is left out stays as it is."""
        if not isinstance(enabled, bool | None):
            raise TypeError(f"enabled must be True or False, not {enabled!r}")
        crash_recorder = self._node.runtime.crash_recorder
        old = crash_recorder.override
        crash_recorder.override = Override(
            old.enabled if enabled is None else enabled,
            old.threshold if threshold is None else count(threshold, "threshold"),
            old.window if window is None else seconds(window, "window"),
        )

    async def list(self) -> builtins.list[Mark]:
        """The marks that are in force, of grains and of the actors of every node that answers."""
        await trio.lowlevel.checkpoint()
        node = self._node
        node.runtime.check_readable()
        marks = [mark for mark in await node.archive.marks() if not node.registry.has_lapsed(mark)]
        answers = await node.cluster.ask_others("admin", "actor_marks", {}, _TIME_FOR_PEERS)
        marks += [m for a in answers.values() if isinstance(a, bytes) for m in unpack_marks(a)]
        return marks + marks_of_actors(node)

    async def clear(self, ref: object) -> bool:
        """Remove a grain's or an actor's marks, and say if it had any. It starts nothing."""
        return await grains.clear_quarantine(as_ref(ref, "system.quarantine.clear"))
