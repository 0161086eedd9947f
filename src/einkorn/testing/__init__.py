"""Helpers for the tests of programs that use einkorn."""

from ._replay import replay
from ._settle import settle

__all__ = ["replay", "settle"]
