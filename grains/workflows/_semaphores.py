"""Keeps the semaphores of all nodes in the store, as records that any node may change.

    META "s" name "h"           its head: the count inside, the next number, and a fresh token
    META "s" name "p" place     a place: its number in the line, or nothing once it is inside
    META "s" name "q" number    the line

Invariant: each change expects the head that it has read, and writes another. So changes take turns,
and one that frees a place lets the next in, and sends its signal, in the same commit. A grain for
each semaphore was rejected: every node would have to host its class.

META is "M", `name` a digest of 16 bytes, and the records' class `einkorn.semaphores`.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import trio

from einkorn._core.errors import EinkornError, StoreError
from einkorn._core.rows import pack_fields, unpack_shaped
from einkorn.store import (
    META,
    Change,
    DropRecord,
    Expect,
    Group,
    PutRecord,
    RecordWrite,
    StoredMail,
    Unexpected,
    prefix_end,
)

from .._keys import digest_of
from ..classes._registry import Registry
from ..mail._outbox import Outbox
from ..mail._signals import WAKE, signal_to
from ._layout import Debt, Keys, records_under
from ._reading import has_row

_CLASS = "einkorn.semaphores"
_WAIT_FOR_STORE = 0.5
_TICKET = tuple[bytes, int, str, int, str, int]  # place, size, class, id, uid and row's sequence


class Place:
    """Names one run's claim on one semaphore."""

    def __init__(self, name: str, unique: bytes, size: int, row: StoredMail, keys: Keys) -> None:
        self.id = digest_of(name) + unique
        self.size, self.row = size, row
        self.debt = keys.debts + self.id


class _Head(NamedTuple):
    inside: int = 0
    waiting: int = 0
    next_number: int = 0


class _Edit:
    """Has one attempt at changing a semaphore."""

    def __init__(self, registry: Registry, place: bytes) -> None:
        self.prefix = META + b"s" + place[:16]
        self.place = self.prefix + b"p" + place[16:]
        self.head = _Head()
        self.records: list[RecordWrite] = []
        self.debt: Change | None = None
        self.signals = Outbox(registry.scheduler, None)

    def ticket(self, number: int) -> bytes:
        return self.prefix + b"q" + number.to_bytes(8)


class Semaphores:
    def __init__(self, registry: Registry) -> None:
        self._registry, self._backend, self._runtime = registry, registry.backend, registry.runtime
        self._locks: WeakValueDictionary[bytes, trio.StrictFIFOLock] = WeakValueDictionary()

    async def enter(self, place: Place, is_wanted: Callable[[], bool]) -> bool:
        """Join the line, unless the place has already, and return whether it is inside."""
        row, is_inside = place.row, False

        async def join(edit: _Edit) -> None:
            nonlocal is_inside
            found, head = await self._backend.record(_CLASS, edit.place), edit.head
            is_inside = found == b""
            if found is not None or not is_wanted():
                return
            if is_inside := not head.waiting and head.inside < place.size:
                edit.head = head._replace(inside=head.inside + 1)
                edit.records.append(PutRecord(edit.place, b""))
            else:
                number = head.next_number
                ticket = pack_fields(
                    [place.id, place.size, row.type, row.id, row.uid, row.sequence]
                )
                edit.head = _Head(head.inside, head.waiting + 1, number + 1)
                edit.records.append(PutRecord(edit.place, number.to_bytes(8)))
                edit.records.append(PutRecord(edit.ticket(number), ticket))
            debt = PutRecord(place.debt, Debt(row.uid, row.sequence, place.id).pack())
            edit.debt = Change(row.type, row.id, records=[debt])  # so that it is fenced

        await self._change(place.id, join)
        return is_inside

    async def places_of(self, type: str, keys: Keys) -> dict[bytes, bool]:
        """Return the ids of a run's places, and for each whether it is inside."""
        places = {}
        async for _, value in records_under(self._backend, type, keys.debts):
            if place := Debt.unpack(value).place:
                key = _Edit(self._registry, place).place
                places[place] = await self._backend.record(_CLASS, key) == b""
        return places

    async def leave(self, place: bytes, type: str, debt: bytes) -> None:
        """Give up a place, inside or in the line, and let in those that then fit."""

        async def go(edit: _Edit) -> None:
            edit.debt = Change(records_of=type, records=[DropRecord(debt)])
            if (found := await self._backend.record(_CLASS, edit.place)) is None:
                return
            edit.records.append(DropRecord(edit.place))
            if found:
                edit.head = edit.head._replace(waiting=edit.head.waiting - 1)
                edit.records.append(DropRecord(edit.ticket(int.from_bytes(found))))
            else:
                edit.head = edit.head._replace(inside=edit.head.inside - 1)
            await self._let_in(edit, place)

        await self._change(place, go)

    async def leave_surely(self, place: Place) -> None:
        while not self._runtime.closed:
            with suppress(EinkornError):
                await self.leave(place.id, place.row.type, place.debt)
                return
            await trio.sleep(_WAIT_FOR_STORE)

    async def _let_in(self, edit: _Edit, leaving: bytes) -> None:
        low, high = edit.ticket(0), prefix_end(edit.prefix)
        while edit.head.waiting and (page := await self._backend.records(_CLASS, low, high, 1)):
            [(key, ticket)] = page
            place, size, type, id, uid, sequence = _unpack(ticket, _TICKET)
            low, head = key + b"\0", edit.head
            if place == leaving:
                continue
            if head.inside >= size:
                return
            edit.head = head._replace(inside=head.inside + 1, waiting=head.waiting - 1)
            edit.records += DropRecord(key), PutRecord(edit.prefix + b"p" + place[16:], b"")
            if await has_row(self._backend, type, id, uid, sequence):  # else it is yet to be swept
                add_wake(self._registry, edit.signals, type, id, uid)

    async def _change(self, place: bytes, plan: Callable[[_Edit], Awaitable[None]]) -> None:
        async with self._locks.setdefault(place[:16], trio.StrictFIFOLock()):
            while True:
                edit = _Edit(self._registry, place)
                key = edit.prefix + b"h"
                if (old := await self._backend.record(_CLASS, key)) is not None:
                    edit.head = _Head(*_unpack(old, tuple[int, int, int, str])[:3])
                await plan(edit)
                with suppress(Unexpected):
                    await self._commit(edit, key, old)
                    return

    async def _commit(self, edit: _Edit, key: bytes, old: bytes | None) -> None:
        changes = [] if edit.debt is None else [edit.debt]
        if edit.records:
            head = PutRecord(key, pack_fields([*edit.head, self._runtime.new_id()]))
            last = head if edit.head.inside or edit.head.waiting else DropRecord(key)
            own = Change(records_of=_CLASS, expects=[Expect(key, (old,))])
            own.records = [*edit.records, last]
            edit.signals.prepare(own, None, None)
            changes.append(own)
        if changes:
            try:
                await self._runtime.committer.commit(object(), Group(changes))
            finally:
                edit.signals.after_commit(None)


def _unpack(data: bytes, shape: object) -> list[Any]:
    try:
        fields: list[Any] = unpack_shaped(data, shape)
    except ValueError as error:
        raise StoreError(f"the record of a semaphore is damaged: {error}") from error
    return fields


def add_wake(registry: Registry, outbox: Outbox, type: str, id: int, uid: str) -> None:
    outbox.add(registry.class_named(type), [signal_to(type, id, uid, WAKE)])
