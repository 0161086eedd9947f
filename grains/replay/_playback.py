"""Stands in for all that is outside a replayed turn: it gives what was recorded, or gives up."""

from datetime import UTC, datetime
from typing import Any, NoReturn

import trio

from einkorn._core.codec import Codec
from einkorn._core.errors import EinkornError
from einkorn._core.portable import RemoteRefusal, unpack_error
from einkorn.supervision import Message

from ..state._state import State
from ..state._stored_table import StoredTable
from ._excerpts import PartialTable
from ._recording import Answer, Recording, describe_ask

_STEPS_FOR_SIBLINGS = 3  # enough for the tasks that began with an asker to reach their own asks


class _Unfinished(BaseException):
    """Unwinds a replay that cannot go on. It is no `Exception`, so handlers seldom catch it."""


class Playback:
    """Plays the answers, times and table entries of one recording."""

    def __init__(self, codec: Codec, recording: Recording) -> None:
        self.obstacle: str | None = None  # stands even if the handler swallows `_Unfinished`
        self.recording = recording
        self._codec = codec
        self._answers = dict(enumerate(recording.answers))
        self._awaited: set[int] = set()
        self._stand_ins: list[tuple[Exception, str]] = []
        self._times = list(recording.times) or [recording.crashed_at]

    def give_up(self, obstacle: str) -> NoReturn:
        self.obstacle = self.obstacle or obstacle
        raise _Unfinished(obstacle)

    def note_raised(self, error: BaseException | None) -> None:
        """Give up if a stand-in has slipped past the `except` that caught the real error."""
        for stand_in, obstacle in self._stand_ins:
            if stand_in is error:
                self.obstacle = self.obstacle or obstacle

    def make_table(
        self, state: State, name: str, slots: list[tuple[int, bytes]]
    ) -> StoredTable[Any, Any]:
        if name not in self.recording.excerpts:
            return StoredTable(state, name, slots)
        return PartialTable(state, name, slots, self.recording.excerpts[name], self.give_up)

    def now(self, method: str) -> datetime:
        its_own = method == self.recording.method  # and not `reconstruct` before it
        moment = self._times.pop(0) if its_own and len(self._times) > 1 else self._times[0]
        return datetime.fromtimestamp(moment, UTC)

    async def answer(self, message: Message) -> Any:
        rank, (call, _, result, error) = self._take_answer(message)
        if result is None and error is None:
            await trio.sleep_forever()  # it never came, so the handler's own timeout must end it
        await self._wait_for_earlier_answers(rank)
        if error is not None:
            raise self._rebuild(call, error)
        try:
            return self._codec.decode(result)
        except EinkornError as unreadable:
            self.give_up(f"the answer of {call} cannot be read: {unreadable}")

    def raise_if_failed(self, send: str) -> None:
        """Raise the error that this send met in the store, if it met one."""
        for rank, answer in self._answers.items():
            if answer[0] == send:
                raise self._rebuild(send, self._answers.pop(rank)[3])

    def _rebuild(self, call: str, packed: Any) -> Exception:
        error = unpack_error(self._codec, packed)
        if isinstance(error, RemoteRefusal) and packed[1] != RemoteRefusal.__qualname__:
            self._stand_ins.append((error, f"the {packed[1]} from {call} cannot be rebuilt"))
        return error

    def _take_answer(self, message: Message) -> tuple[int, Answer]:
        """Find the answer to an ask. Mended code may pass other arguments, so those may differ."""
        call, arguments = describe_ask(self._codec, message)
        ranks = [rank for rank, answer in self._answers.items() if answer[0] == call]
        if not ranks:
            self.give_up(f"the turn calls {call}, to which no answer was recorded")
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
