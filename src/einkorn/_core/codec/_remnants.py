"""The stored fields that an instance's class does not have, set aside until it is stored again.

Without them, a node with older code would erase what a newer one has written. They go by the
instance's identity and not inside it, where users would see them and slots would leave no room.
"""

from typing import Any, Protocol

from . import _wire
from ._records import ATTRIBUTE, EXTRA, FIELDS_SET, PRIVATE

# By id: the instance, held so that its id is not used again, and its cells as they were unpacked.
Remnants = dict[int, tuple[object, list[Any]]]

_NOT_FIELDS = (ATTRIBUTE, EXTRA, PRIVATE, FIELDS_SET)


class Holder(Protocol):
    remnants: Remnants | None


def set_aside(holder: Holder, instance: object, dropped: dict[str, Any]) -> None:
    cells = [c for entry in dropped.items() if not entry[0].startswith(_NOT_FIELDS) for c in entry]
    if cells:
        holder.remnants = holder.remnants or {}
        holder.remnants[id(instance)] = instance, cells


def packable(node: Any) -> Any:
    """An unpacked tree as msgpack takes it."""
    if type(node) is tuple:
        return _wire.extension(*node)
    if type(node) is list:
        return list(map(packable, node))
    if type(node) is dict:
        return dict(zip(node, map(packable, node.values()), strict=True))
    return node
