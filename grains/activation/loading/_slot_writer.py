"""What loading and tidying need of an activation, so that they depend on no more of it."""

from typing import Any, Protocol

from einkorn.store import Backend, Change
from einkorn.supervision import NodeRuntime

from ...declare._spec import GrainSpec
from ...state._contents import Changed
from ...state._edit import Edit, StateObserver
from ...state._slot_names import SlotNames
from ...state._state import State
from ...state._stored_table import StoredTable
from .._gate import Gate


class StoredClass(Protocol):
    """Says where one class's grains are stored, and under which names."""

    name: str
    backend: Backend

    def slot_names(self, spec: GrainSpec) -> SlotNames: ...


class SlotWriter(Protocol):
    """Is the one writer of a grain's slots."""

    runtime: NodeRuntime
    spec: GrainSpec
    id: int
    version: int | None
    state: State | None
    observers: tuple[StateObserver, ...]
    gate: Gate
    leaving: bool

    @property
    def grain_class(self) -> StoredClass: ...

    @property
    def subject(self) -> str: ...

    def make_table(self, state: State, name: str) -> StoredTable[Any, Any]: ...

    def change_of(self, slots: Changed, edit: Edit | None) -> Change: ...

    def write_migration(self, change: Change, entries: dict[str, list[bytes]]) -> None: ...

    async def outlast_holder(self) -> None: ...

    def write(self, change: Change | None) -> None: ...
