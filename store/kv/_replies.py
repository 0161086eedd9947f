"""Keeps stored replies, and drops expired ones faster than new ones come, so they level off."""

from contextlib import suppress

from .._backend import PAGE_BYTES, SEARCH_PAGE
from .._change import GrainAddress, StoredReply
from . import _mail_layout as layout
from ._map import Damage, OrderedMap

_DROPS_FOR_EACH = 4


def read_replies(
    map: OrderedMap, number: bytes, type: str, id: int, after: bytes
) -> list[StoredReply]:
    page, room, of = list[StoredReply](), PAGE_BYTES, GrainAddress(type, id)
    for key, body in map.items(layout.REPLY + number + id.to_bytes(8), after and after + b"\0"):
        expires = layout.parse_instant(body[:8])
        page.append(StoredReply(of, key[layout.RECEIVER_END :], body[8:], 0.0, expires))
        if len(page) == SEARCH_PAGE or (room := room - len(body)) < 0:
            break
    return page


class Replies:
    """Writes the stored replies of one commit, which must end with `finish`."""

    def __init__(self, map: OrderedMap) -> None:
        self._map = map
        self._new: dict[bytes, bytes] = {}  # they go in together, at the end
        self._now = 0.0

    def is_stored(self, receiver: bytes, reply: StoredReply) -> bool:
        key = layout.REPLY + receiver + reply.digest
        stored = self._new.get(key) or self._map.find(key)
        return layout.unexpired(stored, reply.written) is not None

    def put(self, receiver: bytes, reply: StoredReply) -> None:
        if len(reply.digest) != layout.DIGEST_BYTES:
            raise ValueError("a stored reply needs a digest of 16 bytes")
        body = layout.reply_body(reply.expires, reply.body)
        self._new[layout.REPLY + receiver + reply.digest] = body
        self._now = reply.written

    def finish(self) -> None:
        if not self._new:
            return
        map, records = self._map, [*self._new.items()]
        for key, body in self._new.items():
            records.append((layout.expiry_key(key, body), b""))
            try:
                if (old := map.get(key)) is not None:
                    map.pop(layout.expiry_key(key, old))
            except Damage:
                pass  # its entry stays, and goes when it is due
        map.put_many(records)
        with suppress(Damage):  # or one page would fail every commit that stores a reply
            self._drop_expired(_DROPS_FOR_EACH * len(self._new))

    def _drop_expired(self, most: int) -> None:
        now = layout.instant(self._now)
        for _ in range(most):
            entry = self._map.first(layout.EXPIRY)
            if entry is None or entry[1:9] >= now:
                return
            if self._map.pop(entry) is None:
                return
            if not self._is_still_good(key := layout.REPLY + entry[9:]):
                self._map.pop(key)

    def _is_still_good(self, key: bytes) -> bool:
        """Say whether a reply outlives its expiry entry, which only damage can leave behind."""
        try:
            return layout.unexpired(self._map.get(key), self._now) is not None
        except Damage:
            return False
