"""The calls of one caller, across its connections.

Invariant: a call is in `_waiting` or in `_sent` until it ends, and ends once. It is `doubtful`
from the moment that an attempt's answer is lost; from then on no error may claim that it had no
effect. A task for each call, looping over its attempts, was rejected: with its cancel scope it
would cost more than the call.
"""

import itertools
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

import trio

from einkorn._core.clock import Clock, Timer
from einkorn._core.errors import EinkornError, NotDelivered, OutcomeUnknown, SystemClosed, TooLarge

from . import _frames as frames
from ._connection import Connection

# The host knows whether a late call had begun, so its word is worth a short wait.
GRACE = 0.25

Answer = frames.Result | frames.Raised


class NoHost(NotDelivered):
    """No node is listening for this store, so nothing was sent."""


class Call:
    """`fields` are those of its frame after the first three, which each attempt fills in."""

    number = 0
    timeout = 0.0
    deadline = 0.0
    doubtful = False
    timer: Timer | None = None
    task: trio.lowlevel.Task | None = None
    outcome: Answer | EinkornError

    def __init__(
        self,
        label: str,
        kind: Callable[..., frames.CallFrame],
        fields: tuple[Any, ...],
        *,
        resendable: bool,
    ) -> None:
        self.label = label
        self.kind = kind
        self.fields = fields
        self.size = len(fields[-1])
        self.resendable = resendable


class Calls:
    def __init__(self, clock: Clock) -> None:
        self.numbers = itertools.count(1)
        self.absence: str | None = None  # why there is no host to send to
        self._clock = clock
        self._connection: Connection | None = None
        self._waiting: OrderedDict[int, Call] = OrderedDict()
        self._sent: dict[int, Call] = {}
        self._sent_bytes = 0

    def __contains__(self, number: int) -> bool:
        return number in self._sent or number in self._waiting

    async def perform(self, call: Call, timeout: float) -> Answer:
        """Cancellation withdraws the call, unless it has begun."""
        call.number = call.number or next(self.numbers)
        call.timeout, call.deadline = timeout, trio.current_time() + timeout
        call.timer = self._clock.call_at(call.deadline, partial(self._expire, call))
        self._waiting[call.number] = call
        self.send_waiting()
        if call.timer is not None:
            call.task = trio.lowlevel.current_task()
            await trio.lowlevel.wait_task_rescheduled(partial(self._cancelled, call))
        outcome = call.outcome
        del call.outcome
        if not isinstance(outcome, EinkornError):
            return outcome
        try:
            raise outcome
        finally:
            del outcome  # or this frame and the traceback would hold each other

    def send_waiting(self) -> None:
        connection = self._connection
        while self._waiting and connection is not None and self._has_room(connection):
            number, call = self._waiting.popitem(last=False)
            if call.size > connection.max_value:
                limit = f"the host's max_bytes of {connection.max_value:,}"
                self._give_up(call, TooLarge, f"it is over {limit}")
                continue
            self._sent[number] = call
            self._sent_bytes += call.size
            left = max(0.0, call.deadline - trio.current_time())
            connection.send(call.kind(number, left, call.doubtful, *call.fields))

    def _has_room(self, connection: Connection) -> bool:
        within = len(self._sent) < frames.MAX_CALLS and self._sent_bytes < frames.MAX_CALL_BYTES
        return within and self.absence is None and not connection.congested

    def receive(self, frame: Answer | frames.Closing | frames.Dropped) -> None:
        if (call := self._take(frame.number)) is None:
            return  # it was withdrawn while its answer was on the way
        if isinstance(frame, Answer):
            self._end(call, frame)
        elif isinstance(frame, frames.Closing):
            self.absence = "the host is shutting down"
            self._waiting[call.number] = call
        else:
            self._answer_lost(call, "too many answers were waiting to be read")
        if self._waiting:
            self.send_waiting()

    def connected(self, connection: Connection) -> None:
        self._connection, self.absence = connection, None
        self.send_waiting()

    def disconnected(self, why: str) -> None:
        self._connection, self.absence = None, why
        if self._sent:
            lost, self._sent, self._sent_bytes = self._sent, {}, 0
            for call in lost.values():
                self._answer_lost(call, why)
            self._waiting = OrderedDict(sorted(self._waiting.items()))

    def close(self, why: str) -> None:
        self.disconnected(why)
        while self._waiting:
            self._give_up(self._waiting.popitem()[1], SystemClosed, why)

    def _answer_lost(self, call: Call, why: str) -> None:
        call.doubtful = True
        if call.resendable:
            self._waiting[call.number] = call
        else:
            self._give_up(call, OutcomeUnknown, why)

    def _take(self, number: int) -> Call | None:
        if (call := self._sent.pop(number, None)) is not None:
            self._sent_bytes -= call.size
        return call

    def _withdraw(self, call: Call) -> None:
        if self._take(call.number) is None:
            del self._waiting[call.number]
            return
        assert self._connection is not None
        call.doubtful = True
        self._connection.send(frames.Withdraw(call.number))  # whose writing sends the next

    def _cancelled(self, call: Call, _: object) -> trio.lowlevel.Abort:
        self._clock.cancel(call.timer)
        self._withdraw(call)
        return trio.lowlevel.Abort.SUCCEEDED

    def _expire(self, call: Call, *, for_good: bool = False) -> None:
        late = f"within {call.timeout:g} s"
        if call.number not in self._sent:
            self._withdraw(call)
            if self.absence is None:
                self._give_up(call, NotDelivered, f"the host had no room for it {late}")
            else:
                self._give_up(call, NoHost, f"no host took it {late} ({self.absence})")
        elif for_good:
            self._withdraw(call)
            self._give_up(call, OutcomeUnknown, f"the host did not answer {late}")
        else:
            call.timer = self._clock.call_later(GRACE, partial(self._expire, call, for_good=True))

    def _give_up(self, call: Call, kind: type[EinkornError], why: str) -> None:
        if call.doubtful:
            self._end(call, OutcomeUnknown(f"{call.label} may or may not have run: {why}"))
        else:
            self._end(call, kind(f"{call.label} did not run: {why}"))

    def _end(self, call: Call, outcome: Answer | EinkornError) -> None:
        self._clock.cancel(call.timer)
        call.timer, call.outcome = None, outcome
        if call.task is not None:
            trio.lowlevel.reschedule(call.task)
