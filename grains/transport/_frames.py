"""The wire format, version 2, with no I/O.

Invariant: reading a frame takes time and memory in proportion to its length, which is checked
before the frame is buffered. So a frame is one flat array, and values ride in it as bytes for the
codec, which has limits of its own. Nesting them in the frame was rejected: a value that cannot be
decoded would then cost the connection, and not just its call.

The side that dials is the *caller*, and the other the *host*.

A frame is a length of 4 bytes, big-endian, and one flat MessagePack array that begins with its
kind. `value` is bytes in the format of values, within the host's `max_bytes`, and 64 KiB more for
an exception. All else in a frame has at most 32 KiB.

    0 hello       (both, first) `"einkorn"`, version, password, node id, `max_bytes`, `max_depth`,
                  `max_items`, `max_collisions`, clock
    1 ask         (caller) number, timeout, resent, sent at, class, key, bound to, shard epoch,
                  origin, defined as, method, id, idempotency key, trace, propagated, one-way,
                  sender, chain, stream, told, transaction, value
    2 tell        (caller) number, timeout, resent, sent at, class, key, origin, defined as, method,
                  id, idempotency key, trace, propagated, stream, reminder's name, first time,
                  period, value
    3 request     (caller) number, timeout, resent, sent at, name, text, value
    4 withdraw    (caller) number, of a call or a subscription
    5 result      (host) number, value
    6 raised      (host) number, value
    7 elsewhere   (host) number, may_have_run, id: the call is for another node, or for the next
                  host
    8 dropped     (host) number: its answer was dropped
    9 event       (host) number of the subscription, value or nil for a gap
    10 notice     (a cluster's host) name, text, bytes
    11 shed       (host) number, late: this attempt had no effect, as the host is overloaded or the
                  call came too late
    12 clock      (host) A newer reading of its clock
    13 full       (host, in place of its hello) Its limit of connections

Answers come in any order. A frame that is malformed, or over a limit, closes its connection and no
other. A `value` that cannot be decoded costs only its call.

The greeting
------------

The versions must be equal, and every version begins its hello with the same two fields. The host's
limits hold in both directions. A client's node id is nil. The host's clock is a reading of its own
monotonic clock, in seconds, and the caller's is 0. A host at its limit of connections lets the
caller speak first, and greets only a node.

For a folder the password is nil. In a cluster it is the BLAKE2b digest, of 16 bytes and in
hexadecimal, of `CLUSTER to NODE` from the caller and of `CLUSTER from NODE` from the host.
`CLUSTER` is the id in the table `einkorn_store`, and `NODE` the host's id. So each side shows that
it can read this cluster's database, and a caller notices when another node has taken an address
over.

The fields of a call
--------------------

    number              The caller's choice, unique among its open calls and subscriptions
    timeout             The seconds that were left at `sent at`, as a float
    resent              An earlier attempt may have run
    sent at             On the host's clock: its latest reading, plus the time that the caller has
                        counted since that arrived; or infinity. An ask that waited for room on the
                        connection counts as sent when it began to wait. The deadline is this plus
                        the timeout. A call that arrives after it is shed as late, behind a new
                        reading, and a caller that still has time sends it again
    key, origin         A grain's name or id, and nil; or an actor's serial, and the id of its node.
                        A supervisor's child may go by the way to it, as in `12/pool/worker`
    bound to            The id by which the caller routed a name, or nil if by the name's hash. The
                        node looks the name up all the same, as an erasure may have freed it
    shard epoch         Of the grain's shard, as far as the caller knows, or 0. If it is current, a
                        first attempt needs no look in the store for its id
    defined as          The caller's module and class. It only settles which class is meant if the
                        host has several of that name
    method              A public one. A client may also name `<delete>` and `<restore>`, and a node
                        any system message
    id                  The same in every attempt. The handler sees it as its `message_id`, unless
                        there is an idempotency key; a node's ask then leaves it empty
    trace               A W3C `traceparent`, then a space and the `tracestate` if there is one; or
                        nil
    propagated          A MessagePack map from the names of `ek.propagate`'s variables to their
                        encoded values; or empty
    one-way             A tell in memory, which is answered once it has found room
    sender, chain       The sender's subject, and the turns that wait for this ask, by which a
                        deadlock is found
    stream              16 bytes. The tells of one stream keep their order, and an ask that names it
                        runs after them. Empty in an ask whose sender has told no grain of that
                        class
    told                Those tells were all on disk at least so many seconds ago, which may spare
                        the host a look at the store
    transaction         Empty, or the header of a joined call, which only a node may make
    first time, period  Of a reminder, in seconds since the epoch and in seconds; else nil. A cron
                        series has text for its period: the five fields and the zone
    value               The arguments, by parameter name; those of `*args` by position, as `"2"`. A
                        name in `**kwargs` gets the prefix `**` if it is a number, names a
                        positional-only parameter, or already has that prefix. If any came by
                        keyword, or a decorator changes the names, a last entry `"**"` is the count
                        of the positional ones, which come first

The result of a reminder is its id, or that of the pending series that it repeats.

In *elsewhere*, `may_have_run` says that the attempt may have had its effect, and `id` is the one
that the call's name is bound to, or nil. A node never passes a call on.

The value of *raised* is a list: the exception's module, qualified name, text and traceback; whether
it is a refusal; and its contents, as one encoded list.

    path                Module and qualified name; for a class in `__main__`, the script's name and
                        the names of its bases; for one made by a function, the global that holds
                        it, or else its `id`
    arguments           For each, a detail or nil, and the text that takes its place if it cannot be
                        read. pydantic's `ValidationError` has its lines, inputs and contexts here
    attributes; fields  Details by name: those of `__dict__`; those in slots or in a built-in base
    left out            The names of what could not travel
    members; cause      A group's, each a list as above; another such list, or nil

A detail is a pair, of which either may be nil: the encoded value, and a tree in a list of one. The
tree is read if the value cannot be. Its nodes are scalars, or lists that begin with `list`,
`tuple`, `set`, `frozenset`, `dict`, `value`, `error` or `left out`, or with `member`, `flag` or
`record` and a path.

Requests
--------

    status, inspect, bind, erase, stop, fail, wait, cancel, touch, christen, clear_quarantine,
    start_child, stop_children
                        Value: a list: the ref or handle, then any arguments
    publish; subscribe  Text: the topic. Value: the event; nothing
    outcome             Value: a list: the ref, a workflow's id, and the seconds to wait (at most
                        10). The answer is nil, or its state, its method, and its result or error
    steps               Value: a list: the ref, a workflow's id, and the number of a step. The
                        answer is a page of the stored steps from there, or nil for an unknown run
    read_log            Value: a list: the ref, the Log's first name, start, stop or nil, the
                        generation last seen or empty bytes, and the seconds to wait for an entry (a
                        float, at most 10). The answer has the generation, the Log's start and end,
                        the first offset read, the encoded entries, and whether the grain was erased
    read                Text: `catalog`, `keys`, or a read of a snapshot: `load`, `resolve`,
                        `records`, `records_at`, `grains`, `scan`. Then `rest`, and `release`.
                        Value: the snapshot's number on this connection, whether this is its first
                        request, the arguments, and whether an earlier try has proved long. The
                        result is the node's id, the bytes left for `rest`, and a part of the
                        MessagePack of what was read
    admin               Text: an operation of the command line. Value: its arguments, by name
    offer; introduce    Text: a class, which this node should offer to host if it can; or every
                        node. Value: its "defined as"

Those of transactions, and the header of a joined call, are in cluster/atomic/_records.py.

Notices
-------

A notice has no answer, and may be lost. One with an unknown name is ignored. Clients get only
`count` and `look`.

    event               It was published. Text: the topic. Bytes: the event
    count, farewell     How many events the node has published, so that a gap shows. `count` is also
                        the connection's pulse, at least twice a second. Text: a number
    look                The nodes or shards have changed in the database
    place               Every node has been asked to offer it, so its shards may be claimed. Text: a
                        class
    mail                Mail for it has been stored. Text: a class
    recall              That mail has been cancelled. Text: a class. Bytes: MessagePack: key,
                        stream, uid or nil
    crash               A crash, for the classifier. Bytes: MessagePack: pattern, time, sequence
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import msgpack

from einkorn._core.codec import Codec, Limits
from einkorn._core.errors import EinkornError, OutcomeUnknown
from einkorn._core.portable import pack_error, unpack_error, without_details

MAGIC = "einkorn"
VERSION = 2

ENVELOPE_BYTES = 32 * 2**10  # what a frame may have besides its value
ERROR_BYTES = 64 * 2**10  # what an exception may have past `max_bytes`, for its traceback
# A caller keeps within these, and a host hangs up on one that does not.
MAX_CALLS = 16_384
MAX_CALL_BYTES = 64 * 2**20
MAX_SUBSCRIPTIONS = 4096
TRANSACTION_REQUESTS = frozenset(
    ("enlist", "end", "give up", "standing", "hold", "prepare", "confirm")
) | {"waits", "siblings", "gives way", "places"}

_LENGTH_BYTES = 4
_MAX_FIELDS = 32
_ANY_SIZE = Codec(Limits(max_bytes=2**31 - 1))  # a host's own may be too tight for a traceback


class ProtocolError(EinkornError):
    """The peer broke the protocol, or speaks another version of it."""


class Refused(ProtocolError):
    """The two sides do not belong together, so trying again will not help."""


class Hello(NamedTuple):
    """Each side's first frame. Every version begins it with the same two fields."""

    magic: str
    version: int
    password: str | None  # which only the cluster's members can work out
    node: str | None  # None for a client
    max_bytes: int
    max_depth: int
    max_items: int
    max_collisions: int
    clock: float = 0.0  # a reading of the host's


# A call's frame is built by keyword. Its first four fields are filled in by `attempt`.


class Ask(NamedTuple):
    """A message whose sender waits for the result or, if it is one-way, for room."""

    number: int = 0
    timeout: float = 0.0
    resent: bool = False  # an earlier attempt may have run
    sent_at: float = math.inf  # at the earliest, on the host's clock
    type: str = ""
    key: int | str = 0
    bound_to: int | None = None  # the id by which its name was routed, unless by its hash
    shard_epoch: int = 0  # of the grain's shard, if the caller knows it
    origin: str | None = None  # of an actor: the node that it lives on
    defined_as: str = ""  # the caller's class, should the host have several of its name
    method: str = ""
    id: str = ""
    idempotency_key: str | None = None
    trace: str | None = None  # a W3C trace context
    propagated: bytes = b""  # the values of `ek.propagate`
    one_way: bool = False  # a tell in memory
    sender: str | None = None
    chain: bytes = b""  # the turns that wait for this one
    stream: bytes = b""  # of its sender's tells, if it must follow any
    told: float = 0.0  # at least so many seconds ago, the last of those was committed
    transaction: bytes = b""  # that it joins
    value: bytes = b""


class Tell(NamedTuple):
    """A tell or, with `first`, a reminder."""

    number: int = 0
    timeout: float = 0.0
    resent: bool = False
    sent_at: float = math.inf
    type: str = ""
    key: int | str = 0
    origin: str | None = None
    defined_as: str = ""
    method: str = ""
    id: str = ""
    idempotency_key: str | None = None
    trace: str | None = None
    propagated: bytes = b""
    stream: bytes = b""
    reminder: str | None = None
    first: float | None = None
    period: float | str | None = None
    value: bytes = b""


class Request(NamedTuple):
    """A call that is no message, such as "status" or "subscribe"."""

    number: int = 0
    timeout: float = 0.0
    resent: bool = False
    sent_at: float = math.inf
    name: str = ""
    text: str = ""
    value: bytes = b""


class Withdraw(NamedTuple):
    """Ends a call or a subscription, and has no answer."""

    number: int


class Result(NamedTuple):
    number: int
    value: bytes


class Raised(NamedTuple):
    number: int
    value: bytes


class Elsewhere(NamedTuple):
    """The call is for another host, or for the next one."""

    number: int
    may_have_run: bool  # or else this attempt had no effect
    id: int | None  # that the call's name is bound to


class Dropped(NamedTuple):
    """The call was answered, but too much was already waiting for the caller to read it."""

    number: int


class Event(NamedTuple):
    number: int
    value: bytes | None  # None is a gap


class Notice(NamedTuple):
    """What a node of a cluster says unasked. It has no answer, and may be lost."""

    name: str
    text: str
    value: bytes


class Shed(NamedTuple):
    """This attempt had no effect: the host is overloaded, or it came too late."""

    number: int
    late: bool  # by its `sent_at`, so a caller that still has time may send it again


class Clock(NamedTuple):
    """A newer reading of the host's clock."""

    reading: float


class Full(NamedTuple):
    """What a host says in place of its greeting, if it has no room for another client."""

    limit: int


CallFrame = Ask | Tell | Request
_Answer = Result | Raised | Elsewhere | Dropped | Shed
Frame = Hello | Full | CallFrame | Withdraw | _Answer | Event | Notice | Clock

_KINDS: tuple[Any, ...] = (
    *(Hello, Ask, Tell, Request, Withdraw),
    *(Result, Raised, Elsewhere, Dropped, Event, Notice, Shed, Clock, Full),
)
_CODES = {kind: code for code, kind in enumerate(_KINDS)}
_SHAPES = {code: (kind, tuple(kind.__annotations__.values())) for kind, code in _CODES.items()}
# A frame's kind, by its code and the types of its items, for the few sets of those that are valid.
_checked: dict[tuple[object, ...], Any] = {}
_idle_packers: list[Any] = []

# Makes an ask of all its fields, in their order, in a fraction of the time of `Ask(...)`.
new_ask: Callable[[tuple[Any, ...]], Ask] = partial(tuple.__new__, Ask)


def is_of_a_transaction(frame: CallFrame) -> bool:
    """Tell whether a node may send a call past `MAX_CALLS` and `MAX_CALL_BYTES`.

    The calls under way may all be waiting for a grain that this one's transaction holds.
    """
    if type(frame) is Ask:
        return bool(frame.transaction)
    return type(frame) is Request and frame.name in TRANSACTION_REQUESTS


def attempt(
    frame: CallFrame, number: int, timeout: float, resent: bool, sent_at: float
) -> CallFrame:
    """Return a call's frame as one attempt sends it."""
    return tuple.__new__(type(frame), (number, timeout, resent, sent_at) + frame[4:])  # noqa: RUF005


def aimed(ask: Ask, bound_to: int | None, shard_epoch: int) -> Ask:
    """Return an ask with another id and epoch, in a fraction of the time of `_replace`."""
    return new_ask((*ask[:6], bound_to, shard_epoch, *ask[8:]))


def pack(frame: Frame) -> bytes:
    try:
        packer = _idle_packers.pop()
    except IndexError:
        packer = msgpack.Packer()
    body: bytes = packer.pack((_CODES[type(frame)],) + frame)  # noqa: RUF005 (it is quicker)
    if len(body) <= ENVELOPE_BYTES:  # or it would keep a large buffer
        _idle_packers.append(packer)
    return len(body).to_bytes(_LENGTH_BYTES) + body


class FrameReader:
    """Turns bytes, however they are cut up, into frames."""

    def __init__(self) -> None:
        self._max_frame = ENVELOPE_BYTES  # until the handshake is over
        self._buffer = bytearray()
        self._arrays = 0

    def allow_values_of(self, max_bytes: int) -> None:
        self._max_frame = max_bytes + ERROR_BYTES + ENVELOPE_BYTES

    def feed(self, data: bytes | bytearray) -> None:
        self._buffer += data

    def frames(self) -> Iterator[Frame]:
        buffer = self._buffer
        while len(buffer) >= _LENGTH_BYTES:
            length = int.from_bytes(buffer[:_LENGTH_BYTES])
            if length > self._max_frame:
                raise ProtocolError(f"a frame of {length:,} bytes is over {self._max_frame:,}")
            end = _LENGTH_BYTES + length
            if len(buffer) < end:
                return
            body = buffer[_LENGTH_BYTES:end]
            del buffer[:end]
            yield self._parse(body)

    def _parse(self, body: bytearray) -> Frame:
        # Nested arrays fail the check of types, but in a large frame would fill memory before it.
        self._arrays, hook = 0, self._only_array if len(body) > ENVELOPE_BYTES else None
        try:
            fields = msgpack.unpackb(body, list_hook=hook, max_array_len=_MAX_FIELDS, max_map_len=0)
            code = list.pop(fields, 0)
            kind = _checked.get(shape := (code, *map(type, fields)))
            if kind is None or hook is not None:
                kind = _check(code, fields, body)
                if kind is not Hello:
                    _checked[shape] = kind
        except (ValueError, TypeError, LookupError, OverflowError) as error:
            raise ProtocolError(f"a frame is malformed ({type(error).__name__})") from None
        frame: Frame = tuple.__new__(kind, fields)
        return frame

    def _only_array(self, items: list[object]) -> list[object]:
        self._arrays += 1
        if self._arrays > 1:
            raise ValueError("nested")
        return items


def _check(code: int, fields: list[object], body: bytearray) -> Any:
    """Return a frame's kind, or raise if its fields are not those of that kind."""
    kind, types = _SHAPES[code]
    if kind is Hello:
        _check_version(fields)
    if len(body) > ENVELOPE_BYTES:
        _check_envelope(body, fields)
    if len(fields) != len(types) or not all(map(isinstance, fields, types)):
        raise ProtocolError(f"a frame of the kind {kind.__name__} has the wrong fields")
    return kind


def _check_version(fields: list[object]) -> None:
    if len(fields) < 2 or fields[0] != MAGIC or not isinstance(fields[1], int):
        raise Refused("the peer is not einkorn")
    if fields[1] != VERSION:
        problem = f"the peer speaks version {fields[1]} of the protocol, and this side {VERSION}"
        raise Refused(f"{problem}: run the same release of einkorn on both")


def _check_envelope(body: bytearray, fields: list[object]) -> None:
    value = fields[-1] if fields else None
    if not isinstance(value, bytes) or len(body) - len(value) > ENVELOPE_BYTES:
        raise ProtocolError("a frame is large, and not because of its value")


def encode_error(codec: Codec, error: BaseException) -> bytes:
    """Encode an exception for a frame, without its details if they overflow it."""
    packed = pack_error(codec, error)
    if len(data := _ANY_SIZE.encode(packed)) <= codec.limits.max_bytes + ERROR_BYTES:
        return data
    return _ANY_SIZE.encode(without_details(packed))


def decode_error(codec: Codec, data: bytes) -> Exception:
    try:
        return unpack_error(codec, _ANY_SIZE.decode(data))
    except EinkornError as error:  # which, as the call's own, would say that it had not run
        return OutcomeUnknown(f"the call ended with an error that cannot be read: {error}")
