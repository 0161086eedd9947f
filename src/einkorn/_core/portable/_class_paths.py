"""Says where a class is defined, and finds it there again among the classes of this process.

A path comes from another process or from the store, and may name anything. So nothing is imported
but einkorn's own errors.
"""

import importlib
import sys
from collections import defaultdict
from pathlib import PurePath
from typing import NamedTuple

from ..codec.classes._origins import SCRIPTS, class_at

_LOADED_ON_USE = "einkorn.supervision.heap._errors"
# Store format 1 names these modules for errors that are now in `errors.py`.
_FORMER_ERROR_MODULES = [
    f"einkorn.grains.{name}"
    for name in ("_shards", "_suspects", "cluster._router", "transport._calls", "transport._link")
]


class ClassPath(NamedTuple):
    module: str
    qualname: str
    script: str = ""  # for a class in `__main__`: the name under which others import that
    bases: str = ""  # for the same: the names of its bases
    variable: str = ""  # for a class from a function: the global of its module that holds it
    address: int = 0  # for one that no name leads to: its id, for the process that defined it


PackedPath = tuple[str, str, str, str, str, int]


def path_of(cls: type) -> ClassPath:
    """Describe a class so that `ClassFinder` can find it, here or in another process."""
    module, qualname = str(cls.__module__), cls.__qualname__
    script, bases = (_import_name(module), _bases(cls)) if module in SCRIPTS else ("", "")
    if _follow(module, qualname) is cls:
        return ClassPath(module, qualname, script, bases)
    names = dict(getattr(sys.modules.get(module), "__dict__", {}))
    variable = next((name for name, value in names.items() if value is cls), "")
    return ClassPath(module, qualname, script, bases, variable, 0 if variable else id(cls))


class ClassFinder:
    """Finds the subclasses of `base`. It sees the unnamed ones as they were at its first search."""

    def __init__(self, base: type) -> None:
        self._base = base
        self._by_qualname: dict[str, list[type]] | None = None

    def find(self, path: ClassPath) -> type:
        """Return the one class that fits the path, or raise `LookupError`."""
        if path.module == _LOADED_ON_USE:
            importlib.import_module(_LOADED_ON_USE)
        modules = _modules_for(path)
        for module in modules:
            found = None if path.address else _follow(module, path.variable or path.qualname)
            if found is not None and self._base in found.__mro__:
                return found
        namesakes = self._namesakes(path.qualname)
        for module in modules:
            if fitting := [cls for cls in namesakes if cls.__module__ == module]:
                return _only(fitting, path)
        if path.module in SCRIPTS:
            # A script does not know its package, and its classes may have moved to a module since.
            last = path.script.rpartition(".")[2]
            same_file = [cls for cls in namesakes if cls.__module__.rpartition(".")[2] == last]
            return _only(same_file or [cls for cls in namesakes if _may_be_from(path, cls)], path)
        raise LookupError(f"{path.module}.{path.qualname} has not been imported")

    def _namesakes(self, qualname: str) -> list[type]:
        if self._by_qualname is None:
            self._by_qualname = defaultdict(list)
            classes, seen = [self._base], set[int]()
            for cls in classes:
                subclasses: list[type] = type.__subclasses__(cls)
                fresh = [subclass for subclass in subclasses if id(subclass) not in seen]
                seen.update(map(id, fresh))
                classes += fresh
                if not is_stand_in(cls):
                    self._by_qualname[cls.__qualname__].append(cls)
        return self._by_qualname.get(qualname, [])


def is_stand_in(cls: type) -> bool:
    """Say whether einkorn derived this class, to pass for its last base."""
    return "__einkorn_stand_in__" in vars(cls)


def _only(classes: list[type], path: ClassPath) -> type:
    classes = [cls for cls in classes if id(cls) == path.address] or classes
    # `slots=True` makes a second class, and the first lingers until it is collected.
    classes = [cls for cls in classes if "__slots__" in vars(cls)] or classes
    if len(classes) != 1:
        raise LookupError(f"{len(classes)} classes here could be {path.module}.{path.qualname}")
    return classes[0]


def _may_be_from(script: ClassPath, cls: type) -> bool:
    """Say whether a class may be the script's. A script's `Timeout` is never a library's."""
    file = getattr(sys.modules.get(cls.__module__), "__dict__", {}).get("__file__") or ""
    installed = {"site-packages", "dist-packages"}.intersection(PurePath(file).parts)
    standard = cls.__module__.partition(".")[0] in sys.stdlib_module_names
    return not (installed or standard) and script.bases in ("", _bases(cls))


def _bases(cls: type) -> str:
    return " ".join(base.__name__ for base in cls.__bases__)


def _modules_for(path: ClassPath) -> list[str]:
    """Return the modules that may define the class here, the likeliest first."""
    if path.module in _FORMER_ERROR_MODULES:
        return ["einkorn._core.errors"]
    if path.module not in SCRIPTS:
        return [path.module, *SCRIPTS]
    if path.script in ("", _import_name("__main__")):
        return [*SCRIPTS, path.script]
    return [path.script, *SCRIPTS]


def _import_name(module: str) -> str:
    names = getattr(sys.modules.get(module), "__dict__", {})
    if (spec := names.get("__spec__")) is not None:
        return str(spec.name)
    file = PurePath(names.get("__file__") or "")
    return file.stem if file.suffix == ".py" else ""


def _follow(module: str, qualname: str) -> type | None:
    found = class_at(module, qualname)
    # `from requests import Timeout` in a script does not make that the script's own class.
    if module in SCRIPTS and found is not None and found.__module__ not in SCRIPTS:
        return None
    return found
