"""Refuses a turn that would give a grain the unique values of another.

Invariant: the store decides, as each commit that takes a claim expects it to be free. But a commit
that is left out costs its grain the activation, so a turn first looks, while it can still roll back
as any refusal does. It then holds the claim against this node's other turns until it has committed.
Turns of transactions hold none, as two could wait for each other: the loser runs again.
"""

import types
from collections.abc import Generator
from functools import partial
from typing import Any

import trio

from einkorn._core.codec import is_immutable
from einkorn._core.errors import EinkornError, NotDelivered, SchemaError, SystemClosed
from einkorn.store import Change
from einkorn.supervision import Turn

from ...activation._activation import Activation
from ...activation._transaction import AfterCommit, Transaction
from ...state._contents import Changed
from ...state._edit import Claims, Edit, duplicate
from ._definitions import Indexes
from ._duplicates import describe_duplicates
from ._keeper import IndexKeeper
from ._keys import id_in
from ._observer import IndexObserver

_SHARE_OF_TIME_LEFT = 0.9  # so that the caller hears why, and that the turn had no effect


class UniqueObserver(IndexObserver):
    """Keeps a grain's claims beside its entries."""

    __slots__ = ("_committed", "_cleared")

    upkeep: IndexKeeper

    def __init__(self, upkeep: IndexKeeper, indexes: Indexes) -> None:
        super().__init__(upkeep, indexes)
        self._committed: Claims | None = None  # what the last commit's values call for, if known
        self._cleared: Claims = {}  # those that its last turn to change any has found free

    def claims(self, grain: Activation) -> tuple[Claims, Claims] | None:
        if (state := grain.state) is None:
            return None
        indexes, key, slots = self.indexes, grain.own_key, Changed()
        if self._committed is None:
            stored = {n: indexes.reader.value(key, state.saved, n) for n in indexes.unique_fields}
            self._committed = {} if grain.version is None else indexes.claims(key, stored)
        if (turn := grain.transaction) and turn.replacement and turn.replacement.erase:
            return self._committed, {}
        if grain.holder is None and state.touched.keys().isdisjoint(indexes.unique_fields):
            return self._committed, self._committed
        try:
            for name in indexes.unique_fields:
                if name in state.touched and not is_immutable(value := state.live[name]):
                    field = state.layout.fields[name]
                    slots[name] = state.layout.codec.encode(value, field.path, None, field.place)
            values = self._values(grain, state, indexes.unique_fields, slots)
            return self._committed, indexes.claims(key, values)
        except Exception:  # the turn's end will meet that itself
            return None

    # The end of a turn.

    def begin_turn(self, grain: Activation) -> None:
        assert grain.turn is not None
        grain.turn.wrap(partial(self._confirm_after, grain, grain.turn))

    @types.coroutine
    def _confirm_after(
        self, grain: Activation, turn: Turn, handler: Generator[Any, Any, None]
    ) -> Generator[Any, Any, None]:
        if turn.message.refusal is not None:
            raise turn.message.refusal
        yield from handler
        transaction = grain.transaction
        assert transaction is not None
        if turn.verdict is None and not transaction.replacement and (claims := self.claims(grain)):
            before, now = claims
            if now != before or (now and transaction.is_atomic):
                yield from self._confirm(grain, before, now)

    async def confirm(self, grain: Activation, edit: Edit) -> None:
        now = edit.notes[self].claims
        before = {key: fields for key, fields in now.items() if key in self.listed}
        await self._confirm(grain, before, now)
        self._committed = before

    async def _confirm(self, grain: Activation, before: Claims, now: Claims) -> None:
        """Raise `Duplicate` for a value that is taken. If that cannot be known, cut the turn."""
        turn, transaction = grain.turn, grain.transaction
        assert turn is not None and transaction is not None
        name, others = grain.spec.first_name, transaction.share_claims()
        members = {id: held for (type, id), held in others.items() if type == name}
        if members.pop(grain.id, None) is not None:
            for key in (key for key in now for held in members.values() if key in held):
                raise duplicate(grain.spec.name, now[key])
        if not (new := {key: fields for key, fields in now.items() if key not in before}):
            return
        try:
            await self._until_enforced(grain, turn, new)
            taken = await self._reserve(grain, transaction, new, {grain.id, *members})
        except EinkornError as error:
            turn.cut(error)
            raise
        if taken is not None:
            raise duplicate(grain.spec.name, new[taken])
        self._cleared = new

    async def _until_enforced(self, grain: Activation, turn: Turn, claims: Claims) -> None:
        keeper, runtime = self.upkeep, grain.runtime
        if not (unbuilt := await keeper.unbuilt(claims)):
            return
        what = f"the unique index on {grain.spec.name}.{', '.join(claims[unbuilt.claim])}"
        with trio.move_on_after(
            _SHARE_OF_TIME_LEFT * turn.message.time_left(runtime.options.timeout)
        ):
            while unbuilt:
                if runtime.closing:
                    raise SystemClosed(f"{turn.label} was rolled back, as {what} is not built yet")
                if grain.id in unbuilt.duplicates:  # or neither could ever get another value
                    return
                if problem := await describe_duplicates(
                    keeper.backend, self.indexes, unbuilt.duplicates
                ):
                    raise SchemaError(f"{turn.label} was rolled back. {problem}")
                await keeper.until_changed()
                unbuilt = await keeper.unbuilt(claims)
            return
        why = "it is still being built, or some host of the class does not declare it"
        raise NotDelivered(f"{turn.label} was rolled back after waiting for {what}: {why}")

    async def _reserve(
        self, grain: Activation, transaction: Transaction, claims: Claims, ours: set[int]
    ) -> bytes | None:
        """Hold the claims against this node's other turns, or return one that is taken."""
        reserved = self.upkeep.reserved
        while rivals := [reserved[key] for key in claims if key in reserved]:
            await rivals[0].wait()
            if (key := await self._find_taken(grain, claims, ours)) is not None:
                return key  # so that a crowd of losers need not take turns

        def release(_: object) -> None:
            for key in claims:
                del reserved[key]
            over.set()

        if not transaction.is_atomic:
            reserved.update(dict.fromkeys(claims, over := trio.Event()))
            transaction.join(AfterCommit(release))
        return await self._find_taken(grain, claims, ours)

    async def _find_taken(self, grain: Activation, claims: Claims, ours: set[int]) -> bytes | None:
        backend, committer = self.upkeep.backend, grain.runtime.committer

        async def is_taken(key: bytes) -> bool:
            holder = await backend.record(grain.grain_class.name, key)
            return holder is not None and id_in(holder) not in ours

        for key in claims:
            may_be_given_up = not committer.idle  # by a commit that this turn may have seen
            if await is_taken(key):
                if may_be_given_up:
                    await committer.commit(object(), None)
                if not may_be_given_up or await is_taken(key):
                    return key
        return None

    # Its commit.

    def check(self, grain: Activation, edit: Edit) -> None:
        super().check(grain, edit)
        if edit.kind != "change" or (keys := edit.notes.get(self)) is None:
            return
        if self._committed is None:
            self.claims(grain)
        for key, fields in keys.claims.items():
            if key not in (self._committed or ()) and key not in self._cleared:
                raise RuntimeError(
                    f"{grain.subject}.{', '.join(fields)} is unique, so only a handler can change "
                    "it, and before it returns: have the task call a method of its grain"
                )

    def add_records(self, grain: Activation, edit: Edit, change: Change) -> None:
        """List its claims too, but for those that it only has by values from before the index."""
        if self.upkeep.is_watching:
            self.upkeep.note_commit(change)
        if (keys := edit.notes.get(self)) is None:
            return
        before = self._committed or {}
        self.wanted, self._committed, self._cleared = keys, keys.claims, {}
        if edit.kind == "migration":
            before = keys.claims
            if not keys.claims.keys() <= {*self.listed}:
                self.upkeep.revisit(grain.id)
        if taken := {key: fields for key, fields in keys.claims.items() if key not in before}:
            edit.note_taken(taken)
        claims = [key for key in keys.claims if key in taken or key in self.listed]
        self.relist(change, keys.entries + claims)
