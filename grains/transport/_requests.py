"""What can be done to a grain or an actor in another process, other than sending it a message.

A request's value is its subject and then its arguments. Results go as plain data.
"""

from collections.abc import Awaitable, Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import trio

from einkorn.supervision import (
    Inspection,
    cancel,
    fail,
    start_child,
    status,
    stop,
    stop_children,
    wait,
)

from .._operations import clear_quarantine, inspect, learn_name, touch
from .._ref import GrainRef
from ._values import flatten_exit, flatten_status, rebuild_exit, rebuild_status


class RequestKind(NamedTuple):
    run: Callable[..., Awaitable[Any]]
    repeatable: bool  # so it is resent if its answer is lost
    flatten: Callable[[Any], Any] = lambda result: result
    rebuild: Callable[[Any], Any] = lambda plain: plain
    only_reads: bool = False


async def _christen(ref: GrainRef, name: str) -> None:
    learn_name(ref, name)


async def _touch(ref: GrainRef, from_now: float) -> None:
    if ref._existing_cell() is not None:
        touch(ref, trio.current_time() + from_now)


def _flatten_inspection(seen: Inspection) -> dict[str, Any]:
    plain = {field.name: getattr(seen, field.name) for field in fields(seen)}
    return plain | {"status": flatten_status(seen.status)}


def _rebuild_inspection(plain: dict[str, Any]) -> Inspection:
    return replace(Inspection(**plain), status=rebuild_status(plain["status"]))


REQUESTS = {
    "cancel": RequestKind(cancel, True),
    "christen": RequestKind(_christen, True),
    "clear_quarantine": RequestKind(clear_quarantine, False),
    "fail": RequestKind(fail, False),
    "inspect": RequestKind(
        inspect, True, _flatten_inspection, _rebuild_inspection, only_reads=True
    ),
    "start_child": RequestKind(start_child, False),
    "status": RequestKind(status, True, flatten_status, rebuild_status, only_reads=True),
    "stop": RequestKind(stop, True),
    "stop_children": RequestKind(stop_children, False),
    "touch": RequestKind(_touch, True),
    "wait": RequestKind(wait, True, flatten_exit, rebuild_exit, only_reads=True),
}
