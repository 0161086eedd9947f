"""The mailbox, in which a cell's messages wait for their turns."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar


class Mail(Protocol):
    """Is a message, which is told where it waits."""

    def note_queued(self) -> None: ...

    def note_in_line(self) -> None: ...


M = TypeVar("M", bound=Mail)


class Mailbox(Generic[M]):
    """Holds up to `capacity` messages, and behind them the line of those that wait for room.

    A cell has one only while it has mail. Both are ordered dicts rather than deques, so that
    withdrawing a message takes no search.
    """

    __slots__ = ("capacity", "queue", "line")

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.queue: OrderedDict[M, None] = OrderedDict()
        self.line: OrderedDict[M, None] | None = None

    def __iter__(self) -> Iterator[M]:
        yield from self.queue
        yield from self.line or ()

    @property
    def full(self) -> bool:
        return len(self.queue) >= self.capacity

    def append(self, message: M) -> None:
        self.queue[message] = None
        message.note_queued()

    def move_to_front(self, message: M) -> None:
        self.queue.move_to_end(message, last=False)

    def join_line(self, message: M) -> None:
        if self.line is None:
            self.line = OrderedDict()
        self.line[message] = None
        message.note_in_line()

    def first(self) -> M:
        return next(iter(self.queue))

    def pop(self) -> M:
        message = self.queue.popitem(False)[0]
        if self.line:
            self._let_one_in(self.line)
        return message

    def remove(self, message: M) -> None:
        if self.line and message in self.line:
            del self.line[message]
            return
        del self.queue[message]
        if self.line:
            self._let_one_in(self.line)

    def _let_one_in(self, line: OrderedDict[M, None]) -> None:
        if not self.full:
            self.append(line.popitem(last=False)[0])
