"""Adds and removes rows of mail, and keeps their indexes true.

Rows are written at once. The head and wake entries follow in `settle`, which compares each
touched stream with how it began, so a commit that consumes 64 rows moves their head once.

Nothing here fails on a damaged row: that would fail the commit, and with it everyone's mail.
"""

from .._change import MailKind
from . import _mail_layout as layout
from ._mail_layout import HEAD, LANE_END, RECEIVER_END, STREAM_END, MailCounters, head_key, wake_key
from ._map import Damage, OrderedMap

_MAX_UNSETTLED = 4096  # streams; bounds the memory of erasing a grain with very many
_NONE = b"\xff"  # stands for no head entry, and sorts after them all


class Streams:
    """Changes the streams in a map. A stream is named by the prefix that its rows' keys share."""

    __slots__ = ("_map", "_counters", "_old_heads", "_new_heads")

    def __init__(self, map: OrderedMap, counters: MailCounters) -> None:
        self._map = map
        self._counters = counters
        self._old_heads: dict[bytes, bytes] = {}  # of each stream whose first row may have changed
        self._new_heads: dict[bytes, bytes] = {}  # of those that have only begun, to spare a read

    def append(self, stream: bytes, kind: MailKind, row: bytes) -> None:
        counters = self._counters
        key = stream + counters.next_sequence.to_bytes(8)
        counters.next_sequence += 1
        if stream not in self._old_heads and self._map.first(stream) is None:
            self._old_heads[stream], self._new_heads[stream] = _NONE, head_key(key, row)
        self._map.put(key, row)
        if kind == "tell":
            counters.tells += 1
        else:
            self._map.put(layout.owned_key(key, kind), b"")

    def replace(self, key: bytes, row: bytes) -> None:
        self._touch(key[:STREAM_END])
        self._map.put(key, row)

    def remove(self, key: bytes) -> None:
        self._touch(key[:STREAM_END])
        row = self._map.pop(key)
        was_tell = row is not None and (layout.is_tell(row) or not self._unlist(key))
        if was_tell and self._counters.tells:
            self._counters.tells -= 1

    def _unlist(self, key: bytes) -> bool:
        """Remove the entry of a reminder or a task, and say whether there was one."""
        indexes = layout.REMINDERS, layout.TASKS
        return any(self._map.pop(index + key[1:]) is not None for index in indexes)

    def _touch(self, stream: bytes) -> None:
        if stream in self._old_heads:
            self._new_heads.pop(stream, None)
            return
        if len(self._old_heads) >= _MAX_UNSETTLED:
            self.settle()
        key = self._map.first(stream)
        try:
            head = _NONE if key is None else head_key(key, self._map.get(key))
        except Damage:
            head = self._search_for_head(stream)
        self._old_heads[stream] = head

    def _search_for_head(self, stream: bytes) -> bytes:
        """Find the head entry of a stream whose first row no longer tells its place."""
        heads = self._map.keys(HEAD + stream[1:RECEIVER_END])
        return next((head for head in heads if head.endswith(stream[RECEIVER_END:])), _NONE)

    def _head(self, key: bytes) -> bytes:
        try:
            return head_key(key, self._map.get(key))
        except Damage:
            return head_key(key, None)

    def settle(self) -> None:
        """Move the heads of the touched streams, and then the wake entries of their lanes."""
        map, entries = self._map, []
        lowest: dict[bytes, list[bytes]] = {}  # by lane: of the heads that went, and that came
        for stream, old in self._old_heads.items():
            if (new := self._new_heads.get(stream)) is None:
                new = _NONE if (key := map.first(stream)) is None else self._head(key)
            if new == old:
                continue
            if old is not _NONE:
                map.pop(old)
                if old < (lane := lowest.setdefault(old[:LANE_END], [old, _NONE]))[0]:
                    lane[0] = old
            if new is not _NONE:
                entries.append((new, b""))
                if new < (lane := lowest.setdefault(new[:LANE_END], [_NONE, new]))[1]:
                    lane[1] = new
        for prefix, (went, came) in lowest.items():
            stayed = map.first(prefix) or _NONE  # the new heads are not in yet
            if went < stayed or came < stayed:
                if (old := went if went < stayed else stayed) is not _NONE:
                    map.pop(wake_key(old))
                if (new := came if came < stayed else stayed) is not _NONE:
                    entries.append((wake_key(new), b""))
        map.put_many(entries)
        self._old_heads.clear()
        self._new_heads.clear()
