"""Opens a store only to read it, whether or not a node is running on it."""

import os
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, NoReturn, TypeVar, cast
from uuid import UUID

import trio

from einkorn._core.checks import AsyncBlock
from einkorn._core.codec import Limits
from einkorn._core.errors import StoreError, SystemClosed
from einkorn.grains import GrainSpec, Key
from einkorn.grains.data._outside_source import Catalog, OutsideSource
from einkorn.grains.shapes._check import Checker
from einkorn.grains.shapes._code import Code
from einkorn.grains.shapes._compare import Verdict
from einkorn.grains.transport.client import Caller, ClientContext
from einkorn.store import MEMORY, Backend, Snapshot, open_backend
from einkorn.supervision import Ref, require_trio

from ._reads import DataReads

T = TypeVar("T")


class Reader(DataReads):
    """Reads a store, and changes nothing. `ek.open_reader` gives it."""

    def __init__(self, source: "StoreSource") -> None:
        self._store = source

    @property
    def _source(self) -> "StoreSource":
        return self._store

    def lookup(self, cls: type[T], key: int | str | UUID) -> T:
        """Return a ref that names a grain to this reader, and cannot be called."""
        return cast(T, self._store.context.lookup(cls, key))


def open_reader(store: str | os.PathLike[str]) -> AbstractAsyncContextManager[Reader, None]:
    """Read a folder, a backup or a `postgresql://` URL. No handler runs, and no mail is sent."""
    if store == MEMORY:
        raise StoreError(f'a system in "{MEMORY}" has no readers; use its own system.find')
    return _Block(store)


class _Block(AsyncBlock[Reader]):
    def __init__(self, store: str | os.PathLike[str]) -> None:
        self._store = store
        self._is_entered = False

    @trio.lowlevel.enable_ki_protection
    async def __aenter__(self) -> Reader:
        require_trio("open_reader")
        if self._is_entered:
            raise RuntimeError("each open_reader(...) can be entered only once")
        self._is_entered = True
        context = await context_without_calls()
        self._source = StoreSource(await open_backend(self._store, "read"), context)
        return Reader(self._source)

    @trio.lowlevel.enable_ki_protection
    async def __aexit__(self, *_: object) -> None:
        await self._source.aclose()


async def context_without_calls() -> ClientContext:
    """Make the context of a `StoreSource`."""
    await (nobody := _Nobody()).aclose()
    return _NoCalls(nobody, 1)


class _Nobody(Caller):
    def __init__(self) -> None:
        super().__init__(_refuse_calls, "no host")
        self.limits = Limits.widest()  # as those of the system that wrote are unknown


class _NoCalls(ClientContext):
    """Makes the refs of a reader, which equal those of a system or client."""

    def check_open(self, sender: object = None) -> None:
        _refuse_calls()


def _refuse_calls(*_: Any) -> NoReturn:
    problem = "this ref is from a reader, which calls no grain, so nothing was sent"
    raise RuntimeError(f"{problem}: look up its key in a system or a client")


class StoreSource(OutsideSource):
    context: ClientContext

    def __init__(self, backend: Backend, context: ClientContext) -> None:
        super().__init__(context)
        self._backend: Backend | None = backend

    @property
    def backend(self) -> Backend:
        if self._backend is None:
            raise SystemClosed("the reader is closed: use it inside the block of open_reader")
        return self._backend

    async def aclose(self) -> None:
        backend, self._backend = self.backend, None
        await backend.aclose()

    def ref(self, spec: GrainSpec, key: Key) -> Ref:
        return self.context.lookup(spec.cls, key)

    async def catalog(self, names: Sequence[str]) -> Catalog:
        return await Catalog.read(self.backend)

    async def judge(self, code: Code, catalog: Catalog) -> Verdict:
        return await Checker(self.backend).judge(code, catalog, ())

    async def read(self, function: Callable[[Snapshot], Awaitable[T]]) -> T:
        await trio.lowlevel.checkpoint()
        return await self.backend.read_snapshot(function)

    async def page_of_keys(
        self, type: str, prefix: str, after: Key | None, limit: int
    ) -> list[Key]:
        return await self.backend.keys(type, prefix, after, limit)
