"""Cargo as a new PostgreSQL store.

Invariant: the store has the format UNFINISHED from the statement that makes it to the copy's last,
and each write first locks the copy's row in `nodes`; so a copy that was given up for dead cannot
touch its successor's work. One long transaction was rejected: a kill would leave an empty schema,
in which a host would make a new store that passes for the copy.
"""

from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, closing

from einkorn._core.errors import StoreError

from .. import _rows as cargo
from .._membership import shard_of
from .._rows import CargoRow, Manifest
from . import _export as tables
from ._binary import Column, Parameter, Row, blobs, columns, floats, ints, signed, texts, utf8
from ._definitions import FORMAT, SHARDS, UNFINISHED
from ._export import PostgresExport, Table
from ._schema import find_room
from ._upgrade import upgrade
from ._url import Target

_MAIL = ints, ints, blobs, ints, texts, texts, blobs, floats, ints, ints, ints
_PLACE = ints, ints  # of mail: its shard, and whether it is a head
_COLUMNS: dict[Table, Sequence[Column]] = {
    tables.GRAINS: (ints, ints, blobs, ints, blobs),
    tables.SLOTS: (ints, ints, blobs, ints, blobs),
    tables.NAMES: (ints, ints, blobs),
    tables.MAIL: (*_MAIL, *_PLACE),
    tables.PARKED: (*_MAIL, blobs, *_PLACE),
    tables.OUTCOMES: (ints, ints, blobs, blobs, floats),
    tables.TOMBSTONES: (ints, blobs, blobs),
}
_FILLED = ", ".join(f"@.{table.name}" for table in tables.TABLES)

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
    target: Target, dead_after: float
) -> AsyncIterator[cargo.Destination]:
    destination = _Destination(target, dead_after)
    with closing(destination.connection) as connection:
        await find_room(connection, target)
        await upgrade(target.for_writing(), dead_after)  # what an older release left unfinished
        async with destination.held():
            yield destination
            await destination.write(_PUBLISH, FORMAT)


class _Destination(PostgresExport):
    def __init__(self, target: Target, dead_after: float) -> None:
        super().__init__(target, dead_after)
        self._ours = f"""exists (
            select from @.nodes n, @.einkorn_store s
            where n.id = {self.member.id} and s.format = {UNFINISHED} for key share of n
        )"""
        self._numbers: dict[str, int] = {}
        self._versions: dict[int, int] = defaultdict(int)  # the highest of each class
        self._stream: Row = ()  # of the last pending mail

    async def write(self, statement: str, *parameters: Parameter) -> int:
        """The statement gives a row only if the destination is still this copy's."""
        rows = await self.connection.run(statement.format(ours=self._ours), *parameters)
        if not rows:
            raise StoreError(f"another copy has taken {self.place} over, so this one has stopped")
        return int(rows[0][0])

    async def begin(self, manifest: Manifest) -> None:
        await self.connection.run(_CLEAR.format(ours=self._ours, filled=_FILLED))
        for type in sorted({*manifest.classes, *manifest.aliases.values()}):
            earlier = [old for old, current in manifest.aliases.items() if current == type]
            names = blobs([utf8(name) for name in (type, *earlier)])
            details = utf8(type), type in manifest.classes, names, SHARDS, manifest.last_opening
            self._numbers[type] = await self.write(_ADD_CLASS, *details)
        for type, shape in manifest.shapes.items():
            await self.write(_ADD_SHAPE, utf8(type), shape)
        counts = manifest.tells, manifest.parked, manifest.secret, manifest.capsule_bytes
        await self.write(_SET_COUNTERS, *counts, manifest.next_mail, manifest.next_tombstone)

    async def add(self, page: Sequence[CargoRow]) -> None:
        by_table: dict[Table, list[Row]] = defaultdict(list)
        for table, row in map(self._stored, page):
            by_table[table].append(row)
        for table, rows in by_table.items():
            await self.write(_insertion(table), *columns(rows, _COLUMNS[table]))

    async def end(self) -> None:
        for number, version in self._versions.items():
            await self.write(_SET_VERSION, number, version)
        await self.connection.run(f"analyze {_FILLED}")

    def _stored(self, row: CargoRow) -> tuple[Table, Row]:
        match row:
            case cargo.GrainRow():
                number = self._numbers[row.type]
                self._versions[number] = max(self._versions[number], row.version or 0)
                return tables.GRAINS, self._addressed(row)
            case cargo.SlotRow(value=value):
                pair = (signed(value), None) if isinstance(value, int) else (None, value)
                return tables.SLOTS, (*self._addressed(row[:-1]), *pair)
            case cargo.NameRow():
                return tables.NAMES, self._addressed(row)
            case cargo.MailRow():
                is_head, self._stream = row[:3] != self._stream, row[:3]
                return tables.MAIL, (*self._addressed(row), shard_of(row.id, SHARDS), is_head)
            case cargo.ParkedRow(mail, reason):
                return tables.PARKED, (*self._addressed(mail), reason, shard_of(mail.id, SHARDS), 0)
            case cargo.OutcomeRow():
                return tables.OUTCOMES, self._addressed(row)
            case cargo.TombstoneRow():
                return tables.TOMBSTONES, row

    def _addressed(self, row: Row) -> Row:
        return self._numbers[row[0]], signed(row[1]), *row[2:]


def _insertion(table: Table) -> str:
    names = values = table.columns
    if table in (tables.MAIL, tables.PARKED):
        names, values = f"{names}, shard, head", f"{names}, shard, head = 1"
    arrays = ", ".join(f"${n + 1}" for n in range(len(_COLUMNS[table])))
    return f"""
        with added as (
            insert into @.{table.name} ({names}) overriding system value
            select {values} from unnest({arrays}) page ({names}) where {{ours}} returning 1
        )
        select * from added limit 1
    """
