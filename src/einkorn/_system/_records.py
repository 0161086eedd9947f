"""Gives what a system keeps about failures: `system.tombstones`, `quarantine` and `parked`."""

import builtins
from collections.abc import Iterable
from datetime import datetime

import trio

from einkorn import grains
from einkorn._core.checks import count
from einkorn._core.errors import EinkornError
from einkorn._core.time import Duration, seconds, timestamp_of, utc_now
from einkorn.grains import (
    CommitParticipant,
    ParkedMessage,
    commit_change,
    describe_parked,
    find_parked,
)
from einkorn.store import Change, Parked
from einkorn.supervision import as_ref, from_any_task
from einkorn.tombstones import Classification, Mark, Override, Tombstone, sighting_of, unpack_marks

from ._node import Node

_TIME_FOR_PEERS = 2.0
_PAGE = 256
_WHAT = "a parked message, or its sequence,"

Which = ParkedMessage | int


def marks_of_actors(node: Node) -> list[Mark]:
    return [actor.mark for actor in node.runtime.quarantined if actor.mark]


def _check_filters(subject: object, limit: object) -> None:
    if not isinstance(subject, str | None):
        raise TypeError(f'subject must be text such as "Account/alice", not {subject!r}')
    if limit is not None:
        count(limit, "limit", least=0)


class _Records:
    def __init__(self, node: Node) -> None:
        self._node = node


class Tombstones(_Records):
    @from_any_task
    async def list(
        self, subject: str | None = None, since: datetime | None = None, limit: int | None = 100
    ) -> builtins.list[Tombstone]:
        """List the stored tombstones, newest first. A subject is written as "Account/alice"."""
        _check_filters(subject, limit)
        if since is not None:
            timestamp_of(since, "since")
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


class Quarantine(_Records):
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
        crash_recorder.configure(
            Override(
                old.enabled if enabled is None else enabled,
                old.threshold if threshold is None else count(threshold, "threshold"),
                old.window if window is None else seconds(window, "window"),
            )
        )

    @from_any_task
    async def list(self) -> builtins.list[Mark]:
        """List the marks in force, of grains and of the actors of every node that answers."""
        await trio.lowlevel.checkpoint()
        node = self._node
        node.runtime.check_readable()
        marks = [mark for mark in await node.archive.marks() if not node.registry.has_lapsed(mark)]
        answers = await node.cluster.ask_others("admin", "actor_marks", {}, _TIME_FOR_PEERS)
        marks += [m for a in answers.values() if isinstance(a, bytes) for m in unpack_marks(a)]
        return marks + marks_of_actors(node)

    @from_any_task
    async def clear(self, ref: object) -> bool:
        """Remove a grain's or an actor's marks, and say if it had any. It starts nothing."""
        return await grains.clear_quarantine(as_ref(ref, "system.quarantine.clear"))


class ParkedMail(_Records):
    @from_any_task
    async def retry(self, *messages: Which | Iterable[Which]) -> int:
        """Send messages again, behind their senders' other mail, and count them."""
        found = await self._find(messages)
        wake = _Wake(self._node, {parked.mail.type for parked in found})
        await self._commit(Change(retry=[parked.mail.sequence for parked in found]), wake)
        return len(found)

    @from_any_task
    async def drop(self, *messages: Which | Iterable[Which]) -> int:
        """Remove messages for good, and count those that were still there."""
        found = await self._find(messages)
        sequences = [parked.mail.sequence for parked in found]
        await self._commit(Change(drop=sequences), CommitParticipant())
        for note in _notes_for_dropped(found):
            await self._node.runtime.committer.commit(object(), note)
            self._node.registry.workflows.sweep(note.records_of)
        return len(found)

    async def _commit(self, change: Change, participant: CommitParticipant) -> None:
        if change.retry or change.drop:
            runtime = self._node.runtime
            await commit_change(runtime, change, participant, runtime.options.timeout)

    async def _find(self, messages: Iterable[Which | Iterable[Which]]) -> builtins.list[Parked]:
        each = [
            one for some in messages for one in (some if isinstance(some, Iterable) else [some])
        ]
        numbers = {m.sequence if isinstance(m, ParkedMessage) else count(m, _WHAT) for m in each}
        await trio.lowlevel.checkpoint()
        self._node.runtime.check_open()
        return await find_parked(self._node.backend, numbers)

    @from_any_task
    async def list(
        self, subject: str | None = None, limit: int | None = None
    ) -> builtins.list[ParkedMessage]:
        """List the parked messages, oldest first. A subject is written as "Account/alice"."""
        _check_filters(subject, limit)
        found: list[ParkedMessage] = []
        after, runtime = 0, self._node.runtime
        while limit is None or len(found) < limit:
            await trio.lowlevel.checkpoint()
            runtime.check_readable()
            if not (page := await self._node.backend.parked(after, _PAGE)):
                break
            described = (describe_parked(parked, runtime.codec.decode) for parked in page)
            found += [message for message in described if subject in (None, message.subject)]
            after = page[-1].mail.sequence
        return found[:limit]


def _notes_for_dropped(found: list[Parked]) -> list[Change]:
    from einkorn.grains.workflows import notes_for_dropped

    return notes_for_dropped(found)


class _Wake(CommitParticipant):
    def __init__(self, node: Node, types: set[str]) -> None:
        self._node = node
        self._types = types

    def after_commit(self, failed: EinkornError | None) -> None:
        for name in self._types:
            self._node.registry.look_for_mail(name)
            self._node.cluster.announce_mail(name)
