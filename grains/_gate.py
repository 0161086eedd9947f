"""The output gate of one activation.

Invariant: nothing leaves a turn (result, refusal, tell) until that turn and all before it are on
disk. Once a commit has failed, memory is ahead of the disk: the gate stays shut for good.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.errors import EinkornError
from einkorn.store import Change, built_on_failure
from einkorn.supervision import Turn

if TYPE_CHECKING:
    from ._activation import Activation


class Gate:
    __slots__ = ("_activation", "uncommitted", "broken")

    def __init__(self, activation: "Activation") -> None:
        self._activation = activation
        self.uncommitted = 0
        self.broken: EinkornError | None = None

    def hold(
        self,
        turn: Turn | None,
        change: Change | None,
        result: Any,
        error: BaseException | None,
        settled: Callable[[EinkornError | None], object] | None = None,
    ) -> None:
        """Commit the change, and only then let out the turn's answer and its sends."""
        if self.broken is not None:
            _release(turn, None, built_on_failure(self.broken))
        elif change is None and not self.uncommitted:
            _release(turn, result, error)
        else:
            self.uncommitted += 1
            settle = partial(self._settle, turn, result, error, settled)
            self._activation.host.committer.submit(self, change, _size_of(change), settle)

    async def drained(self) -> None:
        """Wait for every commit so far, and raise `StoreError` if one has failed."""
        if self.uncommitted and self.broken is None:
            await self._activation.host.committer.commit(self, None)
        else:
            await trio.lowlevel.checkpoint()
        if self.broken is not None:
            raise built_on_failure(self.broken)

    def _settle(
        self,
        turn: Turn | None,
        result: Any,
        error: BaseException | None,
        settled: Callable[[EinkornError | None], object] | None,
        failed: EinkornError | None,
    ) -> None:
        self.uncommitted -= 1
        if settled is not None:
            settled(failed)
        if failed is None:
            _release(turn, result, error)
            return
        if error is not None:
            failed.__context__ = error
        _release(turn, None, failed)
        if self.broken is None:
            self.broken = failed
            if (running := self._activation.turn) is not None:
                running.cut(built_on_failure(failed))
            self._activation.passivate()


def _release(turn: Turn | None, result: Any, error: BaseException | None) -> None:
    if turn is None:
        return
    if turn.deferred is not None and error is None:
        for action in turn.deferred:
            action()
    turn.deferred = None
    turn.answer(result, error)


def _size_of(change: Change | None) -> int:
    size = 0
    if change is not None:
        for slot in change.slots.values() if change.slots else ():
            size += len(slot) if isinstance(slot, bytes) else 8
        if change.tombstone is not None:
            size += len(change.tombstone.record) + len(change.tombstone.capsule or b"")
    return size
