"""Writes outcomes, and drops expired ones faster than new ones come, so the store levels off."""

from contextlib import suppress

from .._change import StoredReply
from . import _mail_layout as layout
from ._map import Damage, Shelf

_DROPS_FOR_EACH = 4


class Outcomes:
    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._written = 0
        self._now = 0.0

    def is_stored(self, receiver: bytes, outcome: StoredReply) -> bool:
        stored = self._shelf.get(layout.OUTCOME + receiver + outcome.digest)
        return layout.unexpired(stored, outcome.written) is not None

    def put(self, receiver: bytes, outcome: StoredReply) -> None:
        if len(outcome.digest) != layout.DIGEST_BYTES:
            raise ValueError("an outcome needs a digest of 16 bytes")
        key = layout.OUTCOME + receiver + outcome.digest
        with suppress(Damage):  # its entry stays, and goes when it is due
            if (old := self._shelf.get(key)) is not None:
                self._shelf.delete(layout.expiry_key(key, old))
        body = layout.outcome_body(outcome.expires, outcome.body)
        self._shelf.put(key, body)
        self._shelf.put(layout.expiry_key(key, body), b"")
        self._written += 1
        self._now = outcome.written

    def drop_expired(self) -> None:
        for _ in range(_DROPS_FOR_EACH * self._written):
            entry = self._shelf.first(layout.EXPIRY)
            if entry is None or entry[1:9] >= layout.instant(self._now):
                return
            if not self._shelf.delete(entry):
                return
            if not self._has_outlived(key := layout.OUTCOME + entry[9:]):
                self._shelf.delete(key)

    def _has_outlived(self, key: bytes) -> bool:
        """Whether it is still good, which only an entry that damage left behind can get wrong."""
        try:
            return layout.unexpired(self._shelf.get(key), self._now) is not None
        except Damage:
            return False
