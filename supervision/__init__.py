"""Actors: declarations, the turn loop, refs, and the tree that supervises them.

Only what `einkorn` itself exports is public. These names are for the layers above.
"""

from . import forks
from ._actor import Actor
from ._actor_ref import ActorRef, AnyActorRef
from ._actor_spec import actor
from ._addresses import (
    ACTOR_REF_CODE,
    ended_actor,
    exported_actor,
    known_actor_spec,
    teach_codec_actor_refs,
)
from ._agenda import Firing
from ._arena import SLOT_BYTES, arena, check_slot_count, keeps_ephemeral, reset_arena, too_large
from ._arguments import fingerprint_arguments, only_arguments
from ._behaviour import behaviour, in_state
from ._burial import Undertaker
from ._bus import Subscription, encode_event, lose_events, make_known, publish, publish_on
from ._call_graph import awaits_only_once, classes_asked_by
from ._cell import Cell, Chore, Crash, Failure
from ._children import child, child_spec, supervisor
from ._consume import WITHHELD, Consumed, consume
from ._contract import accept, expose, release
from ._deadlock import chain_of, classes_waiting_for, far_asker, passes_through
from ._diagnostics import observe, tombstone
from ._ephemeral import Ephemeral, ephemeral
from ._handlers import Handler, Method, is_async
from ._home import TELLER, VISITOR, Door, carry, closed_error, current_home, require_trio
from ._host import Host
from ._mirror import Mirror
from ._moving import move
from ._outline import glance, is_at_work, outline, shown_mail
from ._ownership import view
from ._pledges import BUILT_IN, requires
from ._policies import RETRY, Policy, check_topic, mailbox, on, on_idle, raises, reductions
from ._probe import Observer, Trip, attach, detach
from ._propagation import PROPAGATED, Propagated, pack_propagated, propagate
from ._refs import Options, Ref, as_ref, options
from ._reload import (
    abort_migration,
    boundary_between,
    check_granted,
    migrated_attributes,
    reloadable,
    take_up,
)
from ._reminders import (
    MIN_PERIOD,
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
from ._reveal import if_readable, reveal_values
from ._send import (
    Sent,
    dispatch,
    far_askers,
    in_transaction,
    now_or_after_commit,
    ref_class,
    spend,
    tell,
    tell_in_memory,
    try_tell,
    wait_for_answer,
)
from ._spawn import spawn_on
from ._spec import Spec, declared, is_class_variable, spec_of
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
from ._turn import CURRENT, NEW, QUEUED, WAITING, Turn, current_turn
from ._unawaited import must_be_awaited, watch_dropped_calls
from ._verbs import abandon, committed, context, now, ref, spawn, stop, terminate, wait
from ._weights import weigh_error
from ._workers import Workers
from .heap import Heap, never_look_into
