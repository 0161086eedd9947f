"""The cluster's view of the simulated database."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import trio

from einkorn._core.errors import StoreError
from einkorn._core.failures import clone

from .._change import StoredMail
from .._membership import Membership, Peer, Profile, Roster, RosterReader
from ._database import Database, TermRecord
from ._link import DatabaseLink
from ._member import Member


class SimulatedRosterReader(RosterReader):
    cluster = "simulated"
    where = "the simulated store"

    def __init__(self, database: Database, link: DatabaseLink) -> None:
        self.shards = database.shards
        self._database = database
        self._link = link

    async def roster(self) -> Roster:
        return await self._link.perform("look", lambda: self._database.roster(self._link.breaks))

    async def drain(self, node: str) -> bool:
        return await self._link.perform("arrange", lambda: self._database.drain(node))

    async def aclose(self) -> None:
        pass


class SimulatedMembership(SimulatedRosterReader, Membership):
    def __init__(self, member: Member, dead_after: float) -> None:
        super().__init__(member.database, member.link)
        self.dead_after = dead_after
        self._member = member
        self._heart = trio.CancelScope()

    @property
    def cut_off(self) -> bool:
        return self._member.end is not None or self._link.just_broke

    async def join(self, profile: Profile) -> None:
        self._heart.cancel()
        await self._member.join(profile, self.dead_after)
        self._heart = trio.CancelScope()
        trio.lowlevel.spawn_system_task(self._beat, self._heart)

    async def _beat(self, scope: trio.CancelScope) -> None:
        def beat(term: TermRecord) -> None:
            term.beat += 1

        with scope:
            while self._member.end is None:
                await trio.sleep(self.tick)
                with suppress(StoreError):
                    await self._member.while_in_force("look", beat)

    async def leave(self) -> None:
        self._heart.cancel()
        await self._member.leave()

    async def until_ended(self) -> StoreError:
        await self._member.ended.wait()
        assert self._member.end is not None
        return clone(self._member.end)

    async def mark_dead(self, peer: Peer) -> None:
        await self._link.perform("look", lambda: self._database.mark_dead(peer))

    async def claim(self, type: str, version: int, quota: int) -> None:
        await self._member.write("arrange", lambda t: self._database.claim(t, type, version, quota))

    async def borrow(self, type: str, shard: int) -> None:
        await self._member.write("arrange", lambda t: self._database.borrow(t, type, shard))

    async def release(self, type: str, shards: Collection[int]) -> None:
        await self._member.write("arrange", lambda t: self._database.release(t, type, shards))

    async def owned(self, type: str) -> dict[int, int]:
        return await self._member.write("arrange", lambda t: self._database.owned(t, type))

    async def missing(self, rows: Sequence[StoredMail]) -> set[int]:
        return await self._link.perform("read", lambda: self._database.missing(rows))
