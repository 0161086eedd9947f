"""Stops a replayed turn that is about to act on the outside, as Python's audit events show."""

import os
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from einkorn.supervision import CURRENT, Runtime

_EFFECTS = {
    **dict.fromkeys(("socket.connect", "socket.bind", "socket.sendto"), "the network"),
    **dict.fromkeys(("socket.sendmsg", "socket.getaddrinfo"), "the network"),
    **dict.fromkeys(("socket.gethostbyname", "socket.gethostbyaddr"), "the network"),
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.exec", "os.fork"), "a subprocess"),
    **dict.fromkeys(("os.posix_spawn", "os.spawn", "os.forkpty"), "a subprocess"),
}
_FILE_EVENTS = ("open", "os.remove", "os.rename", "os.truncate", "shutil.rmtree", "sqlite3.connect")
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_TRUNC

_EVENTS = frozenset([*_EFFECTS, *_FILE_EVENTS])

_guards: "weakref.WeakSet[EffectGuard]" = weakref.WeakSet()


class EffectGuard:
    """Calls `refuse` before each effect of a turn on this runtime, for as long as it is kept."""

    def __init__(self, runtime: Runtime, refuse: Callable[[str], None]) -> None:
        self._runtime = runtime
        self._refuse = refuse
        self._older_threads = set(threading.enumerate())
        self._scratch = Path(tempfile.gettempdir()).resolve()
        _guards.add(self)
        _install_hook()

    def check(self, event: str, arguments: tuple[Any, ...]) -> None:
        if self._is_here() and (effect := _effect_of(event, arguments, self._scratch)):
            self._refuse(effect)

    def _is_here(self) -> bool:
        if (turn := CURRENT.get()) is not None:
            return turn.cell.runtime is self._runtime
        # A plain thread does not inherit the turn's context, so a new one is taken for the turn's.
        return not self._runtime.closed and threading.current_thread() not in self._older_threads


@cache
def _install_hook() -> None:
    """Add the audit hook, which cannot be removed, and so only in a process that replays."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        for guard in list(_guards) if event in _EVENTS else ():
            guard.check(event, arguments)

    sys.addaudithook(hook)
    os.register_at_fork(after_in_child=_guards.clear)  # their systems stay with the parent


def _effect_of(event: str, arguments: tuple[Any, ...], scratch: Path) -> str | None:
    """Name the effect of an event, if it has any. Files under `scratch` do not count."""
    if event in _EFFECTS:
        return _EFFECTS[event]
    for path in _changed_paths(event, arguments):
        if not isinstance(path, int):  # a descriptor was judged when it was opened
            file = Path(os.path.abspath(os.fsdecode(path)))
            harmless = file.is_relative_to("/dev") or "__pycache__" in file.parts
            if not (harmless or file.resolve().is_relative_to(scratch)):
                return f"write access to {file}"
    return None


def _changed_paths(event: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    match event, arguments:
        case "open", (path, _, flags):
            return (path,) if flags & _WRITING else ()
        case "os.remove", (_, int(folder)) if folder >= 0:
            return ()  # a step of `rmtree`, which was judged as a whole
        case "sqlite3.connect", (":memory:" | "",):
            return ()
    return arguments[: 2 if event == "os.rename" else 1]
