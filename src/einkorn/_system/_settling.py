"""Waits until a node, and any cluster that it is in, has done all that is due."""

import trio

from einkorn._core.errors import OutcomeUnknown
from einkorn.grains import let_followers_catch_up
from einkorn.supervision import restarts_promptly

from ._node import Node


async def until_settled(node: Node) -> None:
    """Wait until all nodes are quiet twice, with no work between: it can pass among them."""
    earlier = None
    while True:
        work_done: dict[str | None, object] = {None: await until_settled_here(node)}
        if node.cluster.roster is None:
            return
        answers = await node.cluster.ask_others("admin", "settle", {}, node.settings.call_timeout)
        work_done |= {peer: done for peer, done in answers.items() if isinstance(done, list)}
        still_busy = any(isinstance(answer, OutcomeUnknown) for answer in answers.values())
        if work_done == earlier and not still_busy:
            return
        earlier = work_done


async def until_settled_here(node: Node) -> list[int]:
    """Wait until this node has nothing due, and return counters that change with any work."""
    runtime = node.runtime
    if not runtime.closed:
        await node.cluster.catch_up()
    while True:
        await trio.lowlevel.checkpoint()
        await runtime.until_quiet()
        if restarting := [a for a in node.root.descendants() if restarts_promptly(a)]:
            await restarting[0].until_changed()
        elif node.registry.scheduler.resume_after_cuts() or await let_followers_catch_up(runtime):
            continue
        elif runtime.closed or not runtime.timers.has_due():  # once it is closed, no timer fires
            return [runtime.counters.turns, runtime.committer.commits]
