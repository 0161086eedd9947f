"""What can be done to a grain or an actor in another process, other than sending it a message.

A request's value is its subject and then its arguments. Results go as plain data: teaching the
codec einkorn's own classes would claim their names, and a user's `Status` would clash with them.
"""

from collections.abc import Awaitable, Callable
from dataclasses import asdict, fields, replace
from typing import Any, NamedTuple, get_args

import trio

from einkorn._core.exits import Exit, StopReason
from einkorn._core.failures import ErrorInfo
from einkorn.supervision import (
    Inspection,
    Status,
    cancel,
    fail,
    start_child,
    status,
    stop,
    stop_children,
    wait,
)

from ..classes._ref import GrainRef
from ..logs._serving import PageRequest
from ..operations._managing import bind, clear_quarantine, erase_grain, inspect, learn_name, touch

_LONGEST_WAIT = 10.0
_EXITS = {cls.__name__: cls for cls in get_args(Exit)}


class RequestKind(NamedTuple):
    """Says how the host does one request, and how its result travels."""

    run: Callable[..., Awaitable[Any]]
    repeatable: bool  # so it is resent if its answer is lost
    flatten: Callable[[Any], Any] = lambda result: result
    rebuild: Callable[[Any], Any] = lambda plain: plain
    only_reads: bool = False


async def _set_name(ref: GrainRef, name: str) -> None:
    learn_name(ref, name)


async def _touch(ref: GrainRef, from_now: float) -> None:
    if ref._existing_cell() is not None:
        touch(ref, trio.current_time() + from_now)


async def _read_log(ref: GrainRef, *request: Any) -> list[object]:
    return [*await ref._class.logs.serve(ref._key, PageRequest(*request))]


async def _wait_for_outcome(ref: GrainRef, uid: str, patience: float) -> object:
    from ..workflows import wait_for_outcome

    return await wait_for_outcome(ref, str(uid), min(float(patience), _LONGEST_WAIT))


async def _read_steps(ref: GrainRef, uid: str, slot: int) -> object:
    from ..workflows import steps_page

    return await steps_page(ref, str(uid), slot)


def _flatten_status(status: Status) -> dict[str, Any]:
    plain = {field.name: getattr(status, field.name) for field in fields(status)}
    plain["children"] = [_flatten_status(child) for child in status.children]
    if (exit := status.last_exit) is not None:
        plain["last_exit"] = _flatten_exit(exit)
    if status.failure is not None:
        plain["failure"] = [status.failure[0], status.failure[1].value]
    return plain


def _rebuild_status(plain: dict[str, Any]) -> Status:
    plain["children"] = tuple(map(_rebuild_status, plain["children"]))
    if plain["last_exit"] is not None:
        plain["last_exit"] = _rebuild_exit(plain["last_exit"])
    if plain["failure"] is not None:
        plain["failure"] = (plain["failure"][0], StopReason(plain["failure"][1]))
    return Status(**plain)


def _flatten_exit(exit: Exit) -> list[object]:
    parts = asdict(exit)
    if "reason" in parts:
        parts["reason"] = exit.reason.value
    return [type(exit).__name__, parts]


def _rebuild_exit(plain: list[Any]) -> Any:
    name, parts = plain
    if "reason" in parts:
        parts["reason"] = StopReason(parts["reason"])
    if "error" in parts:
        parts["error"] = ErrorInfo(**parts["error"])
    return _EXITS[name](**parts)


def _flatten_inspection(seen: Inspection) -> dict[str, Any]:
    plain = {field.name: getattr(seen, field.name) for field in fields(seen)}
    return plain | {"status": _flatten_status(seen.status)}


def _rebuild_inspection(plain: dict[str, Any]) -> Inspection:
    return replace(Inspection(**plain), status=_rebuild_status(plain["status"]))


REQUESTS = {
    "bind": RequestKind(lambda ref, name: bind(name, ref), True),
    "cancel": RequestKind(cancel, True),
    "christen": RequestKind(_set_name, True),
    "clear_quarantine": RequestKind(clear_quarantine, False),
    "erase": RequestKind(erase_grain, True),
    "fail": RequestKind(fail, False),
    "inspect": RequestKind(
        inspect, True, _flatten_inspection, _rebuild_inspection, only_reads=True
    ),
    "outcome": RequestKind(_wait_for_outcome, True, only_reads=True),
    "read_log": RequestKind(_read_log, True, only_reads=True),
    "start_child": RequestKind(start_child, False),
    "status": RequestKind(status, True, _flatten_status, _rebuild_status, only_reads=True),
    "steps": RequestKind(_read_steps, True, only_reads=True),
    "stop": RequestKind(stop, True),
    "stop_children": RequestKind(stop_children, False),
    "touch": RequestKind(_touch, True),
    "wait": RequestKind(wait, True, _flatten_exit, _rebuild_exit, only_reads=True),
}
