"""Compares the shapes of one system's classes with the store, and then keeps them there.

Two nodes must not both miss each other's shape. So a node writes a history only after it has joined
its cluster, and only if the history is still as it was read.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import trio

from einkorn._core.errors import OutcomeUnknown, SchemaError, StoreError
from einkorn.store import Backend
from einkorn.supervision import Runtime, Spec, declared

from ..declare._spec import GrainSpec
from ..state._slot_names import SlotNames
from ._check import Checker, Snapshot
from ._code import Code
from ._compare import Verdict, compare
from ._describe import class_type, key_of, values_of
from ._given import given_by
from ._history import History
from ._renamed_class import is_in_its_module


class StoredShapes:
    def __init__(self, runtime: Runtime, backend: Backend) -> None:
        self._runtime = runtime
        self._backend = backend
        self._checker = Checker(backend)
        self._snapshot = Snapshot({}, {}, (), {})
        self._in_use: dict[GrainSpec, Code] = {}
        self._histories: dict[GrainSpec, History] = {}  # of those in use, as last written
        self._checked: dict[GrainSpec, Code] = {}  # so that opening reads each class once
        self._passed: set[GrainSpec] = set()  # by `check_at_once`, against this snapshot
        self._writing = trio.Lock()
        runtime.codec.before_first_use(self._meet)

    async def check(self, specs: Iterable[GrainSpec]) -> None:
        """Raise `SchemaError` with all that is wrong with any of the classes. Write nothing."""
        codes = [Code.of(spec) for spec in specs]
        if codes or self._backend.membership is not None:
            snapshot, used = await self._read(), self._runtime.used
            _settle([await self._checker.judge(code, snapshot, used) for code in codes])
        self._checked = {code.spec: code for code in codes}

    def check_at_once(self, spec: GrainSpec) -> None:
        """Do as `check`, by what the store last said: for a caller that cannot wait."""
        if spec not in self._passed:
            name = self._snapshot.name_of(spec)
            history = self._snapshot.history_of(name) if name in self._snapshot.stored else None
            if history is not None and not history.is_a_guess:
                _refuse_misreading(Code.of(spec), history)
            self._passed.add(spec)

    async def try_out(self, spec: GrainSpec, *, is_busy: bool) -> SlotNames:
        """Do as `accept`, but write nothing: for a rehearsal of new code."""
        await self._read()
        codes = self._affected_by(spec)
        verdicts = [await self._judge(code, is_busy=is_busy) for code in codes]
        _settle(verdicts)
        return codes[0].take_up(verdicts[0], self._runtime.codec)

    async def accept(self, spec: GrainSpec, *, is_busy: bool) -> SlotNames:
        """Compare the class, store its shape, and give its stored names; or raise `SchemaError`.

        `is_busy` says that earlier code of the class runs here, and may store something.
        """
        async with self._writing:
            names = await self._accept(self._affected_by(spec), is_busy=is_busy)
            earlier = [old for old in self._in_use if old is not spec and old.shares_a_name(spec)]
            for old in earlier:
                del self._in_use[old], self._histories[old]
        return names[0]

    async def accept_values_of(self, actor: Spec) -> None:
        """Accept the grain classes in use whose value classes an actor's new code redefines."""
        values = values_of(actor)
        if codes := [new for code in self._in_use.values() if (new := code.beside(actor, values))]:
            async with self._writing:
                await self._accept(codes, is_busy=False)

    async def note_first_shapes(self) -> None:
        """Store the shape of each imported class that has stored something, and has none yet."""
        for name in {*await self._backend.types()}.difference(await self._backend.shapes()):
            specs = [spec for spec in declared("grain", name) if is_in_its_module(spec)]
            if len(specs) == 1 and isinstance(specs[0], GrainSpec):
                with suppress(SchemaError):  # its first use reports that
                    async with self._writing:
                        await self._write([Code.of(specs[0])], is_busy=False)

    async def _read(self) -> Snapshot:
        self._snapshot = await Snapshot.read(self._backend)
        self._passed.clear()
        return self._snapshot

    def _meet(self, cls: type) -> None:
        """Compare a subclass that was imported late, and store its shape."""
        if len(cls.__mro__) < 3 or not self._in_use or (key := key_of(cls)) is None:
            return
        bases = {class_type(base).key for base in cls.__mro__[1:-1]}
        for spec, code in list(self._in_use.items()):
            if key not in code.values and bases & code.shape.mentioned:
                late = {k: v for k, v in values_of(spec).items() if k not in code.values}
                if key in late:
                    code = code.with_values(late, spec)
                    _refuse_misreading(code, self._histories[spec])
                    self._in_use[spec] = code
                    self._runtime.start_work(partial(self._accept_again, spec))

    async def _accept_again(self, spec: GrainSpec) -> None:
        async with self._writing:
            try:
                if spec in self._in_use:
                    await self._write([self._in_use[spec]], is_busy=True)
            except (SchemaError, StoreError) as error:
                self._runtime.log.error("the shape of %s was not stored: %s", spec.name, error)

    def _affected_by(self, spec: GrainSpec) -> list[Code]:
        """Give the class, and then the others in use whose value classes it redefines."""
        new = self._checked.pop(spec, None) or Code.of(spec)
        others = (code for other, code in self._in_use.items() if not other.shares_a_name(spec))
        return [new, *filter(None, (code.beside(spec, new.values) for code in others))]

    async def _accept(self, codes: list[Code], *, is_busy: bool) -> list[SlotNames]:
        judged = list(zip(codes, await self._write(codes, is_busy=is_busy), strict=True))
        for code, verdict in judged:
            self._in_use[code.spec], self._histories[code.spec] = code, verdict.history
        return [code.take_up(verdict, self._runtime.codec) for code, verdict in judged]

    async def _write(self, codes: list[Code], *, is_busy: bool) -> list[Verdict]:
        verdicts = None
        while verdicts is None:
            verdicts = await self._write_verdicts(codes, is_busy=is_busy)
        for warning in (warning for verdict in verdicts for warning in verdict.warnings):
            self._runtime.log.warning("%s", warning)
        return verdicts

    async def _write_verdicts(self, codes: list[Code], *, is_busy: bool) -> list[Verdict] | None:
        """Judge the classes and store their histories; give None if another node came between."""
        snapshot = await self._read()
        verdicts = [await self._judge(code, is_busy=is_busy) for code in codes]
        if any(verdict.problems for verdict in verdicts):
            rivals = {node for code in codes for node in self._other_users(code)}
            if rivals and await self._outlast(rivals):
                return None
        _settle(verdicts)
        for code, verdict in zip(codes, verdicts, strict=True):
            name, history = snapshot.name_of(code.spec), verdict.history
            if name not in snapshot.stored and self._backend.membership is not None:
                nodes = (*sorted(self._other_users(code)), self._runtime.id)
                history = history._replace(nodes=nodes)
            if code.shape.version == history.version:
                history = history._replace(given=given_by(code))
            data, before = history.pack(), snapshot.shapes.get(name)
            if data != before and not await self._put(name, data, before):
                return None
        return verdicts

    async def _judge(self, code: Code, *, is_busy: bool) -> Verdict:
        is_busy = is_busy or bool(self._other_users(code))
        return await self._checker.judge(code, self._snapshot, self._runtime.used, is_busy=is_busy)

    def _other_users(self, code: Code) -> set[str]:
        """Find the other nodes that have taken up a class which has stored nothing yet."""
        snapshot = self._snapshot
        name = snapshot.name_of(code.spec)
        if not snapshot.nodes or name in snapshot.stored or name not in snapshot.shapes:
            return set()
        users = History.unpack(name, snapshot.shapes[name]).nodes
        return {node for node in users if node in snapshot.nodes and node != self._runtime.id}

    async def _outlast(self, nodes: set[str]) -> bool:
        """Wait until one of the nodes beats, or all prove to be dead. Say whether they did."""
        membership, beats = self._backend.membership, self._snapshot.nodes
        assert membership is not None
        with trio.move_on_after(2 * membership.dead_after):
            while peers := [p for n, p in (await membership.roster()).nodes.items() if n in nodes]:
                if any(peer.beat != beats[peer.profile.id] for peer in peers):
                    return False
                await trio.sleep(membership.tick)
            return True
        return False

    async def _put(self, name: str, data: bytes, before: bytes | None) -> bool:
        try:
            return await self._backend.put_shape(name, data, before)
        except OutcomeUnknown as error:  # of the shape: the call that waits for it has not begun
            raise StoreError(f"the shape of {name} could not be stored: {error}") from error


def _refuse_misreading(code: Code, history: History) -> None:
    _settle([compare(code.shape, history, code.meanings(history))])


def _settle(verdicts: list[Verdict]) -> None:
    if problems := [problem for verdict in verdicts for problem in verdict.problems]:
        raise SchemaError(" ".join([*dict.fromkeys(problems), "The store is unchanged."]))
