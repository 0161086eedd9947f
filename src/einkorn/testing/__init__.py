"""Helps to test programs that use einkorn."""

from ._failure import SimulationFailure
from ._replay import replay
from ._settle import settle
from ._simulate import simulate

__all__ = ["SimulationFailure", "replay", "settle", "simulate"]
