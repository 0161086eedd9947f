"""Holds snapshots for the caller of one connection, and reads them on its behalf.

A snapshot ends when it is released, with its connection, or once its caller has fallen silent.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import msgpack
import trio

from einkorn._core.codec import Encoded
from einkorn._core.errors import EinkornError, NotDelivered, StoreError
from einkorn.store import PAGE_BYTES, GaveWay, Snapshot

from ...classes._registry import Registry
from .._frames import ERROR_BYTES, Request

MAX_SILENCE = 10.0
_GONE = "the host no longer holds the snapshot that was being read"
_MOST_ROWS = 4096  # in one page


class _Lease:
    def __init__(self, *, is_long: bool) -> None:
        self.is_long = is_long
        self.view: Snapshot | None = None
        self.unsent = memoryview(b"")  # of the last answer
        self.in_use = trio.Lock()
        self.expiry = trio.CancelScope()
        self.opening = trio.CancelScope()  # which may have to wait for a session
        self.opened = trio.Event()  # or failed to
        self.failure: EinkornError | None = None
        self.ended = trio.Event()


class HeldSnapshots:
    def __init__(self, registry: Registry, nursery: trio.Nursery) -> None:
        self._runtime, self._backend = registry.runtime, registry.backend
        self._nursery = nursery
        self._leases: dict[int, _Lease] = {}
        # Any frame has this much room, whatever `max_bytes` is.
        self._part = min(self._runtime.codec.limits.max_bytes + ERROR_BYTES // 2, 2 * PAGE_BYTES)

    async def serve(self, request: Request) -> Encoded | None:
        """Do one read. Give this node's id, the bytes still to come, and a part of the result."""
        number, is_first, arguments, is_long = msgpack.unpackb(request.value)
        if request.text == "release":
            self._release(number)
            return None
        if is_first and number not in self._leases:
            self._leases[number] = _Lease(is_long=is_long)
            self._nursery.start_soon(self._expire, number, self._leases[number])
        if (lease := self._leases.get(number)) is None or self._runtime.closed:
            raise NotDelivered(_GONE)
        try:
            async with lease.in_use:
                lease.expiry.deadline = math.inf
                if request.text != "rest":
                    result = await self._read(lease, request.text, arguments)
                    lease.unsent = memoryview(msgpack.packb(result))
        except BaseException as error:
            self._release(number)
            membership = self._backend.membership
            is_cut_off = self._runtime.closed or (membership is not None and membership.cut_off)
            if isinstance(error, GaveWay):  # so the caller tries again
                raise NotDelivered(str(error)) from error
            if is_cut_off and isinstance(error, StoreError):
                raise NotDelivered(f"the host has lost its store: {error}") from error
            raise
        lease.expiry.deadline = trio.current_time() + MAX_SILENCE
        part, lease.unsent = lease.unsent[: self._part], lease.unsent[self._part :]
        return Encoded(msgpack.packb([self._runtime.id, len(lease.unsent), part]))

    def _release(self, number: int) -> None:
        if (lease := self._leases.pop(number, None)) is not None:
            lease.expiry.cancel()

    async def _expire(self, number: int, lease: _Lease) -> None:
        with lease.expiry:
            await trio.sleep_forever()
        self._release(number)
        lease.ended.set()
        if lease.view is None:
            lease.opening.cancel()

    async def _view_of(self, lease: _Lease) -> Snapshot:
        # Not by `nursery.start`: a cancelled caller would wait for the holder, and it for the lock.
        if not lease.opened.is_set():
            self._nursery.start_soon(self._hold, lease)
            await lease.opened.wait()
        if lease.view is None:
            raise lease.failure or NotDelivered(_GONE)
        return lease.view

    async def _hold(self, lease: _Lease) -> None:
        try:
            with lease.opening:
                async with self._backend.repeatable_snapshot(is_long=lease.is_long) as lease.view:
                    lease.opened.set()
                    try:
                        await lease.ended.wait()
                    finally:
                        with trio.CancelScope(shield=True):  # a read may still be unwinding
                            async with lease.in_use:
                                lease.view = None
        except EinkornError as error:
            lease.failure = error
        lease.opened.set()

    async def _read(self, lease: _Lease, operation: str, arguments: Sequence[Any]) -> object:
        backend = self._backend
        match operation, arguments:
            case "keys", (type, prefix, after, limit):
                return await backend.keys(type, prefix, after, min(limit, _MOST_ROWS))
            case "catalog", (names,):
                shapes, aliases = await backend.shapes(), await backend.aliases()
                wanted = {aliases.get(name, name) for name in names} & shapes.keys()
                return {name: shapes[name] for name in wanted}, await backend.types(), aliases
        view = await self._view_of(lease)
        match operation, arguments:
            case "load", (type, id, after, limit):
                return astuple(await view.load(type, id, after, limit))
            case "resolve", (type, name):
                return await view.resolve(type, name)
            case "records", (type, low, high, limit, reverse, size):
                return await view.records(type, low, high, limit, reverse=reverse, max_bytes=size)
            case "records_at", (type, keys):
                return await view.records_at(type, keys)
            case "grains", (type, ids):
                return await view.grains(type, ids)
            case "scan", (type, after, limit, size):
                return await view.scan(type, after, min(limit, _MOST_ROWS), size)
        raise ValueError(f"the host knows no read {operation!r} with such arguments")
