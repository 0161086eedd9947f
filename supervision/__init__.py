"""Actors: declarations, the turn loop, refs, and the tree that supervises them.

Only what `einkorn` itself exports is public. These names are for the layers above.
"""

from . import forks
from ._actor import Actor
from ._actor_ref import ActorRef
from ._actor_spec import actor
from ._arena import SLOT_BYTES, arena, check_slot_count, keeps_ephemeral, reset_arena, too_large
from ._behaviour import behaviour, in_state
from ._burial import Burial, Undertaker
from ._bus import Subscription, encode_event, publish, publish_on
from ._cell import Cell, Chore, Crash, Failure
from ._children import child, supervisor
from ._consume import WITHHELD, Consumed, consume
from ._contract import Ephemeral, accept, ephemeral, expose, release
from ._diagnostics import observe, tombstone
from ._host import Host
from ._mirror import Mirror
from ._moving import move
from ._ownership import view
from ._pledges import BUILT_IN, requires
from ._policies import RETRY, Policy, check_topic, mailbox, on, on_idle, raises, reductions
from ._refs import Options, Ref, as_ref, options
from ._reload import (
    Boundary,
    abort_migration,
    boundary_between,
    migrated_attributes,
    reloadable,
    take_up,
)
from ._reminders import (
    Handle,
    Reminder,
    Schedule,
    Task,
    cancel,
    start_task,
    teach_codec_handles,
    tell_after,
    tell_at,
    tell_every,
)
from ._restart import DEFAULT_GRACE, backoff
from ._reveal import reveal_values
from ._send import Sent, dispatch, in_transaction, ref_class, spend, tell, try_tell, wait_for_answer
from ._spawn import ACTOR_REF_CODE, known_actor_spec, spawn_on, teach_codec_actor_refs
from ._spec import Handler, Method, Spec, declared, is_async, is_class_variable, spec_of
from ._status import (
    Inspection,
    Lifecycle,
    Status,
    cell_status,
    inspect_cell,
    resting_status,
    status,
)
from ._tree import fail, restarts_promptly, start_child, stop_children
from ._turn import CURRENT, QUEUED, Turn, current_turn
from ._verbs import abandon, committed, context, now, ref, spawn, stop, terminate, wait
from .heap import Heap, never_look_into

__all__ = [
    "ACTOR_REF_CODE",
    "BUILT_IN",
    "CURRENT",
    "DEFAULT_GRACE",
    "QUEUED",
    "RETRY",
    "SLOT_BYTES",
    "WITHHELD",
    "Actor",
    "ActorRef",
    "Boundary",
    "Burial",
    "Cell",
    "Chore",
    "Consumed",
    "Crash",
    "Ephemeral",
    "Failure",
    "Handle",
    "Handler",
    "Heap",
    "Host",
    "Inspection",
    "Lifecycle",
    "Method",
    "Mirror",
    "Options",
    "Policy",
    "Ref",
    "Reminder",
    "Schedule",
    "Sent",
    "Spec",
    "Status",
    "Subscription",
    "Task",
    "Turn",
    "Undertaker",
    "abandon",
    "abort_migration",
    "accept",
    "actor",
    "arena",
    "as_ref",
    "backoff",
    "behaviour",
    "boundary_between",
    "cancel",
    "cell_status",
    "check_slot_count",
    "check_topic",
    "child",
    "committed",
    "consume",
    "context",
    "current_turn",
    "declared",
    "dispatch",
    "encode_event",
    "ephemeral",
    "expose",
    "fail",
    "forks",
    "in_state",
    "in_transaction",
    "inspect_cell",
    "is_async",
    "is_class_variable",
    "keeps_ephemeral",
    "known_actor_spec",
    "mailbox",
    "migrated_attributes",
    "move",
    "never_look_into",
    "now",
    "observe",
    "on",
    "on_idle",
    "options",
    "publish",
    "publish_on",
    "raises",
    "reductions",
    "ref",
    "ref_class",
    "release",
    "reloadable",
    "requires",
    "reset_arena",
    "restarts_promptly",
    "resting_status",
    "reveal_values",
    "spawn",
    "spawn_on",
    "spec_of",
    "spend",
    "start_child",
    "start_task",
    "status",
    "stop",
    "stop_children",
    "supervisor",
    "take_up",
    "teach_codec_actor_refs",
    "teach_codec_handles",
    "tell",
    "tell_after",
    "tell_at",
    "tell_every",
    "terminate",
    "tombstone",
    "too_large",
    "try_tell",
    "view",
    "wait",
    "wait_for_answer",
]
