"""Says how the instances of a class that is not built in are stored."""

from collections.abc import Callable
from enum import Enum, Flag
from typing import Any

from einkorn._core.errors import SchemaError

from ..format import _wire
from ..format._leaves import text_bytes
from ._field_keys import FieldKeys
from ._records import Record

Hook = Callable[[Any], Any]


class Enumeration:
    """Stores members by name, so that they can be renumbered; flags and the nameless by value."""

    def __init__(self, cls: type[Enum], name: str, label: bytes, keys: FieldKeys) -> None:
        self.cls = cls
        self.name = name
        self._members = {key: cls.__members__[own] for key, (_, own) in keys.claims.items()}
        # Keyed by id, since a member need not be hashable. Of its aliases the first counts.
        members = [] if issubclass(cls, Flag) else [*cls.__members__.items()][::-1]
        self.stored_names = {id(member): keys.stored[own] for own, member in members}
        self.head = _wire.extension(_wire.ENUM_VALUE, label)
        self.leaves = {
            member: _wire.extension(_wire.MEMBER, label + b"\0" + text_bytes(name))
            for member, name in self.stored_names.items()
        }

    def member(self, name: str) -> Enum:
        if name not in self._members:
            raise SchemaError(
                f"the enum {self.name} has no member {name!r} any more; bring it back, "
                f"if only as an alias, or give ek.register renamed={{{name!r}: ...}}"
            )
        return self._members[name]


class Custom:
    """Stores a class that was registered with hooks of its own."""

    def __init__(self, cls: type, name: str, label: bytes, encode: Hook, decode: Hook) -> None:
        self.cls = cls
        self.name = name
        self.head = _wire.extension(_wire.CUSTOM, label)
        self.encode = encode
        self.decode = decode


class Handle:
    """Stores a family of immutable classes that an upper layer added, such as refs."""

    def __init__(self, code: int, base: type, encode: Hook, decode: Hook) -> None:
        self.cls = base
        self.name = base.__name__
        self.head = _wire.extension(_wire.HANDLE, bytes([code]))
        self.encode = encode
        self.decode = decode


NamedShape = Record | Enumeration | Custom
Shape = NamedShape | Handle
