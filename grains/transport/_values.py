"""Exceptions and statuses as bytes.

Both go as plain data. Teaching the codec einkorn's own classes would claim their names, and a
user's `Status` or `Killed` would then clash with them.
"""

from dataclasses import asdict, fields
from typing import Any, get_args

from einkorn._core.codec import Codec, Limits
from einkorn._core.errors import EinkornError, OutcomeUnknown
from einkorn._core.exits import Exit, StopReason
from einkorn._core.failures import ErrorInfo
from einkorn._core.portable import pack_error, unpack_error, without_details
from einkorn.supervision import Status

from ._frames import ERROR_BYTES

_EXITS = {cls.__name__: cls for cls in get_args(Exit)}
_ANY_SIZE = Codec(Limits(max_bytes=2**31 - 1))  # a host's own may be too tight for a traceback


def encode_error(codec: Codec, error: BaseException) -> bytes:
    """Packing leaves out what has no room. If very many names overflow even so, all details go."""
    packed = pack_error(codec, error)
    if len(data := _ANY_SIZE.encode(packed)) <= codec.limits.max_bytes + ERROR_BYTES:
        return data
    return _ANY_SIZE.encode(without_details(packed))


def decode_error(codec: Codec, data: bytes) -> Exception:
    try:
        return unpack_error(codec, _ANY_SIZE.decode(data))
    except EinkornError as error:  # which, as the call's own, would say that it had not run
        return OutcomeUnknown(f"the call ended with an error that cannot be read: {error}")


def flatten_status(status: Status) -> dict[str, Any]:
    plain = {field.name: getattr(status, field.name) for field in fields(status)}
    plain["children"] = [flatten_status(child) for child in status.children]
    if (exit := status.last_exit) is not None:
        plain["last_exit"] = flatten_exit(exit)
    if status.failure is not None:
        plain["failure"] = [status.failure[0], status.failure[1].value]
    return plain


def rebuild_status(plain: dict[str, Any]) -> Status:
    plain["children"] = tuple(map(rebuild_status, plain["children"]))
    if plain["last_exit"] is not None:
        plain["last_exit"] = rebuild_exit(plain["last_exit"])
    if plain["failure"] is not None:
        plain["failure"] = (plain["failure"][0], StopReason(plain["failure"][1]))
    return Status(**plain)


def flatten_exit(exit: Exit) -> list[object]:
    parts = asdict(exit)
    if "reason" in parts:
        parts["reason"] = exit.reason.value
    return [type(exit).__name__, parts]


def rebuild_exit(plain: list[Any]) -> Any:
    name, parts = plain
    if "reason" in parts:
        parts["reason"] = StopReason(parts["reason"])
    if "error" in parts:
        parts["error"] = ErrorInfo(**parts["error"])
    return _EXITS[name](**parts)
