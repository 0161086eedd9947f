"""Hot reload: how an actor takes up new code between two turns."""

import copy
import inspect
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from einkorn._core.errors import EinkornError
from einkorn._core.failures import call_outside_turn

from ..declare._policies import Boundary, Migration, ReloadPolicy, RequiresPolicy
from ..declare._spec import Spec
from ..limits._arena import keeps_ephemeral

if TYPE_CHECKING:
    from ._actor import Actor
    from ._runtime import NodeRuntime


def boundary_between(old: Spec, new: Spec) -> Boundary:
    """Return where the running code is safe to leave, unless either side forbids the reload."""
    if "forbidden" in (old.reload.boundary, new.reload.boundary):
        raise ReloadPolicy.error("boundary", f"is 'forbidden' for {old.name}; restart the node")
    return old.reload.boundary


def check_granted(runtime: "NodeRuntime", new: Spec) -> None:
    """Refuse new code that this node cannot run in place of some that it can."""
    if (lack := runtime.lacks(new)) is not None:
        raise RequiresPolicy.error("capabilities", f"are lacking, so the old code stays: {lack}")


def migrated_attributes(actor: "Actor", new: Spec) -> dict[str, Any]:
    """Return the attributes for the new code. The migration gets copies, so nothing changes."""
    # Raise now what `with_new_code` would, when it is too late to fail.
    old_class = type(actor.instance)
    if _of_class(actor.instance, new) is actor.instance:
        object.__setattr__(actor.instance, "__class__", old_class)
    consumed = {field.name for field in actor.spec.consumed}
    attributes = {k: v for k, v in actor.attributes().items() if k not in consumed}
    if new.reload.migrate is not None:
        attributes = _migrate(actor, new.reload.migrate, actor.spec.class_defaults() | attributes)
    if new.consumed or new.ephemeral:
        trial = with_new_code(object.__new__(new.cls), new, attributes)
        actor.provide(trial, new)
        if new.ephemeral and not keeps_ephemeral(actor.spec, new):
            call_outside_turn("reconstruct", actor.runtime.take_exit, new.rebuild_ephemeral, trial)
            attributes |= {k: v for k, v in vars(trial).items() if k in new.ephemeral}
    return attributes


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


def _of_class(instance: object, new: Spec) -> object:
    """Return an instance of the new class: the same object if it can be, as its tasks hold it."""
    try:
        object.__setattr__(instance, "__class__", new.cls)
    except TypeError:  # its __slots__ differ
        return object.__new__(new.cls)
    return instance


def with_new_code(instance: object, spec: Spec, attributes: dict[str, Any]) -> object:
    """Give an instance its new class and attributes. It is too late to fail, so no setter runs."""
    instance = _of_class(instance, spec)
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
    return instance
