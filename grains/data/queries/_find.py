"""Implements `ek.find`."""

from typing import TypeVar

from einkorn.supervision import current_turn

from ...classes._registry import Registry, grain_spec
from .._node_source import NodeSource
from ._query import Query, find_in

T = TypeVar("T")


def find(cls: type[T], /, **conditions: object) -> Query[T]:
    """Make a query from inside a handler. It sees what has committed, and locks nothing."""
    registry = current_turn("ek.find", "system.find").cell.runtime.grains
    assert isinstance(registry, Registry)
    return find_in(registry.part(NodeSource), grain_spec(cls, "find"), conditions)
