"""Holds an annotation as plain data, and says whether the values of one type all fit another.

Whatever cannot be judged is `ANY`, which fits everything and which everything fits. A class goes by
its bare name, so that moving it changes nothing; only a value class also has its origin.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from einkorn._core.codec import dotted

# A "base" is a class that no value is an instance of but through a subclass, such as a protocol.
TypeKind = Literal["any", "union", "literal", "table", "class", "value", "base", "ref"]

ClassKey = tuple[str, str]  # a value class's stored name, and where it is defined

_WIDER = {"int": ("float", "complex"), "float": ("complex",)}


@dataclass(frozen=True, slots=True)
class Type:
    kind: TypeKind
    name: str = ""
    args: tuple["Type", ...] = ()  # of a literal, the one type that its value has
    origin: str = ""
    bases: tuple[str, ...] = field(default=(), compare=False)

    @property
    def key(self) -> ClassKey:
        return self.name, self.origin

    def value_classes(self) -> list[ClassKey]:
        return [part.key for part in self.walk() if part.kind == "value"]

    def walk(self) -> Iterator["Type"]:
        yield self
        for argument in self.args:
            yield from argument.walk()

    def text(self, *, origins: bool = False) -> str:
        """Spell it as an annotation."""
        arguments = [argument.text(origins=origins) for argument in self.args]
        if self.kind == "union":
            return " | ".join(arguments)
        if self.kind == "literal":
            return f"Literal[{self.name}]"
        name = dotted(self.origin) if origins and self.origin else self.name
        return f"{name}[{', '.join(arguments)}]" if arguments else name


ANY = Type("any", "Any")
MORE = Type("any", "...")  # as in tuple[int, ...]

# Given a value class as it was stored: the class that its values come back as, with that one's
# bases. Nothing, if they cannot be read.
Lineage = Callable[[ClassKey], tuple[Type, ...]]


def fits(old: Type, new: Type, lineage: Lineage) -> bool:
    """Say whether every value that was stored as `old` is one of `new`, as far as can be told."""
    if old.kind in ("any", "base") or new.kind == "any":
        return True
    if old.kind == "union":
        return all(fits(member, new, lineage) for member in old.args)
    if new.kind == "union":
        return any(fits(old, member, lineage) for member in new.args)
    if old.kind == "literal":
        if new.kind == "literal":
            return old.name == new.name and fits(old.args[0], new.args[0], lineage)
        return fits(old.args[0], new, lineage)
    if not _is_subclass(old, new, lineage):
        return False
    return all(fits(one, other, lineage) for one, other in _paired_arguments(old, new))


def _is_subclass(old: Type, new: Type, lineage: Lineage) -> bool:
    if new.kind == "base" and "Protocol" in new.bases:
        return True
    if old.kind == "value":
        return any((base.kind, base.key) == (new.kind, new.key) for base in lineage(old.key))
    if old.kind == "ref":
        return new.kind == "base" or (new.kind == "ref" and new.name in (old.name, *old.bases))
    if new.kind not in ("class", "table"):
        return False
    names = (old.name, *old.bases)
    if "datetime" in names and new.name == "date":
        return False  # a subclass, but the two cannot be compared
    if new.name == "tuple" and not _lengths_fit(old, new):
        return False
    return any(new.name == name or new.name in _WIDER.get(name, ()) for name in names)


def _lengths_fit(old: Type, new: Type) -> bool:
    if not old.args or not new.args or MORE in new.args:
        return True
    return MORE not in old.args and len(old.args) == len(new.args)


def _paired_arguments(old: Type, new: Type) -> Iterator[tuple[Type, Type]]:
    if old.name == "tuple" and new.args and (new.name != "tuple" or MORE in new.args):
        return ((item, new.args[0]) for item in old.args)
    if old.kind == "value" and old.name != new.name:
        return iter(())  # a subclass may pass anything to its base
    return zip(old.args, new.args, strict=False)
