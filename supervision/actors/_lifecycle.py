"""The life of an actor. A ref outlasts all of it; an incarnation runs from STARTING to DOWN."""

import enum


class State(enum.Enum):
    CONFIGURED = enum.auto()  # known to its supervisor, never started
    STARTING = enum.auto()  # in __init__ or on_start
    RUNNING = enum.auto()
    STOPPING = enum.auto()  # the last turn, then on_stop
    DOWN = enum.auto()  # between incarnations: its supervisor decides, and its mail waits
    ENDED = enum.auto()  # calls raise ActorGone; only its supervisor can revive it

    __hash__ = object.__hash__  # Enum's own is written in Python


_NEXT = {
    State.CONFIGURED: (State.STARTING, State.ENDED),
    State.STARTING: (State.RUNNING, State.STOPPING),
    State.RUNNING: (State.STOPPING,),
    State.STOPPING: (State.DOWN,),
    State.DOWN: (State.STARTING, State.ENDED),
    State.ENDED: (State.STARTING,),
}

ALIVE = (State.STARTING, State.RUNNING, State.STOPPING)


def step(old: State, new: State) -> State:
    assert new in _NEXT[old], f"an actor cannot go from {old.name} to {new.name}"
    return new
