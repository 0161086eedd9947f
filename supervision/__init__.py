"""Actors: declarations, the turn loop, refs, and the tree that supervises them.

Only what `einkorn` itself exports is public. These names are for the layers above.
"""

from ._api import abandon, committed, context, now, ref, spawn, stop, terminate, wait
from ._bus import Subscription, encode_event, make_known, publish, publish_on
from ._reminders import (
    Reminder,
    Task,
    cancel,
    start_task,
    teach_codec_handles,
    tell_after,
    tell_at,
    tell_every,
)
from .actors._actor import Actor
from .actors._lifecycle import lift_quarantine
from .actors._ref import ActorRef, AnyActorRef
from .actors._reload import boundary_between, check_granted, migrated_attributes
from .actors._restart import backoff
from .actors._runtime import Exports, NodeRuntime
from .actors._status import cell_status, resting_status
from .actors._timers import ReminderTick
from .analysis._decorators import GUARDS, bind, is_async_method, mark_of
from .analysis._promises import gives_ref
from .crashes._describe import describe_values, if_readable
from .crashes._recorder import CrashRecorder, SinkWriter
from .declare._arguments import fingerprint_arguments, only_arguments
from .declare._behaviour import behaviour, in_state
from .declare._call_graph import awaits_only_once, classes_asked_by
from .declare._fields import WITHHELD, Consumed, Ephemeral, consume, ephemeral
from .declare._handlers import Handler, Method, is_async
from .declare._ownership import accept, expose, release
from .declare._policies import (
    ATOMIC,
    RETRY,
    WORKFLOW,
    Policy,
    arena,
    check_topic,
    mailbox,
    observe,
    on,
    on_idle,
    policies_of,
    raises,
    reloadable,
    tombstone,
)
from .declare._spec import (
    DEFAULT_GRACE,
    ActorSpec,
    Runner,
    Spec,
    actor,
    declared,
    is_class_variable,
    spec_of,
)
from .declare._status import Lifecycle, Status
from .declare._supervisor import child, child_spec, supervisor
from .inspection._status import (
    Inspection,
    describe_tree,
    inspect_cell,
    is_at_work,
    shown_mail,
    status,
    summarize_cell,
)
from .inspection._watchdog import Stall, Watchdog
from .limits._arena import SLOT_BYTES, check_slot_count, keeps_ephemeral, reset_arena, too_large
from .limits._capabilities import BUILT_IN, requires
from .limits._reductions import reductions
from .scheduling._pace import Event, Pace
from .scheduling._schedule import Cron, Schedule, cron
from .tree._addresses import (
    ACTOR_REF_CODE,
    ended_actor,
    exported_actor,
    known_actor_spec,
    teach_codec_actor_refs,
)
from .tree._control import fail, restarts_promptly, start_child, stop_children
from .tree._owners import view
from .tree._root import Root
from .tree._spawn import spawn_on
from .turns._bus import lose_events
from .turns._cell import Cell, Step
from .turns._deadlock import (
    asks_behind,
    asks_holding_up,
    chain_of,
    check_for_deadlock,
    classes_waiting_for,
    passes_through,
    turns_waiting_for,
)
from .turns._message import NEW, QUEUED, RUNNING, WAITING, Fate, Message, RolledBack, Target
from .turns._move import move
from .turns._propagation import PROPAGATED, Propagated, pack_propagated, propagate
from .turns._ref import Handle, Options, Ref, as_ref, from_any_loop, options, run_on_loop
from .turns._runtime import CallerContext, Runtime
from .turns._send import (
    Sent,
    asker_of,
    askers_of,
    charge,
    dispatch,
    in_transaction,
    now_or_after_commit,
    ref_class,
    reroute,
    spend,
    target_of,
    tell,
    tell_in_memory,
    try_tell,
    wait_for_answer,
    weigh_error,
)
from .turns._threads import (
    FOREIGN_CALLER,
    STANDS_IN_FOR,
    TELLER,
    OwnerLoop,
    choose_asyncio_side,
    closed_error,
    current_loop,
    explain_library,
    from_any_task,
    require_trio,
)
from .turns._trio import (
    forget_trio_run,
    is_cancelled,
    is_cancelled_beyond_shields,
    let_a_lone_error_out,
    scopes_around,
    spawn_parked,
    suspend,
    swap_task,
    take,
)
from .turns._turn import (
    AWAITED_BY,
    CURRENT,
    STARTED_BY,
    Crash,
    Failure,
    Turn,
    TurnHooks,
    WorkflowSteps,
    current_turn,
    transaction_at_work,
)
from .turns._unawaited import NotedCalls, mark_as_async, must_be_awaited, watch_dropped_calls
from .turns._workers import Workers
