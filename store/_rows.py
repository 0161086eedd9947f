"""All that a store holds, in a form that belongs to no back end, and the two ends of a copy.

Indexes have no rows here: each back end builds its own. A class goes by its current name.
"""

from collections.abc import AsyncGenerator, Sequence
from typing import NamedTuple, Protocol

from ._change import MailKind, SlotValue

PAGE_ROWS = 2000
PAGE_BYTES = 4 * 2**20  # a page ends with the row that takes it past this


class Manifest(NamedTuple):
    """Holds what a store has only one of."""

    secret: bytes
    classes: list[str]  # those that have stored something, sorted
    aliases: dict[str, str]  # an earlier name -> the current one
    shapes: dict[str, bytes]
    next_mail: int
    next_tombstone: int
    last_epoch: int  # no mail has a higher one, and the next host must
    tells: int
    parked: int
    recording_bytes: int


class HeadRow(NamedTuple):
    type: str
    id: int
    name: bytes | None
    version: int | None
    marks: bytes | None


class SlotRow(NamedTuple):
    type: str
    id: int
    slot: bytes
    value: SlotValue


class NameRow(NamedTuple):
    type: str
    id: int
    name: bytes


class MailRow(NamedTuple):
    """Holds pending mail. The rows of one stream come together, and in their order."""

    type: str
    id: int
    stream: bytes
    sequence: int
    uid: str
    kind: MailKind
    body: bytes
    due: float
    failures: int
    deaths: int
    epoch: int  # of the host that wrote it; `tenure` in PostgreSQL


class ParkedRow(NamedTuple):
    mail: MailRow
    reason: bytes


class ReplyRow(NamedTuple):
    type: str
    id: int
    digest: bytes
    body: bytes
    expires: float


class RecordRow(NamedTuple):
    type: str
    key: bytes
    value: bytes


class TombstoneRow(NamedTuple):
    """Holds a tombstone. They come in the order of their sequences."""

    sequence: int
    record: bytes
    recording: bytes | None


ExportRow = HeadRow | SlotRow | NameRow | MailRow | ParkedRow | ReplyRow | RecordRow | TombstoneRow


class Export(Protocol):
    """Reads a store that nobody is writing to."""

    async def manifest(self) -> Manifest: ...

    def pages(self) -> AsyncGenerator[Sequence[ExportRow], None]: ...


class Source(Export, Protocol):
    """Reads a store that is held against hosts, or a snapshot of one."""

    place: str  # with no password
    rows: int  # about how many, for the progress

    async def confirm(self) -> None:
        """Raise `StoreError` unless it has been held all along."""


class Destination(Export, Protocol):
    """Fills a new store, which opens only once the block that gave it has ended well."""

    place: str

    async def begin(self, manifest: Manifest) -> None: ...

    async def add(self, page: Sequence[ExportRow]) -> None: ...

    async def end(self) -> None:
        """Finish, now that all the pages have been added."""
