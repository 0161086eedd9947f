"""OpenTelemetry spans: one for each turn, and one for each call of a client.

Invariant: the parent travels in the message. Letting turns inherit their sender's context
variables was rejected: they would not survive the store, and would leak all the others too.
"""

import json
from collections.abc import Awaitable, Callable
from contextvars import Context
from time import perf_counter
from typing import Any

from opentelemetry import context, trace
from opentelemetry.trace import Link, Span, SpanContext, SpanKind, StatusCode

from einkorn._core.errors import OutcomeUnknown, StoreError
from einkorn._core.failures import ErrorInfo
from einkorn._core.log import Log
from einkorn._core.text import printable
from einkorn._core.traceparent import TraceParent
from einkorn.grains import Delivery
from einkorn.supervision import (
    Observer,
    ReminderTick,
    Spec,
    Turn,
    TurnTiming,
    if_readable,
    reveal_values,
)

_SPAN_KINDS = {"ask": SpanKind.SERVER, "hook": SpanKind.INTERNAL}  # the rest is consumed


class Tracer(Observer):
    def __init__(self, provider: Any) -> None:
        self._tracer = trace.get_tracer("einkorn", tracer_provider=provider)
        self._log = Log()

    def sent(self, message: Turn, trip: TurnTiming) -> None:
        message.trace = _traceparent(trace.get_current_span())

    def began(self, turn: Turn, trip: TurnTiming) -> None:
        if _deserves_span(turn) and (span := self._guarded(self._start_turn, turn)) is not None:
            trip.span = span
            turn.trace = _traceparent(span)  # for its tombstone, as it may begin a trace
            context.attach(trace.set_span_in_context(span))  # the context ends with the turn

    def over(self, turn: Turn, trip: TurnTiming) -> None:
        if trip.began is None and _deserves_span(turn):
            trip.span = self._guarded(self._start_turn, turn)
        if trip.span is not None:
            self._guarded(_end_turn, turn, trip)

    async def call(
        self,
        spec: Spec,
        method: str,
        one_way: bool,
        perform: Callable[[str | None], Awaitable[Any]],
    ) -> Any:
        """A client's. See `Traced`."""
        name, attributes = _identify(spec, method)
        kind = SpanKind.PRODUCER if one_way else SpanKind.CLIENT
        span = self._guarded(self._tracer.start_span, name, context.get_current(), kind, attributes)
        if span is None:
            return await perform(None)
        try:
            return await perform(_traceparent(span))
        except Exception as error:
            refused = method in spec.methods and spec.methods[method].refuses(error)
            self._guarded(_record, span, spec, error, not refused)
            raise
        finally:
            self._guarded(span.end)

    def _guarded(self, function: Callable[..., Any], *arguments: object) -> Any:
        """A sampler or an exporter must not fail a turn, nor count against its `@ek.requires`."""
        try:
            return Context().run(function, *arguments)
        except Exception as error:
            self._log.warning("a span was lost: %s", ErrorInfo.of(error))
            return None

    def _start_turn(self, turn: Turn) -> Span:
        name, attributes = _identify(turn.cell.spec, turn.handler.name)
        kind, origin = _kind_of(turn), _span_context(_cause_of(turn))
        attributes["einkorn.kind"] = kind
        parent, links = None, []
        if origin is not None and _is_periodic(turn):
            links = [Link(origin)]  # or the trace that set the series would never end
        elif origin is not None:
            parent = trace.set_span_in_context(trace.NonRecordingSpan(origin))
        span_kind = _SPAN_KINDS.get(kind, SpanKind.CONSUMER)
        span = self._tracer.start_span(name, parent, span_kind, attributes, links)
        if span.is_recording():
            span.set_attributes(_details(turn))
        return span


def _deserves_span(turn: Turn) -> bool:
    """Not the runtime's own errands, nor an actor's `run`, which may last for ever."""
    return turn.handler.spec is not None and turn.handler is not turn.cell.spec.hooks.get("run")


def _kind_of(turn: Turn) -> str:
    if isinstance(turn, Delivery):
        return turn.mail.kind
    if isinstance(turn, ReminderTick):
        return "reminder"
    if turn.ref is None:
        return "hook"
    is_beside_mailbox = turn.trip is not None and turn.cell.turn is not turn
    return "task" if is_beside_mailbox else "tell" if turn.one_way else "ask"


def _is_periodic(turn: Turn) -> bool:
    if isinstance(turn, Delivery):
        return turn.body.period is not None
    return isinstance(turn, ReminderTick) and turn.spent is None


def _cause_of(turn: Turn) -> str | None:
    """A grain is activated for the first message that waits."""
    if turn.ref is None and turn.handler.name == "on_activate":
        return next((message.trace for message in turn.cell.mailbox or ()), None)
    return turn.trace


def _identify(spec: Spec, method: str) -> tuple[str, dict[str, Any]]:
    if spec.observe.current_message == "none":
        return spec.name, {"einkorn.class": spec.name}
    return f"{spec.name}.{method}", {"einkorn.class": spec.name, "einkorn.method": method}


def _details(turn: Turn) -> dict[str, Any]:
    """Read before the handler runs, as it may change its arguments."""
    cell, level = turn.cell, turn.cell.spec.observe.current_message
    details: dict[str, Any] = {"einkorn.node": cell.runtime.id}
    if isinstance(turn, Delivery):
        details |= {"einkorn.message_id": turn.id, "einkorn.attempt": turn.attempt}
    if level in ("redacted", "full"):
        shown = reveal_values(cell.runtime.codec, if_readable(turn.arguments), level)
        details["einkorn.arguments"] = json.dumps(shown)
    if level == "full":
        details["einkorn.key"] = printable(cell.subject.removeprefix(f"{cell.spec.name}/"))
    return details


def _end_turn(turn: Turn, trip: TurnTiming) -> None:
    span, now = trip.span, perf_counter()
    if span.is_recording():
        span.set_attribute("einkorn.outcome", trip.outcome)
        if trip.sent is not None:
            span.set_attribute("einkorn.mailbox_wait", (trip.began or now) - trip.sent)
        if trip.ended is not None and turn.ref is not None and turn.cell.transactional:
            span.set_attribute("einkorn.commit_wait", now - trip.ended)
        if trip.error is not None:
            uncommitted = isinstance(trip.error, StoreError | OutcomeUnknown)
            failed = uncommitted or trip.outcome in ("crashed", "rejected")
            _record(span, turn.cell.spec, trip.error, failed)
    span.end()


def _record(span: Span, spec: Spec, error: BaseException, failed: bool) -> None:
    """An exception's text often quotes keys and values, so it is shown only where they are."""
    kind = type(error).__name__
    if not failed:
        span.set_attribute("einkorn.raised", kind)
        return
    span.set_attribute("error.type", kind)
    span.set_status(StatusCode.ERROR, kind)
    event = {"exception.type": _qualified_name(type(error))}
    if spec.observe.current_message == "full":
        info = ErrorInfo.of(error)
        event["exception.message"] = printable(info.text, keep="\n")
        event["exception.stacktrace"] = printable(info.traceback, keep="\n")
    span.add_event("exception", event)


def _qualified_name(cls: type) -> str:
    """Name an exception's class as OpenTelemetry's own SDK does."""
    module = cls.__module__
    return cls.__qualname__ if module == "builtins" else f"{module}.{cls.__qualname__}"


def _traceparent(span: Span) -> str | None:
    own = span.get_span_context()
    if not own.is_valid:
        return None
    return str(TraceParent(own.trace_id, own.span_id, own.trace_flags, own.trace_state.to_header()))


def _span_context(traceparent: str | None) -> SpanContext | None:
    if (parent := TraceParent.parse(traceparent)) is None:
        return None
    state = trace.TraceState.from_header([parent.state]) if parent.state else None
    return SpanContext(parent.trace_id, parent.span_id, True, trace.TraceFlags(parent.flags), state)
