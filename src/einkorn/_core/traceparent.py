"""Reads and writes the trace of a message: the W3C `traceparent`, a space and any `tracestate`."""

import re
from typing import NamedTuple, Self

_FORM = re.compile(r"00-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})(?: (.+))?")
_MAX_STATE = 2048  # characters; W3C asks for 512 at least


class TraceParent(NamedTuple):
    trace_id: int
    span_id: int
    flags: int
    state: str = ""

    @classmethod
    def parse(cls, text: str | None) -> Self | None:
        """Read a trace, or return None: it comes from outside, and must not fail a turn."""
        if not isinstance(text, str) or (match := _FORM.fullmatch(text)) is None:
            return None
        parent = cls(int(match[1], 16), int(match[2], 16), int(match[3], 16), match[4] or "")
        return parent if parent.trace_id and parent.span_id else None

    def __str__(self) -> str:
        parent, state = f"00-{self.trace_id:032x}-{self.span_id:016x}-{self.flags:02x}", self.state
        if len(state) > _MAX_STATE:
            state = state[: _MAX_STATE + 1].rpartition(",")[0]  # only whole entries may go
        return f"{parent} {state}" if state else parent


def trace_id_of(text: str | None) -> str | None:
    parent = TraceParent.parse(text)
    return None if parent is None else f"{parent.trace_id:032x}"
