"""Exceptions as values, for other processes, stored replies and replays.

One is rebuilt from `args` and attributes, without `__init__`, and only from a class that this
process has already defined. `RemoteError` stands in for the rest.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from .codec import Codec
from .errors import EinkornError, Refusal, RemoteError, SchemaError
from .failures import ErrorInfo, leaves, members_of, native_attributes
from .rows import has_shape

# Module, class, text, traceback, whether it is a refusal, arguments and attributes, members.
PackedError = tuple[str, str, str, str, bool, bytes | None, list[object] | None]

_MAX_GROUP_DEPTH = 8
_MAX_GROUP_SIZE = 64
# A group's two travel apart. `obj` is whatever a mistyped name was looked for in: a grain's state.
_LEFT_OUT = (
    (BaseExceptionGroup, "message"),
    (BaseExceptionGroup, "exceptions"),
    (AttributeError, "obj"),
)


class RemoteRefusal(RemoteError, Refusal):
    """A `RemoteError` for a refusal, so that `except ek.Refusal` works without the class."""


class RemoteTraceback(Exception):
    """The cause of a rebuilt exception: where it was first raised."""


def detach(codec: Codec, error: BaseException) -> None:
    """Replace what it carries by copies, so that it shares no state with whoever raised it.

    What cannot be sent stays as it is, since the asker is owed the exception's own type.
    """
    for leaf in leaves(error):
        with suppress(Exception):  # its class may override any of this
            object.__setattr__(leaf, "args", tuple(_copy_or_keep(codec, a) for a in leaf.args))
            attributes = vars(leaf)
            for name, value in attributes.items():
                attributes[name] = _copy_or_keep(codec, value)
            for name, value in native_attributes(leaf).items():
                object.__setattr__(leaf, name, _copy_or_keep(codec, value))


def _copy_or_keep(codec: Codec, value: object) -> object:
    try:
        return codec.copy(value)
    except EinkornError:
        return value


def pack_error(codec: Codec, error: BaseException, depth: int = 0) -> list[Any]:
    """Plain data, which any codec can encode. Never raises."""
    info, cls = ErrorInfo.of(error), type(error)
    members = None
    if isinstance(error, BaseExceptionGroup) and depth < _MAX_GROUP_DEPTH:
        members = [pack_error(codec, e, depth + 1) for e in members_of(error)[:_MAX_GROUP_SIZE]]
    try:
        args = (error.message,) if isinstance(error, BaseExceptionGroup) else error.args
        body = codec.encode([args, _attributes(codec, error)])
    except Exception:
        body = None
    module, refusal = str(cls.__module__), isinstance(error, Refusal)
    return [module, cls.__qualname__, info.text, info.traceback, refusal, body, members]


def _attributes(codec: Codec, error: BaseException) -> dict[str, object]:
    found = dict(vars(error))
    left_out = [name for cls, name in _LEFT_OUT if isinstance(error, cls)]
    for name, value in native_attributes(error).items():
        if not name.startswith("__") and name not in left_out:
            with suppress(EinkornError):  # most are hints, not worth losing the type for
                found[name] = codec.copy(value)
    return found


def unpack_error(codec: Codec, packed: Any) -> Exception:
    """Raises `SchemaError` if `pack_error` did not make that."""
    if not has_shape(packed, PackedError):
        raise SchemaError("the bytes are damaged: they do not hold an exception")
    module, qualname, text, traceback, refusal, body, members = packed
    try:
        error = _rebuild(codec, _find_class(module, qualname), body, members)
    except Exception:
        stand_in = RemoteRefusal if refusal else RemoteError
        error = stand_in(qualname.rpartition(".")[2], text, traceback)
    cause = RemoteTraceback(f"\n{traceback}".rstrip())
    vars(BaseException)["__cause__"].__set__(error, cause)  # its class may be frozen
    return error


def _rebuild(codec: Codec, cls: type[Exception], body: bytes, members: Any) -> Exception:
    args, attributes = codec.decode(body)
    if issubclass(cls, BaseExceptionGroup):
        inner = [unpack_error(codec, member) for member in members]
        error: Exception = ExceptionGroup.__new__(cls, args[0], inner)  # type: ignore[type-var]
    else:
        error = _nearest_builtin(cls).__new__(cls, *args)
        object.__setattr__(error, "args", tuple(args))
    for name, value in attributes.items():
        if not name.startswith("__") or name == "__notes__":
            object.__setattr__(error, name, value)
    return error


def _nearest_builtin(cls: type[Exception]) -> Any:
    """Its `__new__` lays the object out, and runs none of the user's code."""
    return next(b for b in cls.__mro__ if b.__module__ == "builtins" and "__new__" in vars(b))


def _find_class(module: str, qualname: str) -> type[Exception]:
    found: object = sys.modules.get(module)
    for part in qualname.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    if isinstance(found, type) and issubclass(found, Exception):
        return found
    # A local class, or one whose module is `__main__` in one process and imported in the other.
    same_name = [cls for cls in _descendants(Exception) if cls.__qualname__ == qualname]
    exact = [cls for cls in same_name if cls.__module__ == module]
    if exact:
        return exact[-1]
    (only,) = {cls for cls in same_name if "__main__" in (module, cls.__module__)}
    return only


def _descendants(cls: type[Exception]) -> Iterator[type[Exception]]:
    for subclass in type.__subclasses__(cls):
        yield subclass
        yield from _descendants(subclass)
