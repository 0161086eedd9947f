"""Helpers for the tests of programs that use einkorn."""

from ._replay import replay

__all__ = ["replay"]
