"""The one place where the layers are wired together."""

from ._open import open_system
from ._replay import Replayed, replay_turn
from ._resources import resource
from ._system import Statistics, System

__all__ = [
    "Replayed",
    "Statistics",
    "System",
    "open_system",
    "replay_turn",
    "resource",
]
