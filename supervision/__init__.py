"""Actors: declarations, the turn loop, refs, and the tree that supervises them.

Only what `einkorn` itself exports is public. These names are for the layers above.
"""

from ._burial import Undertaker
from ._cell import Cell, Chore, Failure
from ._consume import Consumed, consume
from ._host import Host
from ._policies import Policy, mailbox, on_idle, raises, reductions
from ._refs import Options, Ref, as_ref, options
from ._restart import DEFAULT_GRACE, backoff
from ._send import Sent, ref_class, tell, try_tell, wait_for_answer
from ._spawn import actor, spawn_on, teach_codec_actor_refs
from ._spec import Handler, Spec, declared, is_async, spec_of
from ._turn import CURRENT, Turn, current_turn
from ._verbs import abandon, context, now, ref, spawn, stop, terminate, wait

__all__ = [
    "CURRENT",
    "DEFAULT_GRACE",
    "Cell",
    "Chore",
    "Consumed",
    "Failure",
    "Handler",
    "Host",
    "Options",
    "Policy",
    "Ref",
    "Sent",
    "Spec",
    "Turn",
    "Undertaker",
    "abandon",
    "actor",
    "as_ref",
    "backoff",
    "consume",
    "context",
    "current_turn",
    "declared",
    "is_async",
    "mailbox",
    "now",
    "on_idle",
    "options",
    "raises",
    "reductions",
    "ref",
    "ref_class",
    "spawn",
    "spawn_on",
    "spec_of",
    "stop",
    "teach_codec_actor_refs",
    "tell",
    "terminate",
    "try_tell",
    "wait",
    "wait_for_answer",
]
