"""One process's `Backend` on the simulated database."""

from collections.abc import AsyncIterator, Callable, Collection, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeVar

from einkorn._core.errors import EinkornError

from .._backend import Backlog
from .._change import Change, Group, StoredMail
from ..kv._backend import KvBackend, Read
from ..kv._classes import Classes
from ..kv._mail_reads import MailReads
from ..kv._map import OrderedMap
from ._database import Database, TermRecord
from ._membership import DatabaseLink, Member, Operation, SimulatedMembership

T = TypeVar("T")


class SimulatedBackend(KvBackend):
    """Acts as one node of a cluster, as on PostgreSQL; or without `dead_after` as the only host."""

    def __init__(
        self,
        database: Database,
        link: DatabaseLink | None = None,
        process: str = "a simulated process",
        dead_after: float | None = None,
    ) -> None:
        super().__init__()
        self.secret, self.scopes = database.secret, database.scopes
        self._database = database
        self._outcome: Mapping[int, EinkornError] | None = None  # as the database has it
        self._member = Member(database, link or DatabaseLink(), process)
        if dead_after is not None:
            self.membership, self.fenced = SimulatedMembership(self._member, dead_after), True

    async def take_over(self) -> None:
        await self._member.join(None)

    async def aclose(self) -> None:
        if self.membership is not None:
            await self.membership.leave()

    # Writing.

    async def commit(self, changes: Sequence[Change | Group]) -> Mapping[int, EinkornError]:
        def write(term: TermRecord) -> Mapping[int, EinkornError]:
            self._outcome = self._database.commit_as(term, changes, self)
            return self._outcome

        self._outcome = None
        return await self._as_writer("commit", write)

    async def find_outcome(self) -> Mapping[int, EinkornError] | None:
        if self.membership is None:  # as on a folder
            return await super().find_outcome()
        outcome = await self._member.perform("read", lambda: self._outcome)
        self._member.note_doubt_settled()
        return outcome

    async def confirm(self) -> None:
        await self._member.while_in_force("read", lambda _: None)

    async def adopt(self, type: str, aliases: Sequence[str]) -> None:
        await self._as_writer("arrange", lambda _: self._database.merge_classes(type, aliases))

    async def put_shape(self, type: str, data: bytes, expected: bytes | None) -> bool:
        put = Classes(self._database.map, {}).put_shape  # with no fence, as it compares first
        return await self._member.link.perform("arrange", partial(put, type, data, expected))

    async def _write(self, action: Callable[[OrderedMap], T]) -> T:
        return await self._as_writer("arrange", lambda _: self._database.map.write(action))

    async def _as_writer(self, operation: Operation, action: Callable[[TermRecord], T]) -> T:
        if self._member.term is None and self.membership is None:
            await self.take_over()
        return await self._member.write(operation, action)

    # Reading.

    async def _read(self, action: Callable[[OrderedMap], T]) -> T:
        return await self._read_from(self._database.map, action)

    async def _read_from(self, map: OrderedMap, action: Callable[[OrderedMap], T]) -> T:
        self._member.end.raise_if_set()
        return await self._member.perform("read", partial(action, map))

    @asynccontextmanager
    async def _hold(self) -> AsyncIterator[Read]:
        async def read(action: Callable[[OrderedMap], T]) -> T:
            return await self._read_from(earlier, action)

        await self._read(lambda _: None)  # which waits out a commit that is in doubt
        with self._database.map.frozen() as earlier:
            yield read

    def _mail(self, map: OrderedMap) -> MailReads:
        return self._database.mail_reads()

    async def due_receivers(
        self, type: str, now: float, skip: Collection[int], limit: int
    ) -> tuple[list[int], float | None]:
        asked = self._member.term, type, now, frozenset(skip), limit
        return await self._read(lambda _: self._database.receivers_for(*asked))

    async def due_mail(
        self, type: str, id: int, now: float, limit: int, max_bytes: int
    ) -> list[StoredMail]:
        asked = self._member.term, type, id, now, limit, max_bytes
        return await self._read(lambda _: self._database.mail_for(*asked))

    async def stream_ends(self, type: str, id: int, stream: bytes) -> tuple[StoredMail, int] | None:
        asked = self._member.term, type, id, stream
        return await self._read(lambda _: self._database.ends_for(*asked))

    def backlog(self) -> Backlog:
        return self._database.backlog()
