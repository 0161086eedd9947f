"""Lays out the records of indexes.

    an entry     ENTRY 1 tag, the values and the grain's key (cut), its id    nothing
    a claim      CLAIM tag, a digest of the unique values                     the grain's id
    a mark       ENTRY 2, digests of a path and of its default, a grain's id  nothing
    a listing    ENTRY 0, a grain's id                                        the keys of the above

Invariant: each of the others exists just if its grain's listing names it. So they can be removed
with no code, whichever code wrote them. Working the old keys out from the old values was rejected:
defaults, `migrate` and hosts without the index all change values and leave the records.

A mark says that the grain lacks an indexed field, so that its entries were made with that default.
Code with another default cannot use them. Making defaults part of an index's edition was rejected:
one such as `datetime.now()` differs in each process, and matters to few grains or to none.

ENTRY is "E", and CLAIM "C". A tag is a digest of an index's fields, of 6 bytes. The values and the
key sort as bytes, and are cut to 440 together. A listing is in msgpack. The record "Mindexes" has,
for each shard, the indexes that are built and how far a build has come; it is empty after a write
by a `GrainStore`.
"""

from collections.abc import Iterable, Sequence
from hashlib import blake2b

from einkorn._core.errors import StoreError
from einkorn._core.rows import pack_fields, unpack_shaped
from einkorn.store import (
    CLAIM,
    ENTRY,
    Backend,
    Change,
    DropRecord,
    Expect,
    PutRecord,
    Reads,
    RecordWrite,
    prefix_end,
)

ENTRY_BYTES = 440  # of an entry's values and key; entries that are cut alike go by their ids
ENTRIES, LISTINGS, MARKS = ENTRY + b"\1", ENTRY + b"\0", ENTRY + b"\2"
LISTINGS_END = prefix_end(LISTINGS)
TAG_BYTES = 6
_DIGEST_BYTES = 8

Listing = Sequence[bytes]

_make = tuple.__new__  # which takes a third as long as calling the class of a named tuple


def entry_key(prefix: bytes, sorted_as: bytes, id: int) -> bytes:
    return prefix + sorted_as[:ENTRY_BYTES] + id.to_bytes(8)


def claim_key(prefix: bytes, values: bytes) -> bytes:
    return prefix + blake2b(values, digest_size=20).digest()


def mark_prefix(path: tuple[str, ...], default: bytes) -> bytes:
    """Make the beginning of the marks for a stored path, and the sort key of its default."""
    digests = (blake2b(part, digest_size=_DIGEST_BYTES) for part in (pack_fields(path), default))
    return MARKS + b"".join(digest.digest() for digest in digests)


async def read_marks(reads: Reads, type: str) -> list[bytes]:
    """List the prefixes that any grain has a mark of."""
    prefixes, low = [], MARKS
    while found := await reads.records(type, low, prefix_end(MARKS), 1):
        prefixes.append(found[0][0][:-8])
        low = prefix_end(prefixes[-1])
    return prefixes


def stale_marks(stored: Iterable[bytes], own: Iterable[bytes]) -> list[bytes]:
    """Pick the stored prefixes that are for one of these paths, with another default."""
    by_path = {prefix[:-_DIGEST_BYTES]: prefix for prefix in own}
    return [one for one in stored if by_path.get(one[:-_DIGEST_BYTES], one) != one]


def is_claim(key: bytes) -> bool:
    return key[:1] == CLAIM


def id_in(key: bytes) -> int:
    """Read the id that ends an entry's key or a listing's, or that is a claim's value."""
    return int.from_bytes(key[-8:])


def listing_key(id: int) -> bytes:
    return LISTINGS + id.to_bytes(8)


def read_listing(data: bytes | None) -> Listing:
    try:
        keys: Listing = () if data is None else unpack_shaped(data, list[bytes])
    except ValueError as error:
        raise StoreError(f"the list of a grain's index entries is damaged: {error}") from error
    return keys


def relist(change: Change, old: Listing, new: Listing) -> None:
    """Add what turns a grain's records from the one listing into the other."""
    id = change.id.to_bytes(8)
    writes: list[RecordWrite] = []
    for key in old:
        if key not in new:
            writes.append(_make(DropRecord, (key,)))
    for key in new:
        if key not in old:
            if is_claimed := key[:1] == CLAIM:
                change.expects = [*change.expects, Expect(key, (None, id))]
            writes.append(_make(PutRecord, (key, id if is_claimed else b"")))
    if writes:
        key = LISTINGS + id
        writes.append(_make(PutRecord, (key, pack_fields(new))) if new else DropRecord(key))
        change.records = [*change.records, *writes] if change.records else writes


async def unlist(backend: Backend, deletion: Change) -> Change:
    """Have a deletion take the grain out of all indexes, where no code of its class does that."""
    key = listing_key(deletion.id)
    if (listing := await backend.record(deletion.type, key)) is not None:
        deletion.expects = [*deletion.expects, Expect(key, (listing,))]
        relist(deletion, read_listing(listing), ())
    return deletion
