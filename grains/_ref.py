"""The ref of a grain: a class and a key, and no tie to any activation."""

from typing import TYPE_CHECKING, Self

from einkorn._core.errors import EinkornError
from einkorn.supervision import Options, Ref, Status, Turn, as_ref

from ._keys import Key
from ._looking import status_of

if TYPE_CHECKING:
    from ._activation import Activation
    from ._kind import Kind


class GrainRef(Ref):
    __slots__ = ("_kind", "_key")

    _durable = True

    def __init__(self, kind: "Kind", key: Key, options: Options) -> None:
        self._host = kind.host
        self._options = options
        self._kind = kind
        self._key = key

    def _cell(self) -> "Activation":
        return self._kind.active.get(self._key) or self._kind.activate(self._key)

    def _existing_cell(self) -> "Activation | None":
        return self._kind.active.get(self._key)

    async def _status(self) -> Status:
        return await status_of(self._kind, self._key)

    def _label(self) -> str:
        return f"{self._kind.name}/{self._key}"

    def _has_room(self) -> bool:
        cell = self._existing_cell()
        return self._kind.registry.seats.takes_newcomers() if cell is None else cell.has_room()

    async def _tell(self, message: Turn, sender: Turn | None) -> None:
        raise EinkornError(f"ek.tell cannot reach a grain yet: await the call to {self!r} instead")

    def __copy__(self) -> Self:
        return type(self)(self._kind, self._key, self._options)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GrainRef):
            return NotImplemented
        return self._key == other._key and self._kind.name == other._kind.name

    def __hash__(self) -> int:
        return hash((self._kind.name, self._key))

    def __repr__(self) -> str:
        return f"<grain {self._kind.name} {self._key!r}>"


def as_grain_ref(value: object, needed_by: str) -> GrainRef:
    ref = as_ref(value, needed_by)
    if not isinstance(ref, GrainRef):
        raise TypeError(f"{needed_by} is for grains, and {ref!r} is an actor")
    return ref
