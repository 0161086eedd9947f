"""Which class each stored name means to one system.

A name means, in this order: the class that a learnt grain or actor class names; one that those
lead to through subclasses or late forward references; one from the process's catalogue.
"""

import sys
from collections.abc import Iterable
from functools import reduce

from einkorn._core.errors import DeclarationError, SchemaError

from . import _catalogue
from ._catalogue import Identity, identity, stored_name
from ._leaves import bytes_text
from ._records import is_model
from ._shapes import Handle, NamedShape, Shape


class Names:
    def __init__(self) -> None:
        self.handles: dict[bytes, Handle] = {}
        self.outdated_met = 0  # grows with each instance that may come back as a redefinition
        self._learnt: dict[Identity, type] = {}
        self._claims: dict[str, type] = {}
        self._used: dict[str, Identity] = {}
        self._edition = 0
        self._forget()

    def _forget(self) -> None:
        self._generation = _catalogue.generation
        self._edition += 1
        self._by_class: dict[type, Shape] = {}
        self._outdated: dict[type, Shape] = {}  # apart, so that only these cost a count
        self._by_name: dict[bytes, NamedShape] = {}
        self._meant: dict[str, type] = {}

    @property
    def edition(self) -> int:
        if self._generation != _catalogue.generation:
            self._forget()
        return self._edition

    def extend(self, handle: Handle) -> None:
        self.handles[handle.head.data] = handle
        self._forget()

    def learn(self, cls: type) -> None:
        claims = dict(self._claims)
        for found in self._reachable([cls], subclasses=False):
            name = stored_name(found)
            rival = identity(claims[name]) if name in claims else self._used.get(name)
            if rival not in (None, identity(found)):
                raise _clash(name, identity(found), rival)
            claims[name] = found
        self._claims = claims
        self._learnt.pop(identity(cls), None)
        self._learnt[identity(cls)] = cls
        self._forget()

    def for_class(self, cls: type) -> Shape | None:
        """How to store an instance, or None if its class is not known."""
        if self._generation != _catalogue.generation:
            self._forget()
        return self._by_class.get(cls) or self._find_shape(cls)

    def _find_shape(self, cls: type) -> Shape | None:
        shape = self._outdated.get(cls) or self._handle_for(cls) or self._adopt(cls)
        if shape is None:
            return None
        if isinstance(shape, Handle) or self._meant.get(shape.name) is cls:
            self._by_class[cls] = shape
        else:
            self._outdated[cls] = shape
            self.outdated_met += 1
        return shape

    def for_name(self, payload: bytes) -> NamedShape:
        if self._generation != _catalogue.generation:
            self._forget()
        shape = self._by_name.get(payload)
        if shape is None:
            name = bytes_text(payload)
            shape = self._by_name[payload] = _catalogue.shape_of(self._settle(name), name)
        return shape

    def _handle_for(self, cls: type) -> Handle | None:
        handles = {handle.cls: handle for handle in self.handles.values()}
        return next((handles[base] for base in cls.__mro__ if base in handles), None)

    def _adopt(self, cls: type) -> NamedShape | None:
        """Start to use a class, so that its name decodes to it or to a redefinition of it."""
        if not _catalogue.is_value_class(cls):
            return None
        name, own = stored_name(cls), identity(cls)
        near = self._near(name)
        if own not in near and own not in self._far(name):
            return None
        rivals = [self._used[name]] if name in self._used else list(near)
        if rivals and own not in rivals:
            raise _clash(name, own, rivals[0])
        self._used[name] = own
        if self._meaning(name) is not cls and _is_in_its_module(cls):
            self._claims[name] = cls
        self._settle(name)
        return _catalogue.shape_of(cls, name)

    def _settle(self, name: str) -> type:
        """A class can be redefined with no new declaration, and then this is the first sign."""
        cls = self._meaning(name)
        if self._meant.get(name, cls) is not cls:
            self._forget()
            self.outdated_met += 1  # an old instance may just have passed for a present one
        self._meant[name] = cls
        return cls

    def _meaning(self, name: str) -> type:
        candidates = self._near(name)
        used = self._used.get(name)
        if not candidates or (used and used not in candidates):
            candidates = self._far(name)
        if used in candidates:
            return _catalogue.newest(candidates[used], name)
        if not candidates and (generic := self._generic_model(name)) is not None:
            return generic
        if len(candidates) != 1:
            raise _unreadable(name, candidates)
        [(self._used[name], cls)] = candidates.items()
        return _catalogue.newest(cls, name)

    def _generic_model(self, name: str) -> type | None:
        """Pydantic makes the class `Page[int]` only once that is evaluated, which this process
        may not have done. An instance of `Page` with the same fields is equal."""
        base, bracket, _ = name.partition("[")
        if bracket and any(map(is_model, (self._near(base) or self._far(base)).values())):
            return self._meaning(base)
        return None

    def _near(self, name: str) -> dict[Identity, type]:
        if name in self._claims:
            return {identity(self._claims[name]): self._claims[name]}
        return self._named(name, list(self._learnt.values()))

    def _far(self, name: str) -> dict[Identity, type]:
        registered = {identity(cls): cls for cls in _catalogue.registered_as(name)}
        return registered | self._named(name, _catalogue.roots())

    def _named(self, name: str, roots: list[type]) -> dict[Identity, type]:
        classes = self._reachable(roots, subclasses=True)
        return {identity(cls): cls for cls in classes if stored_name(cls) == name}

    def _reachable(self, roots: list[type], *, subclasses: bool) -> Iterable[type]:
        bases = tuple(handle.cls for handle in self.handles.values())
        for root in roots:
            classes = _catalogue.reachable(root, subclasses=subclasses)
            yield from (cls for cls in classes if not issubclass(cls, bases))


def _is_in_its_module(cls: type) -> bool:
    """Whether this is the definition that code gets when it writes the class's name."""
    module: object = sys.modules.get(cls.__module__)
    path = cls.__qualname__.split(".")
    return reduce(lambda owner, name: getattr(owner, name, None), path, module) is cls


def _clash(name: str, one: Identity, other: Identity | None) -> DeclarationError:
    return DeclarationError(
        f"one system uses both {'.'.join(other or ())} and {'.'.join(one)}, and both are stored "
        f"as {name!r}; give one another name with ek.register(cls, name=...)",
        field=name,
    )


def _unreadable(name: str, candidates: Iterable[Identity]) -> SchemaError:
    if listed := " or ".join(sorted(map(".".join, candidates))):
        return SchemaError(
            f"the stored class {name!r} could be {listed}; name the right one in an annotation of "
            "the grain or actor, or give the other another name with ek.register(cls, name=...)"
        )
    return SchemaError(
        f"the stored class {name[:200]!r} is not known here; import it, and name it in an "
        f"annotation of a grain or actor or call ek.register(cls, name={name[:200]!r})"
    )
