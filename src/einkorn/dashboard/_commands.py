"""Writes the commands that the page offers. Each runs as shown, in a POSIX shell in any folder."""

import os
import re
import shlex
import sys
from itertools import groupby
from pathlib import Path
from types import ModuleType
from typing import NamedTuple
from urllib.parse import unquote

from einkorn.grains import GrainSpec, Key
from einkorn.grains._keys import show_key
from einkorn.store import Backend

_FROM_THE_SHELL = '"$EINKORN_STORE"'
_MAY_HOLD_A_PASSWORD = re.compile(r"://.*:.*@|password", re.DOTALL)
_JOINERS = "\u200c\u200d"


class Launch(NamedTuple):
    """Holds what `einkorn run` was given. A program that opens its own system has none of it."""

    app: ModuleType | None = None
    store: str | None = None
    tls: str | None = None


class Commands:
    """Gives None for each command if the store is in memory, which no command can reach."""

    def __init__(self, backend: Backend, launch: Launch) -> None:
        self._app = launch.app
        self._store = _store_word(backend, launch.store)
        self._tls = ["--tls", os.path.abspath(launch.tls)] if launch.tls else []
        self.needs_variable = self._store == _FROM_THE_SHELL

    def write(self, *words: object, arguments: tuple[str, ...] = ()) -> str | None:
        """Write a command. `arguments` are users' text, which may look like an option."""
        if self._store is None:
            return None
        store, given = ["--store", self._store], [*map(quote, arguments)]
        has_dash = any(one.startswith("-") for one in arguments)
        rest = [*store, "--", *given] if has_dash else [*given, *store]
        return " ".join(["einkorn", *(quote(str(word)) for word in words), *rest])

    def on_grain(self, *words: str, type: str, key: Key) -> str | None:
        return self.write(*words, *["--id"] * isinstance(key, int), arguments=(type, show_key(key)))

    def retry(self, sequence: int) -> str | None:
        return self.write("parked", "retry", sequence, *self._tls)

    def cancel(self, uid: str) -> str | None:
        return self.write("workflows", "cancel", uid, *self._tls)

    def list_marks(self) -> str | None:
        return self.write("quarantine", "list", *self._tls)

    def clear(self, type: str, key: Key | None, subject: str) -> str | None:
        if key is None:
            return self.write("quarantine", "clear", *self._tls, arguments=(subject,))
        return self.on_grain("quarantine", "clear", *self._tls, type=type, key=key)

    def with_app(
        self, spec: GrainSpec | None, *words: object, arguments: tuple[str, ...] = ()
    ) -> str | None:
        """Write a command that needs a class's code: APP, or else its own file, if it has one."""
        module = self._app or (None if spec is None else sys.modules.get(spec.cls.__module__))
        if module is None or not getattr(module, "__file__", None):
            return None
        app, folder = _place_of(module)
        command = self.write(*words, "--app", app, arguments=arguments)
        return command and (f"cd {quote(str(folder))} && {command}" if folder else command)


def _store_word(backend: Backend, url: str | None) -> str | None:
    if backend.folder is not None:
        return quote(os.path.abspath(backend.folder))
    if not backend.fenced:
        return None
    return (
        _FROM_THE_SHELL if url is None or _MAY_HOLD_A_PASSWORD.search(unquote(url)) else quote(url)
    )


def _place_of(module: ModuleType) -> tuple[str, Path | None]:
    """Return a module's file; or its name and its root, if a package above it has no `__init__`."""
    file = Path(os.path.abspath(str(module.__file__)))
    name = module.__spec__.name if module.__spec__ else ""
    depth = name.count(".") + (file.stem == "__init__")
    if all((folder / "__init__.py").is_file() for folder in file.parents[:depth]):
        return str(file), None
    return name, file.parents[min(depth, len(file.parents) - 1)]


def quote(text: str) -> str:
    """Quote a word for the shell. A character that the page would escape comes from `printf`."""

    def is_shown(at: int) -> bool:
        joins = text[at] in _JOINERS and at > 0 and not text[at - 1].isascii()
        return joins or text[at].isprintable() or text[at] == "\n"

    pieces = []
    for shown, places in groupby(range(len(text)), is_shown):
        piece = "".join(text[at] for at in places)
        if shown:
            pieces.append(shlex.quote(piece))
        else:
            octal = "".join(f"\\{byte:03o}" for byte in piece.encode(errors="surrogateescape"))
            pieces.append(f"\"$(printf '{octal}')\"")
    return "".join(pieces) or "''"
