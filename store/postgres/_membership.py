"""The cluster's view of the tables in members.sql."""

import json
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, Self

from einkorn._core.drivers import current_driver
from einkorn._core.errors import StoreError

from .._backend import Backlog
from .._change import Grant, StoredMail
from .._membership import ClassShards, DatabaseDown, Membership, Peer, Profile, Roster, RosterReader
from ._schema import Store, find_store
from ._watch import mark_dead, sessions_of
from .connection._binary import Parameter, Row, blobs, columns, ints, signed, utf8
from .connection._connection import Connection
from .connection._url import DatabaseUrl, parse_url
from .reading._queries import MISSING_MAIL

if TYPE_CHECKING:
    from ._backend import PostgresBackend

_PATIENCE = 5.0
_LONGEST_STANDSTILL = 2.0


class PostgresRosterReader(RosterReader):
    """Reads on a connection of its own, so a commit that waits for a dead node cannot blind it."""

    def __init__(self, target: DatabaseUrl, store: Store, connection: Connection) -> None:
        self.cluster, self.shards, self.where = store.cluster, store.shards, str(target)
        self._target = target
        self._connection = connection
        self._turn = current_driver().lock()
        self._beats: dict[int, int] = {}
        self._beats_since = 0.0

    @classmethod
    async def open(cls, url: str) -> Self:
        target = parse_url(url)
        connection = Connection(target, "einkorn client", _PATIENCE)
        try:
            return cls(target, await find_store(connection, target, create=False), connection)
        except BaseException as error:
            connection.close()
            if connection.found_down:
                raise DatabaseDown(str(error)) from None
            raise

    async def roster(self) -> Roster:
        roster, _ = await self._survey()
        if len(self._target.hosts) > 1:
            self._leave_if_deserted(roster)
        return roster

    def _leave_if_deserted(self, roster: Roster) -> None:
        """Compare the hosts again if no node beats here, as they may have left an old primary."""
        beats = {peer.term: peer.beat for peer in roster.nodes.values()}
        if beats != self._beats:
            self._beats, self._beats_since = beats, roster.time
        elif abs(roster.time - self._beats_since) > _LONGEST_STANDSTILL:
            self._beats_since, self._target.primary.is_trusted = roster.time, False
            self._connection.distrust()

    async def _survey(self) -> tuple[Roster, Backlog]:
        ((nodes, classes, time, *backlog),) = await self._ask("select * from @.roster()")
        peers = {peer.profile.id: peer for peer in map(_peer, json.loads(nodes))}
        shards_by_name: dict[str, ClassShards] = {}
        for number, name, names, version, hosts, owners, shard_epochs in json.loads(classes):
            shards = ClassShards(number, _name(name), version, hosts or {}, owners, shard_epochs)
            shards_by_name |= dict.fromkeys(map(_name, names), shards)
        return Roster(peers, shards_by_name, time, self._connection.sessions), Backlog(*backlog)

    async def drain(self, node: str) -> bool:
        return bool(await self._ask("select * from @.drain($1)", node))

    def finish_by(self, deadline: float) -> None:
        self._connection.finish_by(deadline)

    async def aclose(self) -> None:
        self._connection.close()

    async def _ask(self, statement: str, *parameters: Parameter) -> list[Row]:
        async with self._turn:
            return await self._connection.read(statement, *parameters)


def _peer(row: list[Any]) -> Peer:
    id, address, secure, capabilities, draining, *rest = row
    return Peer(Profile(id, address, secure, tuple(capabilities), draining), *rest)


def _name(hexadecimal: str) -> str:
    return bytes.fromhex(hexadecimal).decode(errors="surrogatepass")


class PostgresMembership(PostgresRosterReader, Membership):
    def __init__(self, backend: "PostgresBackend", target: DatabaseUrl, store: Store) -> None:
        name = sessions_of(backend.member.id, "watches")
        super().__init__(target, store, Connection(target, name, _PATIENCE))
        self.dead_after = backend.member.dead_after
        self._backend = backend
        backend.also_needs(self._connection)

    @property
    def cut_off(self) -> bool:
        return self._backend.cut_off

    @property
    def ending(self) -> StoreError | None:
        return self._backend.member.end.reason

    async def roster(self) -> Roster:
        before = self._backend.backlog()
        roster, backlog = await self._survey()
        self._backend.note_backlog(backlog, unless_changed_from=before)
        return roster

    async def join(self, profile: Profile) -> None:
        member = await self._backend.member_for_a_new_term()
        try:
            await self._ask("select")
            await self._backend.reader.query("select")
            await member.join(profile)
        except StoreError as error:
            if member.was_refused:
                raise StoreError(
                    f"{error}; a node needs four connections, and takes no shards without them"
                ) from None
            raise

    async def leave(self) -> None:
        await self._backend.member.leave()

    async def until_ended(self) -> StoreError:
        return await self._backend.member.end.wait()

    async def mark_dead(self, peer: Peer) -> None:
        async with self._turn:
            await mark_dead(self._connection, peer.term, peer.beat)

    async def claim(self, type: str, version: int, quota: int) -> None:
        await self._backend.member.claim(type, version, quota)

    async def borrow(self, type: str, shard: int) -> None:
        await self._backend.member.borrow(type, shard)

    async def release(self, type: str, shards: Collection[int]) -> None:
        await self._backend.member.release(type, shards)

    async def owned(self, type: str) -> dict[int, int]:
        return await self._backend.member.owned(type)

    def grant(self) -> Grant:
        member = self._backend.member
        return Grant(member.id, member.fence.epoch)

    def revoke(self, grant: Grant) -> None:
        if grant.term == self._backend.member.id:
            self._backend.member.end_epoch(grant.epoch)

    async def missing(self, rows: Sequence[StoredMail]) -> set[int]:
        keys = [(utf8(mail.type), signed(mail.id), mail.stream, mail.sequence) for mail in rows]
        arrays = columns(keys, (blobs, ints, blobs, ints))
        return {sequence for (sequence,) in await self._backend.reader.query(MISSING_MAIL, *arrays)}
