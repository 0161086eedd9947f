"""Notes what a turn learns from outside and, if it crashes, stores all it knew for a replay.

A replay finds an answer by receiver and method, with the same arguments if it can, and answers
concurrent calls in the recorded order. A send that failed fails again, readings of the time past
the last repeat it, and the limits on values are those of the crash.
"""

import zlib
from dataclasses import asdict, dataclass, fields
from datetime import datetime
from sys import getsizeof
from typing import Any, Self

import msgpack

from einkorn._core.codec import Codec, Limits, is_immutable
from einkorn._core.errors import EinkornError, StoreError
from einkorn._core.portable import PackedError, pack_error
from einkorn._core.rows import Number, has_shape, is_moment, pack_row, unpack_row
from einkorn._core.time import current_calendar
from einkorn.store import U64_END, SlotValue, check_name
from einkorn.supervision import Handler, Message, Ref, only_arguments

from ..declare._spec import GrainSpec
from ..state._contents import describe_slots
from ..state._state import State
from ._excerpts import Excerpt, take_excerpt

MAX_RECORDING_BYTES = 2**20

# [whom it asked, a hash of the arguments, the encoded result, the packed error]. An ask that the
# turn gave up waiting for has neither of the last two.
Answer = list[Any]

# Stand first in one more answer, of a transaction that a call beneath its root has failed: at once,
# or as the root returns. In place of a hash it has the rank of the ask by which that came.
FAILED_AT_ONCE, FAILED_AT_THE_END = "<the transaction>", "<the transaction's commit>"

_LAYOUT = 1
_FEW_ASKS = 64
_SMALL_BYTES = 256
_USUAL_LIMITS = asdict(Limits())
# Of the fields below, as they are stored.
_SHAPES = (
    *(str, int, str | None, int, dict[str, SlotValue]),
    dict[str, tuple[int, tuple[int, int], list[bytes]]],
    *(str, dict[str, bytes], list[tuple[str, int, bytes | None, PackedError | None]]),
    *(list[Number], Number, dict[str, str | Number | bytes]),
)


class Recorder:
    """Collects one turn's times, and the answers to its asks."""

    __slots__ = ("answers", "times", "size", "_codec", "_failures", "_asks", "_results")

    def __init__(self, codec: Codec) -> None:
        self.answers: dict[int, Answer] = {}  # by id, in order of arrival: a turn may depend on it
        self.times: list[float] = []
        self.size = 0
        self._codec = codec
        self._failures: tuple[tuple[str, Answer, list[Any]], ...] = ()
        # Few turns crash, so what is small and cannot change is only encoded for one that does.
        self._asks: list[tuple[Answer, Handler, tuple[Any, ...], Ref | None]] = []
        self._results: list[tuple[Answer, object]] = []

    @property
    def is_full(self) -> bool:
        return self.size > MAX_RECORDING_BYTES

    def note_time(self, moment: datetime) -> None:
        self.times.append(moment.timestamp())
        self.size += 9

    def note_ask(self, message: Message) -> Answer:
        if message.kwargs or not self._can_put_off(message.args):
            return self.note_call(*describe_ask(self._codec, message))
        self._asks.append((entry := self.note_call(""), message.handler, message.args, message.ref))
        return entry

    def _can_put_off(self, values: tuple[object, ...]) -> bool:
        for value in values:
            if not is_immutable(value) or getsizeof(value) > _SMALL_BYTES:
                return False
        return len(self.answers) < _FEW_ASKS and len(values) < _FEW_ASKS

    def catch_up(self) -> None:
        """Encode what was put off, as the turn has crashed."""
        for entry, handler, args, ref in self._asks:
            entry[:2] = describe_ask(self._codec, Message(handler, args, {}, ref))
        for entry, result in self._results:
            self._encode_result(entry, result)

    def note_call(self, call: str, arguments: int = 0) -> Answer:
        entry: Answer = [call, arguments, None, None]
        self.answers[id(entry)] = entry
        self.size += len(entry[0]) + 16
        return entry

    def note_result(self, entry: Answer, result: object) -> None:
        self._move_to_end(entry)
        if self._can_put_off((result,)):
            entry[2] = b""
            self._results.append((entry, result))
        else:
            self._encode_result(entry, result)

    def _encode_result(self, entry: Answer, result: object) -> None:
        try:
            entry[2] = self._codec.sample(result)
            self.size += len(entry[2])
        except EinkornError:
            self.size += MAX_RECORDING_BYTES

    def note_error(self, entry: Answer, error: Exception) -> None:
        self._move_to_end(entry)
        entry[3] = pack_error(self._codec, error)
        self.size += len(msgpack.packb(entry[3], unicode_errors="surrogatepass"))

    def note_failure(self, error: BaseException, *, at_once: bool) -> None:
        """Note a transaction's failure, which no answer shows, with the latest ask that is open."""
        asks = list(reversed(self.answers.values()))
        if asks:
            entry = next((ask for ask in asks if ask[2] is None and ask[3] is None), asks[0])
            if at_once:
                self._move_to_end(entry)
            kind = FAILED_AT_ONCE if at_once else FAILED_AT_THE_END
            self._failures += ((kind, entry, pack_error(self._codec, error)),)

    def all_answers(self) -> list[Answer]:
        ranks = list(self.answers)
        ends = [[kind, ranks.index(id(ask)), None, error] for kind, ask, error in self._failures]
        return [*self.answers.values(), *ends]

    def _move_to_end(self, entry: Answer) -> None:
        self.answers[id(entry)] = self.answers.pop(id(entry))


def describe_ask(codec: Codec, message: Message) -> tuple[str, int]:
    """Return what a replay finds an answer by, as concurrent asks come in any order."""
    assert message.ref is not None
    try:
        arguments = zlib.crc32(codec.canonical_1(only_arguments(message.arguments())))
    except EinkornError:
        arguments = 0
    return f"{message.ref._label()}.{message.handler.name}", arguments


@dataclass(repr=False)
class Recording:
    """Holds the state before a turn, its message, and what it learnt from outside."""

    spec: str
    id: int
    name: str | None
    version: int
    slots: dict[str, SlotValue]  # before the turn
    excerpts: dict[str, Excerpt]  # of the tables that are not whole in `slots`
    method: str
    arguments: dict[str, bytes]
    answers: list[Answer]
    times: list[float]  # what ek.now() gave
    crashed_at: float
    context: dict[str, Any]  # what ek.context() knew of the message, and the node's unusual limits

    def pack(self) -> bytes:
        return pack_row(_LAYOUT, (getattr(self, field.name) for field in fields(self)))

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        try:
            recording = cls(*unpack_row(_LAYOUT, data, _SHAPES, has_shape))
            if not recording._is_sound():
                raise ValueError("it has the wrong fields")
        except (ValueError, TypeError) as error:
            raise StoreError(f"the recording of the turn cannot be read: {error}") from error
        return recording

    @property
    def limits(self) -> Limits:
        return Limits(**{name: self.context[name] for name in _USUAL_LIMITS.keys() & self.context})

    @property
    def propagated(self) -> bytes:
        data: bytes = self.context.get("propagated", b"")
        return data

    @property
    def logs(self) -> bytes | None:
        data: bytes | None = self.context.get("logs")
        return data

    def _is_sound(self) -> bool:
        _ = self.limits  # raises if one is out of range
        if self.name is not None:
            check_name(self.name)
        context = [*map(self.context.get, ("id", "attempt", "missed")), self.propagated, self.logs]
        has_context = has_shape(context, tuple[str, int, int, bytes, bytes | None])
        due = self.context.get("due", 0)
        has_moments = isinstance(due, Number) and all(
            map(is_moment, [*self.times, self.crashed_at, due])
        )
        return 0 <= self.id < U64_END and has_moments and has_context

    def describe(self) -> dict[str, Any]:
        """Return its payloads as plain data, with no need of the user's classes."""
        codec = Codec(Limits.widest())
        arguments = only_arguments(self.arguments)
        return {
            "arguments": {name: codec.describe(data) for name, data in arguments.items()},
            "state": describe_slots(self.slots),
            "answers": [_describe_answer(codec, answer) for answer in self.answers],
        }


def _describe_answer(codec: Codec, answer: Answer) -> dict[str, Any]:
    call, _, result, error = answer
    if result is not None:
        return {"call": call, "result": codec.describe(result)}
    return {"call": call, "error": error and f"{error[1]}: {error[2]}"}


def seal(
    message: Message,
    recorder: Recorder | None,
    state: State | None,
    spec: GrainSpec,
    id: int,
    name: str | None,
    logs: bytes | None,
) -> bytes | None:
    """Pack the recording of a turn that was rolled back; None if unwanted or too large."""
    if not (spec.tombstone.enabled and spec.tombstone.replay) or state is None:
        return None
    codec, who = state.layout.codec, (spec.name, id, name, spec.version)
    (recorder := recorder or Recorder(codec)).catch_up()
    slots = state.field_slots()
    excerpts: dict[str, Excerpt] = {}
    for name in state.layout.tables:
        trace = (state.traces or {}).get(name)
        if (taken := take_excerpt(codec, state.live[name], trace, MAX_RECORDING_BYTES)) is None:
            return None
        entries, excerpt = taken
        slots |= entries
        excerpts |= {} if excerpt is None else {name: excerpt}
    size = recorder.size + sum(len(slot) for slot in slots.values() if isinstance(slot, bytes))
    if size > MAX_RECORDING_BYTES:
        return None
    try:
        arguments = {name: codec.sample(value) for name, value in message.arguments().items()}
    except EinkornError:
        return None
    heard = (recorder.all_answers(), recorder.times, current_calendar())
    context: dict[str, Any] = {"id": message.message_id()}
    context |= {"attempt": message.attempt, "missed": message.missed}
    if logs is not None:
        context["logs"] = logs
    if message.due is not None:
        context["due"] = message.due
    if renames := spec.renames:
        context["renames"] = renames  # its slots go by the names that the fields have now
    if message.joins is not None:
        context["joined"] = 1  # so it ran in a transaction, though its method need not be atomic
    if message.propagated is not None:
        context["propagated"] = message.propagated.data
    context |= {name: n for name, n in asdict(codec.limits).items() if n != _USUAL_LIMITS[name]}
    data = Recording(*who, slots, excerpts, message.handler.name, arguments, *heard, context).pack()
    return data if len(data) <= MAX_RECORDING_BYTES else None
