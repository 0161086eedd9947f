"""Reads stored grains for a node's own program and handlers."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from einkorn.store import Snapshot
from einkorn.supervision import CURRENT, Ref

from .._keys import Key
from ..activation._transaction import transaction_of
from ..classes._class import GrainClass
from ..classes._registry import Registry
from ..declare._spec import GrainSpec
from ._rows import RowReader
from ._source import Source

T = TypeVar("T")


class NodeSource(Source):
    """Is one for each system, as `registry.part(NodeSource)` gives it."""

    def __init__(self, registry: Registry) -> None:
        super().__init__(registry.runtime)
        self._registry = registry
        self._readers: dict[GrainClass, RowReader] = {}

    def ref(self, spec: GrainSpec, key: Key) -> Ref:
        grain_class, spec = self._registry.use(spec.cls, "lookup")
        return grain_class.ref(key, spec)

    async def reader(self, spec: GrainSpec) -> RowReader:
        """Give the reader for the code that the class runs now, which may be newer."""
        self.context.check_open(CURRENT.get())
        grain_class, _ = self._registry.use(spec.cls, "find")
        await grain_class.adopt()
        reader, spec = self._readers.get(grain_class), grain_class.spec
        if reader is None or reader.spec is not spec:
            reader = RowReader(grain_class.name, spec, self.codec, grain_class.slot_names(spec))
            self._readers[grain_class] = reader
        return reader

    async def read(self, function: Callable[[Snapshot], Awaitable[T]]) -> T:
        await trio.lowlevel.checkpoint()
        self.context.check_open(CURRENT.get())
        return await self._registry.backend.read_snapshot(function)

    async def observe(self, call: str, digest: int, read: Callable[[], Awaitable[T]]) -> T:
        if (turn := CURRENT.get()) is not None and turn.workflow:
            stored: T = await turn.workflow.read(call, digest, read)
            return stored
        transaction = transaction_of(turn)
        if transaction is None or (grain := transaction.grain).runtime is not self.context:
            return await read()
        await grain.gate.drained()  # so that it sees the grain's earlier turns
        result: T = await grain.look(transaction, call, digest, read)
        return result

    async def page_of_keys(
        self, type: str, prefix: str, after: Key | None, limit: int
    ) -> list[Key]:
        return await self._registry.backend.keys(type, prefix, after, limit)
