"""Writes rows as a new LMDB store, which gets the data file's name only when it is whole."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TypeVar

import lmdb

from .. import _rows as export
from .._backend import StoredGrain
from .._change import StoredMail
from .._rows import ExportRow, Manifest
from ..kv import _layout as records
from ..kv import _mail_layout as layout
from ..kv._classes import Classes
from ..kv._grains import GrainWrites
from ..kv._layout import Counters
from ..kv._mail_layout import MailCounters
from ..kv._mail_writes import put_parked
from ..kv._map import OrderedMap
from ..kv._streams import Streams
from ..kv._tombstones import put_tombstone
from ._backup import new_store
from ._export import LmdbExport
from ._map import LmdbMap

T = TypeVar("T")


@asynccontextmanager
async def lmdb_destination(folder: Path) -> AsyncIterator[export.Destination]:
    with new_store(folder, "copy") as env:
        yield _Destination(folder, env)


class _Destination(LmdbExport):
    def __init__(self, folder: Path, env: lmdb.Environment) -> None:
        super().__init__(folder, self._read_draft)
        self._env = env
        self._numbers: dict[str, bytes] = {}
        self._counters = Counters()

    def _read_draft(self, action: Callable[[OrderedMap], T]) -> T:
        with self._env.begin() as txn:
            return action(LmdbMap(txn))

    def _write(self, action: Callable[[OrderedMap], None]) -> None:
        while True:
            try:
                with self._env.begin(write=True) as txn:
                    return action(LmdbMap(txn))
            except lmdb.MapFullError:
                self._env.set_mapsize(2 * self._env.info()["map_size"])

    async def begin(self, manifest: Manifest) -> None:
        classes, counters = manifest.classes, self._counters
        self._numbers = {type: n.to_bytes(records.CLASS_BYTES) for n, type in enumerate(classes, 1)}
        counters.classes, counters.aliases = len(classes), len(manifest.aliases)
        counters.first_sequence = counters.next_sequence = manifest.next_tombstone
        counters.recording_bytes, counters.shapes = manifest.recording_bytes, len(manifest.shapes)
        self._write(lambda map: self._put_manifest(map, manifest))

    def _put_manifest(self, map: OrderedMap, manifest: Manifest) -> None:
        mail = manifest.next_mail, manifest.last_epoch, manifest.tells, manifest.parked
        map.put(records.FORMAT_KEY, records.format_body(manifest.secret))
        map.put(layout.COUNTERS_KEY, MailCounters(*mail).body())
        for type, number in self._numbers.items():
            map.put(records.TYPE + type.encode(), number)
        for old, current in manifest.aliases.items():
            map.put(records.ALIAS + old.encode(), current.encode())
        for type, shape in manifest.shapes.items():
            map.put(records.SHAPE + type.encode(), shape)

    async def add(self, page: Sequence[ExportRow]) -> None:
        self._write(lambda map: _Page(map, self._numbers).put(page))

    async def end(self) -> None:
        self._write(self._close_tombstones)

    def _close_tombstones(self, map: OrderedMap) -> None:
        """Mark the sequences that PostgreSQL skipped, since here a gap would pass for damage."""
        counters = self._counters
        if (first := map.first(records.TOMBSTONE)) is not None:
            counters.first_sequence = int.from_bytes(first[1:])
        for sequence in range(counters.first_sequence, counters.next_sequence):
            if map.first(records.TOMBSTONE + sequence.to_bytes(8)) is None:
                map.put(records.SKIPPED + sequence.to_bytes(8), b"")
        map.put(records.COUNTERS_KEY, counters.body())


class _Page:
    """Puts rows, each with its entries in the indexes."""

    def __init__(self, map: OrderedMap, numbers: dict[str, bytes]) -> None:
        self._map = map
        self._numbers = numbers
        self._grains = GrainWrites(map, Classes(map, numbers))
        self._scratch = MailCounters()  # the true ones came with the manifest
        self._streams = Streams(map, self._scratch)

    def put(self, page: Sequence[ExportRow]) -> None:
        for row in page:
            self._put(row)
        self._streams.settle()

    def _put(self, row: ExportRow) -> None:
        put = self._map.put
        match row:
            case export.GrainRow():
                own_name = row.name.decode() if row.name else None
                head = StoredGrain(own_name, row.version, marks=row.marks or b"")
                self._grains.put_head(row.type, row.id, StoredGrain(), head)
            case export.SlotRow(type, id, slot, value):
                key = records.GRAIN + self._address(type, id) + records.SLOT + slot
                put(key, records.slot_body(value))
            case export.NameRow(type, id, name):
                put(records.name_key(self._numbers[type], name), records.name_body(id, name))
            case export.MailRow():
                key, body = self._mail(row)
                self._scratch.next_sequence = row.sequence
                self._streams.append(key[: layout.STREAM_END], row.kind, body)
            case export.ParkedRow(mail, reason):
                put_parked(self._map, *self._mail(mail), reason)
            case export.ReplyRow(type, id, digest, answer, expires):
                key = layout.REPLY + self._address(type, id) + digest
                put(key, body := layout.reply_body(expires, answer))
                put(layout.expiry_key(key, body), b"")
            case export.TombstoneRow(sequence, record, recording):
                put_tombstone(self._map, sequence, record, recording)

    def _address(self, type: str, id: int) -> bytes:
        return self._numbers[type] + id.to_bytes(8)

    def _mail(self, row: export.MailRow) -> tuple[bytes, bytes]:
        mail = StoredMail(*row[:-1])
        body = layout.row_body(mail, row.epoch, row.failures, row.deaths)
        return layout.row_key(self._numbers[row.type], mail), body
