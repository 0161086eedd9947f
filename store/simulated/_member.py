"""One process's standing with the database: its term, and the one link that its writes share."""

from collections.abc import Callable
from typing import TypeVar

import trio

from einkorn._core.errors import StoreError
from einkorn._core.failures import clone

from .._membership import Deposed, Profile
from ._database import Database, TermRecord
from ._link import DatabaseLink, Operation

T = TypeVar("T")


class Member:
    def __init__(self, database: Database, link: DatabaseLink, process: str) -> None:
        self.database = database
        self.link = link
        self.term: TermRecord | None = None
        self.end: StoreError | None = None
        self.ended = trio.Event()
        self._process = process
        self._turn = trio.StrictFIFOLock()

    async def join(self, profile: Profile | None, dead_after: float = 0.0) -> None:
        def join() -> None:
            for earlier in list(self.database.terms.values()):
                if profile is None or earlier is self.term:
                    self.database.end(earlier)
            self.term = self.database.join(self._process, profile, dead_after)

        await self._in_turn("arrange", join)
        self.end, self.ended = None, trio.Event()

    async def leave(self) -> None:
        was_in_force, term = self.end is None, self.term
        self.finish(StoreError("the store is closed"))
        if was_in_force and term is not None:
            try:
                await self._in_turn("arrange", lambda: self.database.end(term))
            except StoreError:
                return  # the others will take it for dead

    def finish(self, why: StoreError) -> None:
        self.end = self.end or why
        self.ended.set()

    def check_not_ended(self) -> None:
        if self.end is not None:
            raise clone(self.end)

    async def write(self, operation: Operation, action: Callable[[TermRecord], T]) -> T:
        with trio.CancelScope(shield=True):
            async with self._turn:
                result = await self.while_in_force(operation, action)
        return result

    async def while_in_force(self, operation: Operation, action: Callable[[TermRecord], T]) -> T:
        """Run an action behind the fence, which checks the term where and when the action runs."""
        self.check_not_ended()
        if (term := self.term) is None:
            raise StoreError("this node has yet to join the cluster")

        def fenced() -> T:
            if term.number not in self.database.terms:
                raise Deposed("this process was silent for too long, so another took over")
            return action(term)

        try:
            return await self.link.perform(operation, fenced)
        except Deposed as deposed:
            if self.term is term:
                self.finish(clone(deposed))
            raise

    async def _in_turn(self, operation: Operation, action: Callable[[], object]) -> None:
        with trio.CancelScope(shield=True):
            async with self._turn:
                await self.link.perform(operation, action)
