"""The seam through which metrics and tracing see turns. `host.probe` is None while none looks.

    class Counting(Observer):
        def over(self, turn: Turn, trip: Trip) -> None:
            calls[turn.cell.spec.name, turn.handler.name, trip.outcome] += 1

    attach(host, observer)  # at any time, on the system's thread
    detach(host, observer)

Observers are called inside the turn loop, so they must be quick and must not raise. A turn keeps
the observers that first saw it: `over` follows `began` exactly once, even after `detach`. They see
hooks too (`turn.ref` is None), and the runtime's own errands (`turn.handler.spec` is None).
"""

from contextvars import Context
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal

from einkorn._core.errors import (
    ActorGone,
    MailboxFull,
    NotDelivered,
    OutcomeUnknown,
    Quarantined,
    StoreError,
)

if TYPE_CHECKING:
    from ._cell import Failure
    from ._runtime import Runtime
    from ._turn import Turn

# "cut": ended early through no fault of its own, or its commit failed. "rejected": it never began.
Fate = Literal["ok", "refused", "crashed", "cut", "rejected"]

_REJECTIONS = (ActorGone, MailboxFull, NotDelivered, Quarantined)


class Observer:
    def sent(self, message: "Turn", trip: "TurnTiming") -> None:
        """In the sender's stack and context, on the sender's node. It has no cell yet."""

    def began(self, turn: "Turn", trip: "TurnTiming") -> None:
        """Just before the handler, in the context that the handler will have."""

    def over(self, turn: "Turn", trip: "TurnTiming") -> None:
        """A message has been answered, which for a grain is after its commit, or a hook has ended.

        If it was "rejected", `began` was not called. A message that is withdrawn, or answered from
        its idempotency key, is never over.
        """


class TurnTiming:
    """What is known of one turn. Times are `perf_counter`'s."""

    sent: float | None = None  # or arrived from another process; None for stored mail and hooks
    began: float | None = None
    ended: float | None = None  # the handler did; the commit may be still to come
    outcome: Fate = "ok"
    error: BaseException | None = None
    span: Any = None  # the tracer's

    def __init__(self, observers: tuple[Observer, ...]) -> None:
        self._observers = observers

    def end(self, turn: "Turn", failure: "Failure | None") -> None:
        if self.began is None:
            return  # the last observer left while it was queued
        self.ended = perf_counter()
        if failure is not None:
            self.error = failure.error
            self.outcome = "crashed" if failure.crashed else "cut" if failure.cut else "refused"
        if turn.ref is None or self.outcome == "cut":  # no answer need follow
            self._be_over(turn)

    def answer(self, turn: "Turn", error: BaseException | None) -> None:
        if self.began is None:
            if not isinstance(error, _REJECTIONS) or not hasattr(turn, "cell"):
                return
            self.outcome, self.error = "rejected", error
        elif self.ended is None:
            return  # it is a hook, which is over when it ends
        elif error is not None and self.error is None:  # it came to light after the handler
            self.outcome = "cut" if isinstance(error, StoreError | OutcomeUnknown) else "crashed"
            self.error = error
        self._be_over(turn)

    def _be_over(self, turn: "Turn") -> None:
        turn.trip = None
        for observer in self._observers:
            observer.over(turn, self)


class Probe:
    def __init__(self, observers: tuple[Observer, ...]) -> None:
        self.observers = observers

    def arrive(self, message: "Turn") -> TurnTiming:
        trip = message.trip = TurnTiming(self.observers)
        trip.sent = perf_counter()
        return trip

    def send(self, message: "Turn") -> None:
        trip = self.arrive(message)
        for observer in self.observers:
            observer.sent(message, trip)

    def begin(self, turn: "Turn", context: Context) -> None:
        """Tell the observers, in the context that the handler will have."""
        trip = turn.trip = turn.trip or TurnTiming(self.observers)
        trip.began = perf_counter()
        for observer in trip._observers:
            context.run(observer.began, turn, trip)


def attach(runtime: "Runtime", observer: Observer) -> None:
    runtime.probe = Probe((*(runtime.probe.observers if runtime.probe else ()), observer))


def detach(runtime: "Runtime", observer: Observer) -> None:
    rest = tuple(o for o in (runtime.probe.observers if runtime.probe else ()) if o is not observer)
    runtime.probe = Probe(rest) if rest else None
