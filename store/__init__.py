"""Where grains are kept: the interface of a store, its back ends, and the low-level GrainStore.

Only what `__all__` lists is public. The other names are for the layers above.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._backend import (
    PAGE_BYTES,
    SHORT_READ,
    Backend,
    GaveWay,
    GrainRow,
    NoStore,
    Reads,
    Snapshot,
    StoredGrain,
    who_locks,
)
from ._change import (
    AT_ONCE,
    RUNNING,
    CancelMail,
    Change,
    GrainAddress,
    Grant,
    Group,
    LapsedGrant,
    MailKind,
    NewMail,
    Parked,
    SlotValue,
    StoredMail,
    StoredReply,
    StoredTombstone,
    next_batch,
)
from ._commit import ENTRY_OVERHEAD, MAX_UNCOMMITTED_BYTES, Committer, built_on_failure
from ._locations import MEMORY, check_location, folder_at, is_postgres
from ._names import (
    FIRST_NAMED_ID,
    MAX_LABEL_BYTES,
    MAX_NAME_BYTES,
    U64_END,
    adoption,
    check_id,
    check_label,
    check_name,
    id_for_name,
    next_id_in_shard,
    shard_of,
    twin_conflict,
)
from ._open import open_backend, open_roster_reader
from ._records import (
    CLAIM,
    DROPPING,
    ENTRY,
    FEED,
    GRAIN_SPACES,
    INDEXES,
    LOG,
    MAX_RECORD_KEY,
    META,
    RECORDS_PER_SWEEP,
    REVISION,
    RUN,
    STEP,
    DropRecord,
    DropRecords,
    Expect,
    Outrun,
    PutRecord,
    Record,
    RecordWrite,
    Unexpected,
    grain_key,
    prefix_end,
)
from ._records.revisions import UNCHANGED

if TYPE_CHECKING:
    from ._membership import (
        ClassShards,
        DatabaseDown,
        Deposed,
        Membership,
        Peer,
        Profile,
        Roster,
        RosterReader,
        tick_for,
    )
    from ._memory import MemoryBackend
    from .lmdb._backup import backup, compact
    from .lmdb._verify import VerifyReport, verify
    from .tools._copy import copy_store
    from .tools._grain_store import GrainStore
else:
    _CLUSTER = (
        "ClassShards DatabaseDown Deposed Membership Peer Profile Roster RosterReader tick_for"
    )
    _LAZY = dict.fromkeys(_CLUSTER.split(), "._membership") | {
        "copy_store": ".tools._copy",
        "GrainStore": ".tools._grain_store",
        "MemoryBackend": "._memory",
        "backup": ".lmdb._backup",
        "compact": ".lmdb._backup",
        "verify": ".lmdb._verify",
        "VerifyReport": ".lmdb._verify",
    }

    def __getattr__(name: str) -> object:
        """Load on first use what a single node on a folder never needs."""
        if name in _LAZY:
            return getattr(import_module(_LAZY[name], __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = ["GrainStore", "backup", "verify"]
