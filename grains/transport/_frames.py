"""The wire format, with no I/O. docs/reference/wire.md describes it.

Invariant: reading a frame takes time and memory in proportion to its length, which is checked
before the frame is buffered. So a frame is one flat array, and values ride in it as bytes for the
codec, which has limits of its own. Nesting them in the frame was rejected: a value that cannot be
decoded would then cost the connection, and not just its call.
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
