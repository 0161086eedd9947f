"""Notices a class that is new to the store, and looks like a stored one under another name."""

import sys
from collections.abc import Collection, Iterable
from functools import reduce
from typing import Literal, NamedTuple

from einkorn._core.codec import awaits_import
from einkorn.supervision import Spec, declared, spec_of

from ..declare._spec import GrainSpec
from ._compare import private_part
from ._shape import ClassShape


class StoredClass(NamedTuple):
    name: str
    fields: Collection[str]
    module: str | None = None  # a store of format 1 does not say


class Finding(NamedTuple):
    text: str
    is_certain: bool  # enough to refuse the class


def earlier_name(
    spec: GrainSpec, shape: ClassShape, stored: Iterable[StoredClass], in_use: Collection[Spec]
) -> Finding | None:
    """Find the stored class that is most like this one, of those that no code defines any more."""
    if spec.given_name == spec.cls.__name__:
        return None
    own = {private_part(name) for name in spec.durable_names}
    as_stored = {
        private_part(name) for name in spec.changes.stored_names(spec.durable_names).values()
    }
    findings = []
    for old in stored:
        fields, fate = {*map(private_part, old.fields)}, _fate(old, spec, in_use)
        is_same = bool(own) and fields in (own, as_stored)
        is_gone = fate == "gone" and (_has_left_its_module(old) or (fields and fields < own))
        if is_gone or (is_same and fate != "defined"):
            is_here = fate == "gone" and old.module == spec.cls.__module__ != "__main__"
            is_certain = is_same and is_here and not spec.given_name
            rank = is_certain, is_same, len(fields & own)
            findings.append((rank, Finding(_text(spec, shape, old, is_same), is_certain)))
    return max(findings)[1] if findings else None


def _has_left_its_module(old: StoredClass) -> bool:
    return old.module not in (None, "__main__") and not awaits_import(f"{old.module}:{old.name}")


def _fate(
    old: StoredClass, new: GrainSpec, in_use: Collection[Spec]
) -> Literal["defined", "gone", "unknown"]:
    """Say whether a stored class is defined. It may linger after its module has run without it."""
    heirs = [spec for spec in declared("grain", old.name) if _may_be(spec, old)]
    is_in_use = any(old.name in (spec.name, *spec.former_names) for spec in in_use)
    if is_in_use or any(map(is_in_its_module, heirs)):
        return "defined"
    if is_in_its_module(new):
        return "gone"
    return "defined" if heirs else "unknown"  # a function makes them, and may yet be called


def _may_be(spec: Spec, old: StoredClass) -> bool:
    """Say whether a namesake may be the stored class: by its module, or some of its fields."""
    has_fields = isinstance(spec, GrainSpec) and not {*spec.durable_names}.isdisjoint(old.fields)
    return has_fields or spec.cls.__module__ == old.module


def is_in_its_module(spec: Spec) -> bool:
    module: object = sys.modules.get(spec.cls.__module__)
    path = spec.cls.__qualname__.split(".")
    return spec_of(reduce(lambda owner, name: getattr(owner, name, None), path, module)) is spec


def _text(spec: GrainSpec, shape: ClassShape, old: StoredClass, is_same: bool) -> str:
    likeness = "has just the fields of" if is_same else "may be"
    renamed = shape.declaration(aliases=[*spec.former_names, old.name])
    return (
        f"{shape.label} is new to the store, and {likeness} the stored class {old.name}, which is "
        f"not defined here. If it was renamed, write {renamed}, or its grains start empty. If it "
        f"is a new class, write {shape.declaration(name=spec.name)}."
    )
