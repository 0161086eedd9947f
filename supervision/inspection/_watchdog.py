"""Names the handler, and the line, that holds the event loop for more than half a second.

A thread looks at the loop's stack now and then. A heartbeat would find the same, but its wake-ups
would keep a virtual clock from ever seeing the loop at rest.
"""

import sys
import threading
import time
import traceback
from collections import deque
from dataclasses import dataclass
from types import FrameType

from ..crashes._describe import is_plumbing
from ..turns._runtime import Runtime
from ..turns._turn import CURRENT, STEPPERS, Turn

_LIMIT = 0.5
_LOOK_EVERY = 0.05


@dataclass(slots=True)
class Stall:
    """Says which turn has held the loop. What its class's `@ek.observe` hides is None."""

    time: float  # when it began, by the machine's clock
    seconds: float
    subject: str
    method: str | None
    where: str | None


class Watchdog:
    """Watches the loop from a thread, for as long as its `with` block lasts."""

    def __init__(self, runtime: Runtime, stalls: deque[Stall] | None = None) -> None:
        self._runtime = runtime
        self._stalls = deque[Stall](maxlen=1) if stalls is None else stalls
        self._loop_thread = threading.get_ident()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="einkorn watchdog", daemon=True)
        self._step: tuple[Turn, object] | None = None
        self._since: float | None = None  # None once this step has been reported

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join()

    def _watch(self) -> None:
        while not self._stopped.wait(_LOOK_EVERY):
            self._look()

    def _look(self) -> None:
        turn, mark, frames = _running(sys._current_frames().get(self._loop_thread))
        is_ours = turn is not None and turn.cell.runtime is self._runtime
        step, now = (turn, mark) if turn and is_ours else None, time.monotonic()
        if step != self._step:
            self._step, self._since = step, now
        elif step and self._since and (blocked := now - self._since + _LOOK_EVERY) >= _LIMIT:
            self._since = None
            self._report(step[0], frames, blocked)
        elif step and self._since is None:
            self._stalls[-1].seconds = time.time() - self._stalls[-1].time

    def _report(self, turn: Turn, frames: list[tuple[FrameType, int]], blocked: float) -> None:
        stack = traceback.StackSummary.extract(reversed(frames))
        where = f"{stack[-1].filename}:{stack[-1].lineno}" if stack else "einkorn's own code"
        is_hidden = turn.cell.spec.observe.current_message == "none"
        shown = (None, None) if is_hidden else (turn.handler.name, where)
        self._stalls.append(Stall(time.time() - blocked, blocked, turn.cell.subject, *shown))
        self._runtime.log.warning(
            "%s has blocked the event loop for %.1f s, at %s",
            *(turn.label, blocked, where),
            details="".join(stack.format()),
        )


def _running(frame: FrameType | None) -> tuple[Turn | None, object, list[tuple[FrameType, int]]]:
    """Return the innermost turn on a stack, what marks its step, and the frames inside it."""
    inside: list[tuple[FrameType, int]] = []
    while frame is not None:
        if frame.f_code in STEPPERS:
            turn = frame.f_locals.get("self")
            return turn, turn and turn.steps, inside
        if frame.f_code.co_qualname == "Handle._run":  # of asyncio, for a child task or a callback
            handle = frame.f_locals.get("self")
            return getattr(handle, "_context", {}).get(CURRENT), handle, inside
        if not is_plumbing(frame):
            inside.append((frame, frame.f_lineno))
        frame = frame.f_back
    return None, None, []
