"""Standard output and error across a fork: nothing is written twice, and nothing is lost."""

import io
import sys
from contextlib import suppress
from typing import Any


def _streams() -> list[Any]:
    return [sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__]


def flush_streams() -> None:
    for stream in _streams():
        with suppress(AttributeError, OSError, ValueError):  # None, broken or closed
            stream.flush()


def renew_streams() -> None:
    """Empty and unlock the child's buffers, which another thread may have been writing to.

    Initialising a buffer again gives it a new lock. New streams would not do, since logging
    handlers and the like keep the old ones.
    """
    for stream in _streams():
        buffer: Any = getattr(stream, "buffer", None)
        if type(buffer) is io.BufferedWriter and not buffer.closed:
            raw, initialise = buffer.raw, io.BufferedWriter.__init__
            initialise(buffer, io.BytesIO())
            stream.flush()
            initialise(buffer, raw)
