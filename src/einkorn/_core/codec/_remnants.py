"""The stored fields that an instance's class does not have, set aside until it is stored again.

Without them, a node with older code would erase what a newer one has written. They go by the
instance's identity and not inside it, where users would see them and slots would leave no room.
"""

from typing import Any, Protocol

from . import _wire
from ._failure import Failure
from ._records import ATTRIBUTE, EXTRA, NOT_FIELDS, UNSET, State

# By id: the instance, held so that its id is not used again, and its fields as they were unpacked.
UnknownFields = dict[int, tuple[object, State]]


class Holder(Protocol):
    remnants: UnknownFields | None


def set_aside(holder: Holder, instance: object, dropped: State) -> None:
    if fields := {key: node for key, node in dropped.items() if not key.startswith(NOT_FIELDS)}:
        holder.remnants = holder.remnants or {}
        holder.remnants[id(instance)] = instance, fields


def cells_beside(state: State, fields: State, depth: int) -> list[Any]:
    """To store after `state`. What the instance now has under one of their names is newer."""
    cells: list[Any] = []
    for key, node in fields.items():
        name = key.removeprefix(UNSET)
        if not (name in state or ATTRIBUTE + name in state or EXTRA + name in state):
            cells += key, packable(node, depth)
    return cells


def packable(node: Any, depth: int) -> Any:
    """An unpacked tree as msgpack takes it."""
    kind = type(node)
    if kind is tuple:
        return _wire.extension(*node)
    if kind is not list and kind is not dict:
        return node
    if not depth:  # the instance has been moved further in
        raise Failure(limit="max_depth")
    if kind is list:
        return [packable(item, depth - 1) for item in node]
    return {key: packable(item, depth - 1) for key, item in node.items()}
