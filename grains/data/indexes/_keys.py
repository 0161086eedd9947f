"""Lays out the records of indexes.

    an entry     ENTRY 1 tag, the values and the grain's key (cut), its id    nothing
    a claim      CLAIM tag, a digest of the unique values                     the grain's id
    a listing    ENTRY 0, a grain's id                                        the keys of the above

Invariant: an entry or a claim exists just if its grain's listing names it. So they can be removed
with no code, whichever code wrote them. Working the old keys out from the old values was rejected:
defaults, `migrate` and hosts without the index all change values and leave the records.
"""

from collections.abc import Sequence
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
    RecordWrite,
    prefix_end,
)

ENTRY_BYTES = 440  # of an entry's values and key; entries that are cut alike go by their ids
ENTRIES, LISTINGS = ENTRY + b"\1", ENTRY + b"\0"
LISTINGS_END = prefix_end(LISTINGS)
TAG_BYTES = 6

Listing = Sequence[bytes]

_make = tuple.__new__  # which takes a third as long as calling the class of a named tuple


def entry_key(prefix: bytes, sorted_as: bytes, id: int) -> bytes:
    return prefix + sorted_as[:ENTRY_BYTES] + id.to_bytes(8)


def claim_key(prefix: bytes, values: bytes) -> bytes:
    return prefix + blake2b(values, digest_size=20).digest()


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
