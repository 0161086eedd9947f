"""Empties an erased grain's stored replies. They stay until they expire, so no call runs twice."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from einkorn._core.rows import unpack_shaped
from einkorn.store import GrainAddress, StoredReply, id_for_name

from ...activation._idempotency import ERASED_REPLY, digest_end


def emptied_replies(
    page: Sequence[StoredReply], id: int, names: Sequence[str], now: float
) -> Iterator[StoredReply]:
    """Yield what replaces those of a page that are the grain's, under its id or under the id 0.

    Each is also copied to the id that a freed name will lead to, where a resend will look for it.
    """
    homes = {*map(id_for_name, names)} - {id}
    for reply in page:
        yield from _emptied(reply, id, homes, now)


def _emptied(reply: StoredReply, id: int, homes: set[int], now: float) -> Iterator[StoredReply]:
    empty = replace(reply, body=reply.body and ERASED_REPLY, written=now)
    has_changed, homes = empty.body != reply.body, homes if reply.expires > now else set()
    if reply.of.key == 0 and reply.digest.endswith(digest_end(id)):
        yield from [empty] * has_changed
        start = reply.digest.removesuffix(digest_end(id))
        yield from (replace(empty, digest=start + digest_end(home)) for home in homes)
    elif reply.of.key == id and (id or _fingerprint(reply) or not reply.body):
        yield from [empty] * has_changed
        yield from (replace(empty, of=GrainAddress(reply.of.type, home)) for home in homes)
    elif reply.expires <= now and _fingerprint(reply) == b"":
        yield empty  # it may be one of format 1, whose digests did not tell their grains


def _fingerprint(reply: StoredReply) -> bytes | None:
    """Read the fingerprint, which is empty if the reply is under the id of a call."""
    try:
        found = unpack_shaped(reply.body, tuple[bytes, bytes | None, object] | tuple[bytes])
    except ValueError:  # it is a receipt or a suspect's mark
        return None
    return bytes(found[0])
