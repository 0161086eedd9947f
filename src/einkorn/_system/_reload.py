"""Swaps in new code. Migrations are tried first, so a bad one changes nothing at all.

Only a cell that is in the middle of a turn cannot be tried beforehand. If its migration fails at
its boundary, that one alone keeps the old code.
"""

from contextlib import suppress

import trio

from einkorn._core.errors import EinkornError, SchemaError
from einkorn.grains import GrainSpec
from einkorn.supervision import (
    Runtime,
    Spec,
    boundary_between,
    check_granted,
    migrated_attributes,
    spec_of,
)

from ._node import Node


@trio.lowlevel.enable_ki_protection
async def reload(node: Node, cls: type) -> None:
    new, runtime = spec_of(cls), node.runtime
    if new is None or new.role == "supervisor":
        raise TypeError(f"system.reload takes a class declared @ek.grain or @ek.actor, not {cls!r}")
    await trio.lowlevel.checkpoint()
    runtime.check_open()
    try:
        if isinstance(new, GrainSpec):
            await node.registry.reload(new, node.check_indexes)
        else:
            await node.registry.shapes.accept_values_of(new)
            _reload_actors(node, new)
    except SchemaError:
        with suppress(EinkornError):
            await runtime.committer.commit(object(), None)  # its tombstone first
        raise


def _predecessors(runtime: Runtime, new: Spec) -> list[Spec]:
    """Return a class's earlier definitions, or else its namesakes; and whatever they became."""
    namesakes = [
        s for s in runtime.used if (s.role, s.name) == (new.role, new.name) and s is not new
    ]
    olds = [spec for spec in namesakes if new.redefines(spec)] or namesakes
    latest = {runtime.successors.get(spec, spec) for spec in (*olds, new)}
    return [spec for spec in namesakes if runtime.successors.get(spec, spec) in latest]


def _reload_actors(node: Node, new: Spec) -> None:
    runtime = node.runtime
    olds, everyone = _predecessors(runtime, new), node.root.descendants()
    actors = [actor for actor in everyone if actor.spec in olds]
    boundaries = {old: boundary_between(old, new) for old in olds}
    if any(runtime.lacks(old) is None for old in olds):
        check_granted(runtime, new)
    ready = [a for a in actors if a.ready and boundaries[a.spec] != "supervised_restart"]
    migrated = {}
    for actor in ready:
        try:
            migrated[actor] = migrated_attributes(actor, new)
        except Exception as error:
            raise actor.runtime.crash_recorder.abort_migration(actor, error) from error
    runtime.codec.learn(new.cls)
    runtime.used.add(new)
    runtime.successors.update(dict.fromkeys((*olds, new), new))
    for actor in everyone:
        if actor.spec is new and actor.outdated:  # by a reload that this one takes back
            actor.change_spec(new)
    for actor in actors:
        if actor in migrated:
            actor.take_up(new, migrated[actor])
        else:
            actor.outdate(boundaries[actor.spec])
