"""Handles the libraries' exceptions that are more than their `args` and attributes.

Each is recognised only if its library has been imported.
"""

import io
import sys
from contextlib import suppress
from itertools import accumulate
from typing import Any

_MAX_LINES = 5_000  # of a ValidationError: packing them holds up the loop
_LINE_BYTES = 64  # about what a line takes besides its texts


def _library_class(module: str, name: str) -> Any:
    """Return a library's class if it is imported, or else a tuple of no classes."""
    return getattr(sys.modules.get(module), name, ())


def is_opaque(cls: type) -> bool:
    """Say whether a class's state is out of Python's reach, and needs `opaque_state`."""
    names = ("ValidationError", "PydanticCustomError")
    return issubclass(cls, tuple(_library_class("pydantic_core", name) for name in names))


def opaque_state(error: Any, room: int, left_out: list[str]) -> list[object]:
    """Take an exception apart, and add to `left_out` the lines for which there is no room.

    The list is flat, so that each input and each entry of a context travels or stays by itself.
    """
    if not isinstance(error, _library_class("pydantic_core", "ValidationError")):
        context = error.context or {}
        return [[error.type, error.message(), list(context)], *context.values()]
    title, _, input_type, hide_input = error.__reduce__()[1]
    lines = error.errors()[:_MAX_LINES]
    sizes = accumulate(len(ascii((e["type"], e["loc"], e["msg"]))) + _LINE_BYTES for e in lines)
    lines = lines[: sum(size <= room // 2 for size in sizes)]
    if len(lines) < error.error_count():
        left_out.append(f"the last {error.error_count() - len(lines):,} of its errors")
    outline = [[e["type"], e["loc"], e["msg"], list(e.get("ctx", ()))] for e in lines]
    # Only pydantic's own types have a page in its manual.
    known = ["url" in line for line in lines]
    values = [value for e in lines for value in (e["input"], *e.get("ctx", {}).values())]
    return [[title, input_type, hide_input, outline, known], *values]


def from_opaque_state(cls: Any, state: list[Any]) -> Any:
    """Build the exception that `opaque_state` took apart."""
    core, values = sys.modules["pydantic_core"], iter(state[1:])
    if not issubclass(cls, core.ValidationError):
        kind, message, keys = state[0]
        return _custom_error(cls, kind, message, {key: next(values) for key in keys})
    title, input_type, hide_input, outline, known = state[0]
    lines = []
    for (kind, loc, message, keys), is_known in zip(outline, known, strict=True):
        line = {"type": kind, "loc": loc, "input": next(values)}
        context = {key: next(values) for key in keys}
        if is_known and _message_of(core, line | {"ctx": context}, input_type) == message:
            line |= {"ctx": context} if context else {}
        else:
            line["type"] = _custom_error(core.PydanticCustomError, kind, message, context)
        lines.append(line)
    return cls.from_exception_data(title, lines, input_type, hide_input)


def _message_of(core: Any, line: dict[str, Any], input_type: str) -> object:
    """Return the line's message in this process's pydantic, which may be another version."""
    with suppress(KeyError, TypeError, ValueError):
        return core.ValidationError.from_exception_data("", [line], input_type).errors()[0]["msg"]
    return None


def _custom_error(cls: Any, kind: str, message: str, context: dict[str, object]) -> Any:
    # pydantic takes the finished message for a template, and has no escape for its braces.
    context = {key: value for key, value in context.items() if f"{{{key}}}" not in message}
    new = sys.modules["pydantic_core"].PydanticCustomError.__new__
    return new(cls, kind, message, context or None)


def close_missing_body(error: Any) -> None:
    """Give urllib's `HTTPError` a closed body: without a file, even `hasattr` fails on it."""
    if isinstance(error, _library_class("urllib.error", "HTTPError")):
        sys.modules["urllib.response"].addbase.__init__(error, io.BytesIO())
        error.close()  # so that reading it fails, and does not pass for an empty body
