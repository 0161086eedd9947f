"""Checks the mail's indexes and counters against its records, in one pass over the keys.

An index is compared with what it should hold as a sum of hashes, so memory stays flat. That tells
which index is wrong, though not which entry.
"""

from collections.abc import Iterator

from . import _mail_layout as layout
from ._mail_layout import LANE_END, STREAM_END, MailCounters

_INDEXES = {
    layout.EXPIRY: "the expiry of stored replies",
    layout.HEAD: "the heads of streams",
    layout.OWNED: "reminders and tasks",
    layout.PARKED_AT: "parked mail",
    layout.WAKE: "receivers to wake",
}


class MailAudit:
    """Finds what does not add up. Give it every record, in the order of the keys."""

    def __init__(self) -> None:
        self._tells = self._parked = self._last_sequence = 0
        self._counters: MailCounters | None = None
        self._balances = dict.fromkeys(_INDEXES, 0)
        self._lane = self._stream = b""

    def see(self, key: bytes, body: bytes) -> None:
        kind = key[:1]
        if kind in _INDEXES:
            self._balances[kind] -= hash(key)
        if kind == layout.HEAD and key[:LANE_END] != self._lane:
            self._lane = key[:LANE_END]
            self._expect(layout.wake_key(key))
        elif kind == layout.ROW:
            self._see_row(key, body)
        elif kind == layout.PARKED:
            self._parked += 1
            self._last_sequence = max(self._last_sequence, int.from_bytes(key[1:]))
            self._expect(layout.parked_at_key(layout.parked_row_key(key, body)))
        elif kind == layout.REPLY:
            self._expect(layout.expiry_key(key, body))
        elif key == layout.COUNTERS_KEY:
            self._counters = MailCounters(body)

    def _see_row(self, key: bytes, row: bytes) -> None:
        mail = layout.parse_row("", key, row, 0)
        self._last_sequence = max(self._last_sequence, mail.sequence)
        if mail.kind == "tell":
            self._tells += 1
        else:
            self._expect(layout.owned_key(key, mail.kind))
        if key[:STREAM_END] != self._stream:
            self._stream = key[:STREAM_END]
            self._expect(layout.head_key(key, row))

    def _expect(self, entry: bytes) -> None:
        self._balances[entry[:1]] += hash(entry)

    def problems(self) -> Iterator[str]:
        for kind, what in _INDEXES.items():
            if self._balances[kind]:
                yield f"the index of {what} does not match the records"
        if (counters := self._counters) is None:
            yield "the record of the mail's counters is missing"
            return
        if counters.tells != self._tells:
            yield f"{counters.tells:,} tells are counted, but {self._tells:,} are stored"
        if counters.parked != (parked := self._parked):
            yield f"{counters.parked:,} parked messages are counted, but {parked:,} are stored"
        if counters.next_sequence <= self._last_sequence:
            yield f"the sequence {self._last_sequence} is in use, but would be given again"
