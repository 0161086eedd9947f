"""Keeps the id 7 and the name "7", which are twins, from silently becoming two grains.

Invariant: a grain gets its first state only while its twin has none. Three checks hold to that: a
grain with no state asks the store before it is activated; one that gets state ends its twin's
activation on this node; and in a cluster the store checks that commit against other nodes'.
Making the two keys mean one grain would merge the twins that stores already hold.
"""

from typing import TYPE_CHECKING

from einkorn._core.errors import InvalidKey
from einkorn.store import FIRST_NAMED_ID, Change, twin_conflict

from .._keys import Key, as_id

if TYPE_CHECKING:
    from ._activation import Activation


def twin_of(grain: "Activation") -> Key | None:
    """Return the key that reads like the grain's own. A name that `bind` added has no twin."""
    key = grain.own_key
    return str(key) if isinstance(key, int) else as_id(key)


async def twin_refusal(grain: "Activation", twin: Key) -> InvalidKey | None:
    """Return the error for a grain that has no state, if its twin has some."""
    rival = _activation_of(grain, twin)
    if (rival is not None and rival.version is not None) or await _is_stored(grain, twin):
        return twin_conflict(grain.spec.name, twin)
    return None


async def _is_stored(grain: "Activation", twin: Key) -> bool:
    backend, type = grain.kind.registry.backend, grain.kind.name
    if (id := await backend.id_with_state(type, twin)) is None or id == grain.id:
        return False
    if isinstance(twin, int):
        return True
    return id >= FIRST_NAMED_ID and (await backend.load(type, id)).name == twin


def exclude_twin(grain: "Activation", change: Change) -> None:
    """Stop the twin from getting state, as this change gives the grain its first."""
    if (twin := twin_of(grain)) is None:
        return
    if grain.kind.placement.is_shared:
        change.twin = twin
    if (rival := _activation_of(grain, twin)) is not None and rival.version is None:
        if rival.turn is not None:
            rival.turn.cut(twin_conflict(grain.spec.name, grain.own_key))
        rival.vacate()


def _activation_of(grain: "Activation", twin: Key) -> "Activation | None":
    other = grain.kind.active.get(twin)
    if other is None or other is grain:
        return None
    return other if isinstance(twin, int) or other.own_key == twin else None
