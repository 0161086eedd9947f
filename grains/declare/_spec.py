"""Implements `@ek.grain`: reads a plain class's fields, checks them, and makes them durable."""

import json
import re
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from functools import cached_property
from types import FunctionType
from typing import Literal, Never, TypeVar, get_origin

from einkorn._core import codec
from einkorn._core.codec import Changes
from einkorn._core.errors import DeclarationError, NotSendable, TooLarge
from einkorn._core.time import Duration
from einkorn.store import MAX_LABEL_BYTES, Backend
from einkorn.supervision import (
    WORKFLOW,
    Consumed,
    Ephemeral,
    Policy,
    Ref,
    Runner,
    Spec,
    is_async,
    is_class_variable,
)

from ..state._contents import SLOT_SUFFIX_BYTES, Contents, encode_field
from ..state._edit import ObserverPolicy
from ..state._fields import Default, Durable, LogField, guard_attributes, is_u64, make_copyable
from ..state._steps import at_once
from ..state._table import Table
from ._migration import PersistPolicy

C = TypeVar("C", bound=type)

_MEMTAG = "E_CLUSTER_MEMTAG"
_MUTABLE_CONTAINERS = (list, dict, set, bytearray, deque, Table)
# By name, as the libraries need not be installed.
_FIELD_HELPERS = ("dataclasses.Field", "pydantic.fields.FieldInfo", "attr._make._CountingAttr")
_MISSING = object()
_LONGEST_NAME = MAX_LABEL_BYTES - SLOT_SUFFIX_BYTES


class LifecyclePolicy(Policy):
    decorator = "lifecycle"
    code = "E_CLUSTER_LIFECYCLE"
    roles = ("grain",)

    def __init__(self, idle_timeout: Duration | None = 300, turn_timeout: Duration | None = 300):
        self.idle_timeout = self._limit("idle_timeout", idle_timeout)
        self.turn_timeout = self._limit("turn_timeout", turn_timeout)

    def _limit(self, field: str, value: Duration | None) -> float | None:
        return None if value is None else self.duration(field, value)


def lifecycle(
    idle_timeout: Duration | None = 300, turn_timeout: Duration | None = 300, **unknown: Never
) -> Callable[[C], C]:
    """Limit how long a grain stays in memory unused, and a turn may take. None is for ever."""
    LifecyclePolicy.refuse_unknown(unknown)
    return LifecyclePolicy(idle_timeout, turn_timeout)


_NEEDS = {
    "wing": "a store that outlives the node, such as PostgreSQL",
    "cluster": "PostgreSQL with a synchronous standby (synchronous_standby_names)",
}


class ReplicatePolicy(Policy):
    decorator = "replicate"
    code = "E_CLUSTER_REPLICATE"
    roles = ("grain",)

    def __init__(self, scope: str) -> None:
        self.scope = self.choice("scope", scope, tuple(_NEEDS))


def replicate(scope: Literal["wing", "cluster"] = "wing", **unknown: Never) -> Callable[[C], C]:
    """Say what loss this class's state must survive: the node's, or also the database's."""
    policy = ReplicatePolicy
    for field, name in ("scope", "swarm"), ("protocol", "pbft"):
        if {"scope": scope, **unknown}.get(field) == name:
            raise policy.error(field, f"{name!r} is refused, as no store offers it")
    policy.refuse_unknown(unknown)
    return policy(scope)


def check_replication(spec: Spec, backend: Backend) -> None:
    policy: ReplicatePolicy | None = spec.policies.get(ReplicatePolicy)
    if policy is not None and policy.scope not in backend.scopes:
        problem = f"{policy.scope!r} of {spec.name} needs {_NEEDS[policy.scope]}"
        raise policy.error("scope", f"{problem}, and this store is not that")


class GrainSpec(Spec):
    """Describes a grain class: its fields, its stored names and its policies."""

    role = "grain"
    hook_arguments = {
        "on_activate": (),
        "on_deactivate": (),
        "reconstruct": (),
        "on_parked": ("message", "error"),
    }

    def __init__(self, cls: type, runner: Runner | None = None) -> None:
        self.fields: dict[str, Durable] = {}
        self.logs: dict[str, LogField] = {}
        self._has_fields = False
        super().__init__(cls, runner)
        self._check_shape()
        annotations = _annotations(cls)
        for name in {**annotations, **self.members}:
            if not (name.startswith("__") and name.endswith("__")):
                self._read_attribute(name, annotations.get(name))
        self._has_fields = True
        self.workflows = {name for name in self.methods if self.mark_on(name, WORKFLOW)}
        self._check_changes()
        if is_async(self.members.get("reconstruct")):
            raise self._error("reconstruct", "must be a plain `def`, not async", _MEMTAG)

    def read_policies(self) -> None:
        super().read_policies()
        policy = self.policy_of(LifecyclePolicy)
        persist = self.policy_of(PersistPolicy)
        self.name = persist.name or self.cls.__name__
        self.given_name = persist.name
        self.former_names = tuple(name for name in persist.aliases if name != self.name)
        self.first_name = (*self.former_names, self.name)[0]
        self.version, self.migrate = persist.version, persist.migrate
        self.idle_timeout = policy.idle_timeout
        self.turn_timeout = policy.turn_timeout
        self.changes = Changes(persist.renamed, persist.removed, persist.retyped)
        self.observing = [one for one in self.policies.values() if isinstance(one, ObserverPolicy)]
        self.indexes = {k: v for one in self.observing for k, v in one.indexes.items()}
        self.has_unique_index = any(self.indexes.values())
        if self._has_fields:  # the decorator stands above @ek.grain
            self._check_changes()

    def shares_a_name(self, other: "GrainSpec") -> bool:
        """Say whether the store takes the two for one class."""
        return not {self.name, *self.former_names}.isdisjoint((other.name, *other.former_names))

    @property
    def renames(self) -> str:
        """Give its renamed and removed fields as a recording keeps them; empty if none."""
        renamed, removed = self.changes.renamed, self.changes.removed
        return json.dumps([renamed, removed]) if renamed else ""

    @property
    def durable_names(self) -> list[str]:
        return [*self.fields, *self.logs]

    @property
    def first_log_names(self) -> dict[str, str]:
        """Give the name that each Log had first, by which old and new code ask for it."""
        names = self.changes.stored_names(self.durable_names)
        return {name: names[name] for name in self.logs}

    def log_through(self, ref: Ref, name: str) -> object | None:
        if name in self.logs and name.startswith("_"):
            problem = f"{self.name}.{name} is a private Log, so it cannot be read through a ref"
            raise AttributeError(problem, name=name, obj=ref)
        if name not in self.logs:
            return None
        return self.logs[name]._through(ref, self.first_log_names[name])

    def _check_changes(self) -> None:
        def refuse(argument: str, problem: str) -> DeclarationError:
            return PersistPolicy.error(argument, f"of {self.cls.__name__} {problem}")

        self.changes.check(self.durable_names, refuse)
        for policy in self.observing:
            policy.fit_to(self)
        if any(len(old.encode()) > _LONGEST_NAME for old in self.changes.renamed):
            raise refuse("renamed", f"has a name longer than {_LONGEST_NAME} bytes")

    def publish(self) -> None:
        self._check_defaults()
        for name, durable in (self.fields | self.logs).items():
            setattr(self.cls, name, durable)
        settable = {name for name, member in self.members.items() if hasattr(member, "__set__")}
        others = {*self.ephemeral, *(c.name for c in self.consumed), *settable, *self.logs}
        guard_attributes(self.cls, self.fields, others)
        make_copyable(self.cls)
        super().publish()

    def _error(self, name: str, problem: str, code: str = "E_DECLARATION") -> DeclarationError:
        return DeclarationError(f"{self.name}.{name} {problem}", code, name)

    def _check_shape(self) -> None:
        if len(self.name.encode()) > MAX_LABEL_BYTES:
            raise self._error("__name__", f"is longer than {MAX_LABEL_BYTES} bytes")
        if not self.cls.__dictoffset__:
            raise self._error("__slots__", "leaves no room for the grain's state; remove it")
        remedy = "give fields defaults, or use on_activate"
        if is_dataclass(self.cls):
            remedy = "remove @dataclass, as annotations with defaults are fields already"
        elif hasattr(self.cls, "__pydantic_fields__"):
            remedy = "a grain cannot be a pydantic model, but its fields can hold models"
        for name in ("__init__", "__new__"):
            if getattr(self.members.get(name), "__module__", "typing") != "typing":
                raise self._error(name, f"would never run: {remedy}")

    def _read_attribute(self, name: str, annotation: tuple[type, object] | None) -> None:
        value = self.members.get(name, _MISSING)
        if isinstance(value, Ephemeral | Consumed):
            pass
        elif annotation is not None and not is_class_variable(annotation[1]):
            durable = self._durable(name, value, *annotation)
            if isinstance(durable.default, LogField):
                self.logs[name] = durable.default._named(name)
            else:
                self.fields[name] = durable
        elif isinstance(value, Default | LogField):
            raise self._error(name, "needs an annotation to be a durable field", _MEMTAG)
        elif isinstance(value, cached_property):
            raise self._error(name, "would outlive a rollback: use ek.ephemeral()", _MEMTAG)
        elif isinstance(value, _MUTABLE_CONTAINERS):
            problem = f"is a {type(value).__name__} that all grains would share and none would save"
            raise self._error(name, f"{problem}: annotate it, or make it immutable", _MEMTAG)

    def _durable(self, name: str, value: object, owner: type, annotation: object) -> Durable:
        if value is _MISSING:
            raise self._error(name, "needs a default, which a new grain starts with")
        if isinstance(value, FunctionType | property):
            raise self._error(name, "is both a field and a method: rename one of them")
        if f"{type(value).__module__}.{type(value).__name__}" in _FIELD_HELPERS:
            raise self._error(name, "takes its default bare, or in ek.field(), as in `= []`")
        if len(name.encode()) > _LONGEST_NAME:
            raise self._error(name, f"has a name longer than {_LONGEST_NAME} bytes")
        if isinstance(value, Durable | Default):
            value = value.default
        for kind, base in ("Table", Table), ("Log", LogField):
            if _is_of(annotation, kind, base) and not isinstance(value, base):
                raise self._error(name, f"is a {kind}, so its default must be ek.{kind}()")
        return Durable(name, value, self._is_native(owner, annotation), codec.Place(self.cls, name))

    def _is_native(self, owner: type, annotation: object) -> bool:
        try:
            return is_u64(codec.resolve_annotation(owner, annotation, self.namespace))
        except Exception:
            return is_u64(getattr(annotation, "__forward_arg__", annotation))

    def _check_defaults(self) -> None:
        trial = codec.Codec(codec.Limits(max_bytes=2**31 - 1))  # any size may fit some system
        if not all(codec.is_immutable(field.default) for field in self.fields.values()):
            codec.declare(self.cls, self.namespace)
            trial.learn(self.cls)
        for name, field in self.fields.items():
            try:
                at_once(encode_field(trial, field, field.default, Contents()))
            except (NotSendable, TooLarge) as error:
                raise self._error(name, f"has a default that cannot be stored: {error}") from None


def _annotations(cls: type) -> dict[str, tuple[type, object]]:
    """Return each annotation, inherited ones too, with the class that wrote it."""
    bases = reversed(cls.__mro__[:-1])
    return {name: (base, a) for base in bases for name, a in codec.annotations_of(base).items()}


def _is_of(annotation: object, kind: str, base: type) -> bool:
    annotation = getattr(annotation, "__forward_arg__", annotation)
    if isinstance(annotation, str):
        return re.match(rf"(ek|einkorn)\.{kind}\b", annotation) is not None
    origin = get_origin(annotation) or annotation
    return isinstance(origin, type) and issubclass(origin, base)


def clash(specs: Sequence[Spec]) -> DeclarationError:
    """Make the error for classes that are stored under one name."""
    classes = " and ".join(spec.defined_as for spec in specs)
    problem = f"{classes} are both stored as {specs[0].name!r}, so one system cannot use both"
    hint = "rename one, or choose with open_system(classes=...)"
    return DeclarationError(f"{problem}: {hint}", "E_CLUSTER_PERSIST", "name")


def grain(cls: C) -> C:
    """Declare a grain: found by key, its annotated fields durable, each call a transaction."""
    GrainSpec(cls).publish()
    return cls
