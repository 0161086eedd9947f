"""The activations of one grain class: which there are, and which have been idle longest.

Invariant: every key by which a grain is being reached, its id included, leads to its one
activation, and does so until its last commit is settled. Nothing awaits between looking a key up
and adding it.

An idle grain is first *resting*. Once many others have come to rest after it, it is *old*, and if
possible is packed into bytes, which the garbage collector does not visit. It still counts as
active, and `find` makes an activation of it again.
"""

import math
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Iterator
from functools import partial
from typing import Any, Protocol

from einkorn._core.errors import InvalidKey, NotDelivered
from einkorn._core.time import Timer
from einkorn.store import (
    FIRST_NAMED_ID,
    Backend,
    Change,
    id_for_name,
    next_id_in_shard,
    twin_conflict,
)
from einkorn.supervision import NodeRuntime, Ref

from .._keys import Key, as_id
from ..declare._spec import GrainSpec
from ..state._slot_names import SlotNames
from ..state._state import Layout
from . import _lifecycle
from ._activation import Activation, AskOrder
from ._capacity import ActivationLimit
from ._gate import FenceCheck
from ._packing import OldGrains
from ._placement import Placement
from ._seams import Eraser, Logs, Workflows
from .loading._tidying import Sweeper

_RESTS_BETWEEN_PACKINGS = 128


class GrainHost(Protocol):
    """Has what the activations of all classes share. The registry is one."""

    runtime: NodeRuntime
    backend: Backend
    capacity: ActivationLimit
    fence: FenceCheck
    sweeper: Sweeper
    eraser: Eraser
    draining: bool  # each grain leaves as soon as it is idle
    departed: "set[tuple[ActivationTable, int]]"  # by `on_deactivate`, in this round of a drain

    @property
    def ask_order(self) -> AskOrder: ...

    @property
    def workflows(self) -> Workflows: ...


class ActivationTable:
    """Keeps one class's grains in memory. A subclass knows its refs and its stored shape."""

    placement: Placement[Activation]
    unadopted: bool  # `adopt` has something to do
    is_unprepared: bool  # so has `prepare_to_write`
    renames_slots = False  # so that other classes' turns pay for no translation

    def __init__(self, registry: GrainHost, spec: GrainSpec, hosted: bool) -> None:
        self.registry = registry
        self.runtime = registry.runtime
        self.backend = registry.backend
        self.spec = spec
        self.name = spec.name
        self.hosted = hosted and self.runtime.lacks(spec) is None
        self.told_by = self.runtime.now()  # all that its grains have told so far was on disk then
        self.found_no_mail = -math.inf  # when the last look began that found none for any of them
        self.active: dict[Key, Activation] = {}  # without the packed ones: use `find`
        self.resting: OrderedDict[Activation, float] = OrderedDict()  # since when, oldest first
        self._old = OldGrains()
        self.shared: dict[object, Any] = {}  # what its grains' observers share, by their policy
        self._rests = 0
        self._layouts: dict[GrainSpec, Layout] = {}
        self._timer: Timer | None = None

    @abstractmethod
    async def adopt(self) -> None:
        """Compare the class with its stored shape, before anything else is read or written."""

    @abstractmethod
    async def prepare_to_write(self) -> None:
        """Adopt the class, and end the trust in any index that this code would not keep up."""

    @abstractmethod
    def slot_names(self, spec: GrainSpec) -> SlotNames:
        """Return the translation between that code's fields and the store, after `adopt`."""

    @abstractmethod
    def ref(self, key: Key, spec: GrainSpec | None = None) -> Ref:
        """Make a ref to one of its grains."""

    @abstractmethod
    async def load_logs(self, grain: Activation) -> Logs:
        """Read where a grain's Logs begin and end."""

    @abstractmethod
    def make_logs(self, grain: Activation, head: bytes) -> Logs:
        """Give a grain the Logs that it had when it was packed."""

    def layout_of(self, spec: GrainSpec) -> Layout:
        if spec not in self._layouts:
            self._layouts[spec] = Layout(self.runtime.codec, spec.fields)
        return self._layouts[spec]

    def note_tells(self) -> None:
        """Learn that one of its grains has told, or may have on the node that had it before."""
        self.told_by = self.runtime.now()

    def note_no_mail(self, since: float) -> None:
        self.found_no_mail = since

    # Keys.

    def find(self, key: Key) -> Activation | None:
        """Return the activation that a key leads to, if the grain is in memory."""
        grain = self.active.get(key)
        if grain is not None or (id := self._old.packed_id(key)) is None:
            return grain
        packed = self._old.take(id)
        grain = Activation(self, packed.key)
        is_whole = _lifecycle.unpack(grain, packed)
        self.active.update(dict.fromkeys((grain.key, *grain.aliases), grain))
        self.placement.unpack(id, grain)
        if not is_whole:
            grain.discard()
        return self.active.get(key)

    def new_activation(self, key: Key) -> Activation:
        """Make the activation of a grain that is not in memory."""
        if not self.hosted:
            why = self.runtime.lacks(self.spec) or "add it to open_system(classes=...)"
            raise NotDelivered(f"nothing hosts {self.name}: {why}")
        return self.add(Activation(self, key))

    def add(self, grain: Activation) -> Activation:
        self.active[grain.key] = grain
        self.registry.capacity.count_new()
        self.placement.enter(grain, grain.key)
        return grain

    def add_key(self, key: Key, grain: Activation) -> None:
        self.active[key] = grain

    def remove(self, grain: Activation) -> None:
        for key in (grain.key, *grain.aliases):
            if self.active.get(key) is grain:
                del self.active[key]
        self.registry.capacity.release(grain)
        self.placement.leave(grain)

    def activations(self) -> list[Activation]:
        """Return the activations, of which a packed grain has none."""
        return list(dict.fromkeys(self.active.values()))

    def look_at_all(self) -> Iterator[Activation]:
        """Give each loaded grain, for reading only: a packed one is given as a copy."""
        loaded = [grain.id for grain in self.active.values() if grain.state is not None]
        for id in dict.fromkeys([*loaded, *self._old.ids()]):
            if (grain := self.active.get(id)) is None and self._old.packed_id(id) is not None:
                packed = self._old.read(id)
                _lifecycle.unpack(grain := Activation(self, packed.key), packed)
            if grain is not None:
                yield grain

    async def find_id(self, name: str) -> tuple[int, bool]:
        """Return the id of a name, and whether the two are bound yet."""
        if self.unadopted:
            await self.adopt()
        backend = self.registry.backend
        if (bound := await backend.resolve(self.name, name)) is not None:
            return bound, True
        id = id_for_name(name)
        while True:
            owner = (await backend.load(self.name, id, limit=0)).name
            if owner is None and (grain := self.find(id)) is not None:
                owner = grain.name
            if owner is None or owner == name:
                return id, False
            id = next_id_in_shard(id)

    # The id 7 and the name "7" are twins, and a grain gets its first state only while its twin has
    # none. Making the two keys mean one grain would merge the twins that stores already hold.

    async def twin_refusal(self, grain: Activation) -> InvalidKey | None:
        """Return the error for a grain that has no state, if its twin has some."""
        if (twin := _twin_of(grain)) is None:
            return None
        rival, backend = self._rival(grain, twin), self.registry.backend
        if rival is None or rival.version is None:
            if (id := await backend.id_with_state(self.name, twin)) is None or id == grain.id:
                return None
            if isinstance(twin, str) and (
                id < FIRST_NAMED_ID or (await backend.load(self.name, id, limit=0)).name != twin
            ):
                return None
        return twin_conflict(grain.spec.name, twin)

    def exclude_twin(self, grain: Activation, change: Change) -> None:
        """Stop the twin from getting state, as this change gives the grain its first."""
        if (twin := _twin_of(grain)) is None:
            return
        if self.placement.is_shared:
            change.twin = twin  # the store checks it against other nodes' commits
        if (rival := self._rival(grain, twin)) is not None and rival.version is None:
            rival.cut_short(twin_conflict(grain.spec.name, grain.own_key))
            rival.discard()

    def twin_in_memory(self, grain: Activation) -> Activation | None:
        return None if (twin := _twin_of(grain)) is None else self._rival(grain, twin)

    def _rival(self, grain: Activation, twin: Key) -> Activation | None:
        other = self.find(twin)
        if other is None or other is grain:
            return None
        return other if isinstance(twin, int) or other.own_key == twin else None

    # Idleness.

    def note_rest(self, grain: Activation, now: float) -> None:
        """Put a grain last among the idle ones."""
        if grain.is_old:
            self.note_use(grain)
        self.resting[grain] = now
        self.resting.move_to_end(grain)
        if self._timer is None:
            self._arm()
        self._rests += 1
        if not self._rests % _RESTS_BETWEEN_PACKINGS and not self.registry.draining:
            self.registry.capacity.limit_resting()

    def note_use(self, grain: Activation) -> None:
        """Take a grain from among the idle ones."""
        if grain.is_old:
            self._old.remove(grain.id)
            grain.is_old = False
        else:
            self.resting.pop(grain, None)

    def is_idle(self, grain: Activation) -> bool:
        return grain.is_old or grain in self.resting

    def age_oldest(self) -> bool:
        """Pack the grain that has rested longest, or at least count it as old. Tell if it did."""
        grain, since = next(iter(self.resting.items()))
        if grain.scheduled or grain.gate.uncommitted or grain.turn is not None:
            return False
        del self.resting[grain]
        keys = (grain.key, *grain.aliases)
        packed = _lifecycle.pack(grain) if self.placement.is_here(grain.id) else None
        self._old.add(grain.id, since, grain.used_at, packed)
        if packed is None:
            grain.is_old = True
            return True
        for key in keys:
            self.active.pop(key, None)
        self.placement.pack(grain.id, grain)
        return True

    def longest_idle(self) -> tuple[float, int] | None:
        """Return since when the grain that has been idle longest has, and its id."""
        if self._old:
            return self._old.first()
        return next(((since, grain.id) for grain, since in self.resting.items()), None)

    def idle_ids(self) -> list[int]:
        return [*self._old.ids(), *(grain.id for grain in self.resting)]

    def is_due(self, id: int, now: float) -> bool:
        """Return whether the grain has been idle for the whole timeout at that time."""
        if (timeout := self.spec.idle_timeout) is None:
            return False
        if (grain := self.active.get(id)) is not None:
            return self.is_idle(grain) and grain.used_at + timeout <= now
        return self._old.packed_id(id) is not None and self._old.used_at(id) + timeout <= now

    def passivate_idle(self, id: int) -> Activation | None:
        """Have a grain leave memory if it is idle, and return its activation if that took one."""
        spec = self._old.spec_of(id)
        if spec is not None and "on_deactivate" not in spec.hooks:  # there is no need to unpack it
            self.drop_packed(id)
            return None
        if (grain := self.find(id)) is not None and self.is_idle(grain):
            grain.passivate()
        return grain

    def drop_packed(self, id: int) -> None:
        """Take a packed grain out of memory, with no hook."""
        self._old.take(id)
        self._old.remove(id)
        self.placement.unpack(id, None)
        self.registry.capacity.release(None)

    def take_up(self, spec: GrainSpec, name: str) -> None:
        """Have each grain take up new code at its boundary. A packed one learns when unpacked."""
        self.spec, self.name = spec, name
        for grain in self.activations():
            boundary = grain.spec.reload.boundary  # it may be several reloads behind
            grain.outdate(boundary if grain.instance is not None else "message")
        self._arm()  # the idle_timeout may be another

    def count_owed_hooks(self) -> int:
        """Count the grains in memory whose `on_deactivate` has yet to begin."""
        packed = filter(None, map(self._old.spec_of, self._old.ids()))
        owed = sum("on_deactivate" in spec.hooks for spec in packed)
        return owed + sum(map(_lifecycle.has_hook_to_run, self.activations()))

    def _arm(self) -> None:
        self.runtime.timers.cancel(self._timer)
        self._timer = None
        if (timeout := self.spec.idle_timeout) is not None and (oldest := self.longest_idle()):
            start = partial(self.runtime.start_work, self._passivate_due)
            self._timer = self.runtime.timers.call_at(oldest[0] + timeout, start)

    async def _passivate_due(self) -> None:
        await self.registry.capacity.send_away(self._due_departures(self.runtime.now()))
        if not self.runtime.closing:  # then the drain sees to them
            self._arm()

    def _due_departures(self, now: float) -> Iterator[None]:
        for since, id in iter(self.longest_idle, None):
            timeout = self.spec.idle_timeout
            if timeout is None or since + timeout > now or self.runtime.closing:
                return
            if self.is_due(id, now):
                self.passivate_idle(id)
            elif (grain := self.find(id)) is not None:  # it was touched with a time in the future
                self.note_rest(grain, self.runtime.now())
            yield


def _twin_of(grain: Activation) -> Key | None:
    """Return the key that reads like the grain's own. A name that `bind` added has no twin."""
    key = grain.own_key
    return str(key) if isinstance(key, int) else as_id(key)
