"""Grains: actors with an identity and a commit step.

Only what `einkorn` itself exports is public. These names are for the layers above.
"""

from ._capsule import Capsule
from ._declare import GrainSpec, grain, lifecycle
from ._errands import bind, clear_marks, delete
from ._fields import ephemeral, field, u64
from ._keys import Key
from ._looking import inspect_grain
from ._ref import GrainRef, as_grain_ref
from ._registry import Registry, grain_spec
from ._replay import Replaying, Unfinished
from ._verbs import delete_self, lookup

__all__ = [
    "Capsule",
    "GrainRef",
    "GrainSpec",
    "Key",
    "Registry",
    "Replaying",
    "Unfinished",
    "as_grain_ref",
    "bind",
    "clear_marks",
    "delete",
    "delete_self",
    "ephemeral",
    "field",
    "grain",
    "grain_spec",
    "inspect_grain",
    "lifecycle",
    "lookup",
    "u64",
]
