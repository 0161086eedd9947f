"""Shapes for those who work on a store from outside a system: commands, and replays."""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from einkorn._core.changes import Changes
from einkorn._core.codec import Codec
from einkorn._core.errors import DeclarationError, SchemaError, StoreError
from einkorn.store import Backend

from .._declare import GrainSpec, clash
from ._check import Checker, Snapshot
from ._code import Code
from ._compare import compare
from ._history import Era, History, Ledger, Placed, Slot
from ._shape import GRAIN, marks_of
from ._stored_names import SlotNames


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
            return SlotNames({n: placed.stored for n, placed in ledger.recent[-1].items()}, ledger)
    return SlotNames({})


def recorded_shape(
    spec: GrainSpec, version: int, fields: Iterable[str], declared: object
) -> tuple[bytes, SlotNames]:
    """Make the shape of a store that holds a recorded grain, and give its names for today's class.

    A recording has the fields' names of its day, and `GrainSpec.renames` as `declared`.
    """
    try:
        renamed, removed = json.loads(str(declared)) if declared else ({}, ())
        changes, names = Changes.of(renamed, removed, (), ValueError), list(fields)
    except (ValueError, TypeError) as error:
        raise SchemaError(f"its renames are damaged: {error}") from error
    former = changes.former_names(names)
    placed = {n: Placed(n, marks_of(n, former.get(n, ()), changes)) for n in names}
    ledger = Ledger("grain", {name: Slot((name,), ()) for name in names}, (placed,))
    history = History(version=version, eras=(Era(0, {GRAIN: ledger}),))
    verdict = compare(Code.of(spec).shape, history, {}, has_mail=False)
    if verdict.problems:
        raise SchemaError(" ".join(verdict.problems))
    return verdict.history.pack(), SlotNames(verdict.names[GRAIN], ledger)
