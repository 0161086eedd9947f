"""Grains: actors with an identity and a commit step.

Only what `einkorn` itself exports is public. These names are for the layers above.
"""

from ._declare import GrainSpec, grain, lifecycle
from ._errands import bind, delete
from ._fields import ephemeral, field, u64
from ._keys import Key
from ._ref import as_grain_ref
from ._registry import Registry, grain_spec
from ._verbs import delete_self, lookup

__all__ = [
    "GrainSpec",
    "Key",
    "Registry",
    "as_grain_ref",
    "bind",
    "delete",
    "delete_self",
    "ephemeral",
    "field",
    "grain",
    "grain_spec",
    "lifecycle",
    "lookup",
    "u64",
]
