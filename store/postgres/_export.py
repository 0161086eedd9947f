"""A PostgreSQL store as cargo, each table in the order of its primary key."""

from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from typing import Any, NamedTuple

from einkorn._core.errors import StoreError

from .. import _rows as cargo
from .._rows import PAGE_BYTES, PAGE_ROWS, CargoRow, Manifest
from ._binary import Row, unsigned
from ._connection import Connection
from ._definitions import REVISION
from ._member import Member
from ._schema import find_store, read_shapes
from ._url import Target
from ._watch import sessions_of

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
    """Its columns are those of the cargo's row, but for a slot's two kinds of value."""

    name: str
    columns: str
    key: str
    blobs: str  # the columns that make up a row's size
    row: Callable[..., CargoRow]


def _slot(type: str, id: int, slot: bytes, number: int | None, value: bytes) -> CargoRow:
    return cargo.SlotRow(type, id, slot, value if number is None else unsigned(number))


def _parked(*row: Any) -> CargoRow:
    return cargo.ParkedRow(cargo.MailRow(*row[:-1]), row[-1])


_MAIL = "class, id, stream, sequence, uid, kind, body, due, failures, deaths, tenure"
GRAINS = Table("grains", "class, id, name, version, marks", "class, id", "marks", cargo.GrainRow)
SLOTS = Table("slots", "class, id, slot, number, value", "class, id, slot", "value", _slot)
NAMES = Table("names", "class, id, name", "class, name", "name", cargo.NameRow)
MAIL = Table("mail", _MAIL, "class, id, stream, sequence", "body", cargo.MailRow)
PARKED = Table("parked", f"{_MAIL}, reason", "sequence", "body, reason", _parked)
OUTCOMES = Table(
    "outcomes", "class, id, digest, body, expires", "class, id, digest", "body", cargo.OutcomeRow
)
TOMBSTONES = Table(
    "tombstones", "sequence, record, capsule", "sequence", "record, capsule", cargo.TombstoneRow
)
TABLES = GRAINS, SLOTS, NAMES, MAIL, PARKED, OUTCOMES, TOMBSTONES


def _page_query(table: Table, after: Row) -> str:
    """Each row ends with its key, after which the next page begins."""
    places = ", ".join(f"${n + 1}" for n in range(len(after)))
    rest = f"where ({table.key}) > ({places})" if after else ""
    size = " + ".join(f"coalesce(length({blob}), 0)" for blob in table.blobs.split(", "))
    return f"""
        select {table.columns}, {table.key} from (
            select *, sum({size}) over (order by {table.key} rows unbounded preceding) - ({size})
                as bytes_before
            from (select * from @.{table.name} {rest} order by {table.key} limit {PAGE_ROWS}) rows
        ) sized where bytes_before <= {PAGE_BYTES} order by {table.key}
    """


class PostgresExport:
    def __init__(self, target: Target, dead_after: float) -> None:
        target = target.for_writing()
        self.place = str(target)
        self.rows = 0
        self.revision = REVISION
        self.member = Member(target, dead_after)
        self.connection = Connection(target, sessions_of(self.member.id, "copies"), _PATIENCE)

    @asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        """As its only node, which keeps hosts and other copies out."""
        try:
            await self.member.join(revision=self.revision)
            yield
        finally:
            await self.member.leave()

    async def confirm(self) -> None:
        await self.member.confirm(self.connection.read)

    async def count_rows(self) -> None:
        for table in TABLES:
            self.rows += (await self.connection.read(f"select count(*) from @.{table.name}"))[0][0]

    async def manifest(self) -> Manifest:
        names = await self.connection.read(_CLASSES)
        classes = sorted({current.decode() for _, _, current, stored in names if stored})
        aliases = {name.decode(): now.decode() for name, _, now, _ in names if name != now}
        ((secret, *counters),) = await self.connection.read(_COUNTERS)
        return Manifest(
            secret, classes, aliases, await read_shapes(self.connection.read), *counters
        )

    async def pages(self) -> AsyncGenerator[list[CargoRow], None]:
        read = self.connection.read
        types = {number: current.decode() for _, number, current, _ in await read(_CLASSES)}
        for table in TABLES:
            width = len(table.columns.split(", "))
            after: Row = ()
            while rows := await read(_page_query(table, after), *after):
                after = rows[-1][width:]
                if table is TOMBSTONES:
                    yield [table.row(*row[:width]) for row in rows]
                else:
                    yield [table.row(types[r[0]], unsigned(r[1]), *r[2:width]) for r in rows]


@asynccontextmanager
async def postgres_source(
    target: Target, dead_after: float, *, live: bool = False
) -> AsyncIterator[cargo.Source]:
    source = (_Snapshot if live else PostgresExport)(target, dead_after)
    with closing(source.connection) as connection:
        source.revision = (await find_store(connection, target, create=False)).revision
        async with source.held():
            await source.count_rows()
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
