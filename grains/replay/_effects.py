"""Tells from Python's audit events what a replayed turn is about to do to the outside."""

import os
from pathlib import Path
from typing import Any

_EFFECTS = {
    **dict.fromkeys(("socket.connect", "socket.bind", "socket.sendto"), "the network"),
    **dict.fromkeys(("socket.sendmsg", "socket.getaddrinfo"), "the network"),
    **dict.fromkeys(("socket.gethostbyname", "socket.gethostbyaddr"), "the network"),
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.exec", "os.fork"), "a subprocess"),
    **dict.fromkeys(("os.posix_spawn", "os.spawn", "os.forkpty"), "a subprocess"),
}
_FILE_EVENTS = ("open", "os.remove", "os.rename", "os.truncate", "shutil.rmtree", "sqlite3.connect")
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_TRUNC

EVENTS = frozenset([*_EFFECTS, *_FILE_EVENTS])


def effect_of(event: str, arguments: tuple[Any, ...], scratch: Path) -> str | None:
    """Name the effect of one of `EVENTS`, if it has any. Files under `scratch` do not count."""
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
