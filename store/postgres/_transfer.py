"""Reads a PostgreSQL store as rows, each table in the order of its key, and writes a new one.

Invariant: the store has the format UNFINISHED from the statement that makes it to the copy's last,
and each write first locks the copy's row in `nodes`; so a copy that was given up for dead cannot
touch its successor's work. One long transaction was rejected: a kill would leave an empty schema,
in which a host would make a new store that passes for the copy.
"""

from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, closing
from typing import Any, NamedTuple

from einkorn._core.errors import StoreError

from .. import _rows as export
from .._names import shard_of
from .._rows import PAGE_BYTES, PAGE_ROWS, ExportRow, Manifest
from ._definitions import FIRST_WITH_RECORDS, FORMAT, REVISION, SHARDS, UNFINISHED
from ._member import Member
from ._schema import find_room, find_store, read_shapes, upgrade
from ._watch import sessions_of
from .connection._binary import (
    Column,
    Parameter,
    Row,
    blobs,
    columns,
    floats,
    ints,
    placeholders,
    signed,
    texts,
    unsigned,
    utf8,
)
from .connection._connection import Connection
from .connection._url import DatabaseUrl

_PATIENCE = 600.0  # counting a huge table is one statement

_CLASSES = """
    select n.name, number, c.name, stored from @.class_names n join @.classes c on number = class
"""
_COUNTERS = """
    select secret,
        (select last_value + is_called::int from @.mail_sequence),
        (select last_value + is_called::int from @.tombstones_sequence_seq),
        (select coalesce(max(tenure), 0) from @.shards join @.classes on number = class and stored),
        tells, parked, capsule_bytes
    from @.einkorn_store, @.backlog
"""


class Table(NamedTuple):
    """Describes a table. Its columns are those of its row, but for a slot's two kinds of value."""

    name: str
    columns: str
    key: str
    blobs: str  # the columns that make up a row's size
    row: Callable[..., ExportRow]


def _slot(type: str, id: int, slot: bytes, number: int | None, value: bytes) -> ExportRow:
    return export.SlotRow(type, id, slot, value if number is None else unsigned(number))


def _parked(*row: Any) -> ExportRow:
    return export.ParkedRow(export.MailRow(*row[:-1]), row[-1])


_MAIL = "class, id, stream, sequence, uid, kind, body, due, failures, deaths, tenure"
GRAINS = Table("grains", "class, id, name, version, marks", "class, id", "marks", export.HeadRow)
SLOTS = Table("slots", "class, id, slot, number, value", "class, id, slot", "value", _slot)
NAMES = Table("names", "class, id, name", "class, name", "name", export.NameRow)
MAIL = Table("mail", _MAIL, "class, id, stream, sequence", "body", export.MailRow)
PARKED = Table("parked", f"{_MAIL}, reason", "sequence", "body, reason", _parked)
REPLIES = Table(
    "outcomes", "class, id, digest, body, expires", "class, id, digest", "body", export.ReplyRow
)
TOMBSTONES = Table(
    "tombstones", "sequence, record, capsule", "sequence", "record, capsule", export.TombstoneRow
)
RECORDS = Table("records", "class, key, value", "class, key", "value", export.RecordRow)
TABLES = GRAINS, SLOTS, NAMES, MAIL, PARKED, REPLIES, TOMBSTONES, RECORDS


def _page_query(table: Table, after: Row) -> str:
    """Write the query for a page. Each row ends with its key, after which the next page begins."""
    rest = f"where ({table.key}) > ({placeholders(after)})" if after else ""
    size = " + ".join(f"coalesce(length({blob}), 0)" for blob in table.blobs.split(", "))
    return f"""
        select {table.columns}, {table.key} from (
            select *, sum({size}) over (order by {table.key} rows unbounded preceding) - ({size})
                as bytes_before
            from (select * from @.{table.name} {rest} order by {table.key} limit {PAGE_ROWS}) rows
        ) sized where bytes_before <= {PAGE_BYTES} order by {table.key}
    """


class PostgresExport:
    def __init__(self, target: DatabaseUrl, dead_after: float) -> None:
        target = target.for_writing()
        self.place = str(target)
        self.rows = 0
        self.revision = REVISION
        self.member = Member(target, dead_after)
        self.connection = Connection(target, sessions_of(self.member.id, "copies"), _PATIENCE)

    @property
    def tables(self) -> Sequence[Table]:
        return TABLES if self.revision >= FIRST_WITH_RECORDS else TABLES[:-1]

    @asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        """Hold the store as its only node, which keeps hosts and other copies out."""
        try:
            await self.member.join(revision=self.revision)
            yield
        finally:
            await self.member.leave()

    async def confirm(self) -> None:
        await self.member.confirm(self.connection.read)

    async def manifest(self) -> Manifest:
        names = await self.connection.read(_CLASSES)
        classes = sorted({current.decode() for _, _, current, stored in names if stored})
        aliases = {name.decode(): now.decode() for name, _, now, _ in names if name != now}
        ((secret, *counters),) = await self.connection.read(_COUNTERS)
        shapes = await read_shapes(self.connection.read)
        return Manifest(secret, classes, aliases, shapes, *counters)

    async def pages(self) -> AsyncGenerator[list[ExportRow], None]:
        read = self.connection.read
        types = {number: current.decode() for _, number, current, _ in await read(_CLASSES)}
        for table in self.tables:
            width = len(table.columns.split(", "))
            after: Row = ()
            while rows := await read(_page_query(table, after), *after):
                after = rows[-1][width:]
                if table is TOMBSTONES:
                    yield [table.row(*row[:width]) for row in rows]
                elif table is RECORDS:
                    yield [table.row(types[r[0]], *r[1:width]) for r in rows]
                else:
                    yield [table.row(types[r[0]], unsigned(r[1]), *r[2:width]) for r in rows]


@asynccontextmanager
async def postgres_source(
    target: DatabaseUrl, dead_after: float, *, live: bool = False
) -> AsyncIterator[export.Source]:
    source = (_Snapshot if live else PostgresExport)(target, dead_after)
    with closing(source.connection) as connection:
        source.revision = (await find_store(connection, target, create=False)).revision
        async with source.held():
            for table in source.tables:
                source.rows += (await connection.read(f"select count(*) from @.{table.name}"))[0][0]
            yield source


class _Snapshot(PostgresExport):
    """Reads in one transaction, so it need not keep the nodes out."""

    @asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        await self.connection.read("begin isolation level repeatable read read only")
        self._session = self.connection.sessions
        self._manifest = await super().manifest()  # once, as sequences move on outside a snapshot
        yield

    async def manifest(self) -> Manifest:
        return self._manifest

    async def confirm(self) -> None:
        if self.connection.sessions != self._session:
            raise StoreError(f"the connection to {self.place} was lost, and its snapshot with it")


_MAIL_TYPES = ints, ints, blobs, ints, texts, texts, blobs, floats, ints, ints, ints
_PLACE = ints, ints  # of mail: its shard, and whether it is a head
_COLUMNS: dict[Table, Sequence[Column]] = {
    GRAINS: (ints, ints, blobs, ints, blobs),
    SLOTS: (ints, ints, blobs, ints, blobs),
    NAMES: (ints, ints, blobs),
    MAIL: (*_MAIL_TYPES, *_PLACE),
    PARKED: (*_MAIL_TYPES, blobs, *_PLACE),
    REPLIES: (ints, ints, blobs, blobs, floats),
    TOMBSTONES: (ints, blobs, blobs),
    RECORDS: (ints, blobs, blobs),
}
_FILLED = ", ".join(f"@.{table.name}" for table in TABLES)

# A block takes no parameters, and needs only numbers of our own.
_CLEAR = """
    do $$ begin
        if {ours} then truncate {filled}, @.classes, @.shapes, @.tallies cascade; end if;
    end $$
"""
_ADD_CLASS = """
    with new as (
        insert into @.classes (name, stored) select $1, $2 where {ours} returning number
    ), named as (
        insert into @.class_names select name, number from new, unnest($3) name
    ), sharded as (
        insert into @.shards (class, shard, epoch, tenure)
        select number, generate_series(0, $4 - 1), $5, $5 from new
    )
    select number from new
"""
_SET_COUNTERS = """
    with tallied as (insert into @.tallies select 0, $1, $2 where {ours})
    update @.einkorn_store set secret = $3, capsule_bytes = $4 where {ours}
    returning setval('@.mail_sequence', $5, false), setval('@.tombstones_sequence_seq', $6, false)
"""
_ADD_SHAPE = "insert into @.shapes select $1, $2 where {ours} returning 1"
_SET_VERSION = "update @.classes set version = $2 where number = $1 and {ours} returning number"
_PUBLISH = "update @.einkorn_store set format = $1 where {ours} returning format"


@asynccontextmanager
async def postgres_destination(
    target: DatabaseUrl, dead_after: float
) -> AsyncIterator[export.Destination]:
    destination = _Destination(target, dead_after)
    with closing(destination.connection) as connection:
        await find_room(connection, target)
        await upgrade(target.for_writing(), dead_after)  # what an older release left unfinished
        async with destination.held():
            yield destination
            await destination.write(_PUBLISH, FORMAT)


class _Destination(PostgresExport):
    def __init__(self, target: DatabaseUrl, dead_after: float) -> None:
        super().__init__(target, dead_after)
        self._ours = f"""exists (
            select from @.nodes n, @.einkorn_store s
            where n.id = {self.member.id} and s.format = {UNFINISHED} for key share of n
        )"""
        self._numbers: dict[str, int] = {}
        self._versions: dict[int, int] = defaultdict(int)  # the highest of each class
        self._stream: Row = ()  # of the last pending mail

    async def write(self, statement: str, *parameters: Parameter) -> int:
        """Run a statement that gives a row only if the destination is still this copy's."""
        rows = await self.connection.run(statement.format(ours=self._ours), *parameters)
        if not rows:
            raise StoreError(f"another copy has taken {self.place} over, so this one has stopped")
        return int(rows[0][0])

    async def begin(self, manifest: Manifest) -> None:
        await self.connection.run(_CLEAR.format(ours=self._ours, filled=_FILLED))
        for type in sorted({*manifest.classes, *manifest.aliases.values()}):
            earlier = [old for old, current in manifest.aliases.items() if current == type]
            names = blobs([utf8(name) for name in (type, *earlier)])
            details = utf8(type), type in manifest.classes, names, SHARDS, manifest.last_epoch
            self._numbers[type] = await self.write(_ADD_CLASS, *details)
        for type, shape in manifest.shapes.items():
            await self.write(_ADD_SHAPE, utf8(type), shape)
        counts = manifest.tells, manifest.parked, manifest.secret, manifest.recording_bytes
        await self.write(_SET_COUNTERS, *counts, manifest.next_mail, manifest.next_tombstone)

    async def add(self, page: Sequence[ExportRow]) -> None:
        by_table: dict[Table, list[Row]] = defaultdict(list)
        for table, row in map(self._stored, page):
            by_table[table].append(row)
        for table, rows in by_table.items():
            await self.write(_insertion(table), *columns(rows, _COLUMNS[table]))

    async def end(self) -> None:
        for number, version in self._versions.items():
            await self.write(_SET_VERSION, number, version)
        await self.connection.run(f"analyze {_FILLED}")

    def _stored(self, row: ExportRow) -> tuple[Table, Row]:
        match row:
            case export.HeadRow():
                number = self._numbers[row.type]
                self._versions[number] = max(self._versions[number], row.version or 0)
                return GRAINS, self._addressed(row)
            case export.SlotRow(value=value):
                pair = (signed(value), None) if isinstance(value, int) else (None, value)
                return SLOTS, (*self._addressed(row[:-1]), *pair)
            case export.NameRow():
                return NAMES, self._addressed(row)
            case export.MailRow():
                is_head, self._stream = row[:3] != self._stream, row[:3]
                return MAIL, (*self._addressed(row), shard_of(row.id, SHARDS), is_head)
            case export.ParkedRow(mail, reason):
                return PARKED, (*self._addressed(mail), reason, shard_of(mail.id, SHARDS), 0)
            case export.ReplyRow():
                return REPLIES, self._addressed(row)
            case export.RecordRow(type, key, value):
                return RECORDS, (self._numbers[type], key, value)
            case export.TombstoneRow():
                return TOMBSTONES, row

    def _addressed(self, row: Row) -> Row:
        return self._numbers[row[0]], signed(row[1]), *row[2:]


def _insertion(table: Table) -> str:
    names = values = table.columns
    if table in (MAIL, PARKED):
        names, values = f"{names}, shard, head", f"{names}, shard, head = 1"
    arrays = placeholders(_COLUMNS[table])
    return f"""
        with added as (
            insert into @.{table.name} ({names}) overriding system value
            select {values} from unnest({arrays}) page ({names}) where {{ours}} returning 1
        )
        select * from added limit 1
    """
