"""Makes an exception from the parts that have arrived, without running its constructor."""

import weakref
from collections.abc import Iterable
from contextlib import suppress
from types import MemberDescriptorType
from typing import Any, NamedTuple

from ..failures import MAX_TEXT, OnExit, unless_it_fails
from ..text import printable, shorten
from . import _library_errors as library_errors

_MAX_NAMES_IN_NOTE = 20
_NOTE = "einkorn left out what could not travel: "
_TEXT = "__einkorn_text__"

_stand_ins: "weakref.WeakValueDictionary[type, type]" = weakref.WeakValueDictionary()


class Parts(NamedTuple):
    """Holds what has arrived of an exception."""

    args: list[Any] | None
    attributes: dict[str, object]
    fields: dict[str, object]
    left_out: list[str]
    members: list[Exception]


def rebuild(cls: type, parts: Parts, text: str, on_exit: OnExit | None) -> Exception:
    """Return an instance of `cls` that has the text. Raises if the class allows none."""
    error = _assemble(cls, parts, text)
    if not _noted(error) or library_errors.is_opaque(cls):
        return error
    if unless_it_fails(on_exit, _is_presentable, error, text):
        return error
    # Its own methods need what was left out.
    stand_in = unless_it_fails(on_exit, lambda: _assemble(_stand_in(cls), parts, text))
    if stand_in is None:
        return error
    vars(stand_in)[_TEXT] = text
    return stand_in


def travels(name: str) -> bool:
    """Say whether an attribute is the exception's own, and not Python's."""
    return name == "__notes__" or not name.startswith("__")


def few_names(names: Iterable[str]) -> list[str]:
    """Cut the names of what was left out down to the size of a note."""
    distinct = [printable(name[:60])[:60] for name in dict.fromkeys(names)]
    return [*distinct[:_MAX_NAMES_IN_NOTE], *["more"] * (len(distinct) > _MAX_NAMES_IN_NOTE)]


def _assemble(cls: Any, parts: Parts, text: str) -> Exception:
    args = [text] if parts.args is None else parts.args
    error: Exception
    if library_errors.is_opaque(cls):
        error = library_errors.from_opaque_state(cls, args)
    elif issubclass(cls, BaseExceptionGroup):
        error = BaseExceptionGroup.__new__(cls, str(args[0]), parts.members)
    else:
        error = _blank(cls)
        vars(BaseException)["args"].__set__(error, tuple(args))
    vars(error).update({name: v for name, v in parts.attributes.items() if travels(name)})
    for name, value in parts.fields.items():
        if travels(name) and (member := field_of(cls, name)):
            member.__set__(error, value)
        elif travels(name):  # the class has lost its slots since
            vars(error)[name] = value
    library_errors.close_missing_body(error)
    if names := [name for name in few_names(parts.left_out) if name not in _noted(error)]:
        vars(error)["__notes__"] = [*_notes_of(error), _NOTE + ", ".join(names)]
    return error


def _noted(error: Exception) -> list[str]:
    """Return what its notes name as left out, on this or an earlier leg of its way."""
    notes = [note for note in _notes_of(error) if type(note) is str and note.startswith(_NOTE)]
    return [name for note in notes for name in note.removeprefix(_NOTE).split(", ")]


def _notes_of(error: Exception) -> list[object]:
    notes = vars(error).get("__notes__")
    return notes if isinstance(notes, list) else []


def _blank(cls: Any) -> Exception:
    """Make an instance by a built-in `__new__`, which runs none of the class's own code."""
    for base in cls.__mro__:
        if base.__module__ == "builtins" and "__new__" in vars(base):
            with suppress(TypeError):  # another base has the layout
                error: Exception = base.__new__(cls)
                return error
    raise TypeError(f"{cls.__qualname__} can be made only by its own constructor")


def field_of(cls: type, name: str) -> Any:
    """Return the descriptor of a slot, or of a field of a base that is written in C, or None."""
    if name == "characters_written" and issubclass(cls, OSError):
        return vars(OSError)[name]
    found = (vars(base).get(name) for base in cls.__mro__)
    return next((member for member in found if isinstance(member, MemberDescriptorType)), None)


def _is_presentable(error: Exception, text: str) -> bool:
    """Say whether an exception has its text, and bears a logger's or a debugger's questions."""
    return not hasattr(error, _TEXT) and shorten(str(error), MAX_TEXT) == text


class _FixedText:
    """Shields an exception's class, as a stand-in's first base, from needing its attributes."""

    __slots__ = ()

    def __init_subclass__(cls) -> None:
        """Skip the exception's own hook, which might register the stand-in, or want arguments."""

    def __str__(self) -> str:
        return str(vars(self).get(_TEXT, ""))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"

    def __getattr__(self, name: str) -> object:
        try:
            return super().__getattr__(name)  # type: ignore[misc]
        except Exception:
            raise AttributeError(f"{name!r} did not travel with this exception") from None


def _stand_in(cls: type) -> type:
    """Return a subclass of the same name, as an instance cannot have its own `__str__`."""
    if (found := _stand_ins.get(cls)) is None:
        names = {"__module__": cls.__module__, "__qualname__": cls.__qualname__}
        names["__einkorn_stand_in__"] = ""
        found = _stand_ins[cls] = type(cls.__name__, (_FixedText, cls), names)
    return found
