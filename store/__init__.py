"""Where grains are kept: the interface of a store, its back ends, and the low-level GrainStore."""

from ._backend import (
    FIRST_NAMED_ID,
    MAX_LABEL_BYTES,
    MAX_NAME_BYTES,
    U64_END,
    Backend,
    Change,
    SlotValue,
    StoredGrain,
    StoredTombstone,
)
from ._commit import MAX_UNCOMMITTED_BYTES, Committer, built_on_failure
from ._grain_store import GrainStore
from ._keys import check_id, check_name
from ._lmdb_backup import backup
from ._lmdb_verify import VerifyReport, verify
from ._memory import MemoryBackend
from ._open import open_backend

__all__ = [
    "FIRST_NAMED_ID",
    "MAX_LABEL_BYTES",
    "MAX_NAME_BYTES",
    "MAX_UNCOMMITTED_BYTES",
    "U64_END",
    "Backend",
    "Change",
    "Committer",
    "GrainStore",
    "MemoryBackend",
    "SlotValue",
    "StoredGrain",
    "StoredTombstone",
    "VerifyReport",
    "backup",
    "built_on_failure",
    "check_id",
    "check_name",
    "open_backend",
    "verify",
]
