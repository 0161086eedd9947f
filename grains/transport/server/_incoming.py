"""From a frame to a message on this node.

Invariant: however often a call to a grain arrives, it has one effect, because its id is stored in
the commit that holds the effect. Remembering ids in memory was rejected: a resend is most likely
just after the memory was lost.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import trio

from einkorn._core.errors import (
    ActorGone,
    MailboxFull,
    NotDelivered,
    OutcomeUnknown,
    SchemaError,
    StoreError,
    SystemClosed,
)
from einkorn._core.failures import ErrorInfo, leaves
from einkorn._core.time import current_calendar
from einkorn.store import GrainAddress, StoredReply
from einkorn.supervision import (
    MIN_PERIOD,
    QUEUED,
    Failure,
    Message,
    Options,
    Propagated,
    Ref,
    Schedule,
    dispatch,
    exported_actor,
)

from ..._keys import as_key, digest_of
from ..._operations import SYSTEM_MESSAGES
from ..._ref import GrainRef, as_grain_ref
from ...activation._idempotency import IdempotencyCheck
from ...mail._streams import STREAM_BYTES
from .._frames import Ask, Tell
from ._host import Host

KEPT_PAST_DEADLINE = 60.0

_CLOCK_DRIFT = 0.001  # at most, between the rates of two machines
_MAY_LEAD_ELSEWHERE = (NotDelivered, StoreError, SystemClosed)


class IncomingCall(Message):
    """An ask whose answer goes to a callback, so that no task has to wait for it."""

    on_answer: Callable[[Any, BaseException | None], object] | None = None
    sent_by: str | None = None
    resent = False

    def sender_name(self) -> str | None:
        return self.sent_by

    def answer(self, result: Any, error: BaseException | None) -> None:
        unexamined = self.resent and self.stage == QUEUED  # as when its grain cannot activate
        if unexamined and error is not None and not isinstance(error, _MAY_LEAD_ELSEWHERE):
            why = ErrorInfo.of(error)
            error = OutcomeUnknown(f"{self.label} may have run, and resending it failed: {why}")
        super().answer(result, error)

    def _release(self, result: Any, error: BaseException | None) -> None:
        if (on_answer := self.on_answer) is None:
            super()._release(result, error)
        else:
            self.on_answer, awaited = None, self.awaited  # a tell that is dropped is not
            super()._release(None, None)
            on_answer(result, error if awaited else None)

    def cancel(self) -> None:
        self.on_answer = None
        self._caller_cancelled(None)


class _CallId(IdempotencyCheck):
    is_first_attempt: Callable[[], bool] | None = None

    def is_surely_new(self) -> bool:
        return self.is_first_attempt is not None and self.is_first_attempt()

    def _fingerprint_of(self, message: Message) -> bytes:
        return b""  # unlike a user's key, an id never comes again with other arguments

    def _remembers(self, failure: Failure) -> bool:
        """A resend's crash too, or a late first attempt could commit what its caller saw fail."""
        if self.frugal or failure.cut or _may_pass(failure.error):
            return super()._remembers(failure)
        return True


def _may_pass(error: BaseException) -> bool:
    """With such an error the call may be sent back, for another attempt to do better."""
    return any(isinstance(leaf, (*_MAY_LEAD_ELSEWHERE, OutcomeUnknown)) for leaf in leaves(error))


def admit_ask(
    host: Host,
    frame: Ask,
    on_answer: Callable[[Any, BaseException | None], object],
    peer: str | None,
) -> IncomingCall:
    """When this returns, the ask may already have been answered."""
    if host.runtime.closing:
        host.check_admits(peer, frame.chain)
    if peer is not None and frame.method in SYSTEM_MESSAGES:
        ref, message = _compose_errand(host, frame)
    else:
        ref, message = _compose(host, frame)
        if message.once is None:  # or else its id comes from its key
            message.id = frame.id
        if isinstance(ref, GrainRef) and frame.one_way:
            _check_room_for_newcomer(ref)
        elif isinstance(ref, GrainRef) and message.once is None:
            message.once = _call_id(host, frame, message)
    message.on_answer, message.one_way = on_answer, frame.one_way
    message.sent_by, message.resent = frame.sender, frame.resent
    if frame.stream and isinstance(ref, GrainRef):
        told = trio.current_time() - max(0.0, frame.told) * (1 - _CLOCK_DRIFT)
        host.registry.ask_order.follow_tells(ref._kind, ref._key, message, _stream(frame), told)
    if peer is None and not (host.runtime.closing or frame.one_way):
        dispatch(ref, message, None)
    else:
        message.chain = frame.chain
        ref._target().admit(message, force=message.handler.spec is None)
    if message.awaited:
        message.expire_after(frame.timeout)
    return message


def _check_room_for_newcomer(ref: GrainRef) -> None:
    """A one-way ask is answered once it is queued, so its connection's window does not bound it."""
    if ref._existing_cell() is None and not ref._kind.registry.seats.takes_newcomers():
        raise MailboxFull(f"{ref._label()} was not told: too many grains are waiting to be loaded")


def _call_id(host: Host, frame: Ask, message: Message) -> _CallId:
    window = frame.timeout + KEPT_PAST_DEADLINE
    once = _CallId(frame.id, message, window, frugal=not frame.resent)
    if frame.resent:
        host.resends.note(frame.id, window)
    else:
        once.is_first_attempt = partial(host.is_first_attempt, frame, message)
    return once


async def admit_tell(host: Host, frame: Tell, peer: str | None) -> str | None:
    """Return a reminder's uid, which is another than its id if it repeats a pending series."""
    if host.runtime.closing:
        host.check_admits(peer, b"")
    ref, message = _compose(host, frame)
    message.one_way, message.id = True, frame.id
    schedule = _schedule(frame)
    if isinstance(ref, GrainRef):
        stream, receipt = _stream(frame), _receipt(GrainAddress(ref._kind.name, ref._key), frame)
        if schedule is not None:
            return await ref._kind.mail.remind(ref._key, message, None, schedule, receipt)
        await ref._kind.mail.tell_from_wire(ref._key, message, stream, receipt)
        return None
    if schedule is not None:
        return await ref._remind(message, None, schedule)
    await ref._tell(message, None)
    return None


def _stream(frame: Ask | Tell) -> bytes:
    if len(frame.stream) != STREAM_BYTES:
        raise ValueError(f"the name of a stream has {STREAM_BYTES} bytes")
    return frame.stream


def _compose(host: Host, frame: Ask | Tell) -> tuple[Ref, IncomingCall]:
    codec = host.runtime.codec
    ref = _target(host, frame)
    reminder = frame.reminder if isinstance(frame, Tell) else None
    ref._options = Options(frame.timeout, frame.idempotency_key, reminder)
    spec = ref._current_spec()
    method = spec.methods.get(frame.method)
    if method is None or frame.method.startswith("_"):
        why = "it has no such method" if method is None else "it is private"
        raise SchemaError(f"the host's {spec.name} has no public message {frame.method!r}: {why}")
    try:
        args, kwargs = method.place_arguments(codec.decode(frame.value))
    except (TypeError, ValueError) as error:
        raise SchemaError(f"the message does not fit the host's code: {error}") from None
    message = IncomingCall(method, args, kwargs)
    message.ref, message.awaited, message.trace = ref, True, frame.trace
    if frame.propagated:
        message.propagated = Propagated(codec, frame.propagated)
    if host.runtime.hooks is not None:
        message.note_arrival(host.runtime.hooks)
    copies = codec.copy_arguments(args, kwargs, method.parameters)
    if copies[0] is not args or copies[1] is not kwargs:
        message.sent = copies
    if frame.idempotency_key is not None and ref._durable:
        message.once = ref._once(message)
    return ref, message


def _compose_errand(host: Host, frame: Ask) -> tuple[Ref, IncomingCall]:
    ref = as_grain_ref(_target(host, frame), "an errand")
    ref._options = Options(frame.timeout)
    message = IncomingCall(
        SYSTEM_MESSAGES[frame.method], tuple(host.runtime.codec.decode(frame.value)), {}
    )
    message.ref, message.awaited = ref, True
    return ref, message


def _target(host: Host, frame: Ask | Tell) -> Ref:
    if frame.origin is not None:
        here = frame.origin == host.runtime.id
        if not here or (actor := exported_actor(host.runtime, frame.key)) is None:
            raise ActorGone(f"{frame.type}/{frame.key} has ended")
        return actor.ref()._plain()
    return host.hosted_class(frame.type, frame.defined_as).ref(as_key(frame.key))


def _schedule(frame: Tell) -> Schedule | None:
    if frame.first is None:
        return None
    period_fits = frame.period is None or MIN_PERIOD <= frame.period < math.inf
    if not (0 < frame.first < math.inf and period_fits):
        raise ValueError(f"no reminder is due at {frame.first}, and then every {frame.period}")
    return Schedule(frame.first, frame.period)


def _receipt(to: GrainAddress, frame: Tell) -> StoredReply:
    now = current_calendar()
    expires = now + frame.timeout + KEPT_PAST_DEADLINE
    return StoredReply(to, digest_of("receipt", frame.id), b"", now, expires)
