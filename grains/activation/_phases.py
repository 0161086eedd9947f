"""The life of an activation, in one table."""

import enum


class Phase(enum.Enum):
    NEW = enum.auto()  # it has a name, and must find the id
    LOCATED = enum.auto()  # it holds its id, and needs a seat
    LOADED = enum.auto()  # it has read the store, and has no instance
    ACTIVE = enum.auto()
    STALE = enum.auto()  # a turn rolled back, so the ephemeral fields must be built again
    RETIRED = enum.auto()


_NEXT = {
    Phase.NEW: (Phase.LOCATED, Phase.RETIRED),
    Phase.LOCATED: (Phase.LOADED, Phase.RETIRED),
    Phase.LOADED: (Phase.ACTIVE, Phase.LOADED, Phase.RETIRED),
    Phase.ACTIVE: (Phase.STALE, Phase.RETIRED),
    Phase.STALE: (Phase.ACTIVE, Phase.LOADED, Phase.RETIRED),
    Phase.RETIRED: (),
}


def step(old: Phase, new: Phase) -> Phase:
    assert new in _NEXT[old], f"an activation cannot go from {old.name} to {new.name}"
    return new
