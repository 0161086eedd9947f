"""Reads an LMDB store as rows, for a copy."""

from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import AbstractContextManager, ExitStack, asynccontextmanager, closing
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

import trio

from einkorn._core.errors import StoreError

from .. import _rows as export
from .._rows import PAGE_BYTES, PAGE_ROWS, ExportRow, Manifest
from ..kv import _layout as records
from ..kv import _mail_layout as layout
from ..kv._classes import Classes
from ..kv._layout import GRAIN_KEY_BYTES
from ..kv._mail_layout import MailCounters
from ..kv._map import OrderedMap
from ._environment import Environment
from ._errors import translated
from ._format import require_store
from ._lock import HostLock
from ._verify import Progress, verify

T = TypeVar("T")

_KINDS = records.GRAIN, records.NAME, records.TOMBSTONE, layout.REPLY, layout.PARKED, layout.ROW


class Reading(Protocol):
    def __call__(self, action: Callable[[OrderedMap], T], /) -> T: ...


class LmdbExport:
    def __init__(self, folder: Path, read: Reading) -> None:
        self.place = str(folder)
        self._folder = folder
        self._reading = read

    def _read(self, action: Callable[[OrderedMap], T]) -> T:
        with translated(self._folder, "read"):
            return self._reading(action)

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


class _Source(LmdbExport):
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
        source.rows += found.mail + found.parked + found.outcomes
        yield source


def _manifest(map: OrderedMap) -> Manifest:
    classes, mail = Classes(map, {}), MailCounters.read(map)
    (numbers, aliases), counters = classes.read_all(), records.Counters.read(map)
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
        case records.NAME, _:
            name, id = records.parse_name(key, body)
            return export.NameRow(type, id, name)
        case records.GRAIN, b"":
            head = records.parse_head(body)
            own_name = head.name.encode() if head.name else None
            return export.GrainRow(type, id, own_name, head.version, head.marks or None)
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
