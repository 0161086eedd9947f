"""From a frame to a message on this node.

Invariant: however often a call to a grain arrives, it has one effect, because its id is stored in
the commit that holds the effect. Remembering ids in memory was rejected: a resend is most likely
just after the memory was lost.
"""

import math
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from functools import partial
from hashlib import blake2b
from typing import Any
from zlib import crc32

import trio

from einkorn._core.codec import Codec, Encoded
from einkorn._core.errors import (
    ActorGone,
    EinkornError,
    MailboxFull,
    NotDelivered,
    OutcomeUnknown,
    SchemaError,
    StoreError,
    SystemClosed,
)
from einkorn._core.failures import ErrorInfo, leaves
from einkorn._core.time import current_calendar
from einkorn.store import Change, GrainAddress, StoredReply, check_id
from einkorn.supervision import (
    QUEUED,
    Cell,
    Failure,
    Handle,
    Message,
    Method,
    Options,
    Propagated,
    Ref,
    Schedule,
    as_ref,
    check_topic,
    exported_actor,
)

from ..._keys import as_key, digest_of
from ...activation._activation import Activation
from ...activation._idempotency import IdempotencyCheck, digest_end
from ...activation.suspects._suspects import Suspect
from ...classes._class import GrainClass
from ...classes._ref import GrainRef, as_grain_ref
from ...classes._registry import Registry
from ...mail._streams import STREAM_BYTES
from ...operations._managing import OPEN_TO_CLIENTS, SYSTEM_MESSAGES
from .._connection import Connection
from .._frames import Ask, CallFrame, Elsewhere, Request, Tell
from .._host_clock import CLOCK_DRIFT
from .._requests import REQUESTS

KEPT_PAST_DEADLINE = 60.0
SHED = object()  # stands for the result of an ask that an overload has kept from running

_MAY_LEAD_ELSEWHERE = (NotDelivered, StoreError, SystemClosed)
_MOST_RESENDS = 100_000

OnAnswer = Callable[[CallFrame, Any, BaseException | None], object]
Admin = Callable[[str, dict[str, Any]], Awaitable[object]]


class Host:
    """Serves calls as the only host of its store. `ClusterHost` serves them as one of several."""

    def __init__(self, registry: Registry, admin: Admin) -> None:
        self.registry = registry
        self.runtime = registry.runtime
        self.resends = RecentResends()
        self._admin = admin

    def opened(self, connection: Connection) -> None:
        """Note that a caller has shaken hands."""

    def closed(self, connection: Connection) -> None:
        """Note that a connection has ended, with or without a handshake."""

    def check_admits(self, peer: str | None, chain: bytes) -> None:
        """Raise `SystemClosed` for a call that a host which is shutting down does not take."""
        self.runtime.check_open()

    def hosted_class(self, name: str, defined_as: str) -> GrainClass:
        """Return the class that a frame names, or raise if it is not hosted here."""
        grain_class = self.registry.classes.get(name) or self.registry.class_named(name, defined_as)
        if not grain_class.hosted:
            raise NotDelivered(f"nothing hosts {name}: the host must import and host it")
        return grain_class

    def is_first_attempt(self, frame: Ask, message: Message) -> bool:
        """Tell, with no look in the store, that no resend has overtaken this first attempt."""
        return frame.id not in self.resends  # a resend can have gone to no other host

    def redirect(self, frame: CallFrame, error: BaseException) -> Elsewhere | None:
        """Return the frame that sends a call back, if another host would not fail it so."""
        if self.runtime.closing and all(isinstance(e, SystemClosed) for e in leaves(error)):
            has_exited = isinstance(error.__cause__, SystemExit)  # so it is resent as a suspect
            return Elsewhere(frame.number, has_exited, None)
        return None

    async def join(self, frame: Ask, peer: str | None) -> object:
        """Run a call within another node's transaction."""
        raise ValueError("only the nodes of a cluster make calls within transactions")

    async def serve(self, request: Request) -> object:
        """Carry out a request, and return its result as plain data."""
        runtime = self.runtime
        if request.name == "admin":
            return await self._admin(request.text, runtime.codec.decode(request.value))
        if request.name == "publish":
            runtime.check_open()
            check_topic(request.text)
            runtime.bus.deliver(request.text, request.value)
            return None
        if (kind := REQUESTS.get(request.name)) is None:
            raise ValueError(f"the host knows no request {request.name!r}")
        subject, *arguments = runtime.codec.decode(request.value)
        ref = subject._ref if isinstance(subject, Handle) else as_ref(subject, "a request")
        await self._check_request(ref, kind.only_reads)
        return kind.flatten(await kind.run(subject, *arguments))

    async def _check_request(self, ref: Ref, only_reads: bool) -> None:
        if only_reads:
            self.runtime.check_readable()
        else:
            self.runtime.check_open()


class RecentResends:
    """Holds the ids of the calls that have come as a second attempt.

    It may claim to hold an id that it never had, which only costs a look in the store.
    """

    def __init__(self) -> None:
        self._until: OrderedDict[str, float] = OrderedDict()
        self._all_until = -math.inf
        self._has_forgotten = False

    def note(self, id: str, seconds: float) -> None:
        now = trio.current_time()
        self._until[id] = max(now + seconds, self._until.get(id, now))
        while len(self._until) > _MOST_RESENDS or next(iter(self._until.values())) < now:
            self._all_until = max(self._all_until, self._until.popitem(last=False)[1])
            self._has_forgotten = True

    def __bool__(self) -> bool:
        return bool(self._until) or self._has_forgotten

    def __contains__(self, id: str) -> bool:
        return id in self._until or (self._has_forgotten and trio.current_time() <= self._all_until)


class IncomingCall(Message):
    """A message from another process. An ask's answer goes to a callback, so no task waits."""

    __slots__ = ("frame", "on_answer")

    def __init__(
        self, host: Host, ref: Ref, frame: Ask | Tell, on_answer: OnAnswer | None, peer: str | None
    ) -> None:
        """Make a message of a frame, or raise `SchemaError` if it does not fit the class here."""
        runtime, self.frame, self.on_answer = host.runtime, frame, on_answer
        name = frame.method
        if name in (OPEN_TO_CLIENTS if peer is None else SYSTEM_MESSAGES) and type(frame) is Ask:
            grain = as_grain_ref(ref, "a system message")
            args = tuple(runtime.codec.decode(frame.value))
            super().__init__(SYSTEM_MESSAGES[name], args, {}, grain, None, True)
            self.one_way, self.chain = frame.one_way, frame.chain
            self.propagated = Propagated.read(runtime.codec, frame.propagated)
            return
        spec = ref._current_spec()
        method = spec.methods.get(name)
        if method is None or name[0] == "_":
            why = "it has no such method" if method is None else "it is private"
            raise SchemaError(f"the host's {spec.name} has no public message {name!r}: {why}")
        try:
            args, kwargs = method.place_arguments(runtime.codec.decode(frame.value))
        except (TypeError, ValueError) as error:
            raise SchemaError(f"the message does not fit the host's code: {error}") from None
        Message.__init__(self, method, args, kwargs, ref, None, True, True)
        if type(frame) is Ask:
            self.one_way = frame.one_way
            if frame.chain:
                self.chain = frame.chain
        if frame.trace is not None:
            self.trace = frame.trace
        if frame.propagated:
            self.propagated = Propagated(runtime.codec, frame.propagated)
        if runtime.hooks is not None:
            self.note_arrival(runtime.hooks)
        if frame.idempotency_key is not None and ref._durable:
            self.once = ref._once(self)
        if self.once is None or type(frame) is Tell:  # a keyed ask gets its id from the key
            self.id = frame.id

    def run_once(self, host: Host, frame: Ask) -> None:
        """Have an ask to a grain take effect once, however many of its attempts arrive."""
        if self.once is None:
            self.once = _CallId(host, frame, self)
        elif frame.id:
            self.once.also_check(_KeyedCallId(host, frame, self))

    @property
    def may_be_shed(self) -> bool:
        return super().may_be_shed and not self.frame.resent  # its caller needs the outcome

    def sender_name(self) -> str | None:
        return self.frame.sender if isinstance(self.frame, Ask) else None

    def arguments(self) -> dict[str, Any]:
        """Decode the arguments again, which spares each call a copy for the record of a crash."""
        if not isinstance(method := self.handler, Method):
            return {}
        assert self.ref is not None
        named = self.ref._runtime.codec.decode(self.frame.value)
        return method.name_arguments(*method.place_arguments(named))

    def keep_result(self, codec: Codec, result: object) -> tuple[Any, int]:
        """Encode the result once, for both the stored reply and the frame."""
        return (data := Encoded(codec.encode(result, "result"))), len(data)

    def answer(self, result: Any, error: BaseException | None) -> None:
        # It was not looked up, as when its grain cannot activate.
        if error is not None and self.frame.resent and self.stage == QUEUED:
            error = self._may_have_run(error)
        Message.answer(self, result, error)

    def _may_have_run(self, error: BaseException) -> BaseException:
        if isinstance(error, _MAY_LEAD_ELSEWHERE) or isinstance(self.frame, Tell):
            return error
        why = ErrorInfo.of(error)
        return OutcomeUnknown(f"{self.label} may have run, and resending it failed: {why}")

    def _release(self, result: Any, error: BaseException | None) -> None:
        if (on_answer := self.on_answer) is None:
            Message._release(self, result, error)
        else:
            self.on_answer, awaited = None, self.awaited  # a tell that is dropped is not
            self.awaited = False
            if self.deadline is not None:
                Message._release(self, None, None)
            on_answer(self.frame, result, error if awaited else None)

    def shed(self, cell: Cell) -> None:
        """Answer with a frame that says so, as packing an error costs more than most turns do."""
        on_answer, self.on_answer = self.on_answer, None
        super().shed(cell)
        if on_answer is not None:
            on_answer(self.frame, SHED, None)

    def cancel(self) -> None:
        self.on_answer = None
        self._caller_cancelled(None)


class _CallId(IdempotencyCheck):
    """Checks a call's id as a key, and spares a first attempt the look in the store if it can."""

    fingerprint = b""  # unlike a user's key, an id never comes again with other arguments

    def __init__(self, host: Host, frame: Ask, message: Message) -> None:
        self.key = frame.id
        self.window = frame.timeout + KEPT_PAST_DEADLINE
        self.skip_if_no_effect = not frame.resent
        self._host, self._frame, self._message = host, frame, message
        if not self.skip_if_no_effect:
            host.resends.note(frame.id, self.window)
            suspect = Suspect(frame.id, message, host.runtime.now(), self.window)
            self.guard = partial(host.registry.suspects.run, suspect)

    def place_in(self, grain: Activation) -> tuple[int, bytes]:
        """Keep a caller's replies together, whichever grains give them, under the id 0.

        An id ends with a count, so a hundred in a row begin their digests alike. Beside its
        grain's other replies, each would cost its commit a page of its own, and its expiry another.
        """
        call = blake2b(f"{self._message.handler.name} {self.key}".encode(), digest_size=8).digest()
        return 0, crc32(self.key[:-2].encode()).to_bytes(4) + call + digest_end(grain.id)

    def erased(self) -> EinkornError:
        return OutcomeUnknown(
            f"{self._message.label} ran, but its answer was erased with the grain"
        )

    def is_surely_new(self) -> bool:
        return self.skip_if_no_effect and self._host.is_first_attempt(self._frame, self._message)

    def joins_at_once(self, grain: Activation) -> bool:
        if is_new := self.is_surely_new():
            self.join(grain)
        return is_new

    def _remembers(self, failure: Failure) -> bool:
        """Remember a resend's crash too, or a late first attempt could commit after it."""
        if self.skip_if_no_effect or failure.cut or _may_pass(failure.error):
            return super()._remembers(failure)
        return True


class _KeyedCallId(_CallId):
    """The id of a call that has a key too, which stores every outcome but a resend's crash."""

    def __init__(self, host: Host, frame: Ask, message: Message) -> None:
        super().__init__(host, frame, message)
        self.fingerprint = message.once.fingerprint

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        if failure is None or self.skip_if_no_effect:
            return change
        return super().prepare(change, None, failure)


def _may_pass(error: BaseException) -> bool:
    """Tell whether a call with this error may be sent back, for another attempt to do better."""
    return any(isinstance(leaf, (*_MAY_LEAD_ELSEWHERE, OutcomeUnknown)) for leaf in leaves(error))


def admit_ask(
    host: Host, frame: Ask, waited: float, on_answer: OnAnswer, peer: str | None
) -> IncomingCall | None:
    """Give an ask to its receiver, and return its message unless it has been answered already."""
    runtime = host.runtime
    if runtime.closing:
        host.check_admits(peer, frame.chain)
    ref = _receiver(host, frame)
    is_at_risk = runtime.overload.troubles and may_be_shed(frame)
    if is_at_risk and runtime.overload.refuses(ref._existing_cell(), frame.timeout):
        on_answer(frame, SHED, None)
        return None
    message = IncomingCall(host, ref, frame, on_answer, peer)
    is_users, one_way = message.handler.spec is not None, message.one_way
    if ref._durable and is_users:
        if one_way:
            _check_room_to_activate(host, ref)
        else:
            message.run_once(host, frame)
    if frame.stream:
        _follow_tells(host, ref, frame, message)
    target = ref._target()
    may_run_now = is_users and not (runtime.closing or one_way)
    if not (may_run_now and isinstance(target, Cell) and target.run_in_callers_stack(message)):
        target.admit(message, force=not is_users)
    if not message.awaited:
        return None
    message.expire_after(frame.timeout, waited)
    return message


def joined_message(host: Host, frame: Ask, peer: str | None) -> IncomingCall:
    """Make the message of a call within a transaction, whose id is never stored."""
    ref = as_grain_ref(_receiver(host, frame), "a transaction")
    if frame.one_way or frame.method in SYSTEM_MESSAGES:
        raise ValueError("only an ask of a public method can join a transaction")
    message = IncomingCall(host, ref, frame, None, peer)
    if frame.stream:
        _follow_tells(host, ref, frame, message)
    return message


def _follow_tells(host: Host, ref: Ref, frame: Ask, message: Message) -> None:
    if isinstance(ref, GrainRef):
        told = host.runtime.now() - max(0.0, frame.told) * (1 - CLOCK_DRIFT)
        host.registry.ask_order.follow_tells(ref._class, ref._key, message, _stream(frame), told)


def may_be_shed(frame: CallFrame) -> bool:
    """Tell what `Message.may_be_shed` would, before a message has been paid for."""
    return isinstance(frame, Ask) and not (
        frame.one_way or frame.resent or frame.transaction or frame.method in SYSTEM_MESSAGES
    )


def _check_room_to_activate(host: Host, ref: Ref) -> None:
    """Bound one-way asks, which a connection's window does not, as each is answered once queued."""
    if ref._existing_cell() is None and not host.registry.capacity.takes_more():
        raise MailboxFull(f"{ref._label()} was not told: too many grains are waiting to be loaded")


async def admit_tell(host: Host, frame: Tell, peer: str | None) -> str | None:
    """Store or queue a tell or a reminder, and return the uid of a reminder's series."""
    if host.runtime.closing:
        host.check_admits(peer, b"")
    ref = _receiver(host, frame)
    message = IncomingCall(host, ref, frame, None, peer)
    schedule = _schedule(frame)
    if isinstance(ref, GrainRef):
        stream, receipt = _stream(frame), _receipt(GrainAddress(ref._class.name, ref._key), frame)
        if schedule is not None:
            return await ref._class.mail.remind(ref._key, message, None, schedule, receipt)
        await ref._class.mail.tell(ref._key, message, None, stream, receipt)
        return None
    if schedule is not None:
        return await ref._remind(message, None, schedule)
    await ref._tell(message, None)
    return None


def _stream(frame: Ask | Tell) -> bytes:
    if len(frame.stream) != STREAM_BYTES:
        raise ValueError(f"the name of a stream has {STREAM_BYTES} bytes")
    return frame.stream


def _receiver(host: Host, frame: Ask | Tell) -> Ref:
    """Return a ref of its own for the frame's receiver, with the options that the frame has."""
    ref: Ref
    if frame.origin is None:
        grain_class, key = host.hosted_class(frame.type, frame.defined_as), frame.key
        is_checked = type(key) is str and key in grain_class.active
        ref = grain_class.ref(key if is_checked else as_key(key))
        if not is_checked and type(key) is str and type(frame) is Ask:
            if frame.bound_to is not None:
                check_id(frame.bound_to)
            grain_class.placement.learn_name(key, frame.bound_to)  # until the store says otherwise
    elif frame.origin == host.runtime.id and (actor := exported_actor(host.runtime, frame.key)):
        ref = actor.ref()._plain()
    else:
        raise ActorGone(f"{frame.type}/{frame.key} has ended")
    if isinstance(frame, Ask):
        if frame.one_way or frame.idempotency_key is not None:  # no other ask reads them
            ref._options = Options(frame.timeout, frame.idempotency_key)
    else:
        ref._options = Options(frame.timeout, frame.idempotency_key, frame.reminder)
    return ref


def _schedule(frame: Tell) -> Schedule | None:
    if frame.first is None:
        return None
    if not 0 < frame.first < math.inf:
        raise ValueError(f"no reminder is due at {frame.first}")
    (schedule := Schedule(frame.first, frame.period)).check_period()
    return schedule


def _receipt(to: GrainAddress, frame: Tell) -> StoredReply:
    now = current_calendar()
    expires = now + frame.timeout + KEPT_PAST_DEADLINE
    return StoredReply(to, digest_of("receipt", frame.id), b"", now, expires)
