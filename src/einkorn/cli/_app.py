"""Loads APP, the user's code, from a file or a module."""

import importlib
import os
import sys
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from einkorn._core.errors import StoreLocked
from einkorn._core.failures import ErrorInfo
from einkorn.grains import GrainSpec, grain_spec
from einkorn.supervision import declared

from ._command import Problem


@dataclass(frozen=True)
class App:
    given: str
    module: ModuleType
    root: Path | None  # the folder that had to go on sys.path; None if it is installed

    @property
    def provide(self) -> Mapping[Any, object] | None:
        provide = getattr(self.module, "provide", None)
        if not isinstance(provide, Mapping | None):
            kind = type(provide).__name__
            raise Problem(f"`provide` in {self.given} is a {kind}; make it a dict keyed by types")
        return provide

    def grain_class(self, name: str) -> type:
        """Return a grain class by the name that it is, or once was, stored under."""
        classes = [spec.cls for spec in declared("grain", name)]
        classes = [cls for cls in classes if self.name_of(cls)] or classes
        if len(classes) == 1:
            return classes[0]
        count = "more than one" if classes else "no"
        advice = f"give the file or module that defines {name}"
        raise Problem(f"{self.given} leads to {count} grain class {name}; {advice}")

    def grains(self, chosen: list[str] | None) -> list[GrainSpec]:
        """Give the classes of these names, or else all that have been imported."""
        if not (specs := declared_grains()):
            raise Problem(f"{self.given} defines no @ek.grain class, so there is nothing to host")
        if chosen is None:
            return specs
        return [grain_spec(self.grain_class(name), "--classes") for name in chosen]

    def name_of(self, cls: type) -> str | None:
        return next((name for name, value in vars(self.module).items() if value is cls), None)


def declared_grains() -> list[GrainSpec]:
    """Give the grain classes of all that has been imported."""
    return [spec for spec in declared("grain") if isinstance(spec, GrainSpec)]


def load_app(given: str) -> App:
    """Import it under its own name, so that its `if __name__ == "__main__"` block stays out."""
    is_file = given.endswith(".py") or os.sep in given or not given.partition(".")[0]
    root, name = _place_of_file(given) if is_file else (Path(), given)
    sys.path.insert(0, str(root.resolve()))
    # Bytecode is matched to its source by the second, so it could hide a quick fix.
    sys.dont_write_bytecode = True
    module = import_module(given, name)
    if getattr(module, "__file__", None) is None:  # a bare folder, or built into Python
        raise Problem(f"{given} has no code of its own; give the file that defines the grain")
    file = Path(str(module.__file__)).resolve()
    top = root.resolve() / name.partition(".")[0]
    is_under_root = file.is_relative_to(top) or file.with_suffix("") == top
    if is_file and not is_under_root:
        raise Problem(f"{given} has the name of Python's module {name}; rename the file")
    return App(given, module, root if is_file or is_under_root else None)


def _place_of_file(given: str) -> tuple[Path, str]:
    """Return the folder from which a file is imported, and its dotted name from there."""
    path = Path(given)
    if os.path.isdir(path):
        path /= "__init__.py"
    if not os.path.isfile(path):
        raise Problem(f"there is no file {path}; give a Python file or a module's name")
    if path.suffix != ".py" or "." in path.stem:
        raise Problem(f"{given} cannot be imported; give it a name such as app.py")
    file = path.resolve()
    folder, parts = file.parent, [] if file.stem == "__init__" else [file.stem]
    while (folder / "__init__.py").is_file() and folder != folder.parent:
        folder, parts = folder.parent, [folder.name, *parts]
    return folder if path.is_absolute() else Path(os.path.relpath(folder)), ".".join(parts)


def import_module(given: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            advice = "give a Python file, or a module that imports from here"
            raise Problem(f"there is no module {name}; {advice}") from None
        what = f"{ErrorInfo.of(error)}{_where(error)}"
        guard = 'put what starts the program under `if __name__ == "__main__"`'
        advice = guard if isinstance(error, SystemExit | StoreLocked) else "mend that first"
        raise Problem(f"importing {given} raised {what}; {advice}") from None


def _where(error: BaseException) -> str:
    """Name the last line of module-level code on the way to the error."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
    return f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
