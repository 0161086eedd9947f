"""OpenTelemetry spans: one for each turn, each attempt at a step, and each call of a client.

Invariant: the parent travels in the message. Letting turns inherit their sender's context
variables was rejected: they would not survive the store, and would leak all the others too.
"""

import json
from collections.abc import Awaitable, Callable
from contextvars import Context, Token
from dataclasses import dataclass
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
    Fate,
    Message,
    ReminderTick,
    Spec,
    Turn,
    TurnHooks,
    describe_values,
    if_readable,
)

_SPAN_KINDS = {"ask": SpanKind.SERVER, "hook": SpanKind.INTERNAL}  # the rest is consumed


class Tracer(TurnHooks):
    def __init__(self, provider: Any) -> None:
        self._tracer = trace.get_tracer("einkorn", tracer_provider=provider)
        self._log = Log()
        self._open: dict[Message, _TurnSpan] = {}
        self._steps: dict[Turn, tuple[Span, Token[context.Context]]] = {}

    def message_sent(self, message: Message) -> None:
        message.trace = _traceparent(trace.get_current_span())

    def turn_began(self, turn: Turn) -> None:
        message = turn.message
        if _deserves_span(message) and (opened := self._guarded(self._start, message)):
            self._open[message] = opened
            message.trace = _traceparent(opened.span)  # for its tombstone, as it may begin a trace
            context.attach(trace.set_span_in_context(opened.span))  # the context ends with the turn

    def turn_ended(self, turn: Turn) -> None:
        if turn.cell.transactional and turn.message.ref is not None and turn.message in self._open:
            self._open[turn.message].ended = perf_counter()

    def message_over(self, message: Message, fate: Fate, error: BaseException | None) -> None:
        opened = self._open.pop(message, None)
        if fate == "rejected" and _deserves_span(message):
            opened = self._guarded(self._start, message)
        if opened is not None:
            self._guarded(opened.end, message, fate, error)
            if fate == "undone":  # so that a rerun is in the same trace
                message.trace = opened.parent or message.trace

    def step_began(self, turn: Turn, method: str, name: str) -> None:
        if span := self._guarded(
            self._start_step, turn.message, method, name, context.get_current()
        ):
            turn.message.trace = _traceparent(span)  # for its tombstone
            self._steps[turn] = span, context.attach(trace.set_span_in_context(span))

    def step_ended(self, turn: Turn, fate: Fate, error: BaseException | None) -> None:
        if (opened := self._steps.pop(turn, None)) is not None:
            context.detach(opened[1])
            self._guarded(_end, opened[0], turn.cell.spec, fate, error)

    async def call(
        self,
        spec: Spec,
        method: str,
        one_way: bool,
        perform: Callable[[str | None], Awaitable[Any]],
    ) -> Any:
        """Make a client's call inside a span, as `Traced` describes."""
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

    def _start(self, message: Message) -> "_TurnSpan":
        name, attributes = _identify(message.target.spec, message.handler.name)
        kind, origin = _kind_of(message), _span_context(cause := _cause_of(message))
        attributes["einkorn.kind"] = kind
        parent, links = None, []
        if origin is not None and _is_periodic(message) and not _reruns(message):
            links = [Link(origin)]  # or the trace that set the series would never end
        elif origin is not None:
            parent = trace.set_span_in_context(trace.NonRecordingSpan(origin))
        span_kind = _SPAN_KINDS.get(kind, SpanKind.CONSUMER)
        span = self._tracer.start_span(name, parent, span_kind, attributes, links)
        if span.is_recording():
            span.set_attributes(_details(message))
        return _TurnSpan(span, None if parent is None else cause, perf_counter())

    def _start_step(
        self, message: Message, method: str, step: str, parent: context.Context
    ) -> Span:
        cell = message.target
        (name, attributes), level = _identify(cell.spec, method), cell.spec.observe.current_message
        attributes |= {"einkorn.kind": "step", "einkorn.node": cell.runtime.id}
        attributes |= {"einkorn.message_id": message.id, "einkorn.attempt": message.attempt}
        if level != "none":
            name = f"{name}[{printable(step)}]"
            whole = message.handler.name[len(method) + 1 : -1]
            attributes["einkorn.step"] = printable(whole if level == "full" else step)
        return self._tracer.start_span(name, parent, SpanKind.INTERNAL, attributes)


def _deserves_span(message: Message) -> bool:
    """Not a system message, nor an actor's `run`, which may last for ever."""
    return (
        message.handler.spec is not None
        and message.handler is not message.target.spec.hooks.get("run")
    )


def _kind_of(message: Message) -> str:
    if isinstance(message, Delivery):
        return message.mail.kind
    if isinstance(message, ReminderTick):
        return "reminder"
    if message.ref is None:
        return "hook"
    return "task" if message.is_task else "tell" if message.one_way else "ask"


def _reruns(message: Message) -> int:
    return 0 if message.runs is None else int(message.runs.reruns)


def _is_periodic(message: Message) -> bool:
    if isinstance(message, Delivery):
        return message.body.period is not None
    return isinstance(message, ReminderTick) and message.spent is None


def _cause_of(message: Message) -> str | None:
    """A grain is activated for the first message that waits."""
    if message.ref is None and message.handler.name == "on_activate":
        cell = message.target.local_cell
        return next((first.trace for first in (cell and cell.mailbox) or ()), None)
    return message.trace


def _identify(spec: Spec, method: str) -> tuple[str, dict[str, Any]]:
    if spec.observe.current_message == "none":
        return spec.name, {"einkorn.class": spec.name}
    return f"{spec.name}.{method}", {"einkorn.class": spec.name, "einkorn.method": method}


def _details(message: Message) -> dict[str, Any]:
    """Read before the handler runs, as it may change its arguments."""
    cell, level = message.target, message.target.spec.observe.current_message
    details: dict[str, Any] = {"einkorn.node": cell.runtime.id}
    if isinstance(message, Delivery):
        details |= {"einkorn.message_id": message.id, "einkorn.attempt": message.attempt}
    if reruns := _reruns(message):
        details["einkorn.rerun"] = reruns
    if level in ("redacted", "full"):
        shown = describe_values(cell.runtime.codec, if_readable(message.arguments), level)
        details["einkorn.arguments"] = json.dumps(shown)
    if level == "full":
        details["einkorn.key"] = printable(cell.subject.removeprefix(f"{cell.spec.name}/"))
    return details


@dataclass(slots=True)
class _TurnSpan:
    """Is the span of a turn whose message is not over. The times are `perf_counter`'s."""

    span: Span
    parent: str | None  # its trace context
    began: float
    ended: float | None = None  # when a grain's handler did

    def end(self, message: Message, fate: Fate, error: BaseException | None) -> None:
        span = self.span
        if span.is_recording():
            if message.ref is not None and not isinstance(message, Delivery | ReminderTick):
                span.set_attribute("einkorn.mailbox_wait", self.began - message.sent_at)
            if self.ended is not None:
                span.set_attribute("einkorn.commit_wait", perf_counter() - self.ended)
        _end(span, message.target.spec, fate, error)


def _end(span: Span, spec: Spec, fate: Fate, error: BaseException | None) -> None:
    if span.is_recording():
        span.set_attribute("einkorn.outcome", fate)
        if error is not None:
            uncommitted = isinstance(error, StoreError | OutcomeUnknown)
            _record(span, spec, error, uncommitted or fate in ("crashed", "rejected"))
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
