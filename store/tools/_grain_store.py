"""The low-level way into a store: u64 slots and names, without any grain class."""

import os
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Self

import trio

from einkorn._core.errors import SchemaError, StoreError

from .._backend import Backend, StoredGrain
from .._change import Change
from .._names import U64_END, check_id, check_label, check_name, show_int
from .._open import open_backend
from .._records import INDEXES, PutRecord

FIRST_VERSION = 1


class GrainStore:
    """Reads beside a running node, and writes where none is hosting. Get one from `open`.

    `type` is a class's stored name and `slot` a field's name. A write is durable on return.
    One that is cancelled has not happened, and one that has begun is not cancelled.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._writing = trio.Lock()
        self._is_writer = False
        self._closed = False

    @classmethod
    @asynccontextmanager
    async def open(cls, location: str | os.PathLike[str] | Backend) -> AsyncIterator[Self]:
        """Open the store in a folder or at a URL, creating it if it is missing; or ":memory:"."""
        await trio.lowlevel.checkpoint()
        store = cls(await open_backend(location, "guest"))
        try:
            yield store
        finally:
            store._closed = True
            await store._backend.aclose()

    async def get_slot(self, type: str, id: int, slot: str) -> int | None:
        """Read the value of a u64 slot, or None if there is no such slot."""
        check_label(slot, "a slot's name")
        value = (await self._load(type, id)).slots.get(slot)
        if isinstance(value, bytes):
            raise SchemaError(f"slot {slot!r} of {type}/{id} holds an encoded value, not a u64")
        return value

    async def load_slots(self, type: str, id: int) -> dict[str, int]:
        """Read all the u64 slots of a grain."""
        slots = (await self._load(type, id)).slots
        return {slot: value for slot, value in slots.items() if isinstance(value, int)}

    async def put_slot(self, type: str, id: int, slot: str, value: int) -> None:
        """Set one u64 slot."""
        check_label(slot, "a slot's name")
        await self.store_slots(type, id, {slot: value})

    async def store_slots(self, type: str, id: int, slots: Mapping[str, int]) -> None:
        """Set these u64 slots, all or none. The grain's other slots stay."""
        _check_grain(type, id)
        await self._commit(Change(type, id, slots=_checked_slots(slots)))

    async def bind(self, type: str, name: str, id: int) -> None:
        """Give a grain a name. Raises `NameTaken` if the name has another id."""
        _check_grain(type, id)
        check_name(name)
        await self._commit(Change(type, id, name=name, alias=True))

    async def resolve(self, type: str, name: str) -> int | None:
        """Find the id that a name is bound to, or None."""
        check_label(type, "a class's stored name")
        check_name(name)
        await trio.lowlevel.checkpoint()
        return await self._open_backend().resolve(type, name)

    async def _load(self, type: str, id: int) -> StoredGrain:
        _check_grain(type, id)
        await trio.lowlevel.checkpoint()
        return await self._open_backend().load(type, id)

    async def _commit(self, change: Change) -> None:
        async with self._writing:
            if not self._is_writer:
                # Takes the lock, so that no host can write between our read and our commit.
                await self._open_backend().commit([])
                self._is_writer = True
            if change.slots:
                grain = await self._open_backend().load(change.type, change.id, limit=0)
                change.version = FIRST_VERSION if grain.version is None else None
            if await self._open_backend().record(change.type, INDEXES):
                change.records = [PutRecord(INDEXES, b"")]
            if left_out := await self._open_backend().commit([change]):
                raise left_out[0]

    def _open_backend(self) -> Backend:
        if self._closed:
            raise StoreError("this GrainStore is closed; use it inside its `async with` block")
        return self._backend


def _check_grain(type: str, id: int) -> None:
    check_label(type, "a class's stored name")
    check_id(id)


def _checked_slots(slots: Mapping[str, int]) -> dict[str, int]:
    if not isinstance(slots, Mapping):
        raise TypeError(f"slots must be a mapping of names to ints, not {type(slots).__name__}")
    for slot, value in slots.items():
        check_label(slot, "a slot's name")
        if not isinstance(value, int) or isinstance(value, bool):
            raise TypeError(f"slot {slot!r} must be an int, not {type(value).__name__}")
        if not 0 <= value < U64_END:
            raise ValueError(f"slot {slot!r} must be in 0..2**64-1, not {show_int(value)}")
    return {slot: int(value) for slot, value in slots.items()}
