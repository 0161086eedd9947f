"""Finds pydantic's secrets, among values and in stored bytes, so that they are never shown.

A secret is told by the head of its array alone, since what shows stored bytes has no classes.
"""

import sys
from typing import Any

from . import _wire

MASK = "**********"
SECRET_NAMES = ("Secret", "SecretBytes", "SecretStr")

_HEADS = frozenset(
    [
        (_wire.LIBRARY, b""),
        *((_wire.LIBRARY, f"pydantic.types.{name}".encode()) for name in SECRET_NAMES),
        *((_wire.CUSTOM, name.encode()) for name in SECRET_NAMES),  # as format 1 stored them
    ]
)


def is_secret(value: object) -> bool:
    types = sys.modules.get("pydantic.types")
    return any(getattr(types, name, None) in type(value).__mro__ for name in SECRET_NAMES)


def is_stored_secret(node: Any) -> bool:
    """Say whether a node of an unpacked tree is the array that holds a secret."""
    return type(node) is list and len(node) > 1 and type(node[0]) is tuple and node[0] in _HEADS
