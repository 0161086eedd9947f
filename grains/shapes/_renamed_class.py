"""Notices a class that is new to the store, and looks like a stored one under another name."""

import json
import sys
from collections.abc import Collection, Iterable
from functools import reduce
from typing import Literal, NamedTuple

from einkorn.supervision import Spec, declared, spec_of

from ..declare._spec import GrainSpec
from ._stored_names import private_part


class StoredClass(NamedTuple):
    name: str
    fields: Collection[str]
    module: str | None = None  # a store of format 1 does not say


class Finding(NamedTuple):
    text: str
    is_certain: bool  # enough to refuse the class


def earlier_name(
    spec: GrainSpec, stored: Iterable[StoredClass], in_use: Collection[Spec]
) -> Finding | None:
    """Find the stored class that has just these fields, and that no code defines any more."""
    if not spec.fields or spec.given_name == spec.cls.__name__:
        return None
    own = {private_part(name) for name in spec.fields}
    as_stored = {private_part(name) for name in spec.changes.stored_names(spec.fields).values()}
    findings = []
    for old in stored:
        if {*map(private_part, old.fields)} in (own, as_stored):
            fate = _fate(old, spec, in_use)
            is_certain = fate == "gone" and old.module == spec.cls.__module__ != "__main__"
            if fate != "defined":
                findings.append(Finding(_text(spec, old), is_certain and not spec.given_name))
    return max(findings, key=lambda finding: finding.is_certain, default=None)


def _fate(
    old: StoredClass, new: GrainSpec, in_use: Collection[Spec]
) -> Literal["defined", "gone", "unknown"]:
    """A class may linger in the process after its module has been run again without it."""
    heirs = [spec for spec in declared("grain", old.name) if _may_be(spec, old)]
    if any(old.name in (spec.name, *spec.former_names) for spec in in_use):
        return "defined"
    if any(map(_is_in_its_module, heirs)):
        return "defined"
    if _is_in_its_module(new):
        return "gone"
    return "defined" if heirs else "unknown"  # a function makes them, and may yet be called


def _may_be(spec: Spec, old: StoredClass) -> bool:
    """A namesake in another module is the stored class only if it has some of its fields."""
    has_fields = isinstance(spec, GrainSpec) and not spec.fields.keys().isdisjoint(old.fields)
    return has_fields or spec.cls.__module__ == old.module


def _is_in_its_module(spec: Spec) -> bool:
    module: object = sys.modules.get(spec.cls.__module__)
    path = spec.cls.__qualname__.split(".")
    return spec_of(reduce(lambda owner, name: getattr(owner, name, None), path, module)) is spec


def _text(spec: GrainSpec, old: StoredClass) -> str:
    label, aliases = spec.cls.__name__, json.dumps([*spec.former_names, old.name])
    return (
        f"{label} is new to the store, and has just the fields of the stored class {old.name}, "
        f"which is not defined here. If it was renamed, write @ek.persist(aliases={aliases}), or "
        f'its grains start empty. If it is a new class, write @ek.persist(name="{spec.name}").'
    )
