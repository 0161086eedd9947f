"""How the instances of a class that is not built in are stored."""

from collections.abc import Callable
from enum import Enum
from typing import Any

from einkorn._core.errors import SchemaError

from . import _wire
from ._leaves import text_bytes
from ._records import Record

Hook = Callable[[Any], Any]


class Enumeration:
    """Members go by name, so that they can be renumbered. Flags and the nameless go by value."""

    def __init__(self, cls: type[Enum], name: str, by_name: bool) -> None:
        self.cls = cls
        self.name = name
        self.head = _wire.extension(_wire.ENUM_VALUE, text_bytes(name))
        self._members = dict(cls.__members__)
        # Keyed by id, since a member need not be hashable.
        self.leaves = {
            id(member): _wire.extension(_wire.MEMBER, text_bytes(f"{name}\0{member._name_}"))
            for member in self._members.values()
            if by_name
        }

    def member(self, name: str) -> Enum:
        if name not in self._members:
            raise SchemaError(
                f"the enum {self.name} has no member {name!r} any more; bring it back, "
                "if only as an alias"
            )
        return self._members[name]


class Custom:
    """A class that was registered with hooks of its own."""

    def __init__(self, cls: type, name: str, encode: Hook, decode: Hook) -> None:
        self.cls = cls
        self.name = name
        self.head = _wire.extension(_wire.CUSTOM, text_bytes(name))
        self.encode = encode
        self.decode = decode


class Handle:
    """A family of immutable classes that an upper layer added, such as refs."""

    def __init__(self, code: int, base: type, encode: Hook, decode: Hook) -> None:
        self.cls = base
        self.name = base.__name__
        self.head = _wire.extension(_wire.HANDLE, bytes([code]))
        self.encode = encode
        self.decode = decode


NamedShape = Record | Enumeration | Custom
Shape = NamedShape | Handle
