"""Names the streams that keep each sender's tells in order, and notes when it last told whom."""

import weakref
from functools import lru_cache

from einkorn._core.drivers import current_task
from einkorn.supervision import FOREIGN_CALLER, TELLER, CallerContext, Turn

from .._keys import digest_of
from ..activation._activation import Activation
from ..activation._table import ActivationTable

STREAM_BYTES = 16

# Every ask looks here or in `Runtime.senders`, and a `WeakKeyDictionary` would double the cost of
# that. Cells' senders lead back to their cells, so from here they would keep a whole system alive.
_tasks: "dict[weakref.ref[object], Sender]" = {}


class Sender:
    """Stands for a grain, an actor or a calling task, and notes when it last told each class.

    It goes by class, since any number of grains may be told, each by any of its names.
    """

    __slots__ = ("stream", "_now", "_told", "_told_unknown", "_class")

    def __init__(
        self, stream: bytes, runtime: CallerContext, grain_class: ActivationTable | None = None
    ) -> None:
        self.stream = stream
        self._class = grain_class
        self._now = runtime.now if grain_class is None else grain_class.runtime.now
        self._told: dict[str, float] = {}
        # An earlier activation of a grain may have told anyone.
        self._told_unknown = None if grain_class is None else grain_class.told_by

    def note_told(self, runtime: CallerContext, type: str) -> None:
        """Note that a tell to that class is on disk."""
        self._follow_clock(runtime)
        self._told[type] = self._now()
        if self._class is not None:
            self._class.note_tells()

    def last_told(self, runtime: CallerContext, type: str) -> float | None:
        """Return a time by which all its tells to that class were on disk, if it has any."""
        self._follow_clock(runtime)
        return self._told.get(type, self._told_unknown)

    def _follow_clock(self, runtime: CallerContext) -> None:
        """Change clocks, as one sender may use the systems and clients of several loops."""
        if (now := runtime.now) != self._now:
            self._now, self._told = now, dict.fromkeys(self._told, now())
            self._told_unknown = None if self._told_unknown is None else now()


def sender_of(runtime: CallerContext, turn: Turn | None) -> Sender:
    """Return the turn's grain or actor as a sender or, outside any turn, the calling task."""
    who, senders = (_caller(), _tasks) if turn is None else (turn.cell, turn.cell.runtime.senders)
    if (sender := senders.get(weakref.ref(who))) is None:
        if turn is None:
            sender = Sender(digest_of("task", runtime.new_id()), runtime)
        elif isinstance(cell := turn.cell, Activation):
            sender = Sender(cell_stream(cell.spec.first_name, cell.id), runtime, cell.grain_class)
        else:
            sender = Sender(cell_stream(cell.runtime.id, cell.identity[0]), runtime)
        senders[weakref.ref(who, senders.pop)] = sender
    return sender


def tells_to_follow(
    runtime: CallerContext, turn: Turn | None, type: str
) -> tuple[bytes, float] | None:
    """Return the stream that an ask to that class must follow, and when it was last added to."""
    if turn is not None:
        cell, senders = turn.cell, turn.cell.runtime.senders
        sender = sender_of(runtime, turn) if cell.transactional else senders.get(weakref.ref(cell))
    elif not _tasks:
        return None
    else:
        sender = _tasks.get(weakref.ref(_caller()))
        if sender is None and (teller := TELLER.get()) is not None:
            sender = _tasks.get(weakref.ref(teller))
    if sender is None or (told := sender.last_told(runtime, type)) is None:
        return None
    return sender.stream, told


def _caller() -> object:
    return FOREIGN_CALLER.get() or current_task()


@lru_cache(maxsize=4096)
def cell_stream(origin: str, id: int) -> bytes:
    return digest_of("cell", origin, str(id))


def handle_stream(uid: str, name: str | None) -> bytes:
    """Return the stream of a reminder or a task, which is its own unless it can be set again."""
    if name is not None:
        return digest_of("name", name)
    _, is_own_series, series = uid.partition("~")
    return digest_of("series", series) if is_own_series else digest_of("uid", uid)
