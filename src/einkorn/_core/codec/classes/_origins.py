"""Finds where a class is defined, which is what tells it from other classes of its name.

Nothing here imports a module: an origin may come from stored bytes.
"""

import re
import sys
import typing
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

SCRIPTS = ("__main__", "__mp_main__")  # multiprocessing runs a script again as the second


def origin_of(cls: type) -> str:
    """Return text like `billing:Invoice.Stage`, or `api:Page[orders:Status]` for a model."""
    generic = generic_base(cls)
    if generic is None:
        return f"{_importable_name(str(cls.__module__))}:{cls.__qualname__}"
    arguments = vars(cls)["__pydantic_generic_metadata__"]["args"]
    return f"{origin_of(generic)}[{','.join(map(origin_of, _classes_in(arguments)))}]"


def generic_base(cls: type) -> type | None:
    """Return `Page` for the class that pydantic makes of `Page[int]`."""
    base: type | None = vars(cls).get("__pydantic_generic_metadata__", {}).get("origin")
    return base


def _classes_in(annotations: Iterable[Any]) -> Iterator[type]:
    """Yield the classes in annotations, but for Python's own, which a model's name shows."""
    for annotation in annotations:
        if arguments := typing.get_args(annotation):
            yield from _classes_in(arguments)
        elif isinstance(annotation, type) and annotation.__module__ not in ("builtins", "typing"):
            yield annotation


def _importable_name(module: str) -> str:
    """Return the name that a module is imported by, which for the script `app.py` is `app`."""
    if module not in SCRIPTS:
        return module
    script = sys.modules.get(module)
    if spec := getattr(script, "__spec__", None):
        return str(spec.name)
    stem = Path(getattr(script, "__file__", None) or "").stem
    return stem if stem.isidentifier() else "__main__"


def is_from_script(cls: type) -> bool:
    return cls.__module__ in SCRIPTS


def dotted(origin: str) -> str:
    """Return an origin as code would write it."""
    return origin.replace(":", ".")


def defined_at(origin: str) -> type | None:
    """Return the class that a loaded module has in that place, be it only by an import."""
    module, _, qualname = origin.partition(":")
    names = [module, *(script for script in SCRIPTS if _importable_name(script) == module)]
    return next(filter(None, (class_at(name, qualname) for name in names)), None)


def class_at(module: str, qualname: str) -> type | None:
    """Return the class that a name leads to in a loaded module, if it leads to one."""
    found: object = sys.modules.get(module)
    for name in qualname.split("."):
        found = getattr(found, "__dict__", {}).get(name)  # a module's `__getattr__` might import
    return found if isinstance(found, type) else None


def is_current(cls: type) -> bool:
    """Say whether this is the definition that code gets when it writes the class's name."""
    return class_at(cls.__module__, cls.__qualname__) is cls


def is_superseded(cls: type) -> bool:
    """Say whether its module has defined the class again, and has no other name for this one."""
    if class_at(cls.__module__, cls.__qualname__) in (None, cls):
        return False
    return not any(value is cls for value in list(vars(sys.modules[cls.__module__]).values()))


def awaits_import(origin: str) -> bool:
    """Say whether a module that is not loaded here has a definition of the class in its source."""
    module, _, qualname = origin.partition(":")
    top, *inner = module.split(".")
    if module in sys.modules or not all(map(str.isidentifier, (top, *inner))):
        return False
    name = re.escape(qualname.rpartition(".")[2])
    try:
        spec = PathFinder.find_spec(top)  # other finders may import as they search
        for part in inner:
            folders = spec and spec.submodule_search_locations
            spec = PathFinder.find_spec(part, list(folders)) if folders else None
        source = Path(spec.origin).read_bytes() if spec and spec.origin else b""
    except OSError:
        return False
    return re.search(rf"(?m)^\s*class\s+{name}\b|^{name}\s*=".encode(), source) is not None
