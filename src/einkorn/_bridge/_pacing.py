"""Keeps a busy trio loop from starving the other threads.

A busy loop drops the GIL for an instant at each poll, and has it back before a waiting thread has
woken. That thread then starts its timeout afresh, so it never forces a switch either, and can wait
for seconds. So the loop really pauses now and then. A shorter switch interval was rejected: it
belongs to the whole program, and it slows every thread that computes.
"""

import threading
from contextlib import suppress
from time import perf_counter

import trio

SLICE = 0.002  # the longest that a loop runs without a pause, and the longest pause
INSTANT = 0.0001  # long enough for a thread to wake and take the GIL
_REST = 0.00005  # a poll that takes this long has let the others in


class Pacer(trio.abc.Instrument):
    def __init__(self) -> None:
        self.steps = 0
        self.awake = False
        self._busy_since = self._poll_began = perf_counter()
        self._rested = True
        self._resume = threading.Lock()
        self._resume.acquire()

    def before_io_wait(self, timeout: float) -> None:
        self.pause_if_due(timeout, answered=False)

    def prepare_pause(self) -> None:
        """Forget any `end_pause` that came too late for its pause, before answers go out."""
        self._resume.acquire(False)

    def pause_if_due(self, timeout: float, *, answered: bool) -> None:
        """Let other threads run. Those just answered have the GIL until they end the pause."""
        ran = perf_counter() - self._busy_since
        if answered and timeout == 0 and ran > INSTANT:
            self._pause(min(2 * ran, SLICE))
        elif ran > SLICE and not (self._rested and timeout > 0):
            self.prepare_pause()
            self._pause(INSTANT)
        self.awake = timeout == 0
        self._poll_began = perf_counter()

    def _pause(self, seconds: float) -> None:
        self._resume.acquire(True, seconds)
        self._busy_since = perf_counter()

    def after_io_wait(self, timeout: float) -> None:
        self.awake = True
        self.steps += 1
        now = perf_counter()
        self._rested = now - self._poll_began > _REST
        if self._rested:
            self._busy_since = now

    def end_pause(self) -> None:
        """Let the loop go on. Any thread may call this."""
        if self._resume.locked():
            with suppress(RuntimeError):  # another thread was quicker
                self._resume.release()
