"""Runs the erasures of one system, each on the node that owns its grain.

Invariant: from an erasure's first commit to its last, the grain does not load, so no turn runs and
all that the store has under its id is to go. Letting a fresh grain begin meanwhile was rejected:
every kind of row would need to say which of the two it belongs to.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import trio

from einkorn._core.errors import EinkornError
from einkorn._core.failures import clone
from einkorn.store import Change
from einkorn.supervision import Failure
from einkorn.tombstones import ERASING

from ..._keys import Key
from ...activation._activation import Activation
from ...activation._lifecycle import Phase
from ...activation._transaction import CommitParticipant, Transaction
from ...classes._class import GrainClass
from ...classes._registry import Registry
from ...operations._managing import erase_grain, outlast_turns
from ...state._edit import Edit

_A_LITTLE = 0.1  # a load waits no longer at a stretch, so that its grain can be told to leave
_PAUSE_AFTER_TROUBLE = 1.0
_MARKED_PER_PAGE = 512


@dataclass(slots=True)
class _Run:
    done: trio.Event = field(default_factory=trio.Event)
    error: EinkornError | None = None


class Eraser:
    """Begins erasures, and finishes them in the background. Their steps are loaded on first use."""

    def __init__(
        self, registry: Registry, commit_unhosted: Callable[[Change], Awaitable[None]]
    ) -> None:
        self._registry = registry
        self._runtime = registry.runtime
        self._commit_unhosted = commit_unhosted
        self._runs: dict[tuple[str, int], _Run] = {}
        self._is_wanted = self._is_resuming = False

    async def begin(self, transaction: Transaction) -> None:
        from ._steps import first_change

        grain = transaction.grain
        await grain.gate.drained()
        backend, type = self._registry.backend, grain.grain_class.name
        change = await first_change(backend, type, grain.id, unlists=not grain.spec.indexes)
        change.name = grain.new_change().name  # a tombstone may have it, though it was never bound
        transaction.replace_change(change)
        transaction.join(_FirstCommit(grain, change, partial(self._start, type, grain.id)))

    async def erase_by_name(self, type: str, key: Key) -> None:
        from ._steps import erase_unhosted

        if _is_hosted(grain_class := self._registry.class_named(type)):
            await erase_grain(grain_class.ref(key))
            return
        try:
            await erase_unhosted(self._registry.backend, partial(self._commit, type), type, key)
            self._registry.workflows.sweep(type)
        except BaseException:
            self.resume()
            raise

    async def wait_a_little(self, type: str, id: int) -> None:
        run = self._start(type, id)
        with trio.move_on_after(_A_LITTLE):
            await run.done.wait()
        if run.error is not None:
            raise clone(run.error)

    def _start(self, type: str, id: int) -> _Run:
        if (run := self._runs.get((type, id))) is None:
            run = self._runs[type, id] = _Run()
            self._runtime.start_work(partial(self._finish, type, id, run))
        return run

    async def _finish(self, type: str, id: int, run: _Run) -> None:
        from ._steps import finish

        try:
            old = self._registry.class_named(type).find(id)
            if old is not None and old.leaving and old.phase is not Phase.LOCATED:
                await old.wait_until_removed()  # its tasks may commit until then
            await finish(self._registry.backend, partial(self._commit, type), type, id)
            self._registry.workflows.sweep(type)
        except EinkornError as error:
            run.error = error
            self._runtime.timers.call_later(_PAUSE_AFTER_TROUBLE, self.resume)
        finally:
            del self._runs[type, id]
            run.done.set()

    async def _commit(self, type: str, change: Change) -> None:
        if change.type and not _is_hosted(self._registry.class_named(type)):
            await self._commit_unhosted(change)
        else:
            await self._runtime.committer.commit(object(), change)

    def resume(self) -> None:
        self._is_wanted = True
        if not (self._is_resuming or self._runtime.closing):
            self._is_resuming = True
            self._runtime.start_work(self._resume)

    async def _resume(self) -> None:
        try:
            while self._is_wanted and not self._runtime.closing:
                self._is_wanted, after = False, None
                while page := await self._registry.backend.marked(after, _MARKED_PER_PAGE):
                    after = page[-1][:2]
                    for type, id, marks in page:
                        if marks == ERASING:
                            await self._resume_one(type, id)
                    await trio.lowlevel.checkpoint()
        except EinkornError:
            self._runtime.timers.call_later(_PAUSE_AFTER_TROUBLE, self.resume)
        self._is_resuming = False

    async def _resume_one(self, type: str, id: int) -> None:
        if _is_hosted(grain_class := self._registry.class_named(type)):
            await outlast_turns(grain_class.ref(id))
        else:
            await self._start(type, id).done.wait()


def _is_hosted(grain_class: GrainClass) -> bool:
    return grain_class.hosted or grain_class.placement.is_owned_anywhere


class _FirstCommit(CommitParticipant):
    """Takes from a deletion only what removes index entries, and then sets the rest going."""

    def __init__(self, grain: Activation, change: Change, go_on: Callable[[], object]) -> None:
        self._grain, self._records, self._go_on = grain, [*change.records], go_on
        self._version = grain.version

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        if change is not None and failure is None:
            change.records, grain = self._records, self._grain
            observers = [one for one in grain.observers if not one.needs_old_slots]
            edit = Edit("deletion", None, {}, self._version).check(grain, observers)
            edit.add_to(change, grain, observers)
        return change

    def after_commit(self, failed: EinkornError | None) -> None:
        grain_class = self._grain.grain_class
        assert isinstance(grain_class, GrainClass)
        grain_class.logs.wake(self._grain.id, erased=failed is None)
        self._go_on()  # even a commit that has failed may have been written
