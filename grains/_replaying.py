"""Runs one recorded turn again, in an activation whose outside is a `Playback`."""

from datetime import datetime
from typing import Any

from einkorn.supervision import WITHHELD, Failure, Message, Turn

from .activation._activation import Activation
from .activation._table import ActivationTable
from .replay._effects import EffectGuard
from .replay._playback import Playback
from .replay._recording import Recording
from .state._fields import STATE
from .state._state import State
from .state._stored_table import StoredTable


class Replaying(Activation):
    """Runs the grain of a recording, alone in a system that keeps nothing."""

    def __init__(
        self, grain_class: ActivationTable, recording: Recording, allow_effects: bool
    ) -> None:
        super().__init__(grain_class, recording.id)
        self.playback = Playback(self.runtime.codec, recording)
        self.failure: Failure | None = None
        self._guard = None if allow_effects else EffectGuard(self.runtime, self._refuse_effect)
        self._failed: tuple[object, dict[str, Any]] | None = None  # `self`, and its fields then

    def _refuse_effect(self, what: str) -> None:
        rule = "which a replay refuses unless effects are allowed"
        self.playback.give_up(f"the turn uses {what}, {rule}")

    def provide(self, instance: object) -> None:
        if self._guard is None:
            super().provide(instance)
        else:
            vars(instance)[WITHHELD] = self._refuse_effect

    def runs_hook(self, name: str) -> bool:
        """Run no hook but a recorded `on_activate`, as the state shows what the others did."""
        return name == self.playback.recording.method == "on_activate" and super().runs_hook(name)

    def watch_idleness(self, on: bool) -> None:
        pass

    def make_table(
        self, state: State, name: str, slots: list[tuple[int, bytes]]
    ) -> StoredTable[Any, Any]:
        return self.playback.make_table(state, name, slots)

    def now(self, turn: Turn) -> datetime:
        return self.playback.now(turn.handler.name)

    async def ask(self, turn: Turn, message: Message) -> Any:
        return await self.playback.answer(message)

    def before_send(self, call: str) -> None:
        self.playback.raise_if_failed(call)

    def judge(self, turn: Turn, error: BaseException | None, *, refusable: bool = True) -> Failure:
        self.playback.note_raised(error)
        if self.playback.obstacle is not None:
            return Failure(RuntimeError(self.playback.obstacle), crashed=False)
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
