"""The heap's errors, and its record of a hook that went wrong."""

from dataclasses import dataclass
from traceback import walk_tb
from types import FrameType

from einkorn._core.errors import EinkornError
from einkorn._core.failures import MAX_TEXT
from einkorn._core.text import shorten

Source = tuple[str, int]


class Collected(EinkornError):
    """A managed object was touched after its heap had collected it."""


class Resurrection(EinkornError):
    """An object that is being collected was to be stored through an edge. Nothing was stored."""


@dataclass(frozen=True, slots=True)
class CloseError:
    """Is an entry of `heap.errors`. It holds no frames, so it keeps nothing alive."""

    cls: type
    message: str
    src: Source


def collected(cls: type, attempt: str) -> Collected:
    return Collected(
        f"cannot {attempt}: this {cls.__qualname__} was collected when nothing reached it any "
        "more. A variable does not keep it alive; an open scope or a path from heap.roots does"
    )


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def source_of(hook: object) -> Source:
    code = getattr(hook, "__code__", None)
    return ("<unknown>", 0) if code is None else (code.co_filename, code.co_firstlineno)


def describe(error: BaseException, src: Source) -> tuple[str, Source]:
    """Return what was raised, and the last line outside einkorn on its way, or else `src`."""
    for frame, line in walk_tb(error.__traceback__):
        if package_of(frame) != "einkorn":
            src = frame.f_code.co_filename, line
    try:
        text = shorten(str(error), MAX_TEXT)
    except Exception:
        text = "<its __str__ failed>"
    name = type(error).__name__
    return f"{name}: {text}" if text else name, src
