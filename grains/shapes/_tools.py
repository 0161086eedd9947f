"""Shapes for those who work on a store from outside a system: commands, and replays."""

import json
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

from einkorn._core.codec import Changes, Codec
from einkorn._core.errors import DeclarationError, SchemaError, StoreError
from einkorn.store import Backend

from ..declare._spec import GrainSpec, clash
from ..state._slot_names import SlotNames
from ._check import Checker, Snapshot
from ._code import Code
from ._compare import compare
from ._history import Era, History, Ledger, Placed, Slot
from ._shape import GRAIN, marks_of
from ._stored_names import slot_names


class Findings(NamedTuple):
    name: str
    problems: list[str]
    warnings: list[str]


async def check_classes(backend: Backend, specs: Sequence[GrainSpec]) -> list[Findings]:
    """Make the comparison that a system would make as it opens, and write nothing."""
    checker, snapshot = Checker(backend), await Snapshot.read(backend)
    findings, codec = [], Codec()
    for spec in specs:
        try:
            _refuse_namesakes(spec, specs)
            codec.learn(spec.cls)
            verdict = await checker.judge(Code.of(spec), snapshot, specs)
        except (DeclarationError, SchemaError) as error:
            findings.append(Findings(spec.name, [str(error)], []))
        else:
            findings.append(Findings(spec.name, verdict.problems, verdict.warnings))
    return findings


def _refuse_namesakes(spec: GrainSpec, specs: Sequence[GrainSpec]) -> None:
    for other in specs:
        if other is not spec and spec.shares_a_name(other):
            raise clash([spec, other])


async def latest_slot_names(backend: Backend, type: str, version: int) -> SlotNames:
    """Give the names that the latest code of that version has for a class's slots."""
    name, shapes = (await backend.aliases()).get(type, type), await backend.shapes()
    with suppress(StoreError):  # the stored names will do
        if era := name in shapes and History.unpack(name, shapes[name]).era_of(version):
            ledger = era.ledgers[GRAIN]
            return slot_names({n: placed.stored for n, placed in ledger.recent[-1].items()}, ledger)
    return SlotNames({})


class RecordedShape(NamedTuple):
    data: bytes  # for a store that holds the recorded grain
    names: SlotNames  # between today's class and the recording
    problems: list[str]


def recorded_shape(
    spec: GrainSpec, version: int, fields: Collection[str], renames: object
) -> RecordedShape:
    """Compare a class with a recording, which has the fields and `GrainSpec.renames` of its day."""
    try:
        renamed, removed = json.loads(str(renames)) if renames else ({}, ())
        changes = Changes.of(renamed, removed, (), ValueError)
    except (ValueError, TypeError) as error:
        raise StoreError(f"the recording of the turn cannot be read: {error}") from error
    former = changes.former_names(fields)
    placed = {name: Placed(name, marks_of(name, former.get(name, ()), changes)) for name in fields}
    ledger = Ledger("grain", {name: Slot((name,), ()) for name in fields}, (placed,))
    history = History(version=version, eras=(Era(0, {GRAIN: ledger}),))
    verdict = compare(Code.of(spec).shape, history, {}, has_mail=False)
    names = slot_names(verdict.names[GRAIN], ledger)
    return RecordedShape(verdict.history.pack(), names, verdict.problems)
