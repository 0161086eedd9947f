"""Copies a store that has no host into a new one, of either kind.

Invariant: the source is held as a host would hold it, from before the first read until both stores
have been read back and found alike; and until then the destination does not open. Replaying the
records as commits was rejected, since a commit gives out new sequences.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager, AsyncExitStack, aclosing
from dataclasses import dataclass, field
from typing import NamedTuple

import msgpack

from einkorn._core.errors import StoreError, StoreLocked

from .. import _rows as export
from .._backend import who_locks
from .._locations import folder_at, is_postgres
from .._open import DEAD_AFTER, needing_postgres
from .._rows import Destination, Export, ExportRow, Manifest, Source
from ..lmdb._transfer import lmdb_destination, lmdb_source
from ..lmdb._verify import Progress

Stage = Callable[[str], AbstractContextManager[Progress]]  # is given the title of what comes next

_KINDS: dict[type, str] = {
    export.HeadRow: "grains",
    export.SlotRow: "slots",
    export.NameRow: "names",
    export.TombstoneRow: "tombstones",
    export.MailRow: "mail",
    export.ParkedRow: "parked",
    export.ReplyRow: "outcomes",
    export.RecordRow: "entries",
}


class Copied(NamedTuple):
    source: str  # as it may be shown: with no password
    destination: str
    counts: dict[str, int]  # as `verify` counts them


@dataclass
class _Inventory:
    """Keeps the rows of each kind as a sum of hashes, which ignores their order and stays small."""

    manifest: Manifest
    counts: Counter[str] = field(default_factory=Counter)
    sums: Counter[str] = field(default_factory=Counter)

    async def add(self, page: Sequence[ExportRow]) -> None:
        for row in page:
            kind = _KINDS[type(row)]
            self.counts[kind] += not isinstance(row, export.HeadRow) or row.version is not None
            self.sums[kind] += int.from_bytes(hashlib.sha256(msgpack.packb(row)).digest())

    def differences(self, other: "_Inventory") -> list[str]:
        pairs = zip(Manifest._fields, self.manifest, other.manifest, strict=True)
        kinds = [kind for kind in _KINDS.values() if self.sums[kind] != other.sums[kind]]
        return kinds + [name for name, ours, theirs in pairs if ours != theirs]


async def copy_store(source: str, destination: str, stage: Stage, *, live: bool = False) -> Copied:
    """Copy everything, check it, and only then let the destination be opened.

    With `live`, a source in PostgreSQL is not held: one snapshot is read, while its nodes go on.
    """
    making = _destination(destination)
    async with AsyncExitStack() as stack:
        try:
            old = await stack.enter_async_context(_source(source, stage, live))
        except StoreLocked as error:
            holder = who_locks(error)
            raise StoreLocked(f"{holder}; stop it first, as a copy needs a store at rest") from None
        new = await stack.enter_async_context(making)
        await new.begin(await old.manifest())
        await _fill(old, new, stage)
        await new.end()
        counts = await _check(old, new, stage)
    return Copied(old.place, new.place, counts)


async def _fill(old: Source, new: Destination, stage: Stage) -> None:
    try:
        with stage("Copying") as progress:
            await _pour(old, new, old.rows, progress)
    except (KeyError, TypeError, ValueError) as error:  # only a folder is verified beforehand
        await old.confirm()  # which may have the better explanation
        raise StoreError(f"the store at {old.place} has a damaged row: {error!r}") from error


async def _check(old: Source, new: Destination, stage: Stage) -> dict[str, int]:
    with stage("Reading the source back") as progress:
        wanted = await _inventory(old, old.rows, progress)
    with stage("Reading the copy back") as progress:
        found = await _inventory(new, old.rows, progress)
    await old.confirm()
    if differences := wanted.differences(found):
        raise StoreError(
            f"the copy at {new.place} differs from its source in its {', '.join(differences)}, "
            "so it was not made a store; the source is as it was"
        )
    return {kind: found.counts[kind] for kind in _KINDS.values()}


async def _inventory(store: Export, total: int, progress: Progress) -> _Inventory:
    inventory = _Inventory(await store.manifest())
    await _pour(store, inventory, total, progress)
    return inventory


async def _pour(
    store: Export, into: Destination | _Inventory, total: int, progress: Progress
) -> None:
    done = 0
    async with aclosing(store.pages()) as pages:
        async for page in pages:
            await into.add(page)
            done += len(page)
            progress(min(done, total), total)


def _source(location: str, stage: Stage, live: bool) -> AbstractAsyncContextManager[Source]:
    if not is_postgres(location):
        return lmdb_source(folder_at(location), stage("Verifying the source"))
    with needing_postgres():
        from ..postgres._transfer import postgres_source
        from ..postgres.connection._url import parse_url
    return postgres_source(parse_url(location), DEAD_AFTER, live=live)


def _destination(location: str) -> AbstractAsyncContextManager[Destination]:
    if not is_postgres(location):
        return lmdb_destination(folder_at(location))
    with needing_postgres():
        from ..postgres._transfer import postgres_destination
        from ..postgres.connection._url import parse_url
    return postgres_destination(parse_url(location), DEAD_AFTER)
