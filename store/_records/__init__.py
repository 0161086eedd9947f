"""Records: ordered bytes under a class, of which indexes, history, Logs and steps are made.

The store knows only a key's first byte, its *space*. Each feature says how its keys go on. A table
for each feature was rejected: each would be written twice, and again for `copy` and `erase`.

A key has up to 480 bytes, and is the same in a folder and in PostgreSQL's table `records`. The
layouts of the spaces are in:

    "E", "C", "Mindexes"     grains/data/indexes/_keys.py
    "l"                      grains/logs/_layout.py
    "r", "F", "Mhistory"     revisions.py
    "s", "R"; "Ms"           grains/workflows/_layout.py; _semaphores.py
    "Merasing"               grains/data/erasure/_steps.py
    0 low                    Here: the end of the range from that key, which is still being dropped
"""

from typing import NamedTuple

from einkorn._core.errors import StoreError

MAX_RECORD_KEY = 480  # bytes
RECORDS_PER_SWEEP = 1024  # that one `DropRecords` removes at most

# A grain's own spaces, whose keys begin with `grain_key`.
LOG, REVISION, STEP = GRAIN_SPACES = b"l", b"r", b"s"
# A class's.
ENTRY, CLAIM, FEED, RUN, META = b"E", b"C", b"F", b"R", b"M"
# The store's own. The rest of the key is the low end of a range that is still being dropped, and
# the value is the high end. The note is a record, so that a copy of the store carries it.
DROPPING = b"\0"
# In these, an `Expect` holds against every write of another node. In the others it holds only
# against writers that expect the key too, so that plain writes take no lock.
CONTENDED = CLAIM, META

# Says which indexes of a class are built. Whoever writes its slots and not their entries must empty
# this record, if there is one, so that none is trusted until it has been built again.
INDEXES = META + b"indexes"

Record = tuple[bytes, bytes]


class PutRecord(NamedTuple):
    key: bytes
    value: bytes


class DropRecord(NamedTuple):
    key: bytes


class DropRecords(NamedTuple):
    """Removes a batch of the records from `low` up to but not including `high`.

    If any are left, it leaves a note by which any node removes the rest. Readers see them until
    then, and nothing may be put in the range before the note is gone.
    """

    low: bytes
    high: bytes


RecordWrite = PutRecord | DropRecord | DropRecords


class Expect(NamedTuple):
    """Refuses its change unless the record has one of these values. None means that it is absent.

    It sees the earlier changes of its batch, and the single records that those of its group write.
    """

    key: bytes
    allowed: tuple[bytes | None, ...]


class Outrun(StoreError):
    """A commit lost to another, which says nothing against the store."""


class Unexpected(Outrun):
    """A change was left out, as a record was not what it expected."""

    def __init__(self, key: bytes) -> None:
        super().__init__(key)  # only the key, so that it can be rebuilt in another process
        self.key = key

    def __str__(self) -> str:
        return "another commit changed a record first, so nothing was written"


def grain_key(space: bytes, id: int) -> bytes:
    """Make the beginning of all the keys that a grain has in one of its own spaces."""
    return space + id.to_bytes(8)


def prefix_end(prefix: bytes) -> bytes:
    """Make the lowest key that is above all those with this prefix, which begins with a space."""
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes([stem[-1] + 1])


def check_keys(*keys: bytes) -> None:
    """Refuse keys that one store could keep and another could not."""
    for key in keys:
        if not 0 < len(key) <= MAX_RECORD_KEY + (key[:1] == DROPPING):
            raise StoreError(f"a record's key must be 1 to {MAX_RECORD_KEY} bytes, not {len(key)}")
