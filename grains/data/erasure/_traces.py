"""Finds the mentions of an erased grain, and decides what becomes of tombstones with any."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from einkorn._core.errors import StoreError
from einkorn.store import StoredTombstone
from einkorn.tombstones import Tombstone, pack, unpack

from ..._keys import Key, as_id, subject_of
from ...replay._recording import Recording

_ERASED = "(erased)"
_SHORTEST_BARE_NAME = 8  # a shorter one could be any word, unless it comes after its class
_FRAME = re.compile(r'(?m)^[ |]*File ".*", line \d+, in .*\n')


class Traces:
    """Knows the ways in which a grain is named."""

    def __init__(self, types: Sequence[str], id: int, names: Sequence[str]) -> None:
        keys: list[Key] = [id, *names]
        self.subjects = {subject_of(type, key) for type in types for key in keys}
        words = self.subjects | {name for name in names if len(name) >= _SHORTEST_BARE_NAME}
        # As format 1 wrote a name that now gets a prefix, unless that reads like another grain.
        self.subjects |= {f"{t}/{name}" for t in types for name in names if as_id(name) is None}
        self.wanted = sorted(word.encode() for word in words | self.subjects)
        longest_first = map(re.escape, sorted(words, key=len, reverse=True))
        self._mention = re.compile(rf"(?<![0-9A-Za-z])(?:{'|'.join(longest_first)})(?![0-9A-Za-z])")
        self._bare_names = [word.encode() for word in words - self.subjects]

    def redactions(self, found: Iterable[StoredTombstone]) -> list[tuple[int, bytes | None]]:
        """List the tombstones to remove, or to rewrite without their recordings."""
        redactions: list[tuple[int, bytes | None]] = []
        for stored in found:
            try:
                tombstone, observed = unpack(stored.sequence, stored.record)
            except StoreError:  # nothing can show it, and it has one of the names
                redactions.append((stored.sequence, None))
                continue
            if tombstone.subject in self.subjects:
                redactions.append((stored.sequence, None))
            elif (record := self._redacted(tombstone, observed, stored.recording)) is not None:
                redactions.append((stored.sequence, record))
        return redactions

    def _redacted(
        self, tombstone: Tombstone, observed: dict[str, Any], recording: bytes | None
    ) -> bytes | None:
        """Make the new record of another's crash, or return None if it has nothing of the grain.

        Any text of a turn that the grain sent or answered could repeat its data.
        """
        sender = None if tombstone.sender in self.subjects else tombstone.sender
        texts: list[Any] = [tombstone.error_message, tombstone.traceback, observed]
        if sender != tombstone.sender or (recording and self._was_asked(recording)):
            method = observed.get("message") and {"method": tombstone.method}
            frames = "".join(_FRAME.findall(tombstone.traceback))
            texts = [_ERASED, frames, {"message": method, "state": None}]
        elif (clean := self.without_mentions(texts)) != texts:
            texts = clean
        elif not any(name in (recording or b"") for name in self._bare_names):
            return None
        new = replace(tombstone, error_message=texts[0], traceback=texts[1])
        return pack(replace(new, sender=sender, replayable=False), texts[2])

    def _was_asked(self, recording: bytes) -> bool:
        with suppress(StoreError):
            calls = (call for call, *_ in Recording.unpack(recording).answers)
            labels = (call.removeprefix("a send to ").rpartition(".")[0] for call in calls)
            return not self.subjects.isdisjoint(labels)
        return True

    def without_mentions(self, value: Any) -> Any:
        """Replace its names in a text, or in the texts of lists and dicts."""
        if isinstance(value, dict):
            return dict(map(self.without_mentions, map(list, value.items())))
        if isinstance(value, list):
            return [*map(self.without_mentions, value)]
        return self._mention.sub(_ERASED, value) if isinstance(value, str) else value
