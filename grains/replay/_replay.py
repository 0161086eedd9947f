"""An activation that runs one recorded turn again, cut off from everything else."""

import os
import sys
import tempfile
import threading
import weakref
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import trio

from einkorn._core.errors import EinkornError
from einkorn._core.portable import RemoteRefusal, unpack_error
from einkorn.supervision import CURRENT, WITHHELD, Failure, Message, Turn

from ..activation._activation import Activation
from ..state._fields import STATE
from ..state._state import State
from ..state._stored_table import StoredTable
from ._effects import EVENTS, effect_of
from ._excerpts import PartialTable
from ._recorder import Answer, describe_ask
from ._recording import Recording

if TYPE_CHECKING:
    from ..activation._table import ActivationTable

_STEPS_FOR_SIBLINGS = 3  # enough for the tasks that began with an asker to reach their own asks

_replays: "weakref.WeakSet[Replaying]" = weakref.WeakSet()


class _Unfinished(BaseException):
    """Unwinds a replay that cannot go on. It is no `Exception`, so handlers seldom catch it."""


class Replaying(Activation):
    def __init__(self, kind: "ActivationTable", capsule: Recording, allow_effects: bool) -> None:
        super().__init__(kind, capsule.id)
        self.capsule = capsule
        self.obstacle: str | None = None  # stands even if the handler swallows `_Unfinished`
        self.failure: Failure | None = None
        self._allow_effects = allow_effects
        self._answers = dict(enumerate(capsule.answers))
        self._awaited: set[int] = set()
        self._stand_ins: list[tuple[Exception, str]] = []
        self._times = list(capsule.times) or [capsule.crashed_at]
        self._remains: tuple[object, dict[str, Any]] | None = None  # the failed `self`, its fields
        self.older_threads = set(threading.enumerate())
        self.scratch = Path(tempfile.gettempdir()).resolve()
        _replays.add(self)
        _watch_for_effects()

    def give_up(self, obstacle: str) -> NoReturn:
        self.obstacle = self.obstacle or obstacle
        raise _Unfinished(obstacle)

    def allow_effect(self, what: str) -> None:
        if not self._allow_effects:
            self.give_up(f"the turn uses {what}, which a replay refuses unless effects are allowed")

    def provide(self, instance: object) -> None:
        if self._allow_effects:
            super().provide(instance)
        else:
            vars(instance)[WITHHELD] = self.allow_effect

    def runs_hook(self, name: str) -> bool:
        """The recorded state already shows what `on_activate` did, unless that is the turn."""
        return name == self.capsule.method == "on_activate" and super().runs_hook(name)

    def make_table(
        self, state: State, name: str, slots: list[tuple[int, bytes]]
    ) -> StoredTable[Any, Any]:
        if name not in self.capsule.excerpts:
            return super().make_table(state, name, slots)
        return PartialTable(state, name, slots, self.capsule.excerpts[name], self.give_up)

    def watch_idleness(self, on: bool) -> None:
        pass

    def now(self, turn: Turn) -> datetime:
        its_own = turn.handler.name == self.capsule.method  # and not `reconstruct` before it
        moment = self._times.pop(0) if its_own and len(self._times) > 1 else self._times[0]
        return datetime.fromtimestamp(moment, UTC)

    async def ask(self, turn: Turn, message: Message) -> Any:
        rank, (call, _, result, error) = self._take_answer(message)
        if result is None and error is None:
            await trio.sleep_forever()  # it never came, so the handler's own timeout must end it
        await self._wait_for_earlier_answers(rank)
        if error is not None:
            raise self._rebuild(call, error)
        try:
            return self.runtime.codec.decode(result)
        except EinkornError as unreadable:
            self.give_up(f"the answer of {call} cannot be read: {unreadable}")

    def _rebuild(self, call: str, packed: Any) -> Exception:
        error = unpack_error(self.runtime.codec, packed)
        if isinstance(error, RemoteRefusal) and packed[1] != RemoteRefusal.__qualname__:
            self._stand_ins.append((error, f"the {packed[1]} from {call} cannot be rebuilt"))
        return error

    def _take_answer(self, message: Message) -> tuple[int, Answer]:
        """Mended code may pass other arguments, so the same call is near enough."""
        call, arguments = describe_ask(self.runtime.codec, message)
        ranks = [rank for rank, answer in self._answers.items() if answer[0] == call]
        if not ranks:
            self.give_up(f"the turn calls {call}, to which no answer was recorded")
        rank = next((rank for rank in ranks if self._answers[rank][1] == arguments), ranks[0])
        return rank, self._answers.pop(rank)

    async def _wait_for_earlier_answers(self, rank: int) -> None:
        """Asks that are under way together get their answers in the recorded order."""
        self._awaited.add(rank)
        try:
            for _ in range(_STEPS_FOR_SIBLINGS):
                await trio.lowlevel.checkpoint()
            while min(self._awaited) != rank:
                await trio.lowlevel.checkpoint()
        finally:
            self._awaited.remove(rank)

    def judge(self, turn: Turn, error: BaseException | None, *, refusable: bool = True) -> Failure:
        for stand_in, obstacle in self._stand_ins:
            if stand_in is error:  # it slipped past the `except` that caught the real one
                self.obstacle = self.obstacle or obstacle
        if self.obstacle is not None:
            return Failure(RuntimeError(self.obstacle), crashed=False)
        self.failure = super().judge(turn, error, refusable=refusable)
        if self.state is not None and self.instance is not None:
            # A debugger reads the fields after the turn, as they were when it failed.
            self._remains = (self.instance, self.state.snapshot() | self._live_values())
        return self.failure

    def finish(self, turn: Turn, failure: Failure | None) -> None:
        assert self.transaction is not None
        self.transaction.drop_later_sends()
        super().finish(turn, failure)

    def _live_values(self) -> dict[str, Any]:
        assert self.state is not None
        live = self.state.live
        return {k: v._as_dict() if isinstance(v, StoredTable) else v for k, v in live.items()}

    def lay_out_remains(self) -> None:
        """Make the failed turn's `self` a plain object."""
        if self._remains is not None:
            instance, values = self._remains
            vars(instance).pop(STATE, None)
            vars(instance).update(values)


@cache
def _watch_for_effects() -> None:
    """An audit hook cannot be removed, so only a process that replays gets one."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        replay = _replay_here() if event in EVENTS else None
        if replay is not None and (effect := effect_of(event, arguments, replay.scratch)):
            replay.allow_effect(effect)

    sys.addaudithook(hook)
    os.register_at_fork(after_in_child=_replays.clear)  # their systems stay with the parent


def _replay_here() -> Replaying | None:
    if (turn := CURRENT.get()) is not None:
        return turn.cell if isinstance(turn.cell, Replaying) else None
    # A plain thread does not inherit the turn's context, so a new one is taken to be the turn's.
    thread = threading.current_thread()
    under_way = (replay for replay in list(_replays) if not replay.runtime.closed)
    return next((replay for replay in under_way if thread not in replay.older_threads), None)
