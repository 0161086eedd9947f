"""Calls to other processes, and the queue of those that are for one host.

Invariant: a call is in exactly one queue, waiting or sent, until it ends, and ends once. From the
moment that an attempt's answer is lost it `may_have_run`, and no error may claim that it had no
effect. A task for each call, looping over its attempts, was rejected: with its cancel scope it
would cost more than the call.
"""

import math
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, NamedTuple, Protocol

from einkorn._core import errors
from einkorn._core.codec import Codec
from einkorn._core.drivers import Waiter, new_waiter
from einkorn._core.errors import EinkornError, NoHost, NotDelivered, OutcomeUnknown, SystemClosed
from einkorn._core.time import Timer, Timers
from einkorn.supervision import Ref

from ..._keys import Key
from .. import _frames as frames
from .._channel import Channel
from .._frames import Request, decode_error
from .._requests import REQUESTS

# The host knows whether a late call had begun, so its word is worth a short wait.
GRACE = 0.25
_LONG_WAIT = 3600.0

# These say that one attempt had no effect, which is not to say that an earlier one had none.
_NOT_THIS_TIME = (
    *(errors.MailboxFull, errors.NotDelivered, errors.Quarantined, errors.ActorGone),
    *(errors.SchemaError, errors.StoreError, errors.TooLarge, errors.Deadlock),
)

Answer = frames.Result | frames.Raised


class ToGrain(NamedTuple):
    """The destination that is whichever node owns a grain."""

    type: str
    key: Key
    defined_as: str = ""
    needs_owner: bool = True  # or any node will do, while the shard has none


Destination = ToGrain | str | None  # a grain's owner, the node with that id, or any node


class Dispatcher(Protocol):
    """Finds the queue for each call: a router, or the queue of a folder's only host."""

    timers: Timers
    numbers: Iterator[int]

    @property
    def waiting(self) -> int:
        """The number of calls that have not been sent."""

    def place(self, call: "Call") -> None:
        """Put a call in a queue, or end it."""


class Call:
    """One call to another process, over all its attempts."""

    timeout = 0.0
    deadline = 0.0
    waits_since = math.inf  # in a queue, for room on its connection
    may_have_run = False
    is_exempt = False  # from the limits on calls under way, as `is_of_a_transaction` explains
    awaits_look = 0  # the first look at the roster that may declare its node gone
    timer: Timer | None = None
    queue: "CallQueue"
    _waiter: Waiter | None = None
    _outcome: Answer | EinkornError

    def __init__(
        self,
        about: str | Ref,
        frame: frames.CallFrame,
        to: Destination = None,
        *,
        resendable: bool,
        number: int = 0,
    ) -> None:
        self.number = number
        self._about = about
        self.frame = frame
        self.to = to
        self.resendable = resendable

    @property
    def label(self) -> str:
        about, frame = self._about, self.frame
        if isinstance(about, str):
            return about
        if isinstance(frame, Request):
            return f"{frame.name} {about._label()}"
        return f"{about._label()}.{frame.method}"

    def start(self, dispatcher: Dispatcher, timeout: float) -> None:
        self.arm(dispatcher, timeout)
        dispatcher.place(self)

    def arm(self, dispatcher: Dispatcher, timeout: float, *, timed: bool = True) -> None:
        """Give it its number and its deadline, at which `expire` is due. It must then be queued."""
        self.number = self.number or next(dispatcher.numbers)
        self._timers = timers = dispatcher.timers
        self.timeout, self.deadline = timeout, timers.now() + timeout
        self.timer = timers.call_at(self.deadline, self.expire) if timed else None

    async def perform(self, dispatcher: Dispatcher, timeout: float) -> Answer:
        """Send the call and wait for its answer. Cancellation withdraws it, unless it has begun."""
        self.start(dispatcher, timeout)
        if self.timer is not None:
            self._waiter = new_waiter()
            await self._waiter.wait(self._cancelled)
        outcome = self._outcome
        del self._outcome
        if not isinstance(outcome, EinkornError):
            return outcome
        try:
            raise outcome
        finally:
            del outcome  # or this frame and the traceback would hold each other

    def read(self, codec: Codec, answer: Answer) -> Any:
        """Return the result that an answer holds, or raise its error."""
        if type(answer) is frames.Raised:
            raise self._error_of(codec, answer.value)
        try:
            return codec.decode(answer.value)
        except EinkornError as error:
            raise OutcomeUnknown(f"{self.label} ran, but its result is lost: {error}") from error

    def _error_of(self, codec: Codec, data: bytes) -> Exception:
        error = decode_error(codec, data)
        if not (self.may_have_run and isinstance(error, _NOT_THIS_TIME)):
            return error
        unknown = OutcomeUnknown(f"{self.label} may have run, and resending it failed: {error}")
        unknown.__cause__ = error
        return unknown

    # What a router asks of it.

    def stays_here(self) -> bool:
        """Deliver a node's own call if its receiver turns out to be there, and say if it did."""
        return False

    @property
    def can_stay(self) -> bool:
        return False

    def aim(self, bound_to: int | None, shard_epoch: int) -> None:
        """Address it to a shard's owner, with the id that its name last had if that led there."""
        if type(self.frame) is frames.Ask:
            self.frame = frames.aimed(self.frame, bound_to, shard_epoch)

    def wait_for_look(self, look: int) -> None:
        self.awaits_look = look

    def prepare(self) -> None:
        """Get the frame ready to leave the process. An error ends the call."""

    # Its end.

    def _cancelled(self) -> None:
        if self.timer is not None:  # on asyncio it can end between `cancel` and this
            self.abandon()

    def abandon(self) -> None:
        self.disarm()
        self.queue.withdraw(self)

    def disarm(self) -> None:
        self._timers.cancel(self.timer)
        self.timer = None

    def expire(self) -> None:
        """End the call at its deadline, after a short wait if the host has it."""
        self.deadline = min(self.deadline, self._timers.now())
        if self.queue.has_sent(self):
            self.disarm()
            self.timer = self._timers.call_later(GRACE, self._expire_for_good)
        else:
            self._expire_for_good()

    def _expire_for_good(self) -> None:
        queue, late = self.queue, f"within {self.timeout:g} s"
        sent = queue.has_sent(self)
        queue.withdraw(self)
        if sent:
            self.give_up(OutcomeUnknown, f"the host did not answer {late}")
        elif queue.absence is None:
            self.give_up(NotDelivered, f"the host had no room for it {late}")
        else:
            self.give_up(NoHost, f"no host took it {late} ({queue.absence})")

    def give_up(self, kind: type[EinkornError], why: str) -> None:
        """End the call with that error, or with `OutcomeUnknown` if it may have run."""
        if self.may_have_run:
            self.end(OutcomeUnknown(f"{self.label} may or may not have run: {why}"))
        else:
            self.end(kind(f"{self.label} did not run: {why}"))

    def end(self, outcome: Answer | EinkornError) -> None:
        self.disarm()
        self._outcome = outcome
        if self._waiter is not None:
            self._waiter.wake()


OnRetry = Callable[[Call, frames.Elsewhere | None], object]


class CallQueue:
    """The calls for one host. One that needs another attempt goes to `on_retry`, or waits here."""

    def __init__(
        self, timers: Timers, numbers: Iterator[int], on_retry: OnRetry | None = None
    ) -> None:
        self.timers = timers
        self.numbers = numbers
        self.absence: str | None = "it does not answer"  # why there is no host to send to
        self._on_retry = on_retry
        self._connection: Channel | None = None
        self._connected_at = -math.inf
        self._waiting: OrderedDict[int, Call] = OrderedDict()
        self._sent: dict[int, Call] = {}
        self._sent_bytes = 0
        self._sent_exempt = 0  # how many of `_sent` count towards no limit

    def __contains__(self, number: int) -> bool:
        return number in self._sent or number in self._waiting

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def has_sent(self, call: Call) -> bool:
        return call.number in self._sent

    def place(self, call: Call) -> None:
        call.queue, call.waits_since = self, math.inf
        if not self._waiting and (connection := self._with_room()) is not None:
            self._send(call, connection)
        elif call.is_exempt and self._connection is not None and self.absence is None:
            self._send(call, self._connection)
        else:
            self._waiting[call.number] = call
            if type(call.frame) is frames.Ask and not call.frame.one_way:
                call.waits_since = self.timers.now()
            self.send_waiting()

    def hold(self, call: Call, why: str) -> None:
        """Place a call in a queue that leads to no host, for that reason."""
        self.absence = why
        self.place(call)

    def take_waiting(self) -> list[Call]:
        taken, self._waiting = self._waiting, OrderedDict()
        return list(taken.values())

    def send_waiting(self) -> None:
        while self._waiting and (connection := self._with_room()) is not None:
            self._send(self._waiting.popitem(last=False)[1], connection)

    def _with_room(self) -> Channel | None:
        """Return the connection, if there is one that can take another call."""
        connection = self._connection
        if connection is None or self.absence is not None or connection.congested:
            return None
        count = len(self._sent) - self._sent_exempt
        within = count < frames.MAX_CALLS and self._sent_bytes < frames.MAX_CALL_BYTES
        return connection if within else None

    def _send(self, call: Call, connection: Channel) -> None:
        size, limit = len(call.frame.value), connection.limits.max_bytes
        if size > limit:
            call.give_up(errors.TooLarge, f"it is over the host's max_bytes of {limit:,}")
            return
        self._sent[call.number] = call
        if call.is_exempt:
            self._sent_exempt += 1
        else:
            self._sent_bytes += size
        now = self.timers.now()
        if call.waits_since < now:
            # The host can shed a backlog on this side only if it sees that as part of the way.
            now = max(call.waits_since, self._connected_at)
        left = call.deadline - now if call.deadline > now else 0.0
        sent_at = connection.host_clock.at(now)
        connection.send(frames.attempt(call.frame, call.number, left, call.may_have_run, sent_at))

    def receive(self, frame: Answer | frames.Elsewhere | frames.Dropped | frames.Shed) -> None:
        if (call := self._take(frame.number)) is None:
            return  # it was withdrawn while its answer was on the way
        if type(frame) is frames.Result or type(frame) is frames.Raised:
            call.end(frame)
        elif isinstance(frame, frames.Dropped):
            self._answer_lost(call, "too many answers were waiting to be read")
        elif isinstance(frame, frames.Shed):
            self._was_shed(call, frame.late)
        elif isinstance(frame, frames.Elsewhere):
            call.may_have_run |= frame.may_have_run
            self._try_again(call, frame)
        if self._waiting:
            self.send_waiting()

    def connected(self, connection: Channel) -> None:
        self._connection, self.absence, self._connected_at = connection, None, self.timers.now()
        for call in [call for call in self._waiting.values() if call.is_exempt]:
            if self._waiting.pop(call.number, None) is not None:
                self._send(call, connection)
        self.send_waiting()

    def disconnected(self, why: str) -> None:
        self._connection, self.absence = None, why
        if self._sent:
            lost, self._sent, self._sent_bytes, self._sent_exempt = self._sent, {}, 0, 0
            for call in lost.values():
                self._answer_lost(call, why)
            self._waiting = OrderedDict(sorted(self._waiting.items()))

    def close(self, why: str) -> None:
        self._on_retry = None
        self.disconnected(why)
        while self._waiting:
            self._waiting.popitem()[1].give_up(SystemClosed, why)

    def withdraw(self, call: Call) -> None:
        if self._take(call.number) is None:
            self._waiting.pop(call.number, None)
            return
        assert self._connection is not None
        call.may_have_run = True
        self._connection.send(frames.Withdraw(call.number))  # whose writing sends the next

    def _was_shed(self, call: Call, late: bool) -> None:
        keeps_order = type(call.frame) is frames.Ask and call.frame.one_way
        if not late:
            call.give_up(NotDelivered, "the host is overloaded; try again later")
        elif keeps_order or call.deadline <= self.timers.now():
            call.give_up(NotDelivered, f"it did not begin within {call.timeout:g} s")
        elif call.is_exempt:
            self.place(call)
        else:  # the reading of the host's clock was stale, and a new one has just come
            self._waiting[call.number] = call

    def _answer_lost(self, call: Call, why: str) -> None:
        call.may_have_run = True
        if call.resendable:
            self._try_again(call, None)
        else:
            call.give_up(OutcomeUnknown, why)

    def _try_again(self, call: Call, redirect: frames.Elsewhere | None) -> None:
        if self._on_retry is not None:
            self._on_retry(call, redirect)
            return
        self._waiting[call.number] = call
        if redirect is not None:
            self.absence = "the host is shutting down"

    def _take(self, number: int) -> Call | None:
        if (call := self._sent.pop(number, None)) is None:
            return None
        if call.is_exempt:
            self._sent_exempt -= 1
        else:
            self._sent_bytes -= len(call.frame.value)
        return call


async def make_request(
    send: Callable[[Call, float], Awaitable[Any]],
    ref: Ref,
    to: Destination,
    name: str,
    *subject_and_arguments: object,
) -> Any:
    """Have one of `REQUESTS` done in another process, and return its result."""
    kind = REQUESTS[name]
    frame = Request(name=name, value=ref._runtime.codec.encode(list(subject_and_arguments)))
    endless = name == "wait"  # though each call has its deadline
    while True:
        call = Call(ref, frame, to, resendable=kind.repeatable)
        try:
            plain = await send(call, _LONG_WAIT if endless else ref._options.timeout)
            break
        except (NotDelivered, OutcomeUnknown):
            if not endless or ref._runtime.now() < call.deadline:
                raise
    try:
        return kind.rebuild(plain)
    except (TypeError, ValueError, LookupError) as error:
        raise errors.SchemaError(f"the answer to {call.label} is malformed: {error!r}") from error
