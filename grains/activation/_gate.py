"""The output gate of one activation.

Invariant: nothing leaves a turn (result, refusal, tell) until that turn and all before it are on
disk. Once a commit has failed, memory is ahead of the disk: the gate stays shut for good.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.errors import EinkornError, OutcomeUnknown
from einkorn.store import Change, NewMail, built_on_failure
from einkorn.supervision import Failure, Turn, lose_events, weigh_error

if TYPE_CHECKING:
    from ._activation import Activation

_RECORD_OVERHEAD = 128


class Rider:
    """Something that commits along with a turn: its mail, its stored reply, its tombstone."""

    def amend(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        """Add to the turn's change, which is None while there is nothing to write."""
        return change

    def settled(self, failed: EinkornError | None) -> None:
        """The commit is over, and the turn is about to be answered."""


class _Waiter:
    """Waits for a number of commits. Those of tasks, which may come meanwhile, do not count."""

    def __init__(self, commits: int) -> None:
        self._commits = commits
        self.done = trio.Event()

    def count_commit(self) -> None:
        self._commits -= 1
        if not self._commits:
            self.done.set()


class Gate:
    __slots__ = ("_activation", "uncommitted", "broken", "_waiter")

    def __init__(self, activation: "Activation") -> None:
        self._activation = activation
        self.uncommitted = 0
        self.broken: EinkornError | None = None
        self._waiter: _Waiter | None = None

    def hold(
        self,
        turn: Turn | None,
        change: Change | None,
        result: Any = None,
        error: BaseException | None = None,
        riders: Sequence[Rider] = (),
        weight: int = 0,
    ) -> None:
        """Commit the change, and only then let out the turn's answer and its sends.

        Those wait in memory too, and so count as uncommitted. `weight` is the result's, in bytes.
        """
        if self.broken is not None:
            _release(turn, result, error, riders, built_on_failure(self.broken))
            return
        grain = self._activation
        if grain.kind.renames_slots and change is not None and change.slots:
            change.slots = grain.kind.slot_names(grain.spec).to_store(change.slots)
        runtime, has_commits = self._activation.runtime, change is not None or self.uncommitted
        if not (has_commits or runtime.committer.fenced):
            _release(turn, result, error, riders, None)
            return
        if turn is not None:
            weight += turn.deferred_bytes
            if turn.args or turn.kwargs:
                _drop_arguments(turn)
        if error is not None:
            weight += weigh_error(runtime.codec, error)
        only_answers = not has_commits and turn is not None and not turn.deferred
        if only_answers and (fence := self._activation.kind.registry.fence).has_room():
            # It sends nothing, so the turns after it may overtake it.
            fence.then(partial(_release, turn, result, error, riders), weight)
        else:
            self.uncommitted += 1
            settle = partial(self._settle, turn, result, error, riders)
            runtime.committer.submit(self, change, size_of(change) + weight, settle)

    async def drained(self) -> None:
        """Wait for every commit so far, and raise `StoreError` if one has failed."""
        committer = self._activation.runtime.committer
        if (self.uncommitted or committer.fenced) and self.broken is None:
            await committer.commit(self, None)
        else:
            await trio.lowlevel.checkpoint()
        if self.broken is not None:
            raise built_on_failure(self.broken)

    async def earlier_turns(self) -> bool:
        """Wait for the commits so far, and return whether all of them succeeded.

        Unlike `drained`, it asks nothing more of the store. Only the turn loop may wait in it.
        """
        if self.uncommitted and self.broken is None:
            self._waiter = waiter = _Waiter(self.uncommitted)
            try:
                await waiter.done.wait()
            finally:
                self._waiter = None
        return self.broken is None

    def shut(self, why: EinkornError) -> None:
        if self.broken is None:
            self.broken = why
            if self._waiter is not None:
                self._waiter.done.set()
            if (running := self._activation.turn) is not None:
                running.cut(built_on_failure(why))

    def _settle(
        self,
        turn: Turn | None,
        result: Any,
        error: BaseException | None,
        riders: Sequence[Rider],
        failed: EinkornError | None,
    ) -> None:
        self.uncommitted -= 1
        if self._waiter is not None:
            self._waiter.count_commit()
        if failed is not None:
            self.shut(failed)
        _release(turn, result, error, riders, failed)
        if failed is not None:
            self._activation.passivate()


def _drop_arguments(turn: Turn) -> None:
    """It has no more use for them, and its sender may be long gone."""
    turn.args, turn.kwargs = (), {}
    if turn.sent is not None:
        turn.sent = None


def _release(
    turn: Turn | None,
    result: Any,
    error: BaseException | None,
    riders: Sequence[Rider],
    failed: EinkornError | None,
) -> None:
    for rider in riders:
        rider.settled(failed)
    if turn is None:
        return
    if failed is not None:
        if error is not None:
            failed.__context__ = error
        elif isinstance(failed, OutcomeUnknown):
            lose_events(turn.deferred or ())
        result, error = None, failed
    if turn.deferred is not None and error is None:
        for action in turn.deferred:
            action()
    turn.deferred, turn.riders = None, ()
    turn.answer(result, error)


def size_of(change: Change | None) -> int:
    if change is None:
        return 0
    size = 0
    for slot in change.slots.values() if change.slots else ():
        size += len(slot) if isinstance(slot, bytes) else 8
    for item in change.sends:
        size += _RECORD_OVERHEAD + (len(item.body) if isinstance(item, NewMail) else 0)
    for outcome in change.replies:
        size += _RECORD_OVERHEAD + len(outcome.body)
    if change.tombstone is not None:
        size += len(change.tombstone.record) + len(change.tombstone.recording or b"")
    return size
