"""The shapes of one system's classes: each is compared with the store, and then kept there.

Two nodes must not both miss each other's shape. So a node writes a history only after it has joined
its cluster, and only if the history is still as it was read.
"""

from collections.abc import Iterable
from dataclasses import replace

import trio

from einkorn._core.errors import OutcomeUnknown, StoreError
from einkorn.store import Backend
from einkorn.supervision import Runtime, Spec

from ..declare._spec import GrainSpec
from ..state._slot_names import SlotNames
from ._check import Checker, Snapshot, refusal
from ._code import Code
from ._compare import Verdict, compare
from ._describe import values_of


class StoredShapes:
    def __init__(self, runtime: Runtime, backend: Backend) -> None:
        self._runtime = runtime
        self._backend = backend
        self._checker = Checker(backend)
        self._snapshot = Snapshot()
        self._in_use: dict[GrainSpec, Code] = {}
        self._checked: dict[GrainSpec, Code] = {}  # so that opening reads each class once
        self._passed: dict[GrainSpec, Snapshot] = {}
        self._writing = trio.Lock()

    async def check(self, specs: Iterable[GrainSpec]) -> None:
        """Raise `SchemaError` with all that is wrong with any of the classes. Write nothing."""
        codes = [Code.of(spec) for spec in specs]
        if codes or self._backend.membership is not None:
            snapshot = self._snapshot = await Snapshot.read(self._backend)
            _settle(
                [await self._checker.judge(code, snapshot, self._runtime.used) for code in codes]
            )
        self._checked = {code.spec: code for code in codes}

    def check_at_once(self, spec: GrainSpec) -> None:
        """As `check`, by what the store last said: for a caller that cannot wait."""
        snapshot = self._snapshot
        if self._passed.get(spec) is not snapshot:
            name = snapshot.name_of(spec)
            history = snapshot.history_of(name) if name in snapshot.stored else None
            if history is not None and not history.is_a_guess:
                code = Code.of(spec)
                _settle([compare(code.shape, history, code.meanings(history), has_mail=False)])
            self._passed[spec] = snapshot

    async def try_out(self, spec: GrainSpec, *, is_busy: bool) -> SlotNames:
        """As `accept`, but write nothing: for a rehearsal of new code."""
        self._snapshot = await Snapshot.read(self._backend)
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
                del self._in_use[old]
        return names[0]

    async def accept_values_of(self, actor: Spec) -> None:
        """Accept the grain classes in use whose value classes an actor's new code redefines."""
        values = values_of(actor)
        if codes := [new for code in self._in_use.values() if (new := code.beside(actor, values))]:
            async with self._writing:
                await self._accept(codes, is_busy=False)

    def _affected_by(self, spec: GrainSpec) -> list[Code]:
        """Give the class, and then the others in use whose value classes it redefines."""
        new = self._checked.pop(spec, None) or Code.of(spec)
        others = (code for other, code in self._in_use.items() if not other.shares_a_name(spec))
        return [new, *filter(None, (code.beside(spec, new.values) for code in others))]

    async def _accept(self, codes: list[Code], *, is_busy: bool) -> list[SlotNames]:
        verdicts = None
        while verdicts is None:
            verdicts = await self._write_verdicts(codes, is_busy=is_busy)
        self._in_use |= {code.spec: code for code in codes}
        for warning in (warning for verdict in verdicts for warning in verdict.warnings):
            self._runtime.log.warning("%s", warning)
        judged = zip(codes, verdicts, strict=True)
        return [code.take_up(verdict, self._runtime.codec) for code, verdict in judged]

    async def _write_verdicts(self, codes: list[Code], *, is_busy: bool) -> list[Verdict] | None:
        """Give None if another node has done something meanwhile."""
        snapshot = self._snapshot = await Snapshot.read(self._backend)
        verdicts = [await self._judge(code, is_busy=is_busy) for code in codes]
        if any(verdict.problems for verdict in verdicts):
            rivals = {node for code in codes for node in self._other_users(code)}
            if rivals and await self._outlast(rivals):
                return None
        _settle(verdicts)
        for code, verdict in zip(codes, verdicts, strict=True):
            name, history = snapshot.name_of(code.spec), verdict.history
            if name not in snapshot.stored and self._backend.membership is not None:
                history = replace(
                    history, nodes=(*sorted(self._other_users(code)), self._runtime.id)
                )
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
        history = (
            snapshot.history_of(name) if snapshot.nodes and name not in snapshot.stored else None
        )
        return (
            {n for n in history.nodes if n in snapshot.nodes} - {self._runtime.id}
            if history
            else set()
        )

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


def _settle(verdicts: list[Verdict]) -> None:
    if problems := [problem for verdict in verdicts for problem in verdict.problems]:
        raise refusal(problems)
