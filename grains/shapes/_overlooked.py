"""Finds the changes that a `migrate` was to deal with, and left alone.

A new version excuses every change to a class, since no comparison can tell what its `migrate` does.
So each result is checked for what the comparison would have refused, before it is stored.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from ..state._reachability import reachable
from ._compare import Meanings, Verdict, beside
from ._describe import class_type
from ._rules import Comparison
from ._shape import GRAIN, ClassKey, Shape, Type, fits

_Fields = dict[str, Any]
_Retyped = dict[ClassKey, tuple[Comparison, list[str]]]


class Overlooked:
    def __init__(
        self, shape: Shape, values: Mapping[ClassKey, type], verdict: Verdict, meanings: Meanings
    ) -> None:
        self._shape, self._values, self._meanings = shape, values, meanings
        self._history, self._names = verdict.history, verdict.names[GRAIN]
        self._retyped = cache(self._retyped_since)

    def check(self, version: int, before: _Fields, after: _Fields) -> None:
        """Raise `TypeError` if the fields after a migration still have something of the old."""
        unmoved = self._unmoved(version, before, after)
        if problems := [*unmoved, *self._unconverted(version, before, after)]:
            raise TypeError(" ".join(dict.fromkeys(problems)))

    def _unmoved(self, version: int, before: _Fields, after: _Fields) -> Iterator[str]:
        grain = self._shape.grain
        for versions in self._history.ranges:
            if version < versions.since <= self._shape.version:
                slots = versions.schemas[GRAIN].slots
                known = (*grain.fields, *grain.changes.removed)
                went = {slots[stored].names[-1] for stored in versions.went}.difference(known)
                went &= before.keys()
                came = {name for name, stored in self._names.items() if stored in versions.came}
                left, empty = sorted(went & after.keys()), sorted(came - after.keys())
                # It may have copied each old field to a new one, and not bothered to delete it.
                if left and empty and len(went) > len(came) - len(empty):
                    yield (
                        f"migrate keeps {left[0]!r}, which is no field now, and does not set the "
                        f"new {empty[0]!r}. Have it move the value, or delete {left[0]!r}."
                    )

    def _unconverted(self, version: int, before: _Fields, after: _Fields) -> Iterator[str]:
        retyped = self._retyped(version)
        if GRAIN in retyped:
            untouched = {n: value for n, value in after.items() if before.get(n, self) is value}
            yield from _misfits(*retyped[GRAIN], untouched)
        by_class = {self._values[key]: found for key, found in retyped.items() if key != GRAIN}
        for instance in reachable(after.values()).values() if by_class else ():
            if found := by_class.get(type(instance)):
                values = {n: getattr(instance, n) for n in found[1] if hasattr(instance, n)}
                yield from _misfits(*found, values)

    def _retyped_since(self, version: int) -> _Retyped:
        """Find the fields of each class whose values of that version may not fit their types."""
        versions, retyped = self._history.range_of(version), {}
        for key, cls in self._shape.classes.items():
            if versions is not None and cls.kind in ("grain", "record"):
                old = beside(cls, versions, self._history, self._meanings)
                names = [n for n, f in cls.fields.items() if old.misfit(old.names[n], f.type)]
                if names := [name for name in names if name not in cls.changes.retyped]:
                    retyped[key] = old, names
        return retyped


def _misfits(old: Comparison, names: list[str], values: Mapping[str, object]) -> Iterator[str]:
    cls = old.cls
    for name in names:
        if name in values:
            found, new = _type_of(values[name], cache(class_type)), cls.fields[name].type
            was = old.schema.slots[old.names[name]].types
            if not fits(found, _loosened(new), old.lineage) and any(
                fits(found, _loosened(type), old.lineage) for type in was
            ):
                line = cls.declaration(retyped=[*cls.changes.retyped, name])
                yield (
                    f"migrate leaves {found.text()} in {cls.label}.{name}, which is now "
                    f"{new.text()}. Convert it, or write {line}."
                )


def _type_of(value: Any, class_of: Callable[[type], Type]) -> Type:
    """Give the type of a value, with those of all that it contains."""
    groups: list[Any] = []
    if isinstance(value, Mapping):
        groups = [value.keys(), value.values()]
    elif isinstance(value, list | set | frozenset | deque):
        groups = [value]
    elif type(value) is tuple:
        groups = [[item] for item in value]
    members = ({_type_of(item, class_of) for item in group} for group in groups)
    return replace(class_of(type(value)), args=tuple(Type("union", args=(*m,)) for m in members))


def _loosened(type: Type) -> Type:
    """Give the type that `_type_of` sees: a Table is a dict to `migrate`, and a u64 an int."""
    if type.kind == "literal":
        return type.args[0]
    if type.name == "ek.u64":
        return class_type(int)
    if type.kind in ("table", "log"):
        type = Type("class", "Mapping" if type.kind == "table" else "Iterable", type.args)
    return replace(type, args=tuple(map(_loosened, type.args)))
