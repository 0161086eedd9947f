"""Notes what a turn learns from outside while it runs, in case it has to be replayed."""

import zlib
from datetime import datetime
from typing import Any

import msgpack

from einkorn._core.codec import Codec
from einkorn._core.errors import EinkornError
from einkorn._core.portable import pack_error
from einkorn.supervision import Message, only_arguments

MAX_RECORDING_BYTES = 2**20

# [whom it asked, a hash of the arguments, the encoded result, the packed error]. An ask that the
# turn gave up waiting for has neither of the last two.
Answer = list[Any]


class Recorder:
    """Collects one turn's times, and the answers to its asks."""

    __slots__ = ("_answers", "times", "size", "_codec")

    def __init__(self, codec: Codec) -> None:
        self._answers: dict[int, Answer] = {}
        self.times: list[float] = []
        self.size = 0
        self._codec = codec

    @property
    def answers(self) -> list[Answer]:
        """Give the answers in the order in which they came, since a turn may depend on it."""
        return list(self._answers.values())

    @property
    def is_full(self) -> bool:
        return self.size > MAX_RECORDING_BYTES

    def note_time(self, moment: datetime) -> None:
        self.times.append(moment.timestamp())
        self.size += 9

    def note_ask(self, message: Message) -> Answer:
        return self.note_call(*describe_ask(self._codec, message))

    def note_call(self, call: str, arguments: int = 0) -> Answer:
        entry: Answer = [call, arguments, None, None]
        self._answers[id(entry)] = entry
        self.size += len(entry[0]) + 16
        return entry

    def note_result(self, entry: Answer, result: object) -> None:
        self._move_to_end(entry)
        try:
            entry[2] = self._codec.sample(result)
            self.size += len(entry[2])
        except EinkornError:
            self.size += MAX_RECORDING_BYTES

    def note_error(self, entry: Answer, error: Exception) -> None:
        self._move_to_end(entry)
        entry[3] = pack_error(self._codec, error)
        self.size += len(msgpack.packb(entry[3], unicode_errors="surrogatepass"))

    def _move_to_end(self, entry: Answer) -> None:
        self._answers[id(entry)] = self._answers.pop(id(entry))


def describe_ask(codec: Codec, message: Message) -> tuple[str, int]:
    """Return what a replay finds an answer by, as concurrent asks come in any order."""
    assert message.ref is not None
    try:
        arguments = zlib.crc32(codec.canonical_1(only_arguments(message.arguments())))
    except EinkornError:
        arguments = 0
    return f"{message.ref._label()}.{message.handler.name}", arguments
