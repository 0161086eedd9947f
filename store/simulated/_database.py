"""What postgres/sql/members.sql and the fence of commit.sql do, on top of the memory store.

One counter numbers terms and claims, and every row of mail is stamped with its present value. So
a row was written before a shard's epoch began exactly if its stamp is the lower number.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from einkorn._core.errors import EinkornError, StoreError
from einkorn._core.time import current_calendar

from .._backend import Backend
from .._change import RUNNING, Change, Group, NewMail, StoredMail, members
from .._membership import (
    ClassShards,
    Peer,
    Profile,
    Roster,
    handled_mail,
    lapsed_grant,
    only_adds_an_alias,
)
from .._memory import MemoryBackend
from .._names import U64_END, shard_of
from .._records.revisions import LANES
from ..kv._classes import Classes
from ..kv._commit import Commit
from ..kv._mail_layout import RUNNING_LANE, epoch_of, parse_row, row_key
from ..kv._mail_reads import MailReads
from ..kv._map import OrderedMap


@dataclass(eq=False)
class TermRecord:
    """Stands for a row of `nodes`."""

    number: int
    process: str
    profile: Profile | None  # without one it is the only host, and owns every shard
    dead_after: float
    beat: int = 0
    epoch: int = 1


@dataclass(eq=False)
class _Shards:
    """Stands for the rows of `shards` of one class."""

    number: int
    name: str
    owners: list[TermRecord | None]
    shard_epochs: list[int]
    version: int = 0
    since: dict[int, int] = field(default_factory=dict)  # the counter as each epoch began
    abandoned: set[int] = field(default_factory=set)  # free, and not by a release
    orphaned: dict[int, int] = field(default_factory=dict)  # the latest `since` after that
    hosts: dict[TermRecord, int] = field(default_factory=dict)


class Database(MemoryBackend):
    """Holds all that the processes of a simulation share. As a back end, it has no fence."""

    def __init__(self, shards: int = 64) -> None:
        super().__init__()
        self.shards = shards
        self.terms: dict[int, TermRecord] = {}
        self.on_commit: list[Callable[[TermRecord, list[Change]], object]] = []
        self._placed: dict[str, _Shards] = {}  # by each name of a class
        self._classes = Classes(self.map, self._numbers)
        self._counter = 0

    def _count(self) -> int:
        self._host_epoch = self._counter = self._counter + 1
        return self._counter

    # Members.

    def join(self, process: str, profile: Profile | None, dead_after: float) -> TermRecord:
        term = TermRecord(self._count(), process, profile, dead_after)
        self.terms[term.number] = term
        return term

    def end(self, term: TermRecord) -> None:
        self.terms.pop(term.number, None)
        for shards in self._placed.values():
            shards.hosts.pop(term, None)
            shards.abandoned.update(self.owned(term, shards.name))
            shards.owners = [None if owner is term else owner for owner in shards.owners]

    def mark_dead(self, peer: Peer) -> None:
        if (term := self.terms.get(peer.term)) is not None and term.beat == peer.beat:
            self.end(term)

    def drain(self, node: str) -> bool:
        for term in self.terms.values():
            if term.profile is not None and term.profile.id == node:
                term.profile = replace(term.profile, draining=True)
                return True
        return False

    def roster(self, session: int) -> Roster:
        peers = {
            term.profile.id: Peer(term.profile, number, term.process, term.dead_after, term.beat)
            for number, term in self.terms.items()
            if term.profile is not None
        }
        described = {shards: _describe(shards) for shards in self._placed.values()}
        classes = {name: described[shards] for name, shards in self._placed.items()}
        return Roster(peers, classes, current_calendar(), session)

    # Shards.

    def _shards_of(self, type: str) -> _Shards:
        if type not in self._placed:
            free = [None] * self.shards
            self._placed[type] = _Shards(len(self._placed), type, list(free), [0] * self.shards)
        return self._placed[type]

    def claim(self, term: TermRecord, type: str, version: int, quota: int) -> None:
        shards = self._shards_of(type)
        shards.hosts[term] = version
        if version >= shards.version:
            free = [shard for shard, owner in enumerate(shards.owners) if owner is None]
            for shard in free[: max(0, quota - shards.owners.count(term))]:
                self.borrow(term, type, shard)

    def borrow(self, term: TermRecord, type: str, shard: int) -> None:
        shards = self._shards_of(type)
        if shards.owners[shard] is None:
            shards.owners[shard], shards.since[shard] = term, self._count()
            shards.shard_epochs[shard] += 1
            if shard in shards.abandoned:
                shards.abandoned.remove(shard)
                shards.orphaned[shard] = self._counter

    def release(self, term: TermRecord, type: str, given_up: Collection[int]) -> None:
        owners = self._shards_of(type).owners
        for shard in given_up:
            if owners[shard] is term:
                owners[shard] = None

    def owned(self, term: TermRecord, type: str) -> dict[int, int]:
        shards = self._shards_of(type)
        return {n: shards.shard_epochs[n] for n, owner in enumerate(shards.owners) if owner is term}

    def owns(self, term: TermRecord, type: str, id: int) -> bool:
        if term.profile is None:
            return True
        shards = self._placed.get(type)
        return shards is not None and shards.owners[shard_of(id, self.shards)] is term

    def _since(self, term: TermRecord | None, type: str, id: int) -> int | None:
        if term is not None and term.profile is None:
            return term.number
        shards = self._placed.get(type)
        return None if shards is None else shards.since.get(shard_of(id, self.shards))

    def merge_classes(self, type: str, aliases: Sequence[str]) -> None:
        stored = [name for name in (type, *aliases) if self._classes.number(name)]
        Classes(self.map, {}).adopt(type, aliases)
        merged = [self._shards_of(name) for name in (type, *aliases)]
        keeper = self._placed[stored[0]] if stored else min(merged, key=lambda s: s.number)
        keeper.name = type
        self._placed = {name: keeper if s in merged else s for name, s in self._placed.items()}

    # Writing.

    def commit_as(
        self, term: TermRecord, changes: Sequence[Change | Group], limits: Backend
    ) -> Mapping[int, EinkornError]:
        """Commit as `commit_batch` does: what passes the fence meets the rules of any store."""
        now, lane = current_calendar(), term.number % LANES
        commit = Commit(self.map, self._numbers, self._host_epoch, limits, now, lane)
        written: list[Change] = []

        def attempt(item: Change | Group) -> EinkornError | None:
            group = members(item)
            if reason := next(filter(None, (self._fence(term, one) for one in group)), None):
                return reason
            if term.profile is not None:
                group = [self._without_a_dead_series(change) for change in group]
            if (refusal := commit.attempt(Group(group))) is None:
                written.extend(group)
            return refusal

        left_out = self.map.write(lambda _: commit.apply(changes, attempt)).publish()
        self._note(term, written)
        return left_out

    def _fence(self, term: TermRecord, change: Change) -> StoreError | None:
        grains = [(mail.type, mail.id) for mail in handled_mail(change)]
        if change.type and not only_adds_an_alias(change):
            grains.append((change.type, change.id))
        if change.grant is not None:
            grantor = self.terms.get(change.grant.term)
            if grantor is None or grantor.epoch != change.grant.epoch:
                return lapsed_grant(change)
            term = grantor
        for type, id in grains:
            if not self.owns(term, type, id):
                if change.grant is not None:
                    return lapsed_grant(change)
                return StoreError(f"this node does not own the shard of {type}/{id}")
        return None

    def _without_a_dead_series(self, change: Change) -> Change:
        """Drop the next tick of a series that is parked here, if another node has cancelled it."""
        gone = [(p.mail.stream, p.mail.uid) for p in change.park if not self._row(p.mail)]
        if not gone:
            return change
        sends = [
            i for i in change.sends if not (isinstance(i, NewMail) and (i.stream, i.uid) in gone)
        ]
        return replace(change, sends=sends)

    def _row(self, mail: StoredMail) -> bytes | None:
        number = self._classes.number(mail.type)
        return number and self.map.get(row_key(number, mail))

    def _note(self, term: TermRecord, written: list[Change]) -> None:
        for change in written:
            for item in change.sends:
                self._shards_of(item.to.type)
            if change.version is not None:
                shards = self._shards_of(change.type)
                shards.version = max(shards.version, change.version)
        for watcher in self.on_commit:
            watcher(term, written)

    # Reading mail.

    def mail_reads(self, epoch: int | None = None) -> MailReads:
        return MailReads(self.map, self._classes, epoch or self._host_epoch)

    def receivers_for(
        self, term: TermRecord | None, type: str, now: float, skip: Collection[int], limit: int
    ) -> tuple[list[int], float | None]:
        def since_if_ours(id: int) -> int | None:
            if term is None or self.owns(term, type, id):
                return self._since(term, type, id) or self._counter
            return None

        reads = _OwnReads(self.map, self._classes, since_if_ours)
        return reads.due_receivers(type, now, skip, limit)

    def mail_for(
        self, term: TermRecord | None, type: str, id: int, now: float, limit: int, max_bytes: int
    ) -> list[StoredMail]:
        reads = self.mail_reads(self._since(term, type, id))
        page = reads.due_mail(type, id, now, limit, max_bytes)
        self._mark_inherited(term, type, id, page)
        return page

    def ends_for(
        self, term: TermRecord | None, type: str, id: int, stream: bytes
    ) -> tuple[StoredMail, int] | None:
        reads = self.mail_reads(self._since(term, type, id))
        if ends := reads.stream_ends(type, id, stream):
            self._mark_inherited(term, type, id, [ends[0]])
        return ends

    def _mark_inherited(
        self, term: TermRecord | None, type: str, id: int, page: list[StoredMail]
    ) -> None:
        if term is not None and term.profile is not None and page:
            orphaned = self._shards_of(type).orphaned.get(shard_of(id, self.shards), 0)
            for mail in page:
                row = self._row(mail)
                assert row is not None
                mail.inherited = parse_row(type, b"", row, 0).due == RUNNING and mail.inherited
                mail.inherited |= epoch_of(row) < orphaned

    def missing(self, rows: Sequence[StoredMail]) -> set[int]:
        return {mail.sequence for mail in rows if not self._row(mail)}

    def heads(self) -> list[StoredMail]:
        """List the first row of every stream, due or not."""
        reads = self.mail_reads(U64_END - 1)
        heads: dict[object, StoredMail] = {}
        for type in reads.types():
            for id in reads.due_receivers(type, _END_OF_TIME, (), U64_END)[0]:
                for mail in reads.due_mail(type, id, _END_OF_TIME, U64_END, U64_END):
                    heads.setdefault((type, id, mail.stream), mail)
        return list(heads.values())


_END_OF_TIME = 1e300
_LANE, _STAMP = slice(5, 6), slice(6, 14)  # in a wake entry


class _OwnReads(MailReads):
    """Passes over the receivers of other nodes, and the tasks that this one is running."""

    def __init__(
        self, map: OrderedMap, classes: Classes, since: Callable[[int], int | None]
    ) -> None:
        super().__init__(map, classes, U64_END - 1)
        self._since = since

    def _is_sound(self, entry: bytes) -> bool:
        if (since := self._since(int.from_bytes(entry[-8:]))) is None:
            return False
        return entry[_LANE] != RUNNING_LANE or int.from_bytes(entry[_STAMP]) < since


def _describe(shards: _Shards) -> ClassShards:
    def id_of(term: TermRecord | None) -> str | None:
        return None if term is None or term.profile is None else term.profile.id

    hosts = {str(id_of(term)): version for term, version in shards.hosts.items()}
    owners = [id_of(term) for term in shards.owners]
    return ClassShards(
        shards.number, shards.name, shards.version, hosts, owners, [*shards.shard_epochs]
    )
