"""One process's `Backend` on the simulated database."""

from collections.abc import Callable, Collection, Coroutine, Mapping, Sequence
from typing import Any, TypeVar

from einkorn._core.errors import EinkornError

from .._backend import Backend, Change, StoredGrain, StoredTombstone
from .._change import Backlog, Parked, StoredMail
from ._database import Database, TermRecord
from ._link import DatabaseLink, at_once
from ._member import Member
from ._membership import SimulatedMembership

T = TypeVar("T")


class SimulatedBackend(Backend):
    """With `dead_after` it is one node of a cluster, as on PostgreSQL; without, the only host."""

    def __init__(
        self,
        database: Database,
        link: DatabaseLink | None = None,
        process: str = "a simulated process",
        dead_after: float | None = None,
    ) -> None:
        self.secret, self.scopes = database.secret, database.scopes
        self._database = database
        self._member = Member(database, link or DatabaseLink(), process)
        if dead_after is not None:
            self.membership, self.fenced = SimulatedMembership(self._member, dead_after), True

    async def take_over(self) -> None:
        await self._member.join(None)

    async def aclose(self) -> None:
        if self.membership is not None:
            await self.membership.leave()

    # Writing.

    async def commit(self, changes: Sequence[Change]) -> Mapping[int, EinkornError]:
        def commit(term: TermRecord) -> Mapping[int, EinkornError]:
            database = self._database
            database.max_tombstones = self.max_tombstones
            database.max_recording_bytes = self.max_recording_bytes
            return database.commit_as(term, changes)

        await self._be_a_writer()
        return await self._member.write("commit", commit)

    async def confirm(self) -> None:
        await self._member.while_in_force("read", lambda _: None)

    async def prune_tombstones(self, before: int) -> int:
        return await self._write(self._database.prune_tombstones, before)

    async def adopt(self, type: str, aliases: Sequence[str]) -> None:
        await self._write(self._database.adopt, type, aliases)

    async def put_shape(self, type: str, data: bytes, expected: bytes | None) -> bool:
        put = self._database.put_shape  # with no fence, as it compares before it sets
        return await self._member.link.perform(
            "arrange", lambda: at_once(put(type, data, expected))
        )

    async def _write(self, method: Callable[..., Coroutine[Any, Any, T]], *arguments: object) -> T:
        await self._be_a_writer()
        return await self._member.write("arrange", lambda _: at_once(method(*arguments)))

    async def _be_a_writer(self) -> None:
        if self._member.term is None and self.membership is None:
            await self.take_over()

    # Reading.

    async def _look(self, action: Callable[[], T]) -> T:
        self._member.check_not_ended()
        return await self._member.link.perform("read", action)

    async def _read(self, method: Callable[..., Coroutine[Any, Any, T]], *arguments: object) -> T:
        return await self._look(lambda: at_once(method(*arguments)))

    async def load(self, type: str, id: int) -> StoredGrain:
        return await self._read(self._database.load, type, id)

    async def resolve(self, type: str, name: str) -> int | None:
        return await self._read(self._database.resolve, type, name)

    async def id_with_state(self, type: str, key: int | str) -> int | None:
        return await self._read(self._database.id_with_state, type, key)

    async def types(self) -> list[str]:
        return await self._read(self._database.types)

    async def aliases(self) -> dict[str, str]:
        return await self._read(self._database.aliases)

    async def shapes(self) -> dict[str, bytes]:
        return await self._read(self._database.shapes)

    async def keys(
        self, type: str, prefix: str, after: int | str | None, limit: int
    ) -> list[int | str]:
        return await self._read(self._database.keys, type, prefix, after, limit)

    async def marked(
        self, after: tuple[str, int] | None, limit: int
    ) -> list[tuple[str, int, bytes]]:
        return await self._read(self._database.marked, after, limit)

    async def tombstones(self, before: int | None, limit: int) -> list[tuple[int, bytes]]:
        return await self._read(self._database.tombstones, before, limit)

    async def tombstone(self, sequence: int) -> StoredTombstone | None:
        return await self._read(self._database.tombstone, sequence)

    async def mail_types(self) -> list[str]:
        return await self._read(self._database.mail_types)

    async def due_receivers(
        self, type: str, now: float, skip: Collection[int], limit: int
    ) -> tuple[list[int], float | None]:
        asked = self._member.term, type, now, frozenset(skip), limit
        return await self._look(lambda: self._database.receivers_for(*asked))

    async def due_mail(
        self, type: str, id: int, now: float, limit: int, max_bytes: int
    ) -> list[StoredMail]:
        asked = self._member.term, type, id, now, limit, max_bytes
        return await self._look(lambda: self._database.mail_for(*asked))

    async def stream_ends(self, type: str, id: int, stream: bytes) -> tuple[StoredMail, int] | None:
        asked = self._member.term, type, id, stream
        return await self._look(lambda: self._database.ends_for(*asked))

    async def pending_mail(self, type: str, limit: int) -> int:
        return await self._read(self._database.pending_mail, type, limit)

    async def reminders(self, after: StoredMail | None, limit: int) -> list[StoredMail]:
        return await self._read(self._database.reminders, after, limit)

    async def parked(self, after: int, limit: int) -> list[Parked]:
        return await self._read(self._database.parked, after, limit)

    async def stored_reply(self, type: str, id: int, digest: bytes, now: float) -> bytes | None:
        return await self._read(self._database.stored_reply, type, id, digest, now)

    def backlog(self) -> Backlog:
        return self._database.backlog()
