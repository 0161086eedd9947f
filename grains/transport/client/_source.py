"""Reads stored grains for a client, through snapshots that a host holds for it."""

from collections.abc import Awaitable, Callable, Sequence
from itertools import count
from typing import Any, TypeVar

import msgpack

from einkorn._core.errors import EinkornError, NodeGone, NotDelivered, OutcomeUnknown, StoreError
from einkorn.store import PAGE_BYTES, SHORT_READ, GrainRow, Record, Snapshot, StoredGrain
from einkorn.supervision import Ref

from ..._keys import Key
from ...data._outside_source import Catalog, OutsideSource
from ...declare._spec import GrainSpec
from .._frames import Raised, Request
from ._calls import Call
from ._context import ClientContext

T = TypeVar("T")

_KEYS_PER_REQUEST = 64  # so that a request fits the smallest frame
_IDS_PER_REQUEST = 2048
_PAUSE = 0.05


class _Lost(Exception):
    """The host of a snapshot is gone, or has dropped it."""

    def __init__(self, error: EinkornError, deadline: float) -> None:
        self.error, self.deadline = error, deadline


class RemoteSource(OutsideSource):
    context: ClientContext

    def __init__(self, context: ClientContext) -> None:
        super().__init__(context)
        self._numbers = count(1)

    def ref(self, spec: GrainSpec, key: Key) -> Ref:
        return self.context.lookup(spec.cls, key)

    async def read(self, function: Callable[[Snapshot], Awaitable[T]]) -> T:
        return await self._with_view(function)

    async def _with_view(self, function: Callable[["_RemoteView"], Awaitable[T]]) -> T:
        context, deadline, is_long = self.context, None, False
        while True:
            view = _RemoteView(context, next(self._numbers), is_long=is_long)
            try:
                return await function(view)
            except _Lost as lost:
                error, deadline = lost.error, deadline or lost.deadline
                is_long = is_long or view.requests > SHORT_READ
            finally:
                view.release()
            if context.now() + _PAUSE > deadline:
                raise error
            await context.driver.sleep(_PAUSE)

    async def catalog(self, names: Sequence[str]) -> Catalog:
        shapes, stored, aliases = await self._with_view(lambda view: view.ask("catalog", names))
        return Catalog(shapes, {}, stored, aliases)

    async def page_of_keys(
        self, type: str, prefix: str, after: Key | None, limit: int
    ) -> list[Key]:
        return list(await self._with_view(lambda v: v.ask("keys", type, prefix, after, limit)))


class _RemoteView(Snapshot):
    """Sends its first read to any node, and the others to the one that answered."""

    def __init__(self, context: ClientContext, number: int, *, is_long: bool) -> None:
        self.requests = 0
        self._is_long = is_long
        self._context = context
        self._number = number
        self._node: str | None = None

    async def ask(self, operation: str, *arguments: object) -> Any:
        parts, left = [], 1
        while left:
            self._node, left, part = await self._request(operation, arguments)
            parts.append(part)
            operation, arguments = "rest", ()
        return msgpack.unpackb(b"".join(parts))

    def _call(self, operation: str, arguments: Sequence[object]) -> Call:
        self.requests += 1
        value = msgpack.packb([self._number, self._node is None, arguments, self._is_long])
        frame = Request(name="read", text=operation, value=value)
        return Call("a read of the store", frame, self._node, resendable=False)

    async def _request(self, operation: str, arguments: Sequence[object]) -> Any:
        context, call = self._context, self._call(operation, arguments)
        try:
            answer = await context.exchange(call)
            if type(answer) is Raised:
                call.read(context.codec, answer)
        except (NotDelivered, OutcomeUnknown, NodeGone) as error:
            if not isinstance(error, NotDelivered):
                raise _Lost(StoreError(f"the read was given up: {error}"), call.deadline) from None
            raise _Lost(error, call.deadline) from None
        return msgpack.unpackb(answer.value)  # its size is the store's affair, not the codec's

    def release(self) -> None:
        """Tell the host to let go, and wait for nothing. If it never hears, it does so later."""
        if self.requests and not (context := self._context).link.closed:
            self._call("release", ()).start(context.dispatcher, context.options.timeout)

    async def load(
        self, type: str, id: int, after: str = "", limit: int | None = None
    ) -> StoredGrain:
        return StoredGrain(*await self.ask("load", type, id, after, limit))

    async def resolve(self, type: str, name: str) -> int | None:
        id: int | None = await self.ask("resolve", type, name)
        return id

    async def record(self, type: str, key: bytes) -> bytes | None:
        return (await self.records_at(type, [key]))[0]

    async def records(
        self,
        type: str,
        low: bytes,
        high: bytes,
        limit: int,
        *,
        reverse: bool = False,
        max_bytes: int = PAGE_BYTES,
    ) -> list[Record]:
        page = await self.ask("records", type, low, high, limit, reverse, max_bytes)
        return [(key, value) for key, value in page]

    async def records_at(self, type: str, keys: Sequence[bytes]) -> list[bytes | None]:
        return await self._each("records_at", type, keys, _KEYS_PER_REQUEST)

    async def grains(self, type: str, ids: Sequence[int]) -> list[GrainRow | None]:
        rows = await self._each("grains", type, ids, _IDS_PER_REQUEST)
        return [None if row is None else GrainRow(*row) for row in rows]

    async def _each(self, operation: str, type: str, items: Sequence[Any], most: int) -> list[Any]:
        found = []
        for start in range(0, len(items), most):
            found += await self.ask(operation, type, list(items[start : start + most]))
        return found

    async def scan(
        self, type: str, after: int | None, limit: int, max_bytes: int = PAGE_BYTES
    ) -> list[GrainRow]:
        return list(map(GrainRow._make, await self.ask("scan", type, after, limit, max_bytes)))
