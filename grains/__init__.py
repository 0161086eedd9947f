"""Grains: actors with an identity and a commit step.

Only what `einkorn` itself exports is public. These names are for the layers above.
"""

from ._capsule import Capsule
from ._declare import GrainSpec, grain, lifecycle
from ._delivery import Delivery
from ._errands import bind, delete
from ._evolution import persist
from ._fields import field, u64
from ._gate import Rider
from ._keys import Key, as_id, read_key, show_key, subject_of
from ._letters import Body
from ._operating import clear_quarantine, inspect, touch
from ._parking import ParkedMessage, describe_parked, find_parked, read_notice
from ._ref import GrainRef, as_grain_ref
from ._registry import Registry, grain_spec
from ._reloading import reload_grains
from ._replay import Replaying
from ._replication import replicate
from ._retrying import retry
from ._sending import commit_change
from ._state import describe_slots
from ._table import Table
from ._verbs import delete_self, lookup
