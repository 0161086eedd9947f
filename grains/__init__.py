"""Grains: actors with an identity and a commit step.

Only what `einkorn` itself exports is public. These names are for the layers above.
"""

from ._keys import Key, as_id, read_key, show_key, subject_of
from .activation._placement import SingleNode
from .activation._transaction import CommitParticipant
from .classes._ref import GrainRef, as_grain_ref
from .classes._registry import Registry, grain_spec
from .data.erasure._eraser import Eraser
from .declare._migration import persist
from .declare._retry import retry
from .declare._spec import GrainSpec, grain, lifecycle, replicate
from .logs._polls import let_followers_catch_up
from .mail._body import MailBody
from .mail._delivery import Delivery
from .mail._outbox import commit_change
from .mail._parking import ParkedMessage, describe_parked, find_parked, read_notice
from .operations._managing import (
    bind,
    clear_quarantine,
    delete,
    delete_self,
    erase,
    erase_grain,
    inspect,
    lookup,
    migrate,
    restore,
    touch,
)
from .replay._recording import Recording
from .state._contents import describe_slots
from .state._fields import field, u64
from .state._table import Table
