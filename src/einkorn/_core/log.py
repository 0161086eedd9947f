"""Throttles the `einkorn` logger, so that a crash loop cannot fill the disk."""

import logging
import sys
import time
from contextlib import suppress

import trio

from .failures import ErrorInfo
from .text import printable, shorten

logger = logging.getLogger("einkorn")

_MAX_LINE = 4_000
_BURST = 20
_SECONDS_PER_LINE = 5.0


class _Allowance:
    def __init__(self, now: float) -> None:
        self.lines: float = _BURST
        self.updated = now
        self.left_out = 0


class Log:
    """Throttles the log: each template gets a burst of lines, and then a trickle."""

    def __init__(self) -> None:
        self._muted = False
        self._allowances: dict[str, _Allowance] = {}

    def mute(self) -> None:
        self._muted = True

    def warning(self, template: str, *values: object, details: str = "") -> None:
        self._write(logging.WARNING, template, values, details)

    def error(self, template: str, *values: object, details: str = "") -> None:
        self._write(logging.ERROR, template, values, details)

    def _write(self, level: int, template: str, values: tuple[object, ...], details: str) -> None:
        now = trio.current_time() if trio.lowlevel.in_trio_run() else time.monotonic()
        allowance = self._allowances.setdefault(template, _Allowance(now))
        earned = (now - allowance.updated) / _SECONDS_PER_LINE
        allowance.lines, allowance.updated = min(_BURST, allowance.lines + earned), now
        if allowance.lines < 1 or self._muted:
            allowance.left_out += 1
            return
        allowance.lines -= 1
        line = printable(shorten(template % values, _MAX_LINE))
        if allowance.left_out:
            line += f" (and {allowance.left_out} more like it, not logged)"
            allowance.left_out = 0
        if details:
            line += "\n" + printable(details.rstrip(), keep="\n")
        try:
            logger.log(level, "%s", line)
        except Exception as error:  # a user's handler or filter, in a task of the runtime's
            with suppress(Exception):
                print(f"einkorn could not log ({ErrorInfo.of(error)}): {line}", file=sys.stderr)
