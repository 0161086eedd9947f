"""What can be done to a grain or an actor in another process, other than sending it a message.

A request's value is its subject and then its arguments. Results go as plain data.
"""

from collections.abc import Awaitable, Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import trio

from einkorn._core.errors import NotDelivered, OutcomeUnknown, SchemaError
from einkorn.supervision import (
    Inspection,
    Ref,
    cancel,
    fail,
    start_child,
    status,
    stop,
    stop_children,
    wait,
)

from .._operations import clear_quarantine, inspect, touch
from .._ref import GrainRef
from .._system_messages import christen
from ._calls import Call, Destination
from ._frames import Request
from ._values import flatten_exit, flatten_status, rebuild_exit, rebuild_status

_LONG_WAIT = 3600.0


class Verb(NamedTuple):
    run: Callable[..., Awaitable[Any]]
    repeatable: bool  # so it is resent if its answer is lost
    flatten: Callable[[Any], Any] = lambda result: result
    rebuild: Callable[[Any], Any] = lambda plain: plain
    only_reads: bool = False


async def _christen(ref: GrainRef, name: str) -> None:
    christen(ref, name)


async def _touch(ref: GrainRef, from_now: float) -> None:
    if ref._existing_cell() is not None:
        touch(ref, trio.current_time() + from_now)


def _flatten_inspection(seen: Inspection) -> dict[str, Any]:
    plain = {field.name: getattr(seen, field.name) for field in fields(seen)}
    return plain | {"status": flatten_status(seen.status)}


def _rebuild_inspection(plain: dict[str, Any]) -> Inspection:
    return replace(Inspection(**plain), status=rebuild_status(plain["status"]))


VERBS = {
    "cancel": Verb(cancel, True),
    "christen": Verb(_christen, True),
    "clear_quarantine": Verb(clear_quarantine, False),
    "fail": Verb(fail, False),
    "inspect": Verb(inspect, True, _flatten_inspection, _rebuild_inspection, only_reads=True),
    "start_child": Verb(start_child, False),
    "status": Verb(status, True, flatten_status, rebuild_status, only_reads=True),
    "stop": Verb(stop, True),
    "stop_children": Verb(stop_children, False),
    "touch": Verb(_touch, True),
    "wait": Verb(wait, True, flatten_exit, rebuild_exit, only_reads=True),
}


async def perform_verb(
    send: Callable[[Call, float], Awaitable[Any]],
    ref: Ref,
    to: Destination,
    name: str,
    *subject_and_arguments: object,
) -> Any:
    verb = VERBS[name]
    fields = name, "", ref._runtime.codec.encode(list(subject_and_arguments))
    endless = name == "wait"  # though each call has its deadline
    while True:
        call = Call(f"{name} {ref._label()}", Request, fields, to, resendable=verb.repeatable)
        try:
            plain = await send(call, _LONG_WAIT if endless else ref._options.timeout)
        except (NotDelivered, OutcomeUnknown):
            if not endless or trio.current_time() < call.deadline:
                raise
        else:
            return _rebuilt(verb, plain, call)


def _rebuilt(verb: Verb, plain: object, call: Call) -> Any:
    try:
        return verb.rebuild(plain)
    except (TypeError, ValueError, LookupError) as error:
        raise SchemaError(f"the answer to {call.label} is malformed: {error!r}") from error
