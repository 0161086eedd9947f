"""The queue of one actor or grain. It exists only while it holds something."""

from collections import OrderedDict
from collections.abc import Iterator

from ._turn import WAITING, Turn


class Mailbox:
    """Up to `capacity` messages, and behind them the line of senders that wait for room.

    Both are ordered dicts rather than deques, so that withdrawing a message takes no search.
    """

    __slots__ = ("capacity", "queue", "line")

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.queue: OrderedDict[Turn, None] = OrderedDict()
        self.line: OrderedDict[Turn, None] | None = None

    def __iter__(self) -> Iterator[Turn]:
        yield from self.queue
        yield from self.line or ()

    @property
    def full(self) -> bool:
        return len(self.queue) >= self.capacity

    def append(self, message: Turn) -> None:
        self.queue[message] = None
        message.found_room()

    def move_to_front(self, message: Turn) -> None:
        self.queue.move_to_end(message, last=False)

    def join_line(self, message: Turn) -> None:
        if self.line is None:
            self.line = OrderedDict()
        self.line[message] = None
        message.stage = WAITING

    def first(self) -> Turn:
        return next(iter(self.queue))

    def pop(self) -> Turn:
        message = self.queue.popitem(False)[0]
        if self.line:
            self._let_one_in(self.line)
        return message

    def remove(self, message: Turn) -> None:
        if self.line and message.stage == WAITING:
            del self.line[message]
            return
        del self.queue[message]
        if self.line:
            self._let_one_in(self.line)

    def _let_one_in(self, line: OrderedDict[Turn, None]) -> None:
        if not self.full:
            self.append(line.popitem(last=False)[0])
