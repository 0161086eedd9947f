"""`einkorn cluster drain`. It needs only the database: the node reads its order there."""

from collections.abc import Callable

import click
import trio

from einkorn.grains.cluster import willing_hosts
from einkorn.store import ClassShards, Peer, Roster, RosterReader

from ._cluster import SHORT_ID
from ._command import Problem, common_options, examples, on_trio
from ._operator import timeout_option
from ._output import counted, progress_bar, report
from ._reading import looking

_PAUSE = 0.1


@click.command(
    epilog=examples(
        "einkorn cluster drain 3f9a --store postgresql://db/shop",
        "einkorn cluster drain 10.0.0.5:7400",
    )
)
@click.argument("node")
@timeout_option(60, "it to empty")
@common_options
@on_trio
async def drain(store: str, as_json: bool, node: str, timeout: float) -> None:
    """Move a node's shards to the others, and wait.

    NODE is its id, the start of that, or its address. It goes on running, with its actors, and gets
    no more shards while another node can take them. Only a restart undoes that.
    """
    async with looking(store) as roster_reader:
        roster = await roster_reader.roster()
        id = _find_node(roster, node).profile.id
        _check_heirs(roster, id, "nothing was changed")
        shards = _count_shards(roster, id)
        await roster_reader.drain(id)
        with progress_bar("Draining") as progress:
            is_there = await _until_empty(
                roster_reader, id, timeout, lambda n: progress(shards - n, shards)
            )
    done = "is empty, and can be stopped" if is_there else "has left the cluster"
    sentence = f"Node {id[:SHORT_ID]} {done}; it had {counted(shards, 'shard')}."
    report(as_json, {"drained": id, "shards": shards}, sentence)


def _find_node(roster: Roster, given: str) -> Peer:
    found = [
        peer
        for id, peer in roster.nodes.items()
        if given == peer.profile.address or (given and id.startswith(given))
    ]
    if len(found) == 1:
        return found[0]
    if not roster.nodes:
        raise Problem("no node is running, so there is nothing to drain")
    profiles = (peer.profile for peer in found or roster.nodes.values())
    choice = ", ".join(sorted(f"{one.id[:SHORT_ID]} at {one.address}" for one in profiles))
    raise Problem(
        f"{given!r} names {'several nodes' if found else 'no node'}; give one of {choice}"
    )


def _classes_on(roster: Roster, node: str) -> list[ClassShards]:
    by_number = {placement.number: placement for placement in roster.classes.values()}
    return [placement for placement in by_number.values() if node in placement.owners]


def _count_shards(roster: Roster, node: str) -> int:
    return sum(placement.owners.count(node) for placement in _classes_on(roster, node))


def _check_heirs(roster: Roster, node: str, consequence: str) -> None:
    orphans = [
        placement.name + (f" (version {placement.version} or later)" * (placement.version > 1))
        for placement in _classes_on(roster, node)
        if not set(willing_hosts(placement, roster.nodes)) - {node}
    ]
    if orphans:
        problem = f"no other node can take over {', '.join(sorted(orphans))}"
        raise Problem(f"{problem}, so {consequence}; start one that hosts the same classes")


async def _until_empty(
    roster_reader: RosterReader, node: str, timeout: float, on_count: Callable[[int], object]
) -> bool:
    """Returns whether the node is still in the cluster."""
    deadline, name = trio.current_time() + timeout, node[:SHORT_ID]
    while left := _count_shards(roster := await roster_reader.roster(), node):
        _check_heirs(roster, node, f"{name} goes on serving until one can")
        if trio.current_time() >= deadline:
            problem = f"{name} still has {counted(left, 'shard')} after {timeout:g} s"
            raise Problem(f"{problem}, and is still marked to drain; see `einkorn cluster status`")
        on_count(left)
        await trio.sleep(_PAUSE)
    return node in roster.nodes
