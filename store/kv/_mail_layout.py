"""The keys and bodies of mail and stored replies.

A *receiver* is a class's number and an id. A stream's first row has a *place*: a lane, and its
order in that lane. Each stream has a head entry at its place, and each receiver has a wake entry
for the first head of each lane. So finding what is due passes over no mail that is not.

Every row is stamped with the *epoch* of the host that wrote it. A running task is due again
once that epoch is old, so taking a store over rewrites nothing, however many were running.

    "c"                                 The next sequence of mail, the last epoch that wrote any,
                                        pending tells, parked messages (8 each)
    "e" time class id digest            Empty: a stored reply expires then
    "h" class id place stream           Empty: the place of this stream's first row
    "k" kind class id stream sequence   Empty: this row is a reminder or a task
    "l" class id sequence               Empty: this grain has that parked message
    "o" class id digest                 A stored reply: the time of its expiry, its bytes
    "p" sequence                        Parked mail: class, id, stream, length of the reason (4),
                                        the reason, the row
    "q" class id stream sequence        A row: due (a double), epoch, failures, deaths (8 each),
                                        kind (1), length of the uid (1), the uid, the message
    "w" class place id                  Empty: the first place of this grain in that lane

A stream or a digest is 16 bytes, and a time is a double recoded to sort as bytes. A kind is `m`
(tell), `r` (reminder) or `t` (task). A place is a lane and an order in it: `t` time sequence
(timed), `r` epoch sequence (running) or `a` sequence (at once). A host's *epoch* is one more than
that in `c`. A row with a lower one is inherited and, if it was running, due again; so opening a
store writes nothing.

Streams are delivered lane by lane, by their first rows:

    1   Timed, and its time has come. The longest overdue first
    2   A task that an earlier host left running. Host by host, the oldest first
    3   Due at once. The oldest first

Mail or a stored reply for an unbound name binds it, to the first id from the name's hash whose
grain has no name. That grain has no state yet, and is not listed. Parked mail keeps its sequence as
its number. A retry puts it at the end of its stream, and a reminder in a stream of its own.

A stored reply to a call from another process is kept under its class's id 0, next to its caller's
others, so a commit writes few pages. For each new one, a commit drops up to four that have expired.

So opening, finding what is due, sending and consuming cost the same at any backlog. Cancelling mail
grows with the length of its one stream. In PostgreSQL, deleting a grain also steps over its pending
tells, and finding what is due over the streams of grains that are being served.
"""

import struct
from math import isnan

from .._backend import Backlog
from .._change import AT_ONCE, RUNNING, MailKind, NewMail, Parked, StoredMail
from ._map import Damage, OrderedMap

# These sort after every other record, small ones first: a read of a grain, a name or a class
# looks at its neighbours, and must not meet a damaged or a huge message there.
COUNTERS_KEY = b"c"
EXPIRY = b"e"  # + instant + receiver + digest
HEAD = b"h"  # + receiver + place + stream
OWNED = b"k"  # + kind + receiver + stream + sequence: a reminder or task, which an erase removes
PARKED_AT = b"l"  # + receiver + sequence
REPLY = b"o"  # + receiver + digest
PARKED = b"p"  # + sequence
ROW = b"q"  # + receiver + stream + sequence
WAKE = b"w"  # + class + place + id

TIMED_LANE = b"t"  # + instant + sequence
RUNNING_LANE = b"r"  # + epoch + sequence
AT_ONCE_LANE = b"a"  # + sequence

KIND_CODES: dict[MailKind, bytes] = {"tell": b"m", "reminder": b"r", "task": b"t"}
REMINDERS = OWNED + KIND_CODES["reminder"]
TASKS = OWNED + KIND_CODES["task"]

RECEIVER_END = 1 + 4 + 8  # in a key that has the receiver right after its first byte
LANE_END = RECEIVER_END + 1  # in the key of a head entry
STREAM_BYTES = DIGEST_BYTES = 16
STREAM_END = RECEIVER_END + STREAM_BYTES  # in the key of a row

_KINDS = {code: kind for kind, code in KIND_CODES.items()}
_ROW = struct.Struct(">dQQQcB")  # due, epoch, failures, deaths, kind, the uid's length
_KIND_AT, _TELL = _ROW.size - 2, KIND_CODES["tell"]
_WHEN = struct.Struct(">dQ")  # how a row begins
_PARKED = struct.Struct(">28sI")  # receiver and stream, the reason's length
_COUNTERS = struct.Struct(">QQQQ")
_FLOAT = struct.Struct(">d")
_SIGN, _ALL_BITS = 2**63, 2**64 - 1


class MailCounters:
    """Counts the mail. `epoch` is that of the latest host that wrote any."""

    __slots__ = ("next_sequence", "epoch", "tells", "parked")

    def __init__(self, body: bytes = _COUNTERS.pack(1, 0, 0, 0)) -> None:
        self.next_sequence, self.epoch, self.tells, self.parked = _COUNTERS.unpack(body)

    @classmethod
    def read(cls, map: OrderedMap) -> "MailCounters":
        if (body := map.get(COUNTERS_KEY)) is None:
            raise Damage("the record of the mail's counters is missing")
        return cls(body)

    def backlog(self) -> Backlog:
        return Backlog(self.tells, self.parked)

    def body(self) -> bytes:
        return _COUNTERS.pack(self.next_sequence, self.epoch, self.tells, self.parked)


def instant(time: float) -> bytes:
    """Pack a time in eight bytes that sort as the times do, those before 1970 too."""
    bits = int.from_bytes(_FLOAT.pack(time + 0.0))  # the sum makes -0.0 plain zero
    return (bits ^ (_ALL_BITS if bits & _SIGN else _SIGN)).to_bytes(8)


def parse_instant(encoded: bytes) -> float:
    bits = int.from_bytes(encoded)
    return float(_FLOAT.unpack((bits ^ (_SIGN if bits & _SIGN else _ALL_BITS)).to_bytes(8))[0])


def row_body(mail: NewMail | StoredMail, epoch: int, failures: int = 0, deaths: int = 0) -> bytes:
    if isnan(mail.due) or len(mail.stream) != STREAM_BYTES:
        raise ValueError(f"message {mail.uid} needs a due time and a stream of 16 bytes")
    uid = mail.uid.encode()
    front = _ROW.pack(mail.due, epoch, failures, deaths, KIND_CODES[mail.kind], len(uid))
    return front + uid + mail.body


def parse_row(type: str, key: bytes, row: bytes, epoch: int) -> StoredMail:
    """Unpack a row as a host with this epoch sees it."""
    due, written_in, failures, deaths, kind, uid_length = _ROW.unpack_from(row)
    uid_end = _ROW.size + uid_length
    inherited = written_in < epoch
    return StoredMail(
        type,
        int.from_bytes(key[5:RECEIVER_END]),
        key[RECEIVER_END:STREAM_END],
        int.from_bytes(key[STREAM_END:]),
        row[_ROW.size : uid_end].decode(),
        _KINDS[kind],
        row[uid_end:],
        AT_ONCE if inherited and due == RUNNING else due,
        failures,
        deaths,
        inherited,
    )


def epoch_of(row: bytes) -> int:
    return int(_WHEN.unpack_from(row)[1])


def is_tell(row: bytes) -> bool:
    return row[_KIND_AT : _KIND_AT + 1] == _TELL


def retry_stream(sequence: int) -> bytes:
    """Name the stream of a parked reminder that is retried, as `unpark` in commit.sql does."""
    return b"retried:" + sequence.to_bytes(8)


def row_key(number: bytes, mail: StoredMail) -> bytes:
    return ROW + number + mail.id.to_bytes(8) + mail.stream + mail.sequence.to_bytes(8)


def owned_key(row_key: bytes, kind: MailKind) -> bytes:
    return OWNED + KIND_CODES[kind] + row_key[1:]


def head_key(row_key: bytes, row: bytes | None) -> bytes:
    """Make the head entry of a stream's first row. A damaged one is due at once, to be noticed."""
    due, epoch = (AT_ONCE, 0) if row is None else _WHEN.unpack_from(row)
    if due == AT_ONCE:
        lane = AT_ONCE_LANE
    elif due == RUNNING:
        lane = RUNNING_LANE + epoch.to_bytes(8)
    else:
        lane = TIMED_LANE + instant(due)
    receiver, stream = row_key[1:RECEIVER_END], row_key[RECEIVER_END:STREAM_END]
    return b"".join((HEAD, receiver, lane, row_key[STREAM_END:], stream))


def wake_key(head_key: bytes) -> bytes:
    place = head_key[RECEIVER_END:-STREAM_BYTES]
    return b"".join((WAKE, head_key[1:5], place, head_key[5:RECEIVER_END]))


def parked_body(row_key: bytes, row: bytes, reason: bytes) -> bytes:
    return _PARKED.pack(row_key[1:STREAM_END], len(reason)) + reason + row


def parked_row_key(key: bytes, body: bytes) -> bytes:
    """Recover the key that a parked row had."""
    return ROW + body[: STREAM_END - 1] + key[1:]


def split_parked(body: bytes) -> tuple[bytes, bytes]:
    """Split parked mail into its reason and its row."""
    reason_end = _PARKED.size + _PARKED.unpack_from(body)[1]
    return body[_PARKED.size : reason_end], body[reason_end:]


def parse_parked(type: str, key: bytes, body: bytes, epoch: int) -> Parked:
    reason, row = split_parked(body)
    return Parked(parse_row(type, parked_row_key(key, body), row, epoch), reason)


def parked_at_key(row_key: bytes) -> bytes:
    return PARKED_AT + row_key[1:RECEIVER_END] + row_key[STREAM_END:]


def reply_body(expires: float, body: bytes) -> bytes:
    return instant(expires) + body


def unexpired(reply: bytes | None, now: float) -> bytes | None:
    return reply[8:] if reply is not None and reply[:8] > instant(now) else None


def expiry_key(reply_key: bytes, reply: bytes) -> bytes:
    return EXPIRY + reply[:8] + reply_key[1:]
