"""One grain class in one system: its refs, its stored shape, and the table of its activations."""

from typing import TYPE_CHECKING

import trio

from einkorn.supervision import Target, ref_class

from ._keys import Key
from ._ref import GrainRef
from .activation._table import ActivationTable
from .declare._spec import GrainSpec
from .mail._sender import MailSender
from .state._slot_names import SlotNames

if TYPE_CHECKING:
    from ._registry import Registry


class GrainClass(ActivationTable):
    registry: "Registry"

    def __init__(
        self, registry: "Registry", spec: GrainSpec, hosted: bool, *, is_guess: bool = False
    ) -> None:
        """`is_guess` says that only a stored name led to the class, so it vouches for no shape."""
        super().__init__(registry, spec, hosted)
        self.placement = registry.placements.of(self)
        self.unadopted = not is_guess or bool(spec.former_names)
        self._is_guess = is_guess
        self._slot_names: dict[GrainSpec, SlotNames] = {}
        self._adopting = trio.Lock()
        self.mail = MailSender(self, registry.scheduler)

    def slot_names(self, spec: GrainSpec) -> SlotNames:
        """Give the translation between that code's fields and the store, after `adopt`."""
        if self._is_guess:
            return SlotNames(spec.changes.stored_names(spec.fields))
        return self._slot_names[spec]

    async def adopt(self) -> None:
        """Compare the class with its stored shape, and tell the store its shape and earlier names.

        This comes before anything else is read or written. Raises `SchemaError` for a misfit.
        """
        while self.unadopted:
            async with self._adopting:
                if self.unadopted:
                    await self.introduce(spec := self.spec)
                    self.name, self.unadopted = spec.name, spec is not self.spec

    async def introduce(self, spec: GrainSpec) -> None:
        """Do that for one definition of the class, which need not be the running one yet."""
        if not self._is_guess:
            names = await self.registry.shapes.accept(spec, is_busy=self.is_busy)
            self._slot_names[spec] = names
            self.renames_slots |= names.differ
        if spec.former_names or spec.name != self.name:
            await self.registry.backend.adopt(spec.name, spec.former_names)

    @property
    def is_busy(self) -> bool:
        """Whether a grain in memory has state, or may store some before it takes up new code."""
        return any(
            grain.version is not None or grain.turn or grain.spec.reload.boundary != "message"
            for grain in self.look_at_all()
            if grain.state is not None
        )

    def ref(self, key: Key, spec: GrainSpec | None = None) -> GrainRef:
        ref: GrainRef = ref_class(spec or self.spec, GrainRef)(self, key, self.runtime.options)
        return ref

    def cell_for(self, ref: GrainRef) -> Target:
        """Return the target for a grain that is not in `active`."""
        if (grain := self.find(ref._key)) is not None:
            return grain
        if self.placement.is_here(ref._key):
            return self.new_activation(ref._key)
        if self.unadopted and not self._is_guess:
            self.registry.shapes.check_at_once(self.spec)
        return self.placement.remote_target(ref)

    def redefine(self, spec: GrainSpec, *, is_introduced: bool) -> None:
        self.unadopted = not is_introduced
        self.take_up(spec, spec.name if is_introduced else self.name)
