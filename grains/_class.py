"""The activations of one grain class: the one-writer table, and who has been idle longest.

Invariant: `active` maps every key by which a grain is being reached, its id included, to its one
activation, and keeps it there until its last commit is settled. Nothing awaits between looking
in it and adding to it.
"""

from collections import OrderedDict
from typing import TYPE_CHECKING

import trio

from einkorn._core.errors import NotDelivered
from einkorn._core.time import Timer
from einkorn.supervision import Target, ref_class

from ._keys import Key
from ._ref import GrainRef
from .activation._activation import Activation
from .declare._spec import GrainSpec
from .mail._sender import MailSender
from .state._slot_names import SlotNames
from .state._state import Layout

if TYPE_CHECKING:
    from ._registry import Registry

_PASSIVATIONS_PER_STEP = 1024


class GrainClass:
    def __init__(
        self, registry: "Registry", spec: GrainSpec, hosted: bool, *, is_guess: bool = False
    ) -> None:
        """`is_guess` says that only a stored name led to the class, so it vouches for no shape."""
        self.registry = registry
        self.runtime = registry.runtime
        self.spec = spec
        self.name = spec.name
        self.hosted = hosted and self.runtime.lacks(spec) is None
        self.active: dict[Key, Activation] = {}
        self.resting: OrderedDict[Activation, float] = OrderedDict()  # since when, oldest first
        self.placement = registry.placements.of(self)
        self.unadopted = not is_guess or bool(spec.former_names)
        self.renames_slots = False  # so that other classes' turns pay for no translation
        self._is_guess = is_guess
        self._slot_names: dict[GrainSpec, SlotNames] = {}
        self._adopting = trio.Lock()
        self._layouts: dict[GrainSpec, Layout] = {}
        self._timer: Timer | None = None
        self.mail = MailSender(self, registry.scheduler)

    def layout_of(self, spec: GrainSpec) -> Layout:
        if spec not in self._layouts:
            self._layouts[spec] = Layout(self.runtime.codec, spec.fields)
        return self._layouts[spec]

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
            for grain in self.active.values()
            if grain.state is not None
        )

    def ref(self, key: Key, spec: GrainSpec | None = None) -> GrainRef:
        ref: GrainRef = ref_class(spec or self.spec, GrainRef)(self, key, self.runtime.options)
        return ref

    def cell_for(self, ref: GrainRef) -> Target:
        """For a grain that is not active."""
        if self.placement.is_here(ref._key):
            return self.new_activation(ref._key)
        if self.unadopted and not self._is_guess:
            self.registry.shapes.check_at_once(self.spec)
        return self.placement.remote_target(ref)

    def new_activation(self, key: Key) -> Activation:
        if not self.hosted:
            why = self.runtime.lacks(self.spec) or "add it to open_system(classes=...)"
            raise NotDelivered(f"nothing hosts {self.name}: {why}")
        activation = self.active[key] = Activation(self, key)
        self.placement.enter(activation, key)
        return activation

    def activations(self) -> list[Activation]:
        return list(dict.fromkeys(self.active.values()))

    def redefine(self, spec: GrainSpec, *, is_introduced: bool) -> None:
        self.spec, self.unadopted = spec, not is_introduced
        self.name = spec.name if is_introduced else self.name
        for activation in self.activations():
            boundary = activation.spec.reload.boundary  # it may be several reloads behind
            activation.outdate(boundary if activation.instance is not None else "message")
        self.runtime.clock.cancel(self._timer)  # the idle_timeout may be another
        self._timer = None
        self._arm()

    # Idleness.

    def note_rest(self, activation: Activation, now: float) -> None:
        self.resting[activation] = now
        self.resting.move_to_end(activation)
        if self._timer is None:
            self._arm()

    def touch(self, activation: Activation, when: float) -> None:
        if activation in self.resting:
            activation.used_at = when
            self.note_rest(activation, trio.current_time())

    def is_due(self, activation: Activation, now: float) -> bool:
        """Whether it has been idle for the whole timeout at that time."""
        if (timeout := self.spec.idle_timeout) is None or activation not in self.resting:
            return False
        return activation.used_at + timeout <= now

    def _arm(self) -> None:
        if self.resting and (timeout := self.spec.idle_timeout) is not None:
            oldest = next(iter(self.resting.values()))
            self._timer = self.runtime.clock.call_at(oldest + timeout, self._passivate_due)

    def _passivate_due(self) -> None:
        now, timeout = trio.current_time(), self.spec.idle_timeout
        for _ in range(min(len(self.resting), _PASSIVATIONS_PER_STEP)):
            if timeout is None or not self.resting:
                break
            activation, since = next(iter(self.resting.items()))
            if since + timeout > now:
                break
            if self.is_due(activation, now):
                activation.passivate()
            else:  # it was touched with a time in the future
                self.note_rest(activation, now)
        self._timer = None
        self._arm()
