"""`system.parked`: the durable messages that have given up."""

import builtins
from collections.abc import Iterable

import trio

from einkorn._core.errors import EinkornError
from einkorn._core.numbers import count
from einkorn.grains import (
    ParkedMessage,
    Rider,
    commit_change,
    describe_parked,
    find_parked,
)
from einkorn.store import Change, Parked

from ._node import Node

_PAGE = 256
_WHAT = "a parked message, or its sequence,"

Which = ParkedMessage | int


class ParkedMail:
    def __init__(self, node: Node) -> None:
        self._node = node

    async def retry(self, *messages: Which | Iterable[Which]) -> int:
        """Send them again, with fresh attempts, behind their senders' other mail. Counts them."""
        found = await self._find(messages)
        wake = _Wake(self._node, {parked.mail.type for parked in found})
        await self._commit(Change(retry=[parked.mail.sequence for parked in found]), wake)
        return len(found)

    async def drop(self, *messages: Which | Iterable[Which]) -> int:
        """Remove them for good, and count those that were still there."""
        found = await self._find(messages)
        await self._commit(Change(drop=[parked.mail.sequence for parked in found]), Rider())
        return len(found)

    async def _commit(self, change: Change, rider: Rider) -> None:
        if change.retry or change.drop:
            await commit_change(
                self._node.runtime, change, rider, self._node.runtime.options.timeout
            )

    async def _find(self, messages: Iterable[Which | Iterable[Which]]) -> builtins.list[Parked]:
        each = [
            one for some in messages for one in (some if isinstance(some, Iterable) else [some])
        ]
        numbers = {m.sequence if isinstance(m, ParkedMessage) else count(m, _WHAT) for m in each}
        await trio.lowlevel.checkpoint()
        self._node.runtime.check_open()
        return await find_parked(self._node.backend, numbers)

    async def list(
        self, subject: str | None = None, limit: int | None = None
    ) -> builtins.list[ParkedMessage]:
        """Oldest first. A subject is written as "Account/alice"."""
        if not isinstance(subject, str | None):
            raise TypeError(f'subject is text, such as "Account/alice", and not {subject!r}')
        if limit is not None:
            count(limit, "limit", least=0)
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


class _Wake(Rider):
    def __init__(self, node: Node, types: set[str]) -> None:
        self._node = node
        self._types = types

    def settled(self, failed: EinkornError | None) -> None:
        for name in self._types:
            self._node.registry.scheduler.poke_named(name)
            self._node.cluster.announce_mail(name)
