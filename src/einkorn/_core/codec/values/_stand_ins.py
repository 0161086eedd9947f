"""Decodes values without the user's classes. Unlike a description, they can still be compared."""

from collections.abc import Callable
from typing import Any, Protocol

from ..classes._changes import present_name
from ..classes._records import FIELDS_SET, NOT_FIELDS, UNSET
from ..classes._shapes import BASE_VALUE
from ..format import _wire
from ..format._leaves import bytes_text, field_name
from ..format._secrets import MASK, is_stored_secret
from ..format._wire import Limits
from ..names._labels import Label
from ..names._names import Names
from ._decode import Decoder


class StandIns(Protocol):
    """Makes what takes the place of instances. `is_from` tells whether an origin is the class's."""

    def record(self, name: str, is_from: Callable[[str], bool], fields: dict[str, Any]) -> Any: ...

    def member(self, name: str, is_from: Callable[[str], bool], member: str) -> Any: ...

    def handle(self, code: int, address: Any) -> Any: ...


class Masked:
    """Stands for a secret, of which it knows nothing."""

    def __repr__(self) -> str:
        return MASK


class StandInDecoder(Decoder):
    """Gives the plain value of a flag, of a class with hooks, and of a scalar's subclass."""

    def __init__(self, names: Names, limits: Limits, stand_ins: StandIns) -> None:
        super().__init__(names, limits)
        self._stand_ins = stand_ins

    def value(self, node: Any, depth: int) -> Any:
        return Masked() if is_stored_secret(node) else super().value(node, depth)

    def _leaf(self, code: int, payload: bytes) -> object:
        if code != _wire.MEMBER:
            return super()._leaf(code, payload)
        name, _, member = payload.partition(b"\0")
        label = Label.parse(name)
        return self._stand_ins.member(label.name, label.is_from, bytes_text(member))

    def _record(self, name: bytes, cells: list[Any], depth: int) -> object:
        state = dict(zip(map(field_name, cells[::2]), cells[1::2], strict=True))
        state, label = self._fill(state, state.items(), depth), Label.parse(name)
        if BASE_VALUE in state:
            return state[BASE_VALUE]
        fields = {
            present_name(key.removeprefix(UNSET)) if key[0] not in NOT_FIELDS else key[1:]: value
            for key, value in state.items()
            if key != FIELDS_SET
        }
        return self._stand_ins.record(label.name, label.is_from, fields)

    def _build(self, code: int, payload: bytes, cells: list[Any]) -> object:
        if code == _wire.HANDLE:
            return self._stand_ins.handle(payload[0], cells[0])
        if code in (_wire.ENUM_VALUE, _wire.CUSTOM, _wire.DEFAULTDICT):
            return cells[0]
        return super()._build(code, payload, cells)
