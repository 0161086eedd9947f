"""Defines the one way by which a system, a client, a handler and a reader get at stored grains.

A read is an async function of a snapshot, and runs in the caller's process, which has the caller's
classes. Running it on a host was rejected: the host would need each kind of read, and the class,
and would spend its loop on decoding. So such a function must not need trio.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from einkorn._core.drivers import checkpoint
from einkorn.store import Snapshot, check_name
from einkorn.supervision import CallerContext, Ref

from .._keys import Key
from ..declare._spec import GrainSpec
from ._batches import Batches
from ._rows import RowReader

T = TypeVar("T")

_KEYS_PER_PAGE = 1024


class Source(ABC):
    """Reads one store. Its async methods, other than `run`, are for its own loop."""

    def __init__(self, context: CallerContext) -> None:
        self.context = context
        self.codec = context.codec

    async def run(self, function: Callable[..., Awaitable[T]], /, *args: Any) -> T:
        """Call a function on this source's loop, for a task of either library."""
        if (loop := self.context.loop).is_here():
            return await function(*args)
        result: T = await loop.run(self.codec, partial(function, *args), (), {})
        return result

    @abstractmethod
    def ref(self, spec: GrainSpec, key: Key) -> Ref: ...

    @abstractmethod
    async def reader(self, spec: GrainSpec) -> RowReader:
        """Compare a class with its stored shape, and raise `SchemaError` if it would misread."""

    @abstractmethod
    async def read(self, function: Callable[[Snapshot], Awaitable[T]]) -> T:
        """Call a function with one commit. It is called again if that is lost, or gives way.

        A snapshot is scarce, so the function must wait for nothing but its reads.
        """

    async def observe(self, call: str, digest: int, read: Callable[[], Awaitable[T]]) -> T:
        """Do a read whose result is a value, which a handler's replay must be given again."""
        return await read()

    @abstractmethod
    async def page_of_keys(
        self, type: str, prefix: str, after: Key | None, limit: int
    ) -> list[Key]:
        """Do as `Backend.keys`."""

    def keys(self, spec: GrainSpec, prefix: str) -> Batches[Key]:
        if prefix != "":
            check_name(prefix)
        last: Key | None = None

        async def next_page() -> list[Key]:
            nonlocal last
            await checkpoint()
            type = (await self.reader(spec)).type
            page = await self.page_of_keys(type, prefix, last, _KEYS_PER_PAGE)
            last = page[-1] if page else last
            return page

        return Batches(self.run, next_page)

    async def resolve(self, spec: GrainSpec, name: str) -> int | None:
        check_name(name)
        type = (await self.reader(spec)).type
        return await self.read(lambda view: view.resolve(type, name))
