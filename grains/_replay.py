"""An activation that runs one recorded turn again, cut off from everything else."""

import sys
from datetime import UTC, datetime
from functools import cache
from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.portable import unpack_error
from einkorn.supervision import CURRENT, WITHHELD, Failure, Turn

from ._activation import Activation
from ._capsule import Capsule
from ._excerpts import PartialTable
from ._fields import STATE
from ._journal import describe_ask
from ._state import State
from ._table import StoredTable

if TYPE_CHECKING:
    from ._kind import Kind

_EFFECTS = {
    **dict.fromkeys(("socket.connect", "socket.bind", "socket.sendto"), "the network"),
    **dict.fromkeys(("socket.sendmsg", "socket.getaddrinfo"), "the network"),
    **dict.fromkeys(("socket.gethostbyname", "socket.gethostbyaddr"), "the network"),
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.exec", "os.fork"), "a subprocess"),
    **dict.fromkeys(("os.posix_spawn", "os.spawn", "os.forkpty"), "a subprocess"),
}


class Unfinished(BaseException):
    """Unwinds a replay that cannot go on. It is no `Exception`, so handlers seldom catch it."""


class Replaying(Activation):
    def __init__(self, kind: "Kind", capsule: Capsule, allow_effects: bool) -> None:
        super().__init__(kind, capsule.id)
        self.capsule = capsule
        self.obstacle: str | None = None  # stands even if the handler swallows `Unfinished`
        self.failure: Failure | None = None
        self._allow_effects = allow_effects
        self._answers = list(capsule.answers)
        self._times = list(capsule.times) or [capsule.crashed_at]
        _watch_for_effects()

    def give_up(self, obstacle: str) -> None:
        self.obstacle = self.obstacle or obstacle
        raise Unfinished(obstacle)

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
        moment = self._times.pop(0) if len(self._times) > 1 else self._times[0]
        return datetime.fromtimestamp(moment, UTC)

    async def ask(self, turn: Turn, message: Turn) -> Any:
        call, arguments = describe_ask(self.host.codec, message)
        same_call = [answer for answer in self._answers if answer[0] == call]
        if not same_call:
            self.give_up(f"the turn calls {call}, to which no answer was recorded")
        answer = next((one for one in same_call if one[1] == arguments), same_call[0])
        self._answers.remove(answer)
        _, _, result, error = answer
        if error is not None:
            raise unpack_error(self.host.codec, error)
        if result is None:
            await trio.sleep_forever()  # it never came, so the handler's own timeout must end it
        return self.host.codec.decode(result)

    def judge(self, turn: Turn, error: BaseException | None, *, refusable: bool = True) -> Failure:
        turn.deferred = None
        if self.obstacle is not None:
            return Failure(RuntimeError(self.obstacle), crashed=False)
        self.failure = super().judge(turn, error, refusable=refusable)
        if self.state is not None and self.instance is not None:
            # A debugger reads the fields after the turn, as they were when it failed.
            self._remains = (self.instance, self.state.snapshot() | self._live_values())
        return self.failure

    def finish(self, turn: Turn, result: Any, failure: Failure | None) -> None:
        turn.deferred = None
        super().finish(turn, result, failure)

    def _live_values(self) -> dict[str, Any]:
        assert self.state is not None
        live = self.state.live
        return {k: v.as_dict() if isinstance(v, StoredTable) else v for k, v in live.items()}

    _remains: tuple[object, dict[str, Any]] | None = None

    def lay_out_remains(self) -> None:
        """Make the failed turn's `self` a plain object."""
        if self._remains is not None:
            instance, values = self._remains
            vars(instance).pop(STATE, None)
            vars(instance).update(values)


@cache
def _watch_for_effects() -> None:
    """An audit hook cannot be removed, so only a process that replays gets one."""

    def hook(event: str, _: object) -> None:
        if event in _EFFECTS and (turn := CURRENT.get()) and isinstance(turn.cell, Replaying):
            turn.cell.allow_effect(_EFFECTS[event])

    sys.addaudithook(hook)
