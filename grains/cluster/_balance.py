"""How many of a class's shards each node should have, and who is dead. Pure.

Each node works its own quota out from the same roster. No plan is agreed on: one that is over its
quota lets go, one that is under it takes what is free, and a stale view costs only a further move.
"""

from collections.abc import Mapping

from einkorn.store import ClassShards, Peer


def able_hosts(placement: ClassShards) -> list[str]:
    """The nodes that could read whatever the class has stored."""
    return sorted(node for node, version in placement.hosts.items() if version >= placement.version)


def willing_hosts(placement: ClassShards, nodes: Mapping[str, Peer]) -> list[str]:
    return [runtime for runtime in able_hosts(placement) if not nodes[runtime].profile.draining]


def quota_of(node: str, placement: ClassShards, nodes: Mapping[str, Peer]) -> int:
    able, shards = able_hosts(placement), len(placement.owners)
    willing = willing_hosts(placement, nodes)
    if not willing:  # it is better to go on serving than to let go for nobody
        return shards if node in able else placement.owners.count(node)
    if node not in willing:
        return 0
    share, extra = divmod(shards, len(willing))
    return share + (willing.index(node) < extra)


class Silences:
    """How long each node's counter has been seen to stand still.

    Only time between two looks on one connection counts, and no more than `most_per_look` for each.
    So neither an outage of the database nor a pause of the watcher is held against anyone.
    """

    def __init__(self, dead_after: float, most_per_look: float) -> None:
        self._dead_after = dead_after
        self._most_per_look = most_per_look
        self._silent: dict[tuple[int, int], float] = {}  # by term and beat
        self._session = 0

    def note(self, peers: list[Peer], session: int, since_last_look: float) -> None:
        earlier = self._silent if session == self._session else {}
        passed = min(since_last_look, self._most_per_look)
        seen = [(peer.term, peer.beat) for peer in peers]
        self._silent = {key: earlier[key] + passed if key in earlier else 0.0 for key in seen}
        self._session = session

    def time_left(self, peer: Peer) -> float:
        """At zero or below, it is dead."""
        return max(self._dead_after, peer.dead_after) - self._silent[peer.term, peer.beat]
