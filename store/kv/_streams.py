"""Adds and removes rows, and keeps their indexes true.

Rows are written at once. The head and wake entries follow in `settle`, which compares each
touched stream with how it began, so a commit that consumes 64 rows moves their head once.

Nothing here fails on a damaged row: that would fail the commit, and with it everyone's mail.
"""

from .._change import MailKind
from . import _mail_layout as layout
from ._mail_layout import HEAD, LANE_END, RECEIVER_END, STREAM_END, MailCounters
from ._map import Damage, Shelf

_MAX_UNSETTLED = 4096  # streams; bounds the memory of erasing a grain with very many


class Streams:
    """A stream is named by the prefix that the keys of its rows share."""

    def __init__(self, shelf: Shelf, counters: MailCounters) -> None:
        self._shelf = shelf
        self._counters = counters
        self._old_heads: dict[bytes, bytes | None] = {}

    def append(self, stream: bytes, kind: MailKind, row: bytes) -> None:
        if stream not in self._old_heads and self._shelf.first(stream) is None:
            self._note(stream, None)
        key = stream + self._counters.next_sequence.to_bytes(8)
        self._counters.next_sequence += 1
        self._shelf.put(key, row)
        if kind == "tell":
            self._counters.tells += 1
        else:
            self._shelf.put(layout.owned_key(key, kind), b"")

    def replace(self, key: bytes, row: bytes) -> None:
        self._touch(key[:STREAM_END])
        self._shelf.put(key, row)

    def remove(self, key: bytes) -> None:
        self._touch(key[:STREAM_END])
        delete = self._shelf.delete
        if delete(key) and not (
            delete(layout.REMINDERS + key[1:]) or delete(layout.TASKS + key[1:])
        ):
            self._counters.tells = max(0, self._counters.tells - 1)

    def _touch(self, stream: bytes) -> None:
        if stream not in self._old_heads:
            self._note(stream, self._indexed_head(stream))

    def _note(self, stream: bytes, head: bytes | None) -> None:
        if len(self._old_heads) >= _MAX_UNSETTLED:
            self.settle()
        self._old_heads[stream] = head

    def _indexed_head(self, stream: bytes) -> bytes | None:
        if (key := self._shelf.first(stream)) is None:
            return None
        try:
            return layout.head_key(key, self._shelf.get(key))
        except Damage:  # the row no longer tells its place, so search for it
            heads = self._shelf.keys(HEAD + stream[1:RECEIVER_END])
            return next((head for head in heads if head.endswith(stream[RECEIVER_END:])), None)

    def _true_head(self, stream: bytes) -> bytes | None:
        if (key := self._shelf.first(stream)) is None:
            return None
        try:
            return layout.head_key(key, self._shelf.get(key))
        except Damage:
            return layout.head_key(key, None)

    def settle(self) -> None:
        for lane, old in self._move_heads().items():
            if (new := self._shelf.first(lane)) != old:
                if old is not None:
                    self._shelf.delete(layout.wake_key(old))
                if new is not None:
                    self._shelf.put(layout.wake_key(new), b"")

    def _move_heads(self) -> dict[bytes, bytes | None]:
        """Returns the lanes that changed, each with the head that used to be its first."""
        shelf = self._shelf
        old_firsts: dict[bytes, bytes | None] = {}
        for stream, old in self._old_heads.items():
            if (new := self._true_head(stream)) == old:
                continue
            for head in old, new:
                if head is not None and (lane := head[:LANE_END]) not in old_firsts:
                    old_firsts[lane] = shelf.first(lane)
            if old is not None:
                shelf.delete(old)
            if new is not None:
                shelf.put(new, b"")
        self._old_heads.clear()
        return old_firsts
