"""Where grains are kept: the interface of a store, its back ends, and the low-level GrainStore.

Only what `__all__` lists is public. The other names are for the layers above.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._aliases import adoption
from ._backend import (
    FIRST_NAMED_ID,
    MAX_LABEL_BYTES,
    MAX_NAME_BYTES,
    U64_END,
    Backend,
    Change,
    NoStore,
    SlotValue,
    StoredGrain,
    StoredTombstone,
    who_locks,
)
from ._change import (
    AT_ONCE,
    RUNNING,
    Backlog,
    CancelMail,
    GrainAddress,
    MailKind,
    NewMail,
    Parked,
    StoredMail,
    StoredReply,
)
from ._commit import ENTRY_OVERHEAD, MAX_UNCOMMITTED_BYTES, Committer, built_on_failure
from ._grain_store import GrainStore
from ._locations import MEMORY, check_location, folder_at, is_postgres
from ._membership import (
    ClassShards,
    DatabaseDown,
    Deposed,
    Membership,
    Peer,
    Profile,
    Roster,
    RosterReader,
    shard_of,
)
from ._memory import MemoryBackend
from ._names import check_id, check_label, check_name, id_for_name, next_id_in_shard, twin_conflict
from ._open import open_backend, open_roster_reader

if TYPE_CHECKING:
    from ._copy import copy_store
    from .lmdb._backup import backup
    from .lmdb._verify import VerifyReport, verify
else:
    _TOOLS = {
        "copy_store": "._copy",
        "backup": ".lmdb._backup",
        "verify": ".lmdb._verify",
        "VerifyReport": ".lmdb._verify",
    }

    def __getattr__(name: str) -> object:
        """An operator's tools load on first use, since a running system needs none of them."""
        if name not in _TOOLS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_TOOLS[name], __name__), name)


__all__ = ["GrainStore", "backup", "verify"]
