"""Keeps the grain classes of one system, by the names that they are stored under."""

from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import chain
from types import SimpleNamespace
from typing import Any, Protocol, TypeVar

import trio

from einkorn._core.codec import resolve_annotation
from einkorn._core.errors import DeclarationError, EinkornError, SchemaError
from einkorn.store import Backend, adoption
from einkorn.supervision import (
    NodeRuntime,
    Spec,
    boundary_between,
    check_granted,
    declared,
    spec_of,
    watch_dropped_calls,
)
from einkorn.tombstones import Mark

from .._keys import as_key
from ..activation._activation import Activation
from ..activation._capacity import ActivationLimit
from ..activation._gate import FenceCheck
from ..activation._placement import Placement
from ..activation._seams import Eraser, Workflows
from ..activation._table import ActivationTable
from ..activation.loading._tidying import Sweeper
from ..activation.suspects._suspects import Suspects
from ..declare._spec import GrainSpec, check_replication, clash
from ..mail._scheduler import MailScheduler
from ..shapes import StoredShapes
from ._class import GrainClass, IndexUpkeep
from ._ref import GrainRef

T = TypeVar("T")

GRAIN_REF_CODE = 1
_PAGE = 1024


def grain_spec(cls: object, needed_by: str) -> GrainSpec:
    spec = spec_of(cls)
    if isinstance(spec, GrainSpec):
        return spec
    name = getattr(cls, "__name__", repr(cls))
    if spec is not None:
        raise TypeError(f"{needed_by} is for grains, and {name} is an actor: spawn it")
    raise TypeError(f"{needed_by} takes a class declared with @ek.grain, and {name} is not")


class Placements(Protocol):
    """Places the classes of one system: `SingleNode`, or the cluster."""

    def of(self, grain_class: GrainClass) -> Placement[Activation]: ...

    def is_offered(self, name: str) -> bool:
        """Tell whether a node of a cluster offers to host the class with that stored name."""


class Registry:
    """Puts grain classes in use, swaps in their new code, and owns the parts that they share."""

    def __init__(
        self,
        runtime: NodeRuntime,
        backend: Backend,
        placements: Placements,
        classes: Iterable[GrainSpec] | None,
        max_active: int,
        idempotency_window: float,
        in_sight: Mapping[str, object],
        keep_indexes: Callable[[GrainClass], IndexUpkeep],
        make_eraser: Callable[["Registry"], Eraser],
        load_workflows: "Callable[[Registry], Workflows]",
    ) -> None:
        self.keep_indexes = keep_indexes
        self.runtime = runtime
        self.backend = backend
        self.placements = placements
        self.classes: dict[str, GrainClass] = {}
        self.capacity = ActivationLimit(max_active, self.classes.values(), runtime.timers)
        self.idempotency_window = idempotency_window
        self.fence = FenceCheck(runtime, backend)
        self.sweeper = Sweeper(runtime, backend)
        self.eraser = make_eraser(self)
        self.suspects = Suspects(runtime, backend)
        self.shapes = StoredShapes(runtime, backend)
        self.scheduler = MailScheduler(runtime, backend, idempotency_window, self._is_hosted)
        self.ask_order = self.scheduler.ask_order
        self._load_workflows = load_workflows
        self._in_sight = in_sight  # the names where the system was opened
        self.draining = False  # each grain leaves as soon as it is idle
        self.departed: set[tuple[ActivationTable, int]] = set()  # in this pass of a drain
        self._reloading = trio.Lock()
        self._parts: dict[object, Any] = {}
        self._required: list[GrainClass] = []
        self._unhosted: dict[Spec, GrainClass] = {}
        self._by_class: dict[object, tuple[GrainClass, GrainSpec]] = {}
        runtime.serve_lookups(self)
        runtime.codec.extend(GRAIN_REF_CODE, GrainRef, _export, self._find)
        self._hosts_all = True
        for spec in classes or ():
            self._use(spec)
        self._hosts_all = classes is None

    @cached_property
    def workflows(self) -> Workflows:
        return self._load_workflows(self)

    async def check_classes(self, expected: Iterable[GrainSpec]) -> None:
        """Put these classes in use too, and compare all with the store before it is written to."""
        for spec in expected:
            self._use(spec)
        self._required = list(self.classes.values())
        await self.shapes.check(grain_class.spec for grain_class in self._required)

    async def start(self, *, delivers_mail: bool) -> None:
        """Store the shapes of the checked classes, and take up the mail that the last host left."""
        for grain_class in self._required:
            await grain_class.prepare_to_write()
        if self._hosts_all:
            await self.shapes.note_first_shapes()
        self.sweeper.wake()
        self.eraser.resume()
        if not delivers_mail:
            return
        self.scheduler.start()
        for name in await self.backend.mail_types():
            self.look_for_mail(name)
        await self.scheduler.unhosted.look()

    def look_for_mail(self, name: str) -> None:
        try:
            self.scheduler.poll_soon(self.class_named(name))
        except EinkornError as error:
            self.runtime.log.warning("stored mail waits for a lookup of its class: %s", error)

    def note_classes_with_mail(self, names: Iterable[str], since: float) -> None:
        """Learn that the others have none, so that asks to them need not look for earlier tells."""
        with_mail = set(map(self._in_use, names))
        if None not in with_mail:  # else it could be a newer name of any of them
            for grain_class in set(self.classes.values()) - with_mail:
                grain_class.note_no_mail(since)

    def _is_hosted(self, name: str) -> bool:
        classes = self.classes.values()
        here = any(one.hosted and name in (one.name, *one.spec.former_names) for one in classes)
        return here or self.placements.is_offered(name)

    def part(self, make: "Callable[[Registry], T]") -> T:
        """Return this system's one instance of a part that is loaded on first use."""
        if make not in self._parts:
            self._parts[make] = make(self)
        part: T = self._parts[make]
        return part

    def lookup(self, cls: type, key: object) -> GrainRef:
        grain_class, spec = self.use(cls, "lookup")
        return grain_class.ref(as_key(key), spec)

    def use(self, cls: type, needed_by: str) -> tuple[GrainClass, GrainSpec]:
        known = self._by_class.get(cls) if isinstance(cls, type) else None
        return known or self._use(grain_spec(cls, needed_by))

    def _use(self, spec: GrainSpec) -> tuple[GrainClass, GrainSpec]:
        grain_class = self._class_for(spec)
        if grain_class is not None and not spec.redefines(grain_class.spec):
            raise clash([grain_class.spec, spec])
        succeeds = grain_class is not None and spec.serial > grain_class.spec.serial
        if grain_class is not None and succeeds:
            self._check_successor(grain_class, spec)
        elif self._hosts_all or (grain_class is not None and grain_class.hosted):
            check_replication(spec, self.backend)
        self.runtime.use(spec)
        watch_dropped_calls(spec.cls)
        if grain_class is None:
            grain_class = self.classes[spec.name] = GrainClass(self, spec, self._hosts_all)
            self.scheduler.poll_soon(grain_class)
        elif succeeds:
            self._replace(grain_class, spec, is_introduced=False)
        self._by_class[spec.cls] = grain_class, spec
        return grain_class, spec

    async def reload(self, new: GrainSpec, check: Callable[[GrainSpec], Awaitable[None]]) -> None:
        """Swap in new code, unless `check` raises. Each grain takes it up before its next turn."""
        async with self._reloading:
            if new.former_names:  # if two of its names have stored something, this says it best
                adoption({}, await self.backend.types(), new.name, new.former_names)
            grain_class = self._class_for(new)
            if grain_class is not None and grain_class.spec is not new:
                self.hold_back(grain_class, new)
            await check(new)
            if grain_class is None or grain_class.spec is new:
                await self.shapes.try_out(new, is_busy=False)
                await self.use(new.cls, "system.reload")[0].adopt()
            else:
                await self._swap(grain_class, new)

    async def _swap(self, grain_class: GrainClass, new: GrainSpec) -> None:
        """Replace a running class. Whatever can refuse the new one comes before any change."""
        old, runtime = grain_class.spec, self.runtime
        self._check_successor(grain_class, new)
        names = await self.shapes.try_out(new, is_busy=grain_class.is_busy)
        runtime.codec.learn(new.cls)
        try:
            await grain_class.rehearse(new, names)
            await grain_class.introduce(new)
        except BaseException:
            runtime.codec.learn(old.cls)
            raise
        runtime.used.add(new)
        watch_dropped_calls(new.cls)
        self._replace(grain_class, new, is_introduced=True)

    def _check_successor(self, grain_class: GrainClass, new: GrainSpec) -> None:
        """Refuse new code that cannot succeed the old, whether a reload or a lookup brings it."""
        old = grain_class.spec
        boundary_between(old, new)  # raises if it is forbidden
        if new.version < old.version:
            raise SchemaError(
                f"{old.name} runs at version {old.version}, and cannot go back to {new.version}"
            )
        if grain_class.hosted:
            check_replication(new, self.backend)
            check_granted(self.runtime, new)
            self.runtime.provide_for(new, SimpleNamespace())

    def hold_back(self, grain_class: GrainClass, spec: GrainSpec) -> None:
        """Let only a reload swap this code in.

        After a module has been run again, even the old code finds the new class under its name,
        and its lookups must not undo a refusal.
        """
        self._by_class.setdefault(spec.cls, (grain_class, grain_class.spec))

    def _replace(self, grain_class: GrainClass, spec: GrainSpec, *, is_introduced: bool) -> None:
        self.classes[spec.name] = self.classes.pop(grain_class.spec.name)
        self._by_class[spec.cls] = grain_class, spec
        self.runtime.successors[grain_class.spec] = spec
        grain_class.redefine(spec, is_introduced=is_introduced)

    def _class_for(self, spec: GrainSpec) -> GrainClass | None:
        """Return the class in use that shares a name with it, present or former."""
        classes = dict.fromkeys(filter(None, map(self._in_use, (spec.name, *spec.former_names))))
        if len(classes) > 1:
            raise clash([list(classes)[-1].spec, spec])
        return next(iter(classes), None)

    def _in_use(self, name: str) -> GrainClass | None:
        return self.classes.get(name) or self._heir_of(name)

    def _heir_of(self, name: str) -> GrainClass | None:
        return next((one for one in self.classes.values() if name in one.spec.former_names), None)

    def class_named(self, name: str, defined_as: str | None = None) -> GrainClass:
        """Return the class for a name from the store, or a stand-in if this process lacks it."""
        if (grain_class := self._in_use(name)) is not None:
            return grain_class
        candidates = declared("grain", name)
        candidates = [spec for spec in candidates if spec.defined_as == defined_as] or candidates
        if len(candidates) > 1:
            candidates = [spec for spec in candidates if self.is_in_sight(spec)] or candidates
        if len(candidates) > 1:
            raise clash(candidates)
        if "\0" in name:  # a `GrainStore` takes such a name
            problem = f"no class can be stored as {name!r}, which holds a NUL"
            raise DeclarationError(problem, "E_CLUSTER_PERSIST", "name")
        if not candidates:
            return GrainClass(self, GrainSpec(type(name, (), {})), hosted=False, is_guess=True)
        spec = grain_spec(candidates[0].cls, "lookup")
        if self._hosts_all:
            return self.use(spec.cls, "lookup")[0]
        # A guess from a stored name must not claim that name against a lookup.
        if spec not in self._unhosted:
            self._unhosted[spec] = GrainClass(self, spec, hosted=False, is_guess=True)
        return self._unhosted[spec]

    def is_in_sight(self, spec: Spec) -> bool:
        """Tell whether its name means this class in a class in use, or where the system opened."""
        if self._in_sight.get(spec.cls.__name__) is spec.cls:
            return True
        for user in self.runtime.used:
            with suppress(NameError):
                if resolve_annotation(user.cls, spec.cls.__name__, user.namespace) is spec.cls:
                    return True
        return False

    def _find(self, address: list[Any]) -> GrainRef:
        name, key = address
        return self.class_named(name).ref(as_key(key))

    def has_lapsed(self, mark: Mark) -> bool:
        """Tell whether a mark's class has changed since. The store finds out at the next load."""
        in_use = self.classes.get(mark.spec)
        specs = declared("grain", mark.spec) if in_use is None else [in_use.spec]
        return bool(specs) and all(spec.code_version != mark.code_version for spec in specs)

    def activations(self) -> Iterator[Activation]:
        for grain_class in list(self.classes.values()):
            yield from grain_class.activations()

    @trio.lowlevel.enable_ki_protection
    async def passivate_idle(self, now: float) -> int:
        """Have the grains leave that have been idle too long at that time, and count them."""
        gone = 0
        for grain_class in list(self.classes.values()):
            ids = grain_class.idle_ids()
            for start in range(0, len(ids), _PAGE):
                gone += await self._passivate_due(grain_class, ids[start : start + _PAGE], now)
                await trio.lowlevel.checkpoint()
        return gone

    async def _passivate_due(self, grain_class: GrainClass, ids: list[int], now: float) -> int:
        left: list[Activation | None] = []
        due = (id for id in ids if grain_class.is_due(id, now))
        await self.capacity.send_away(map(left.append, map(grain_class.passivate_idle, due)))
        for grain in filter(None, left):
            await grain.wait_until_removed()
        return len(left)

    async def drain(self) -> None:
        """Have each grain leave as soon as it is idle."""
        self.draining = True
        self.departed.clear()
        for grain_class in list(self.classes.values()):
            with_tasks = (g for g in grain_class.activations() if g.tasks and not g.scheduled)
            idle = map(grain_class.passivate_idle, grain_class.idle_ids())
            departures = chain(map(Activation.leave_after_steps, with_tasks), idle)
            await self.capacity.send_away(departures, is_closing=True)

    def wake_followers(self) -> None:
        for grain_class in (*self.classes.values(), *self._unhosted.values()):
            grain_class.logs.wake_all()

    def stop_draining(self) -> None:
        self.draining = False

    def called_back(self) -> list[Activation]:
        """Return the grains that have left once in this pass of a drain, and rest until the next.

        If they left at once, hooks that call each other would never end.
        """
        return [grain for grain_class in self.classes.values() for grain in grain_class.resting]

    async def drain_again(self) -> None:
        self.departed.clear()
        await self.capacity.send_away(
            map(Activation.passivate, self.called_back()), is_closing=True
        )


def _export(ref: GrainRef) -> list[object]:
    is_digest = ref._runtime.codec.digesting
    return [ref._class.spec.first_name if is_digest else ref._class.name, ref._key]
