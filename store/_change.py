"""The durable records beside a grain's slots: mail, parked mail and stored outcomes.

All mail is one kind of row. A *stream* is the mail of one sender to one receiver, or a single
reminder or task. Only a stream's first row has a say in when the stream is due; so a message
that waits for its retry holds back the ones behind it, and no others.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

Key = int | str
MailKind = Literal["tell", "reminder", "task"]

AT_ONCE = 0.0  # as a due time: whatever the clock says
RUNNING = math.inf  # as a due time: a task in progress, due again when the store is next hosted


class GrainAddress(NamedTuple):
    """A receiver, as its sender knows it. The commit looks a name up."""

    type: str
    key: Key


@dataclass(slots=True)
class NewMail:
    """New mail. A name that is not yet bound is bound by this commit, to its first free id."""

    to: GrainAddress
    stream: bytes  # 16 bytes
    uid: str  # the message's id, at most 128 bytes of ASCII
    kind: MailKind
    body: bytes
    due: float = AT_ONCE  # or seconds since the epoch
    unless_erased: bool = False  # it is not posted if its own change erases its receiver


@dataclass(slots=True)
class StoredMail:
    """A stored letter."""

    type: str
    id: int
    stream: bytes
    sequence: int  # given by the commit: rising across the store, never used twice
    uid: str
    kind: MailKind
    body: bytes
    due: float
    failures: int = 0
    deaths: int = 0  # deliveries that were begun, and of which nothing more was heard
    inherited: bool = False  # as read: last written before this host took the receiver over


@dataclass(slots=True)
class Parked:
    """Mail that has given up its place."""

    mail: StoredMail  # its sequence is the number that it is parked under
    reason: bytes


def retry_stream(sequence: int) -> bytes:
    """Name the stream of a parked reminder that is retried, as `unpark` in commit.sql does."""
    return b"retried:" + sequence.to_bytes(8)


class CancelMail(NamedTuple):
    """Removes a stream's pending mail: all of it, or only the row with this uid."""

    to: GrainAddress
    stream: bytes
    uid: str | None


@dataclass(slots=True)
class StoredReply:
    """What a call with an idempotency key came to. It replaces one with the same digest."""

    of: GrainAddress  # a name is bound as for a letter
    digest: bytes  # 16 bytes
    body: bytes
    written: float  # seconds since the epoch; the store may drop any that expired before this
    expires: float


class Backlog(NamedTuple):
    tells: int  # pending, whether or not due
    parked: int
