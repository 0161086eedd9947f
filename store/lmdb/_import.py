"""Cargo as a new LMDB store, in a draft that gets the data file's name only when it is whole."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TypeVar

import lmdb

from .. import _rows as cargo
from .._backend import StoredGrain
from .._change import StoredMail
from .._names import listed_key
from .._rows import CargoRow, Manifest
from ..kv import _layout as records
from ..kv import _mail_layout as layout
from ..kv._layout import Counters, Txn
from ..kv._mail_layout import MailCounters
from ..kv._streams import Streams
from ._backup import new_store
from ._export import LmdbExport
from ._map import LmdbShelf

T = TypeVar("T")


@asynccontextmanager
async def lmdb_destination(folder: Path) -> AsyncIterator[cargo.Destination]:
    with new_store(folder, "copy") as env:
        yield _Destination(folder, env)


class _Destination(LmdbExport):
    def __init__(self, folder: Path, env: lmdb.Environment) -> None:
        super().__init__(folder, self._read_draft)
        self._env = env
        self._numbers: dict[str, bytes] = {}
        self._counters = Counters()

    def _read_draft(self, action: Callable[[Txn], T]) -> T:
        with self._env.begin() as txn:
            return action(txn)

    def _write(self, action: Callable[[LmdbShelf], None]) -> None:
        while True:
            try:
                with self._env.begin(write=True) as txn:
                    return action(LmdbShelf(txn))
            except lmdb.MapFullError:
                self._env.set_mapsize(2 * self._env.info()["map_size"])

    async def begin(self, manifest: Manifest) -> None:
        classes, end = manifest.classes, manifest.next_tombstone
        self._numbers = {type: n.to_bytes(records.CLASS_BYTES) for n, type in enumerate(classes, 1)}
        self._counters = Counters(
            len(classes),
            len(manifest.aliases),
            end,
            end,
            manifest.capsule_bytes,
            len(manifest.shapes),
        )
        self._write(lambda shelf: self._put_manifest(shelf, manifest))

    def _put_manifest(self, shelf: LmdbShelf, manifest: Manifest) -> None:
        mail = manifest.next_mail, manifest.last_opening, manifest.tells, manifest.parked
        shelf.put(records.FORMAT_KEY, records.format_body(manifest.secret))
        shelf.put(layout.COUNTERS_KEY, MailCounters(*mail).body())
        for type, number in self._numbers.items():
            shelf.put(records.TYPE + type.encode(), number)
        for old, current in manifest.aliases.items():
            shelf.put(records.ALIAS + old.encode(), current.encode())
        for type, shape in manifest.shapes.items():
            shelf.put(records.SHAPE + type.encode(), shape)

    async def add(self, page: Sequence[CargoRow]) -> None:
        self._write(lambda shelf: _Page(shelf, self._numbers).put(page))

    async def end(self) -> None:
        self._write(self._close_tombstones)

    def _close_tombstones(self, shelf: LmdbShelf) -> None:
        """PostgreSQL skips sequences. Here a gap would pass for damage, unless it is marked."""
        counters = self._counters
        if (first := shelf.first(records.TOMBSTONE)) is not None:
            counters.first_sequence = int.from_bytes(first[1:])
        for sequence in range(counters.first_sequence, counters.next_sequence):
            if shelf.first(records.TOMBSTONE + sequence.to_bytes(8)) is None:
                shelf.put(records.SKIPPED + sequence.to_bytes(8), b"")
        shelf.put(records.COUNTERS_KEY, counters.body())


class _Page:
    """Puts rows, each with its entries in the indexes."""

    def __init__(self, shelf: LmdbShelf, numbers: dict[str, bytes]) -> None:
        self._shelf = shelf
        self._numbers = numbers
        self._scratch = MailCounters()  # the true ones came with the manifest
        self._streams = Streams(shelf, self._scratch)

    def put(self, page: Sequence[CargoRow]) -> None:
        for row in page:
            self._put(row)
        self._streams.settle()

    def _put(self, row: CargoRow) -> None:
        put = self._shelf.put
        match row:
            case cargo.GrainRow():
                self._put_head(row)
            case cargo.SlotRow(type, id, slot, value):
                key = records.GRAIN + self._address(type, id) + records.SLOT + slot
                put(key, records.slot_body(value))
            case cargo.NameRow(type, id, name):
                put(records.name_key(self._numbers[type], name), records.name_body(id, name))
            case cargo.MailRow():
                key, body = self._mail(row)
                self._scratch.next_sequence = row.sequence
                self._streams.append(key[: layout.STREAM_END], row.kind, body)
            case cargo.ParkedRow(mail, reason):
                key, body = self._mail(mail)
                put(layout.PARKED + key[layout.STREAM_END :], layout.parked_body(key, body, reason))
                put(layout.parked_at_key(key), b"")
            case cargo.OutcomeRow(type, id, digest, answer, expires):
                key = layout.OUTCOME + self._address(type, id) + digest
                put(key, body := layout.outcome_body(expires, answer))
                put(layout.expiry_key(key, body), b"")
            case cargo.TombstoneRow(sequence, record, recording):
                put(records.TOMBSTONE + sequence.to_bytes(8), record)
                if recording is not None:
                    put(key := records.CAPSULE + sequence.to_bytes(8), recording)
                    if entry := records.capsule_entry(key, recording):
                        put(entry, b"")

    def _address(self, type: str, id: int) -> bytes:
        return self._numbers[type] + id.to_bytes(8)

    def _put_head(self, row: cargo.GrainRow) -> None:
        name = row.name.decode() if row.name else None
        head = StoredGrain(name, row.version, marks=row.marks or b"")
        address = self._address(row.type, row.id)
        if (body := records.head_body(head)) is not None:
            self._shelf.put(records.GRAIN + address, body)
        if listed_key(row.id, head) == row.id:
            self._shelf.put(records.LISTED_ID + address, b"")
        if head.marks:
            self._shelf.put(records.MARKED + address, b"")

    def _mail(self, row: cargo.MailRow) -> tuple[bytes, bytes]:
        mail = StoredMail(*row[:-1])
        body = layout.row_body(mail, row.opening, row.failures, row.deaths)
        return layout.row_key(self._numbers[row.type], mail), body
