"""Runs one recorded turn again. For all that is outside, it gives what was recorded or gives up."""

import math
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime
from typing import Any, NoReturn

import trio

from einkorn._core.errors import EinkornError
from einkorn._core.portable import RemoteRefusal, unpack_error
from einkorn.supervision import WITHHELD, Failure, Message, Turn

from ..activation._activation import Activation
from ..activation._table import ActivationTable
from ..activation._transaction import Transaction
from ..atomic._root import RootTurn
from ..replay._effects import EffectGuard
from ..replay._excerpts import PartialTable
from ..replay._recording import FAILED_AT_ONCE, FAILED_AT_THE_END, Answer, Recording, describe_ask
from ..state._fields import STATE
from ..state._state import State
from ..state._stored_table import StoredTable

_STEPS_FOR_SIBLINGS = 3  # enough for the tasks that began with an asker to reach their own asks


class _Unfinished(BaseException):
    """Unwinds a replay that cannot go on. It is no `Exception`, so handlers seldom catch it."""


class _OpenCall(Message):
    """Stands for a joined call that was never answered, which its turn must not outlast."""

    def __init__(self, ask: Message, label: str, root: RootTurn) -> None:
        super().__init__(ask.handler, (), {})
        self._label, self.joins = label, root

    @property
    def label(self) -> str:
        return self._label


class Replaying(Activation):
    """Runs the grain of a recording, alone in a system that keeps nothing."""

    def __init__(
        self, grain_class: ActivationTable, recording: Recording, allow_effects: bool
    ) -> None:
        super().__init__(grain_class, recording.id)
        self.obstacle: str | None = None  # stands even if the handler swallows `_Unfinished`
        self.failure: Failure | None = None
        self._recording = recording
        self._answers = dict(enumerate(recording.answers))
        self._awaited: set[int] = set()
        self._stand_ins: list[tuple[Exception, str]] = []
        self._times = list(recording.times) or [recording.crashed_at]
        self._guard = None if allow_effects else EffectGuard(self.runtime, self._refuse_effect)
        self._failed: tuple[object, dict[str, Any]] | None = None  # `self`, and its fields then

    def _give_up(self, obstacle: str) -> NoReturn:
        self.obstacle = self.obstacle or obstacle
        raise _Unfinished(obstacle)

    def _refuse_effect(self, what: str) -> None:
        self._give_up(f"the turn uses {what}, which a replay refuses unless effects are allowed")

    def provide(self, instance: object) -> None:
        if self._guard is None:
            super().provide(instance)
        else:
            vars(instance)[WITHHELD] = self._refuse_effect

    def runs_hook(self, name: str) -> bool:
        """Run no hook but a recorded `on_activate`, as the state shows what the others did."""
        return name == self._recording.method == "on_activate" and super().runs_hook(name)

    def watch_idleness(self, on: bool) -> None:
        pass

    def make_table(self, state: State, name: str) -> StoredTable[Any, Any]:
        if name not in self._recording.excerpts:
            return StoredTable(state, name)
        return PartialTable(state, name, self._recording.excerpts[name], self._give_up)

    def fields(self) -> Mapping[str, object]:
        fields = {} if self.state is None else self.state.present_values()
        return fields if self.logs is None else fields | self.logs.outline()

    def now(self, turn: Turn) -> datetime:
        its_own = turn.handler.name == self._recording.method  # and not `reconstruct` before it
        moment = self._times.pop(0) if its_own and len(self._times) > 1 else self._times[0]
        return datetime.fromtimestamp(moment, UTC)

    def begin_transaction(self, message: Message) -> Transaction:
        if message.ref is None or "joined" not in self._recording.context:
            return super().begin_transaction(message)
        self.transaction = RootTurn(self, message, math.inf)  # the time limit was its root's
        return self.transaction

    async def ask(self, turn: Turn, message: Message) -> Any:
        if turn.verdict is not None:
            await trio.sleep_forever()  # it is being cancelled
        rank, (call, _, result, error) = self._take_answer(
            *describe_ask(self.runtime.codec, message)
        )
        if isinstance(root := turn.transaction, RootTurn):
            await self._fail_as_recorded(root, rank, call)
        if result is None and error is None:
            await self._wait_in_vain(turn, message, call)
        return await self._answer(rank, call, result, error)

    async def look(
        self, turn: Transaction, call: str, arguments: int, read: Callable[[], Awaitable[Any]]
    ) -> Any:
        rank, (_, recorded, result, error) = self._take_answer(call, arguments)
        if recorded != arguments:
            self._give_up(f"the turn calls {call} for other entries than were recorded")
        if result is None and error is None:
            await trio.sleep_forever()
        return await self._answer(rank, call, result, error)

    async def _answer(self, rank: int, call: str, result: Any, error: Any) -> Any:
        await self._wait_for_earlier_answers(rank)
        if error is not None:
            raise self._rebuild(call, error)
        try:
            return self.runtime.codec.decode(result)
        except EinkornError as unreadable:
            self._give_up(f"the answer of {call} cannot be read: {unreadable}")

    async def _fail_as_recorded(self, root: RootTurn, rank: int, call: str) -> None:
        """Fail the transaction, if a call beneath this ask did. Catching the error is no cure."""
        for kind, by_way_of, _, packed in self._recording.answers:
            if kind == FAILED_AT_THE_END and by_way_of == rank:
                root.spoil(self._rebuild(call, packed))
            elif kind == FAILED_AT_ONCE and by_way_of == rank:
                await self._wait_for_earlier_answers(rank)
                root.fail(Failure(error := self._rebuild(call, packed), crashed=True))
                raise error

    async def _wait_in_vain(self, turn: Turn, message: Message, call: str) -> None:
        """Wait for an answer that never came, until a timeout ends that."""
        if isinstance(root := turn.transaction, RootTurn):
            turn.begin_waiting(message := _OpenCall(message, call, root))
        try:
            await trio.sleep_forever()
        finally:
            if isinstance(message, _OpenCall):
                turn.stop_waiting(message)

    def before_send(self, call: str) -> None:
        """Raise the error that this send met in the store, if it met one."""
        for rank, answer in self._answers.items():
            if answer[0] == call:
                raise self._rebuild(call, self._answers.pop(rank)[3])

    def _rebuild(self, call: str, packed: Any) -> Exception:
        error = unpack_error(self.runtime.codec, packed)
        if isinstance(error, RemoteRefusal) and packed[1] != RemoteRefusal.__qualname__:
            self._stand_ins.append((error, f"the {packed[1]} from {call} cannot be rebuilt"))
        return error

    def _take_answer(self, call: str, arguments: int) -> tuple[int, Answer]:
        """Find the answer to an ask. Mended code may pass other arguments, so those may differ."""
        ranks = [rank for rank, answer in self._answers.items() if answer[0] == call]
        if not ranks:
            self._give_up(f"the turn calls {call}, to which no answer was recorded")
        rank = next((rank for rank in ranks if self._answers[rank][1] == arguments), ranks[0])
        return rank, self._answers.pop(rank)

    async def _wait_for_earlier_answers(self, rank: int) -> None:
        """Give asks that are under way together their answers in the recorded order."""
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
            if stand_in is error:  # it has slipped past the `except` that caught the real error
                self.obstacle = self.obstacle or obstacle
        if self.obstacle is not None:
            return Failure(RuntimeError(self.obstacle), crashed=False)
        self.failure = super().judge(turn, error, refusable=refusable)
        if self.state is not None and self.instance is not None:
            self._failed = self.instance, self.state.present_values()
        return self.failure

    def finish(self, turn: Turn, failure: Failure | None) -> None:
        assert self.transaction is not None
        self.transaction.drop_later_sends()
        super().finish(turn, failure)

    def detach_failed_instance(self) -> None:
        """Make the failed turn's `self` a plain object, in which a debugger finds the fields."""
        if self._failed is not None:
            instance, values = self._failed
            vars(instance).pop(STATE, None)
            vars(instance).update(values)
