"""Joins one grain class to one system: its refs, stored shape, mail and activations."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

import trio

from einkorn._core.errors import EinkornError, NotDelivered, SchemaError, StoreError
from einkorn.store import INDEXES
from einkorn.supervision import (
    Handler,
    Inspection,
    Message,
    Status,
    Target,
    describe_values,
    inspect_cell,
    ref_class,
    resting_status,
    wait_for_answer,
)

from .._keys import Key, subject_of
from ..activation._activation import Activation
from ..activation._lifecycle import Phase, root_cause
from ..activation._quarantine import Marks
from ..activation._table import ActivationTable
from ..activation.loading._tidying import free_later
from ..declare._migration import migrated
from ..declare._spec import GrainSpec
from ..logs._layout import Head, head_key, outline_of, read_head
from ..logs._serving import LogServer
from ..logs._writing import GrainLogs
from ..mail._sender import MailSender
from ..state._contents import Contents
from ..state._outline import read_outline
from ..state._slot_names import SlotNames
from ..state._state import Layout, State
from ..state._steps import Steps
from ._ref import GrainRef

if TYPE_CHECKING:
    from ._registry import Registry

_GRAINS_PER_STEP = 256
_PAUSE_AFTER_TROUBLE = 1.0


class IndexUpkeep(Protocol):
    """Builds and drops the indexes of one class, on the shards that this node owns."""

    async def take_over(self) -> None:
        """Tell the store which indexes the present code keeps up in those shards."""


class GrainClass(ActivationTable):
    """Runs one grain class in one system.

    `is_guess` says that only a stored name led to the class, so it vouches for no shape.
    """

    registry: "Registry"

    def __init__(
        self, registry: "Registry", spec: GrainSpec, hosted: bool, *, is_guess: bool = False
    ) -> None:
        super().__init__(registry, spec, hosted)
        self.placement = registry.placements.of(self)
        self.unadopted = not is_guess or bool(spec.former_names)
        self._is_guess = is_guess
        self._slot_names: dict[GrainSpec, SlotNames] = {}
        self._adopting = trio.Lock()
        self.is_unprepared = True
        self._reasons_to_prepare = 0
        self._preparing = trio.Lock()
        self._indexes: IndexUpkeep | None = None
        self.mail = MailSender(self, registry.scheduler)
        self.logs = LogServer(self, self._migrate_for_reader)

    def slot_names(self, spec: GrainSpec) -> SlotNames:
        """Give the translation between that code's fields and the store, after `adopt`."""
        if self._is_guess:
            return SlotNames(spec.changes.stored_names(spec.durable_names))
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
                    self._prepare_soon()

    async def prepare_to_write(self) -> None:
        while self.is_unprepared:
            await self.adopt()
            async with self._preparing:
                if self.is_unprepared and not self.unadopted:
                    await self._prepare()

    async def _prepare(self) -> None:
        reasons = self._reasons_to_prepare
        if self.hosted and self.placement.has_shards:
            is_indexed = self._indexes is not None or bool(self.spec.indexes)
            if is_indexed or await self.backend.record(self.name, INDEXES) is not None:
                await self.indexes.take_over()
        self.is_unprepared = reasons != self._reasons_to_prepare

    def prepare_again(self) -> None:
        """Learn that it has new code, or shards in which other code may have written."""
        self.is_unprepared = True
        self._reasons_to_prepare += 1
        if not self.unadopted:
            self._prepare_soon()

    def _prepare_soon(self) -> None:
        """Have indexes built and dropped, even if no grain is called."""

        async def prepare() -> None:
            try:
                await self.prepare_to_write()
            except StoreError:
                self.runtime.timers.call_later(_PAUSE_AFTER_TROUBLE, self._prepare_soon)
            except EinkornError as error:
                self.runtime.log.error("%s cannot be used: %s", self.name, error)

        if self.hosted and self.is_unprepared and not self.runtime.closing:
            self.runtime.start_work(prepare)

    @property
    def indexes(self) -> IndexUpkeep:
        self._indexes = self._indexes or self.registry.keep_indexes(self)
        return self._indexes

    async def introduce(self, spec: GrainSpec) -> None:
        """Adopt one definition of the class, which need not be the running one yet."""
        if not self._is_guess:
            names = await self.registry.shapes.accept(spec, is_busy=self.is_busy)
            self._slot_names[spec] = names
            self.renames_slots |= names.differ
        if spec.former_names or spec.name != self.name:
            await self.registry.backend.adopt(spec.name, spec.former_names)

    @property
    def is_busy(self) -> bool:
        """Tell whether a grain in memory has state, or may store some before it gets new code."""
        return any(
            grain.version is not None
            or grain.turn
            or grain.holder
            or grain.spec.reload.boundary != "message"
            for grain in self.look_at_all()
            if grain.state is not None
        )

    async def rehearse(self, new: GrainSpec, names: SlotNames) -> None:
        """Try the new class on a copy of each active grain's state."""
        layout = Layout(self.runtime.codec, new.fields)
        for count, grain in enumerate(self.look_at_all(), 1):
            try:
                for _ in self._rehearsal(grain, new, layout, names):
                    await trio.lowlevel.checkpoint()
            except SchemaError as error:
                cause = root_cause(error)
                raise self.runtime.crash_recorder.abort_migration(grain, cause) from error
            if count % _GRAINS_PER_STEP == 0:
                await trio.lowlevel.checkpoint()

    def _rehearsal(
        self, grain: Activation, new: GrainSpec, layout: Layout, names: SlotNames
    ) -> Steps[None]:
        if grain.state is None:
            return
        stored = grain.state.contents().renamed(self.slot_names(grain.spec).to_store)
        stored, state = stored.renamed(names.from_store), State(grain, layout)
        try:
            changed = yield from migrated(grain.subject, new, layout, grain.version, stored, names)
            yield from state.load(changed or stored)
        finally:
            free_later(self.runtime, state)

    def make_logs(self, grain: Activation, head: bytes | None) -> GrainLogs:
        return GrainLogs(grain, Head.unpack(head), self.logs)

    async def load_logs(self, grain: Activation) -> GrainLogs:
        return self.make_logs(grain, await self.backend.record(self.name, head_key(grain.id)))

    async def _migrate_for_reader(self, key: Key, id: int) -> bool:
        """Activate a grain that is stored at an older version, and tell if it has any state."""
        if self.spec.migrate is None:
            return False
        version = (await self.backend.load(self.name, id, limit=0)).version
        if version is not None and version < self.spec.version:
            if (grain := self.find(id)) is not None and grain.version == self.spec.version:
                await grain.gate.drained()
            elif not self.placement.is_here(id):
                raise NotDelivered(f"{subject_of(self.name, key)} has no host to migrate it now")
            else:
                ref = self.ref(key)
                handler = Handler("<migrate>", _nothing, self.spec, suspends=False)
                ref._target().admit(message := Message(handler, (), {}, ref, awaited=True))
                await wait_for_answer(message, ref._options.timeout)
                message.outcome()
        return version is not None

    def ref(self, key: Key, spec: GrainSpec | None = None) -> GrainRef:
        spec = spec or self.spec
        cls = spec.ref_class or ref_class(spec, GrainRef)
        ref: GrainRef = cls(self, key, self.runtime.options)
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
        self.prepare_again()

    # Looking at a grain without activating it.

    async def _look_up(self, key: Key) -> Activation | tuple[Status, Contents, int]:
        """Return the activation or, if there is none, the status and what is stored."""
        grain = self.find(key)
        if grain is not None and grain.phase is not Phase.NEW:
            return grain
        self.runtime.check_readable()
        await self.adopt()
        id = key if isinstance(key, int) else (await self.find_id(key))[0]
        stored, contents = await read_outline(self.registry.backend, self.name, id)
        if (grain := self.find(id) or self.find(key)) is not None:
            return grain
        lifecycle = Marks.read(self.spec, stored.marks).lifecycle("stopped")
        subject = subject_of(self.name, stored.name or key)
        return resting_status(self.spec, subject, "permanent", lifecycle), contents, id

    async def find_activation(self, key: Key) -> Activation | None:
        """Return the activation that a key leads to, also an alias that no call has used yet."""
        if self.find(key) is not None or isinstance(key, int) or self.runtime.closed:
            return self.find(key)
        await self.adopt()
        id = await self.registry.backend.resolve(self.name, key)
        return self.find(key if id is None else id)

    async def status_of(self, key: Key) -> Status:
        found = await self._look_up(key)
        return found[0] if isinstance(found, tuple) else found.status()

    async def inspect(self, key: Key) -> Inspection:
        found = await self._look_up(key)
        if isinstance(found, tuple):
            status, contents, id = found
            state = await self._describe_stored(contents, id)
            return Inspection(status, None if self.spec.observe.mailbox == "none" else {}, state)
        seen = inspect_cell(found)
        if found.holder is None:
            return seen
        seen = replace(seen, transaction=found.holder.describe())
        if seen.state is None:
            return seen
        # Its memory has a part of that transaction, which may never commit.
        _, contents = await read_outline(self.registry.backend, self.name, found.id)
        return replace(seen, state=await self._describe_stored(contents, found.id))

    async def _describe_stored(self, contents: Contents, id: int) -> dict[str, Any] | None:
        await self.adopt()  # a lookup may have brought new code meanwhile
        if (level := self.spec.observe.state) == "none":
            return None
        contents.renamed(self.slot_names(self.spec).from_store)
        values = self.layout_of(spec := self.spec).outline(contents)
        if spec.logs:
            head, names = await read_head(self.backend, self.name, id), self.slot_names(spec)
            values |= outline_of({name: head.span(names.stored(name)) for name in spec.logs})
        return describe_values(self.runtime.codec, values, level)


async def _nothing(instance: object) -> None:
    """Do nothing: getting this far means that the grain has activated."""
