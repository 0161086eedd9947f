"""What an observer may see of a cell, as plain data, under its class's `@ek.observe`."""

import traceback
from collections.abc import Callable, Iterator, Mapping
from types import FrameType
from typing import Any

from einkorn._core.codec import Codec
from einkorn._core.errors import EinkornError

from ..declare._arguments import only_arguments
from ..turns._cell import Cell
from ..turns._turn import Turn

_MAX_SHOWN_BYTES = 4096  # of one value
_MAX_SHOWN_VALUES = 64


def describe_values(
    codec: Codec, values: Mapping[str, object], level: str
) -> dict[str, Any] | None:
    if level not in ("redacted", "full"):
        return None
    names = list(only_arguments(values))[:_MAX_SHOWN_VALUES]
    if level == "redacted":
        return {name: type(values[name]).__name__ for name in names}
    return {name: _plain(codec, values[name]) for name in names}


def _plain(codec: Codec, value: object) -> Any:
    """Describe a value without its own `__repr__`, which could raise or run long."""
    try:
        data = codec.sample(value)
        if len(data) <= _MAX_SHOWN_BYTES:
            return codec.describe(data)
    except EinkornError:
        return f"<{type(value).__name__}>"
    return f"<{type(value).__name__} of {len(data)} bytes>"


def if_readable(read: Callable[[], Mapping[str, object]]) -> Mapping[str, object]:
    """Return named values, or none if they cannot be decoded: a crash must still be recorded."""
    try:
        return {name: value for name, value in read().items() if isinstance(name, str)}
    except Exception:
        return {}


def describe_state(cell: Cell) -> dict[str, Any] | None:
    if (level := cell.spec.observe.state) == "none":
        return None
    return describe_values(cell.runtime.codec, if_readable(cell.fields), level)


def describe_message(turn: Turn | None) -> dict[str, Any] | None:
    if turn is None or (level := turn.cell.spec.observe.current_message) == "none":
        return None
    shown: dict[str, Any] = {"method": turn.handler.name}
    if level != "type_only":
        arguments = if_readable(turn.message.arguments)
        shown["arguments"] = describe_values(turn.cell.runtime.codec, arguments, level)
    return shown


def stack_of(turn: Turn | None) -> str:
    """Return where a suspended turn is waiting."""
    frames = _awaiting(turn and turn.coroutine)
    shown = ((frame, frame.f_lineno) for frame in frames if not is_plumbing(frame))
    return "".join(traceback.StackSummary.extract(shown).format())


def is_plumbing(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith(("einkorn.", "trio._core"))


def _awaiting(awaitable: Any) -> Iterator[FrameType]:
    while frame := _either(awaitable, "cr_frame", "gi_frame"):
        yield frame
        awaitable = _either(awaitable, "cr_await", "gi_yieldfrom")


def _either(awaitable: object, *names: str) -> Any:
    """Read an attribute only if its class has it, since a proxy could answer anything."""
    return next((getattr(awaitable, n) for n in names if hasattr(type(awaitable), n)), None)
