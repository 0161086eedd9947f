"""Reads an LMDB store as rows, and writes rows as a new one, which opens only when it is whole."""

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, asynccontextmanager, closing
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import lmdb
import trio

from einkorn._core.errors import StoreError

from .. import _rows as export
from .._backend import StoredGrain
from .._change import StoredMail
from .._rows import PAGE_BYTES, PAGE_ROWS, ExportRow, Manifest
from ..kv import _layout as records
from ..kv import _mail_layout as layout
from ..kv._classes import Classes
from ..kv._grains import GrainWrites
from ..kv._layout import GRAIN_KEY_BYTES, Counters
from ..kv._mail_layout import MailCounters
from ..kv._mail_writes import put_parked
from ..kv._map import OrderedMap
from ..kv._remains import mark
from ..kv._streams import Streams
from ..kv._tombstones import put_tombstone
from ._backup import new_store
from ._environment import Environment
from ._errors import translated
from ._folder import HostLock
from ._format import require_store
from ._map import LmdbMap
from ._verify import Progress, verify

T = TypeVar("T")

_KINDS = (
    *(records.GRAIN, records.NAME, records.TOMBSTONE, records.RECORD),
    *(layout.REPLY, layout.PARKED, layout.ROW),
)


class _Export:
    """Reads the rows of a store, through a function that runs an action on its map."""

    def __init__(self, folder: Path, read: Callable[[Callable[[OrderedMap], Any]], Any]) -> None:
        self.place = str(folder)
        self._folder = folder
        self._reading = read

    def _read(self, action: Callable[[OrderedMap], T]) -> T:
        with translated(self._folder, "read"):
            result: T = self._reading(action)
        return result

    async def manifest(self) -> Manifest:
        return self._read(_manifest)

    async def pages(self) -> AsyncGenerator[list[ExportRow], None]:
        types = self._read(lambda map: Classes(map, {}).by_number())
        for kind in _KINDS:
            start: bytes | None = b""
            while start is not None:
                await trio.lowlevel.checkpoint()
                page, start = self._read(partial(_page, types, kind, start))
                yield page


class _Source(_Export):
    rows = 0

    async def confirm(self) -> None:
        """Do nothing, since the lock lasts as long as this process."""


@asynccontextmanager
async def lmdb_source(
    folder: Path, verifying: AbstractContextManager[Progress]
) -> AsyncIterator[export.Source]:
    """Lock and verify a store: a damaged key could hide its record from the copy and its check."""
    with ExitStack() as stack:
        with translated(folder, "opened"):
            require_store(folder)
            stack.callback(HostLock(folder).release)
            source = _Source(folder, stack.enter_context(closing(Environment.share(folder))).read)
        with verifying as progress:
            found = verify(folder, progress)
        if not found.ok:
            problem = found.problems[0]
            raise StoreError(f"the store at {folder} is damaged: {problem}; restore a backup")
        source.rows = found.grains + found.slots + found.names + found.tombstones
        source.rows += found.mail + found.parked + found.outcomes + found.entries
        yield source


def _manifest(map: OrderedMap) -> Manifest:
    classes, mail = Classes(map, {}), MailCounters.read(map)
    (numbers, aliases), counters = classes.read_all(), Counters.read(map)
    return Manifest(
        secret=(map.get(records.FORMAT_KEY) or b"")[records.FORMAT.size :],
        classes=sorted(numbers),
        aliases=aliases,
        shapes=classes.shapes(),
        next_mail=mail.next_sequence,
        next_tombstone=counters.next_sequence,
        last_epoch=mail.epoch,
        tells=mail.tells,
        parked=mail.parked,
        recording_bytes=counters.recording_bytes,
    )


def _page(
    types: dict[bytes, str], kind: bytes, start: bytes, map: OrderedMap
) -> tuple[list[ExportRow], bytes | None]:
    """Read a page of one kind, and where its next page starts if there is one."""
    size = 0
    page: list[ExportRow] = []
    for key, body in map.items(kind, start):
        if len(page) >= PAGE_ROWS or size > PAGE_BYTES:
            return page, key[1:]
        size += len(body)
        if kind == records.TOMBSTONE:
            recording = map.get(records.RECORDING + key[1:])
            size += len(recording or b"")
            page.append(export.TombstoneRow(int.from_bytes(key[1:]), body, recording))
        else:
            page.append(_row(types, key, body))
    return page, None


def _row(types: dict[bytes, str], key: bytes, body: bytes) -> ExportRow:
    if key[:1] == layout.PARKED:
        reason, row = layout.split_parked(body)
        return export.ParkedRow(_mail(types, layout.parked_row_key(key, body), row), reason)
    type, id = types[key[1:5]], int.from_bytes(key[5:GRAIN_KEY_BYTES])
    match key[:1], key[GRAIN_KEY_BYTES:]:
        case records.RECORD, _:
            return export.RecordRow(type, key[5:], body)
        case records.NAME, _:
            name, id = records.parse_name(key, body)
            return export.NameRow(type, id, name)
        case records.GRAIN, b"":
            head = records.parse_head(body)
            own_name = head.name.encode() if head.name else None
            return export.HeadRow(type, id, own_name, head.version, head.marks or None)
        case records.GRAIN, slot:
            return export.SlotRow(type, id, slot[1:], records.parse_slot(body))
        case layout.REPLY, digest:
            return export.ReplyRow(type, id, digest, body[8:], layout.parse_instant(body[:8]))
    return _mail(types, key, body)


def _mail(types: dict[bytes, str], key: bytes, row: bytes) -> export.MailRow:
    mail = layout.parse_row(types[key[1:5]], key, row, 0)
    address = mail.type, mail.id, mail.stream, mail.sequence
    message = mail.uid, mail.kind, mail.body, mail.due
    return export.MailRow(*address, *message, mail.failures, mail.deaths, layout.epoch_of(row))


@asynccontextmanager
async def lmdb_destination(folder: Path) -> AsyncIterator[export.Destination]:
    with new_store(folder, "copy") as env:
        yield _Destination(folder, env)


class _Destination(_Export):
    def __init__(self, folder: Path, env: lmdb.Environment) -> None:
        super().__init__(folder, self._read_draft)
        self._env = env
        self._numbers: dict[str, bytes] = {}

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
        numbered = enumerate(manifest.classes, 1)
        self._numbers = {type: n.to_bytes(records.CLASS_BYTES) for n, type in numbered}
        self._write(lambda map: self._put_manifest(map, manifest))

    def _put_manifest(self, map: OrderedMap, manifest: Manifest) -> None:
        counters, mail = Counters(), MailCounters()
        counters.classes, counters.aliases = len(manifest.classes), len(manifest.aliases)
        counters.first_sequence = counters.next_sequence = manifest.next_tombstone
        counters.recording_bytes, counters.shapes = manifest.recording_bytes, len(manifest.shapes)
        mail.next_sequence, mail.epoch = manifest.next_mail, manifest.last_epoch
        mail.tells, mail.parked = manifest.tells, manifest.parked
        map.put(records.FORMAT_KEY, records.format_body(manifest.secret))
        map.put(records.COUNTERS_KEY, counters.body())
        map.put(layout.COUNTERS_KEY, mail.body())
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
        counters = Counters.read(map)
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
            case export.HeadRow():
                own_name = row.name.decode() if row.name else None
                head = StoredGrain(own_name, row.version, marks=row.marks or b"")
                self._grains.put_head(row.type, row.id, StoredGrain(), head)
            case export.SlotRow(type, id, b"", bytes(below)):
                mark(self._map, self._address(type, id), below)
            case export.SlotRow(type, id, slot, value):
                key = records.GRAIN + self._address(type, id) + records.SLOT + slot
                put(key, records.slot_body(value))
            case export.NameRow(type, id, name):
                self._grains.bind(type, name.decode(), id)  # the heads have come first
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
            case export.RecordRow(type, key, value):
                put(records.RECORD + self._numbers[type] + key, value)
            case export.TombstoneRow(sequence, record, recording):
                put_tombstone(self._map, sequence, record, recording)

    def _address(self, type: str, id: int) -> bytes:
        return self._numbers[type] + id.to_bytes(8)

    def _mail(self, row: export.MailRow) -> tuple[bytes, bytes]:
        mail = StoredMail(*row[:-1])
        body = layout.row_body(mail, row.epoch, row.failures, row.deaths)
        return layout.row_key(self._numbers[row.type], mail), body
