"""The one place where the layers are wired together."""

from ._open import open_system
from ._system import Statistics, System

__all__ = [
    "Statistics",
    "System",
    "open_system",
]
