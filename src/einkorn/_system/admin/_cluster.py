"""Describes a node's readiness, and its cluster, as plain data."""

from collections import Counter
from typing import Any

from einkorn.store import Roster

from .._system import System


def is_ready(system: System) -> bool:
    """Say whether the node should be sent work."""
    return not system._runtime.closing and system._node.cluster.is_ready


async def survey(system: System) -> dict[str, Any] | None:
    """Describe the cluster as this node last saw it, or return None if there is none."""
    roster = system._node.cluster.roster
    return None if roster is None else describe_cluster(roster, system._runtime.id)


def describe_cluster(roster: Roster, this: str | None = None) -> dict[str, Any]:
    placements = {placement.name: placement for placement in roster.classes.values()}
    counts = {name: Counter(placements[name].owners) for name in sorted(placements)}
    nodes = [
        {
            "id": id,
            "process": peer.process,
            "address": peer.profile.address,
            "capabilities": list(peer.profile.capabilities),
            "draining": peer.profile.draining,
            "this": id == this,
            "shards": {name: owned[id] for name, owned in counts.items() if owned[id]},
            "versions": {name: p.hosts[id] for name, p in placements.items() if id in p.hosts},
        }
        for id, peer in sorted(roster.nodes.items())
    ]
    classes = [
        {
            "name": name,
            "version": placements[name].version,
            "shards": owned.total(),
            "unowned": owned[None],
        }
        for name, owned in counts.items()
    ]
    return {"nodes": nodes, "classes": classes}
