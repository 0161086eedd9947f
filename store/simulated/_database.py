"""What postgres/members.sql and the fence of commit.sql do, on top of the memory store.

One counter numbers terms and claims, and every row of mail is stamped with its present value. So
a row was written before a tenure began exactly if its stamp is the lower number.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from einkorn._core.errors import EinkornError, StoreError
from einkorn._core.time import current_calendar

from .._backend import U64_END, Change
from .._change import RUNNING, NewMail, StoredMail
from .._membership import (
    ClassShards,
    Peer,
    Profile,
    Roster,
    handled_mail,
    only_adds_an_alias,
    shard_of,
)
from .._memory import MemoryBackend
from .._names import listed_key, twin_conflict
from ..kv._mail_layout import RUNNING_LANE, opening_of, parse_row, row_key
from ..kv._mail_reads import MailReads
from ._link import at_once


@dataclass(eq=False)
class TermRecord:
    number: int
    process: str
    profile: Profile | None  # without one it is the only host, and owns every shard
    dead_after: float
    beat: int = 0


@dataclass(eq=False)
class _Shards:
    """Those of one class."""

    number: int
    name: str
    owners: list[TermRecord | None]
    shard_epochs: list[int]
    version: int = 0
    since: dict[int, int] = field(default_factory=dict)  # the counter as each tenure began
    abandoned: set[int] = field(default_factory=set)  # free, and not by a release
    orphaned: dict[int, int] = field(default_factory=dict)  # the latest `since` after that
    hosts: dict[TermRecord, int] = field(default_factory=dict)


class Database(MemoryBackend):
    def __init__(self, shards: int = 64) -> None:
        super().__init__()
        self.shards = shards
        self.terms: dict[int, TermRecord] = {}
        self.on_commit: list[Callable[[TermRecord, list[Change]], object]] = []
        self._placed: dict[str, _Shards] = {}  # by each name of a class
        self._counter = 0

    def _count(self) -> int:
        self._opening = self._counter = self._counter + 1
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
        placements = {shards: _placement(shards) for shards in self._placed.values()}
        classes = {name: placements[shards] for name, shards in self._placed.items()}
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

    async def adopt(self, type: str, aliases: Sequence[str]) -> None:
        stored = [name for name in (type, *aliases) if self._classes.find(name) is not None]
        await super().adopt(type, aliases)
        merged = [self._shards_of(name) for name in (type, *aliases)]
        keeper = self._placed[stored[0]] if stored else min(merged, key=lambda s: s.number)
        keeper.name = type
        self._placed = {name: keeper if s in merged else s for name, s in self._placed.items()}

    # Writing.

    def commit_as(self, term: TermRecord, changes: Sequence[Change]) -> Mapping[int, EinkornError]:
        left_out: dict[int, EinkornError] = {}
        refused: dict[object, EinkornError] = {}
        passed: dict[int, Change] = {}
        for index, change in enumerate(changes):
            writer = (self._classes.current_name(change.type), change.id) if change.type else index
            if reason := refused.get(writer) or self._fence(term, change) or self._twin(change):
                left_out[index] = refused[writer] = reason
            else:
                passed[index] = self._without_a_dead_series(change) if term.profile else change
        indexes = list(passed)
        for place, reason in at_once(self.commit(list(passed.values()))).items():
            left_out[indexes[place]] = reason
            del passed[indexes[place]]
        self._note(term, list(passed.values()))
        return left_out

    def _fence(self, term: TermRecord, change: Change) -> StoreError | None:
        grains = [(mail.type, mail.id) for mail in handled_mail(change)]
        if change.type and not only_adds_an_alias(change):
            grains.append((change.type, change.id))
        for type, id in grains:
            if not self.owns(term, type, id):
                return StoreError(f"this node does not own the shard of {type}/{id}")
        return None

    def _twin(self, change: Change) -> EinkornError | None:
        type, twin = change.type, change.twin
        if twin is None or (id := at_once(self.id_with_state(type, twin))) is None:
            return None
        key = listed_key(id, at_once(self.load(type, id))) if isinstance(twin, str) else id
        return twin_conflict(type, twin) if key == twin else None

    def _without_a_dead_series(self, change: Change) -> Change:
        """Another node may have cancelled the series of which this change parks a tick."""
        gone = [(p.mail.stream, p.mail.uid) for p in change.park if not self._row(p.mail)]
        if not gone:
            return change
        post = [
            i for i in change.sends if not (isinstance(i, NewMail) and (i.stream, i.uid) in gone)
        ]
        return replace(change, sends=post)

    def _row(self, mail: StoredMail) -> bytes | None:
        number = self._classes.number(mail.type)
        return number and self._shelf.get(row_key(number, mail))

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

    def receivers_for(
        self, term: TermRecord | None, type: str, now: float, skip: Collection[int], limit: int
    ) -> tuple[list[int], float | None]:
        def since_if_ours(id: int) -> int | None:
            if term is None or self.owns(term, type, id):
                return self._since(term, type, id) or self._counter
            return None

        return _OwnReads(self, since_if_ours).due_receivers(type, now, skip, limit)

    def mail_for(
        self, term: TermRecord | None, type: str, id: int, now: float, limit: int, max_bytes: int
    ) -> list[StoredMail]:
        reads = MailReads(self._shelf, self._classes, self._since(term, type, id))
        page = reads.due_mail(type, id, now, limit, max_bytes)
        self._mark_inherited(term, type, id, page)
        return page

    def ends_for(
        self, term: TermRecord | None, type: str, id: int, stream: bytes
    ) -> tuple[StoredMail, int] | None:
        reads = MailReads(self._shelf, self._classes, self._since(term, type, id))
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
                mail.inherited |= opening_of(row) < orphaned

    def missing(self, rows: Sequence[StoredMail]) -> set[int]:
        return {mail.sequence for mail in rows if not self._row(mail)}

    def heads(self) -> list[StoredMail]:
        """The first row of every stream, due or not."""
        reads = MailReads(self._shelf, self._classes, U64_END - 1)
        heads: dict[object, StoredMail] = {}
        for type in reads.types():
            for id in reads.due_receivers(type, _FAR_OFF, (), U64_END)[0]:
                for mail in reads.due_mail(type, id, _FAR_OFF, U64_END, U64_END):
                    heads.setdefault((type, id, mail.stream), mail)
        return list(heads.values())


_FAR_OFF = 1e300
_LANE, _STAMP = slice(5, 6), slice(6, 14)  # in a wake entry


class _OwnReads(MailReads):
    """Passes over the receivers of other nodes, and the tasks that this one is running."""

    def __init__(self, database: Database, since: Callable[[int], int | None]) -> None:
        super().__init__(database._shelf, database._classes, U64_END - 1)
        self._since = since

    def _is_sound(self, entry: bytes) -> bool:
        if (since := self._since(int.from_bytes(entry[-8:]))) is None:
            return False
        return entry[_LANE] != RUNNING_LANE or int.from_bytes(entry[_STAMP]) < since


def _placement(shards: _Shards) -> ClassShards:
    def id_of(term: TermRecord | None) -> str | None:
        return None if term is None or term.profile is None else term.profile.id

    hosts = {str(id_of(term)): version for term, version in shards.hosts.items()}
    owners = [id_of(term) for term in shards.owners]
    return ClassShards(
        shards.number, shards.name, shards.version, hosts, owners, [*shards.shard_epochs]
    )
