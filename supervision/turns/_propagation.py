"""`ek.propagate`: the context variables whose values travel with each message."""

import weakref
from contextvars import ContextVar
from typing import Any, Self, TypeVar

import msgpack

from einkorn._core.codec import Codec
from einkorn._core.context import ContextSnapshot
from einkorn._core.errors import EinkornError, SchemaError, TooLarge
from einkorn._core.rows import unpack_shaped

T = TypeVar("T")

MAX_PROPAGATED_BYTES = 4096

# By name, the newest first: a module that is run again makes a second variable of the same name.
PROPAGATED: dict[str, list[ContextVar[Any]]] = {}

_UNSET = object()
_snapshots: "weakref.WeakSet[ContextSnapshot]" = weakref.WeakSet()


def propagate(var: ContextVar[T]) -> ContextVar[T]:
    """Send the variable's value along with every ask, tell, reminder and task. Returns `var`."""
    if not isinstance(var, ContextVar):
        raise TypeError(f"ek.propagate takes a contextvars.ContextVar, not {var!r}")
    namesakes = PROPAGATED.setdefault(var.name, [])
    if var not in namesakes:
        namesakes.insert(0, var)
        for snapshot in list(_snapshots):
            snapshot.leave_out([var])
    return var


def context_for_turns() -> ContextSnapshot:
    """Note what turns start from. A caller that has no user must not run as the opener's."""
    snapshot = ContextSnapshot([var for namesakes in PROPAGATED.values() for var in namesakes])
    _snapshots.add(snapshot)
    return snapshot


class Propagated:
    """Holds the values that one message carries, as bytes and as its receiver's own copies."""

    __slots__ = ("data", "_values")

    def __init__(self, codec: Codec, data: bytes) -> None:
        """Read the variables that this process propagates, or raise `SchemaError`."""
        self.data = data
        self._values: dict[str, object] = {}
        try:
            encoded = unpack_shaped(data, dict[str, bytes])
        except ValueError as error:
            raise SchemaError(f"the propagated variables are damaged: {error}") from error
        for name in encoded.keys() & PROPAGATED.keys():
            try:
                self._values[name] = codec.decode(encoded[name])
            except EinkornError as error:
                raise SchemaError(f"the propagated {name!r} cannot be read: {error}") from error

    @classmethod
    def read(cls, codec: Codec, data: bytes) -> Self | None:
        return cls(codec, data) if data else None

    def restore(self) -> None:
        """Set the variables in the current context."""
        for name, value in self._values.items():
            for variable in PROPAGATED[name]:
                variable.set(value)


def pack_propagated(codec: Codec) -> bytes:
    """Encode the propagated variables that are set in the current context. Empty if none is."""
    encoded = {}
    for name, namesakes in list(PROPAGATED.items()):
        for variable in namesakes:
            if (value := variable.get(_UNSET)) is not _UNSET:
                encoded[name] = codec.encode(value, f"the propagated variable {name!r}")
                break
    if not encoded:
        return b""
    data: bytes = msgpack.packb(encoded, unicode_errors="surrogatepass")
    if len(data) > MAX_PROPAGATED_BYTES:
        largest = max(encoded, key=lambda name: len(encoded[name]))
        raise TooLarge(
            f"the propagated variables take {len(data):,} bytes, over the limit of "
            f"{MAX_PROPAGATED_BYTES:,}, so nothing was sent; the largest is {largest!r}"
        )
    return data
