"""Whose a capsule is, so that deleting a grain can remove its capsules and look at no others.

A capsule says so itself: it is a msgpack array that begins with a layout number, the class's name
and the grain's id. Storing the owner beside it was rejected, as format 1 did not: this way the
index is a function of the capsules alone, and an upgrade, a copy and `verify` each work it out.

postgres/capsules.sql does the same in SQL.
"""

import msgpack

_HEAD_BYTES = 3 + 1 + 257 + 9  # at most: the array's header, the layout, the name and the id


def owner(type: str, id: int) -> bytes:
    """Name a grain as its capsules do. No result is the beginning of another."""
    return bytes(msgpack.packb(type) + msgpack.packb(id))


def owner_of(recording: bytes) -> bytes | None:
    """Read the grain that a capsule names, or None if it names none."""
    head = msgpack.Unpacker(read_size=_HEAD_BYTES, max_buffer_size=_HEAD_BYTES)
    head.feed(recording[:_HEAD_BYTES])
    try:
        length = head.read_array_header()
        _, type, id = head.unpack(), head.unpack(), head.unpack()
    except (ValueError, msgpack.UnpackException):
        return None
    return (
        owner(type, id) if length >= 3 and isinstance(type, str) and isinstance(id, int) else None
    )
