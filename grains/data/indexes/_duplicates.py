"""Finds stored grains that have the same values of a unique index."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

import trio

from einkorn._core.codec import Codec, Limits
from einkorn._core.errors import NotSendable, SchemaError, TooLarge
from einkorn.store import INDEXES, Backend, GrainRow, Snapshot

from ..._keys import subject_of
from ...declare._spec import GrainSpec
from ...shapes import _check
from ...shapes._code import Code
from ...state._slot_names import SlotNames
from .._rows import RowReader
from ._catalog import read_catalog
from ._definitions import Indexes, Keys

_PAGE = 256
_MOST_CLAIMS_IN_MEMORY = 500_000  # beyond which it takes several passes


async def read_keys(view: Snapshot, indexes: Indexes, row: GrainRow) -> Keys | None:
    """Return the keys that a stored grain should have, or None if this code cannot read it."""
    try:
        return indexes.keys_of_slots(row.id, row.key, await indexes.reader.slots(view, row))
    except (SchemaError, NotSendable, TooLarge):
        return None


async def rows_of(view: Snapshot, type: str) -> AsyncGenerator[list[GrainRow], None]:
    after = None
    while page := await view.scan(type, after, _PAGE):
        yield page
        after = page[-1].id
        await trio.lowlevel.checkpoint()


async def indexes_in(backend: Backend, spec: GrainSpec) -> Indexes | None:
    """Read a class's indexes outside any system; None if it has stored nothing that it can read."""
    codec, code, stored = Codec(Limits.widest()), Code.of(spec), await _check.Snapshot.read(backend)
    codec.learn(spec.cls)
    if (name := stored.name_of(spec)) not in stored.stored:
        Indexes(RowReader(name, spec, codec, SlotNames({})))  # which checks the paths
        return None
    verdict = await _check.Checker(backend).judge(code, stored, [spec])
    if verdict.problems:
        return None
    return Indexes(RowReader(name, spec, codec, code.take_up(verdict, codec)))


async def check_indexes(backend: Backend, spec: GrainSpec) -> None:
    """Raise `DeclarationError` for a wrong path, and `SchemaError` for stored duplicates."""
    if (indexes := await indexes_in(backend, spec)) is None:
        return
    ready = read_catalog(await backend.record(indexes.reader.type, INDEXES)).ready
    if all(index.claims in ready for index in indexes.unique):
        return
    async with backend.snapshot() as view:
        problem = await _describe(view, indexes, await _search(view, indexes))
    if problem is not None:
        raise SchemaError(problem)


async def _search(view: Snapshot, indexes: Indexes) -> Sequence[int]:
    """Look at the claims whose last byte is in a range, which narrows until they fit in memory."""
    low = 0
    while low < 256:
        high, holders = 256, dict[bytes, int]()
        async with aclosing(rows_of(view, indexes.reader.type)) as pages:
            async for page in pages:
                for row in page:
                    keys = await read_keys(view, indexes, row)
                    for claim in keys.claims if keys else ():
                        if low <= claim[-1] < high and holders.setdefault(claim, row.id) != row.id:
                            return holders[claim], row.id
                if len(holders) > _MOST_CLAIMS_IN_MEMORY and high - low > 1:
                    high = (low + high) // 2
                    holders = {claim: id for claim, id in holders.items() if claim[-1] < high}
        low = high
    return ()


async def describe_duplicates(backend: Backend, indexes: Indexes, ids: Sequence[int]) -> str | None:
    """Describe these two grains, if they still have the same values."""
    if not ids:
        return None
    async with backend.snapshot() as view:
        return await _describe(view, indexes, ids)


async def _describe(view: Snapshot, indexes: Indexes, ids: Sequence[int]) -> str | None:
    type = indexes.reader.type
    rows = [row for row in await view.grains(type, ids) if row is not None]
    keys = [one for row in rows if (one := await read_keys(view, indexes, row))]
    for claim, fields in keys[0].claims.items() if len(keys) == 2 else ():
        if claim in keys[1].claims:
            two = " and ".join(subject_of(type, row.key) for row in rows)
            declared = f"@ek.index({', '.join(map(repr, fields))}, unique=True)"
            return (
                f"{two} have the same {' and '.join(fields)}, so {declared} cannot be built. "
                "Change or delete one of them, if need be with code that lacks unique=True."
            )
    return None
