"""The records that a commit makes of its revisions: numbered for each grain, and listed in a feed.

Invariant: within a *lane* of a class's feed, counters rise in the order of the commits, and a
commit's counter is above that of every commit which had ended when it began. A node writes to one
lane, under its lock. So a reader that knows its place in each lane can miss nothing, and merging
the lanes by counter puts each grain's revisions in order, wherever the grain has been. One counter
for the class was rejected, as nodes would take turns; so was a sequence, which is not in the order
of the commits and survives no copy.

Once a class has history, a change of state that brings no revision gets an `UNRECORDED` one. That
is the commit's doing, since code without `@ek.history` cannot know that other code has it.

Times are in microseconds, and sizes in bytes.

    "r" id number           A revision: time, counter (8 each), lane (1), its sender's digest (8),
                            and its body in msgpack; or in place of that `?` (unrecorded), `-`
                            (expired) or `!` (erased)
    "Fl" lane counter       One commit of the feed: its time, and the id, number and sender's digest
                            of each revision. A commit holds a lane, and its counter is above all
                            that it can see
    "Fh" lane               The lane's latest counter, and the time of its latest recorded revision
    "Fs" digest id number   The name of that revision's sender
    "Fb"; "Mhistory"        When the history began; `keep`, and up to where each lane has expired
"""

import hashlib
import struct
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from . import FEED, REVISION, grain_key

LANES = 64

BEGAN = FEED + b"b"  # -> the time since which every change has had a revision
HEADS = FEED + b"h"  # + lane -> HEAD
COMMITS = FEED + b"l"  # + lane + counter -> the time, and an ENTRY for each revision
SENDERS = FEED + b"s"  # + digest + id + number -> the sender's name, where an erasure can find it

HEAD = struct.Struct(">QQ")  # the latest counter; the time of the latest recorded revision
ENTRY = struct.Struct(">QQ8s")  # id, number, the sender's digest
STAMP = struct.Struct(
    ">QQB8s"
)  # time, counter, lane, the sender's digest; a revision's body follows

UNCHANGED = b""  # as `Change.revision`: the change only tidies up, and has none
UNRECORDED = b"?"  # as a body
NO_SENDER = bytes(8)

_EPOCH = datetime.fromtimestamp(0, UTC)
_MICROSECOND = timedelta(microseconds=1)


def revision_key(id: int, number: int) -> bytes:
    return grain_key(REVISION, id) + number.to_bytes(8)


def commit_key(lane: int, counter: int) -> bytes:
    return COMMITS + lane.to_bytes() + counter.to_bytes(8)


def sender_key(digest: bytes, id: int, number: int) -> bytes:
    return SENDERS + digest + id.to_bytes(8) + number.to_bytes(8)


@lru_cache(1024)
def sender_digest(sender: str) -> bytes:
    return hashlib.blake2b(sender.encode(errors="surrogatepass"), digest_size=8).digest()


def microseconds(moment: datetime | float) -> int:
    """Turn a time into what a revision holds. It rounds a timestamp just as `ek.now` does."""
    if not isinstance(moment, datetime):
        moment = datetime.fromtimestamp(moment, UTC)
    return (moment - _EPOCH) // _MICROSECOND


def as_datetime(time: int) -> datetime:
    return _EPOCH + time * _MICROSECOND
