"""Finds this node's code for a stored class, and says what the page may show of it.

It reads as `ek.open_reader` does. `system.find` was rejected: it puts the class in use, which
stores its shape and has this node offer to host it.
"""

from typing import NamedTuple

from einkorn._system._node import Node
from einkorn._system.data._reader import StoreSource, context_without_calls
from einkorn.grains import GrainSpec
from einkorn.grains.data._stored_class import StoredClass
from einkorn.supervision import declared

from .._request import Data, Refused

_DEFAULTS = {"mailbox": "summary", "state": "none", "current_message": "type_only"}


class Sight(NamedTuple):
    """Holds the levels of a class's `@ek.observe`. With no code for it, all is hidden."""

    type: str
    spec: GrainSpec | None = None
    mailbox: str = "none"
    state: str = "none"
    current_message: str = "none"

    @property
    def shows_values(self) -> bool:
        return self.state == "full"

    @property
    def shows_results(self) -> bool:
        """Tell of a workflow's results, which can come from the fields and from the arguments."""
        return self.state == self.current_message == "full"

    def if_named(self, name: str | None) -> str | None:
        """Return the name of a method or a step, unless the class hides those."""
        return None if self.current_message == "none" else name

    def to_allow(self, **wanted: str) -> Data:
        """Give the line that would show more, and keep the class's other levels."""
        levels = {name: getattr(self, name) for name in _DEFAULTS} | wanted
        given = (f'{name}="{level}"' for name, level in levels.items() if level != _DEFAULTS[name])
        return {"class": self.type, "line": self.spec and f"@ek.observe({', '.join(given)})"}


class Classes:
    def __init__(self, node: Node) -> None:
        self.backend = node.backend
        self._registry = node.registry
        self._opened: dict[str, tuple[object, StoredClass]] = {}

    def sight(self, type: str) -> Sight:
        in_use = self._registry.classes.get(type)
        match declared("grain", type) if in_use is None else [in_use.spec]:
            case [GrainSpec() as spec]:
                policy = spec.observe
                return Sight(type, spec, policy.mailbox, policy.state, policy.current_message)
        return Sight(type)

    async def named(self, type: str) -> Sight:
        """Do as `sight`, for a name that a visitor has given."""
        if (sight := self.sight(type)).spec is None and type not in await self.backend.types():
            raise Refused("The store has no such class.")
        return sight

    async def open(self, sight: Sight) -> StoredClass:
        """Give a reader for one request. The code is compared with the store when either is new."""
        assert sight.spec is not None
        basis = sight.spec, (await self.backend.shapes()).get(sight.type)
        known, stored = self._opened.get(sight.type, (None, None))
        if stored is None or known != basis:
            source = StoreSource(self.backend, await context_without_calls())
            stored = await StoredClass.of(source, await source.catalog([sight.type]), sight.spec)
            self._opened[sight.type] = basis, stored
        return StoredClass(stored.shape, stored.code)
