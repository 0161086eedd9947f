"""Hot reload: the policy, and how an actor takes up new code between two turns."""

import copy
import inspect
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from einkorn._core.errors import EinkornError
from einkorn._core.failures import call_outside_turn

from .declare._policies import Boundary, Migration, ReloadPolicy, RequiresPolicy
from .limits._arena import keeps_ephemeral

if TYPE_CHECKING:
    from .actors._actor import Actor
    from .actors._runtime import NodeRuntime
    from .declare._spec import Spec


def boundary_between(old: "Spec", new: "Spec") -> Boundary:
    """The running code knows when it is safe to leave; either side can forbid it."""
    if "forbidden" in (old.reload.boundary, new.reload.boundary):
        raise ReloadPolicy.error("boundary", f"is 'forbidden' for {old.name}; restart the node")
    return old.reload.boundary


def check_granted(runtime: "NodeRuntime", new: "Spec") -> None:
    """For new code that would replace some that this node can run."""
    if (lack := runtime.lacks(new)) is not None:
        raise RequiresPolicy.error("capabilities", f"are lacking, so the old code stays: {lack}")


def migrated_attributes(actor: "Actor", new: "Spec") -> dict[str, Any]:
    """Changes nothing: the migration gets copies of whatever can be copied."""
    _check_layout(actor.instance, new)
    consumed = {field.name for field in actor.spec.consumed}
    attributes = {k: v for k, v in actor.attributes().items() if k not in consumed}
    if new.reload.migrate is not None:
        attributes = _migrate(actor, new.reload.migrate, actor.spec.class_defaults() | attributes)
    if new.consumed or new.ephemeral:
        trial: object = object.__new__(new.cls)
        _set_attributes(trial, new, attributes)
        actor.provide(trial, new)
        if new.ephemeral and not keeps_ephemeral(actor.spec, new):
            call_outside_turn("reconstruct", actor.runtime.take_exit, new.rebuild_ephemeral, trial)
            attributes |= {k: v for k, v in vars(trial).items() if k in new.ephemeral}
    return attributes


def _check_layout(instance: object, new: "Spec") -> None:
    """Raises now what `take_up` would, when it is too late to fail."""
    old = type(instance)
    if _of_class(instance, new) is instance:
        object.__setattr__(instance, "__class__", old)


def _migrate(actor: "Actor", migrate: Migration, attributes: dict[str, Any]) -> dict[str, Any]:
    for name, value in attributes.items():
        try:
            attributes[name] = actor.runtime.codec.copy(value)
        except EinkornError:
            if type(value) in (list, dict, set):
                attributes[name] = copy.copy(value)
    migrated = call_outside_turn("migrate", actor.runtime.take_exit, migrate, attributes)
    if not isinstance(migrated, dict) or not all(isinstance(name, str) for name in migrated):
        raise TypeError(f"migrate must return the attributes by name, not {migrated!r}")
    return migrated


def _of_class(instance: object, new: "Spec") -> object:
    """The instance stays the same object where it can, since its tasks hold it."""
    try:
        object.__setattr__(instance, "__class__", new.cls)
    except TypeError:  # its __slots__ differ
        return object.__new__(new.cls)
    return instance


def take_up(actor: "Actor", new: "Spec", attributes: dict[str, Any]) -> None:
    instance = _of_class(actor.instance, new)
    _set_attributes(instance, new, attributes)
    actor.provide(instance, new)
    actor.instance = instance
    actor.change_spec(new)
    actor.watch_idleness(True)


def _set_attributes(instance: object, spec: "Spec", attributes: dict[str, Any]) -> None:
    """Runs none of the user's setters, since it is too late to fail."""
    slots = {name: slot for name, slot in spec.members.items() if inspect.ismemberdescriptor(slot)}
    for name, slot in slots.items():
        if name in attributes:
            slot.__set__(instance, attributes[name])
        else:
            with suppress(AttributeError):
                slot.__delete__(instance)
    if hasattr(instance, "__dict__"):
        vars(instance).clear()
        vars(instance).update({k: v for k, v in attributes.items() if k not in slots})
