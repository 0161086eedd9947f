"""The `Backend` behind a postgresql:// URL."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from typing import Self

import trio

from einkorn._core.errors import EinkornError, OutcomeUnknown, StoreError

from .._backend import PAGE_BYTES, SEARCH_PAGE, Backend, Backlog, Snapshot
from .._change import (
    AT_ONCE,
    RUNNING,
    Change,
    GrainAddress,
    Group,
    Parked,
    StoredMail,
    StoredReply,
    StoredTombstone,
)
from .._names import U64_END, adoption
from .._records import DropRecords
from ._batch import Batch, types_in
from ._definitions import REVISION
from ._member import Fence, Member
from ._membership import PostgresMembership
from ._overlap import Overlap
from ._schema import find_store, has_standby, read_shapes, upgrade
from ._watch import sessions_of
from .connection._binary import Parameter, Row, blobs, clamped, ints, signed, unsigned, utf8
from .connection._connection import Connection
from .connection._url import DatabaseUrl, parse_url
from .reading import _queries as queries
from .reading._reader import Lookup, Reader
from .reading._snapshots import PostgresReads, Snapshots

_JUST_NOW = 1.0


class PostgresBackend(PostgresReads, Backend):
    """Keeps a store in one schema of a database. Get one from `open`."""

    fenced = True

    def __init__(self, target: DatabaseUrl, dead_after: float, *, read_only: bool) -> None:
        target = target if read_only else target.for_writing()
        self.member = Member(target, dead_after)
        self.sizer = Overlap()
        self._target = target
        self._read_only = read_only
        self._shard_count = 0
        self._backlog = Backlog(0, 0)
        self._in_doubt: tuple[Batch, Member, Fence] | None = None  # the last commit, if it is
        self._in_doubt_until = -math.inf
        self._reads = Connection(target, sessions_of(self.member.id, "reads"))
        self._shared = [self._reads]  # the connections that outlast a term
        self.member.also_needs(self._reads)
        self.reader = Reader(self._reads, lambda: self.member.settle_doubt())
        self._snapshots = Snapshots(
            lambda: Connection(target, sessions_of(self.member.id, "snapshots")),
            lambda: self.member.settle_doubt(),
        )

    @classmethod
    async def open(cls, url: str, dead_after: float, mode: str) -> Self:
        self = cls(parse_url(url), dead_after, read_only=mode == "read")
        try:
            store = await find_store(self._reads, self._target, create=mode != "read")
            self.secret, self._shard_count = store.secret, store.shards
            self.revision = store.revision
            if mode == "node":
                self.membership = PostgresMembership(self, self._target, store)
            self.scopes = ("wing", "cluster") if await has_standby(self._reads) else ("wing",)
            await self._count_backlog()
        except BaseException:
            await self.aclose()
            raise
        return self

    def finish_by(self, deadline: float) -> None:
        self._reads.finish_by(deadline)
        self._snapshots.finish_by(deadline)
        self.member.connection.finish_by(deadline)
        if isinstance(self.membership, PostgresMembership):
            self.membership.finish_by(deadline)

    async def aclose(self) -> None:
        self._snapshots.close()
        await self.member.leave()
        await self.reader.aclose()
        if self.membership is not None:
            await self.membership.aclose()

    async def member_for_a_new_term(self) -> Member:
        """Return the member to join as. One that was taken for dead comes back under another id."""
        await self._upgrade()
        if self.member.end.reason is not None:
            await self.member.leave()
            self.member = Member(self._target, self.member.dead_after)
            self.member.connection.finish_by(self._reads.deadline)
            self.member.also_needs(*self._shared)
        return self.member

    def also_needs(self, connection: Connection) -> None:
        """Add a connection without which the node cannot serve, in this term and later ones."""
        self._shared.append(connection)
        self.member.also_needs(connection)

    @property
    def cut_off(self) -> bool:
        lost_at = max(self.member.connection.lost_at, self._reads.lost_at, self._in_doubt_until)
        is_in_force = self.member.joined and self.member.end.reason is None
        return not is_in_force or trio.current_time() - lost_at < _JUST_NOW

    # Writing.

    async def take_over(self) -> None:
        await self._become_the_writer()
        await self._count_backlog()

    async def _become_the_writer(self) -> None:
        if self._read_only:
            raise StoreError(f"the store at {self._target} was opened for reading only")
        if self.member.joined:
            return
        if self.membership is not None:
            raise StoreError(f"this node has yet to join the cluster at {self._target}")
        await self._upgrade()
        await self.member.join()

    async def _upgrade(self) -> None:
        if self.revision < REVISION:
            await upgrade(self._target, self.member.dead_after)
            self.revision = REVISION

    async def commit(self, changes: Sequence[Change | Group]) -> Mapping[int, EinkornError]:
        await self._become_the_writer()
        member, self._in_doubt = self.member, None
        async with member.writing():
            await member.register(types_in(changes))
            batch = Batch(changes, member, self._shard_count)
            limits = clamped(self.max_tombstones), clamped(self.max_recording_bytes)
            arguments = member.fence.seq, self._shard_count, *limits, *batch.arguments()
            try:
                left_out = batch.settle(await member.write("commit_batch", *arguments))
            except OutcomeUnknown as error:
                self._in_doubt = batch, member, replace(member.fence)
                raise OutcomeUnknown(f"{error}; the commit may have taken effect") from None
            self._backlog = batch.backlog or self._backlog
        return left_out

    async def find_outcome(self) -> Mapping[int, EinkornError] | None:
        if self._in_doubt is None:
            return await super().find_outcome()
        batch, member, fence = self._in_doubt
        answer = await member.lost_answer(fence)
        self._in_doubt, self._in_doubt_until = None, trio.current_time()
        return None if answer is None else batch.left_out(answer)

    async def confirm(self) -> None:
        await self._become_the_writer()
        await self.member.confirm(self.reader.query)

    async def prune_tombstones(self, before: int) -> int:
        await self._become_the_writer()
        async with self.member.writing():
            return int((await self.member.write("prune_tombstones", clamped(before)))[0][0])

    async def adopt(self, type: str, aliases: Sequence[str]) -> None:
        await self._become_the_writer()
        if holders := await self.member.adopt(type, aliases):
            adoption({}, holders, type, holders)  # raises, in the words of every store

    async def aliases(self) -> dict[str, str]:
        return {old.decode(): now.decode() for old, now in await self.reader.query(queries.ALIASES)}

    # Reading.

    async def _query(self, statement: str, *parameters: Parameter) -> list[Row]:
        return await self.reader.query(statement, *parameters)

    async def _look_up(self, lookup: Lookup, *arguments: object) -> list[Row]:
        return await self.reader.look_up(lookup, *arguments)

    def snapshot(self) -> AbstractAsyncContextManager[Snapshot]:
        return self._snapshots.take(self.revision)

    def repeatable_snapshot(self, *, is_long: bool) -> AbstractAsyncContextManager[Snapshot]:
        return self._snapshots.take(self.revision, is_long=is_long, can_repeat=True)

    async def find_drop(self) -> tuple[str, DropRecords] | None:
        rows = await self._query(queries.FIND_DROP) if await self._has_records() else None
        return (rows[0][0].decode(), DropRecords(*rows[0][1:])) if rows else None

    # Shapes.

    async def shapes(self) -> dict[str, bytes]:
        return await read_shapes(self.reader.query)

    async def put_shape(self, type: str, data: bytes, expected: bytes | None) -> bool:
        await (self._become_the_writer() if self.membership is None else self._upgrade())
        return await self.member.put_shape(type, data, expected)

    # Grains.

    async def find_remains(self) -> tuple[str, int] | None:
        rows = await self.reader.query(queries.FIND_REMAINS)
        return (rows[0][0].decode(), unsigned(rows[0][1])) if rows else None

    async def find_names(self, type: str, id: int, after: bytes) -> tuple[list[str], bytes]:
        rows = await self._query(queries.FIND_NAMES, utf8(type), signed(id), after, SEARCH_PAGE)
        return [name.decode() for (name,) in rows], rows[-1][0] if len(rows) == SEARCH_PAGE else b""

    async def id_with_state(self, type: str, key: int | str) -> int | None:
        asked = (None, utf8(key)) if isinstance(key, str) else (signed(key), None)
        ((id,),) = await self.reader.look_up(queries.ID_WITH_STATE, utf8(type), *asked)
        return None if id is None else unsigned(id)

    async def types(self) -> list[str]:
        return [name.decode() for (name,) in await self.reader.query(queries.TYPES)]

    async def keys(
        self, type: str, prefix: str, after: int | str | None, limit: int
    ) -> list[int | str]:
        page: list[int | str] = []
        query, limit = self.reader.query, clamped(limit)
        if not isinstance(after, int):
            bounds = utf8(prefix), utf8(prefix) + b"\xff", utf8(after or "")
            rows = await query(queries.NAMED_KEYS, utf8(type), *bounds, limit)
            page += (name.decode() for (name,) in rows)
        first = after + 1 if isinstance(after, int) else 0
        if not prefix and len(page) < limit and first < U64_END:
            rows = await query(queries.ID_KEYS, utf8(type), signed(first), limit - len(page))
            page += (unsigned(id) for (id,) in rows)
        return page

    async def marked(
        self, after: tuple[str, int] | None, limit: int
    ) -> list[tuple[str, int, bytes]]:
        type, id = after or ("", 0)
        rows = await self.reader.query(queries.MARKED, utf8(type), signed(id), clamped(limit))
        return [(type.decode(), unsigned(id), marks) for type, id, marks in rows]

    async def stored_reply(self, type: str, id: int, digest: bytes, now: float) -> bytes | None:
        rows = await self.reader.look_up(queries.STORED_REPLY, utf8(type), signed(id), digest, now)
        body: bytes | None = rows[0][0]
        return body

    async def replies(self, type: str, id: int, after: bytes) -> list[StoredReply]:
        asked, of = (utf8(type), signed(id), after, SEARCH_PAGE, PAGE_BYTES), GrainAddress(type, id)
        rows = await self._query(queries.REPLIES, *asked)
        return [StoredReply(of, digest, body, 0.0, expires) for digest, body, expires in rows]

    # Tombstones.

    async def search_tombstones(
        self, wanted: Sequence[bytes], after: int
    ) -> tuple[list[StoredTombstone], int]:
        asked = blobs(wanted), after, SEARCH_PAGE, 16 * PAGE_BYTES
        *found, (_, _, last) = await self._query(queries.SEARCH_TOMBSTONES, *asked)
        return [StoredTombstone(*row) for row in found], last

    async def tombstones(self, before: int | None, limit: int) -> list[tuple[int, bytes]]:
        end = clamped(U64_END if before is None else before)
        return await self.reader.query(queries.TOMBSTONES, end, clamped(limit))

    async def tombstone(self, sequence: int) -> StoredTombstone | None:
        rows = await self.reader.query(queries.TOMBSTONE, clamped(sequence))
        return StoredTombstone(*rows[0]) if rows else None

    # Mail.

    async def mail_types(self) -> list[str]:
        return [name.decode() for (name,) in await self.reader.query(queries.MAIL_TYPES)]

    async def due_receivers(
        self, type: str, now: float, skip: Collection[int], limit: int
    ) -> tuple[list[int], float | None]:
        owner = self.member.id if self.member.joined else None
        skipped = ints([signed(id) for id in skip])
        rows = await self.reader.query(
            queries.DUE_RECEIVERS, owner, utf8(type), float(now), skipped, clamped(limit)
        )
        return [unsigned(id) for id, _ in rows if id is not None], rows[-1][1] if rows else None

    async def due_mail(
        self, type: str, id: int, now: float, limit: int, max_bytes: int
    ) -> list[StoredMail]:
        asked = utf8(type), signed(id), now, clamped(limit), clamped(max_bytes)
        return [_mail(row) for row in await self.reader.look_up(queries.DUE_MAIL, *asked)]

    async def stream_ends(self, type: str, id: int, stream: bytes) -> tuple[StoredMail, int] | None:
        rows = await self.reader.look_up(queries.STREAM_ENDS, utf8(type), signed(id), stream)
        return (_mail(rows[0][:-1]), rows[0][-1]) if rows else None

    async def pending_mail(self, type: str, limit: int) -> int:
        rows = await self.reader.query(queries.PENDING_MAIL, utf8(type), clamped(max(limit, 0)))
        return int(rows[0][0])

    async def reminders(self, after: StoredMail | None, limit: int) -> list[StoredMail]:
        start = 0 if after is None else after.sequence
        rows = await self.reader.query(queries.REMINDERS, start, clamped(limit))
        return [_mail(row) for row in rows]

    async def parked(self, after: int, limit: int) -> list[Parked]:
        rows = await self.reader.query(queries.PARKED, clamped(after), clamped(limit))
        return [Parked(_mail(row[:-1]), row[-1]) for row in rows]

    def backlog(self) -> Backlog:
        return self._backlog

    def note_backlog(self, backlog: Backlog, *, unless_changed_from: Backlog) -> None:
        """Note what the other nodes have added. A commit that ended meanwhile may know better."""
        if self._backlog is unless_changed_from:
            self._backlog = backlog

    async def _count_backlog(self) -> None:
        self._backlog = Backlog(*(await self.reader.query(queries.BACKLOG))[0])


def _mail(row: Row) -> StoredMail:
    mail = StoredMail(row[0].decode(), unsigned(row[1]), *row[2:])
    if mail.inherited and mail.due == RUNNING:
        mail.due = AT_ONCE
    return mail
